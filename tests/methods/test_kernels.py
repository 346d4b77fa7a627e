"""KEV and eKEV against scikit-learn, finite differences and the papers' equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from sklearn.decomposition import KernelPCA

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.space import train
from kaldi_kev.methods.ekev import Anchors, PreImage
from kaldi_kev.methods.subspace.kernel_pca import with_prior
from tests.support import World, finite_differences

BETA = 0.05
POINT = np.array([0.6, -0.8, 0.3, 0.25])  # three weights, and the SI weight


@pytest.fixture(scope="module")
def world():
    return World(noise=0.3, dim=3, phones=4)


@pytest.fixture(scope="module")
def references(world):
    return world.references(10)


@pytest.fixture(scope="module")
def speaker(world):
    return world.speaker(world.offsets(), 150)


def method(world, references, name, **options):
    options = {"weight_prior": 20.0} | options
    options = {"beta": BETA, "num_eigenvoices": 3, "supervectors": "map", "robust": True} | options
    return Estimator(world.model, train(world.model, references, method=name, silence_phones=[1], **options)).method


def kernels(a, b):
    """(len(a), len(b), units)"""
    return np.exp(-BETA * np.square(a[:, None].astype(float) - b[None]).sum(axis=3))


def shares(found, weights):
    """Equation 4: the references' coefficients in the image, from scikit-learn's eigenvectors."""
    points = found.learned("supervectors", None, None, None)
    gram = kernels(points, points).sum(axis=2)
    pca = KernelPCA(3, kernel="precomputed").fit(gram)
    alphas = pca.eigenvectors_ * np.sign((pca.eigenvectors_ * found.learned("coordinates", None, 3)).sum(axis=0))
    papers_weights = weights * np.sqrt(found.learned("eigenvalues", None)[:3])
    return 1 / len(gram) + alphas / np.sqrt(pca.eigenvalues_) @ papers_weights


def test_kernel_pca_as_scikit_learn(world, references):
    found = method(world, references, "kev")
    points, deviations = found.supervectors, np.sqrt(found.learned("eigenvalues", None)[:3])
    pca = KernelPCA(3, kernel="precomputed")
    theirs = pca.fit_transform(kernels(points, points).sum(axis=2))
    signs = np.sign((theirs * found.learned("coordinates", None, 3)).sum(axis=0))
    assert_allclose(found.learned("coordinates", None, 3) * deviations, theirs * signs, atol=1e-4)
    assert_allclose(
        found.start * deviations, pca.transform(kernels(0 * points[:1], points).sum(axis=2))[0] * signs, atol=1e-4
    )


@pytest.mark.parametrize("objective", ["normalised", "printed"])
def test_exact_likelihoods_are_equation_6(world, references, speaker, objective):
    found, frames, gmm = method(world, references, "kev", objective=objective), speaker.speech(), world.gmm
    points = np.concatenate([found.supervectors, 0 * found.supervectors[:1]])
    mix = np.append((1 - POINT[3]) * shares(found, POINT[:3]), POINT[3])
    offsets = (frames.features[:, None] - gmm.means) / world.deviations
    similarity = np.einsum("i,itu->tu", mix, kernels(points, offsets[:, world.speech]))
    if objective == "normalised":
        similarity /= np.sqrt(np.einsum("i,iju,j->u", mix, kernels(points, points), mix))
    distances = np.square(offsets).sum(axis=2)
    distances[:, world.speech] = -np.log(np.maximum(similarity, 1e-300)) / BETA
    theirs = logsumexp((gmm.log_norms - distances / 2).reshape(len(offsets), -1, 2), axis=2)
    own = np.arange(len(offsets)), frames.pdfs
    assert_allclose(found.log_likelihoods(POINT, frames.features)[own], theirs[own], atol=5e-3)


@pytest.mark.parametrize("objective", ["normalised", "printed"])
def test_kev_gradient(world, references, speaker, objective):
    samples = method(world, references, "kev", objective=objective).samples(speaker.stats(), speaker.speech())
    function = with_prior(samples.objective(samples.gammas), 3.0)
    assert_allclose(function(POINT)[1], finite_differences(lambda x: function(x)[0], POINT, 1e-5), rtol=1e-5)


@pytest.mark.parametrize("objective", ["normalised", "printed"])
def test_generalised_em_never_lowers_the_likelihood(world, references, speaker, objective):
    frames, totals = speaker.speech(), []
    for iterations in (1, 2, 3, 5):
        found = method(world, references, "kev", objective=objective, num_iters=iterations, weight_prior=0)
        scores = found.log_likelihoods(found.estimate(speaker.stats(), frames).weights, frames.features)
        totals.append(scores[np.arange(len(scores)), frames.pdfs].sum(dtype=float))
    assert (np.diff(totals) > -0.01).all()
    start = found.log_likelihoods(np.append(found.start, 0.5), frames.features)
    assert totals[0] > start[np.arange(len(scores)), frames.pdfs].sum() + 1


def test_kev_tends_to_ev_as_beta_shrinks(world, references, speaker):
    common = {"num_eigenvoices": 3, "supervectors": "map", "silence_phones": [1], "robust": False, "num_iters": 1}
    common["weight_prior"] = 20

    def means(**options):
        return Estimator(world.model, train(world.model, references, **common, **options)).adapt(speaker).model.means

    gaps = [np.abs(means(method="kev", beta=beta) - means(method="ev")).max() for beta in (0.1, 0.01, 0.0001)]
    assert gaps[0] > 3 * gaps[1] > 9 * gaps[2]
    assert gaps[2] < 3e-3


def test_kev_pre_image_is_nearest_to_the_image(world, references):
    found = method(world, references, "kev", pre_image_iters=30)
    mix, best = shares(found, POINT[:3]), found.pre_image(np.append(POINT[:3], 0))
    nudges = 0.02 * np.random.default_rng(0).normal(size=(20, *best.shape))
    closeness = np.einsum("i,itu->tu", mix, kernels(found.supervectors, np.concatenate([best[None], best + nudges])))
    assert (closeness.argmax(axis=0) == 0).all()


@pytest.fixture
def image(world, references, speaker):
    found, chosen = method(world, references, "ekev"), [0, 2, 3, 7, 9]
    evidence = world.layout.evidence(speaker.stats())
    return found, chosen, evidence, PreImage(found.anchors, chosen, BETA, evidence)


def test_ekev_pre_image_is_equations_9_to_15(image):
    found, chosen, evidence, ours = image
    everyone = found.anchors.supervectors
    similarity = np.einsum("i,iju->ju", shares(found, POINT[:3]), kernels(everyone, everyone[chosen]))
    distances = -np.log(similarity).sum(axis=1) / BETA
    points = everyone[chosen].reshape(5, -1).T.astype(float)
    left, singular, right = np.linalg.svd(points - points.mean(axis=1, keepdims=True), full_matrices=False)
    left, singular, right = left[:, :4], singular[:4], right[:4]
    from_centroid = np.square(singular[:, None] * right).sum(axis=0)
    theirs = -0.5 * left / singular @ right @ (distances - from_centroid) + points.mean(axis=1)
    assert_allclose(points @ ours.coefficients(POINT[:3])[0], theirs, atol=1e-3)
    assert ours.objective(POINT)[0] == pytest.approx(evidence.gain(0.75 * theirs.reshape(-1, 3)), rel=1e-3)


@pytest.mark.parametrize("beta", [0.0005, 0.02])
def test_ekev_samples_the_units_of_a_large_model_with_little_loss(beta):
    world = World(phones=120, dim=3, noise=0.3)
    found = method(world, world.references(8, 6000), "ekev", beta=beta)
    points, ours = found.anchors.supervectors, PreImage(found.anchors, np.arange(8), beta)
    assert found.anchors.tables.shape[1] < points.shape[1] / 2
    less_one = np.expm1(-beta * np.square(points[:, None] - points[None]).sum(axis=3).astype(float))
    tables = np.einsum("iju,ik->juk", less_one, found.learned("recipes", 8, 4))
    exact = PreImage(Anchors(points, found.anchors.gram, tables, np.zeros((8, 4))), np.arange(8), beta)
    assert_allclose(ours.coefficients(POINT[:3])[0], exact.coefficients(POINT[:3])[0], atol=0.01)
    slopes = finite_differences(lambda x: ours.coefficients(x)[0], POINT[:3], 1e-4)
    assert_allclose(ours.coefficients(POINT[:3])[1], slopes.T, atol=1e-5)


def test_ekev_gradient(image):
    function = image[3].objective
    assert_allclose(function(POINT)[1], finite_differences(lambda x: function(x)[0], POINT, 1e-5), rtol=1e-5)


@pytest.mark.parametrize("name", ["kev", "ekev"])
def test_si_weight_rises_for_a_speaker_like_the_si_model(name):
    world = World(rank=1, noise=0.1)
    shifted = [world.speaker(world.offsets() + world.deviations, 1500, f"s{i}") for i in range(8)]
    found = method(world, shifted, name)
    like_si, like_them = (world.speaker(size * world.deviations, 800) for size in (0, 1))
    assert found.estimate(like_si.stats(), like_si.speech()).weights[-1] > 0.85
    assert found.estimate(like_them.stats(), like_them.speech()).weights[-1] < 0.15
