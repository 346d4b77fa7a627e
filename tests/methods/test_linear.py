"""EV, MLES, PPCA and RSW against scikit-learn and the papers' equations."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.decomposition import PCA

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.space import train
from kaldi_kev.methods import ppca
from kaldi_kev.methods.layout import Evidence
from kaldi_kev.methods.subspace.supervectors import most_likely
from tests.support import World


def learn(world, references, method, **options):
    return train(world.model, references, method=method, silence_phones=[1], **options)


def supervector(world, result):
    return ((result.model.means - world.gmm.means) / world.deviations)[world.speech]


@pytest.fixture(scope="module")
def world():
    return World(noise=0.3, dim=3, phones=4)


@pytest.fixture(scope="module")
def references(world):
    return world.references(12)


@pytest.fixture(scope="module")
def points(world, references):
    return learn(world, references, "rsw", supervectors="ml").arrays["supervectors"].reshape(12, -1).astype(float)


@pytest.mark.parametrize(("kind", "tau"), [("ml", 0), ("map", 10)])
def test_supervectors_are_each_speakers_means(world, references, kind, tau):
    found = learn(world, references, "rsw", supervectors=kind).arrays["supervectors"][3]
    theirs = Estimator(world.model, method="map", update_flags="m", mean_tau=tau).adapt(references[3])
    assert_allclose(found, supervector(world, theirs), atol=1e-4)


def test_pca_as_scikit_learn(world, references, points):
    ours, theirs = learn(world, references, "ev", supervectors="ml", num_eigenvoices=4).arrays, PCA(4).fit(points)
    assert_allclose(ours["eigenvalues"][:4], theirs.explained_variance_ * 11 / 12, rtol=1e-4)
    rebuilt = ours["mean"].ravel() + ours["coordinates"] @ ours["voices"].reshape(4, -1)
    assert_allclose(rebuilt, theirs.inverse_transform(theirs.transform(points)), atol=1e-4)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_mled_finds_the_maximum(world, references, robust, size):
    space = learn(world, references, "ev", num_eigenvoices=2)
    mean, voices = space.arrays["mean"].astype(float), space.arrays["voices"].astype(float)
    speaker = world.speaker(size * world.offsets(), 300)
    evidence = world.layout.evidence(speaker.stats())

    def loss(point):
        return -evidence.gain((1 - point[2]) * (mean + np.tensordot(point[:2], voices, 1)))

    best = minimize(loss, [0, 0, 0], bounds=[(None, None)] * 2 + [(0, 0.99 * robust)], tol=1e-12)
    result = Estimator(world.model, space, robust=robust, weight_prior=0).adapt(speaker)
    assert loss(np.append(result.weights, 0)) == pytest.approx(best.fun, abs=0.02)
    assert result.gain * result.frames == pytest.approx(-best.fun, abs=0.05)


@pytest.mark.parametrize("tie", ["none", "phone-state"])
def test_mles_never_lowers_the_likelihood(world, tie):
    sparse, gains = world.references(10, frames=120), []
    for iterations in range(5):
        space = learn(world, sparse, "ev", supervectors="map", num_eigenvoices=2, mles_iters=iterations, tie=tie)
        adapter = Estimator(world.model, space, weight_prior=0, robust=False)
        gains.append(sum(adapter.adapt(speaker).gain for speaker in sparse))
    assert (np.diff(gains) > 0).all()


def test_ppca_em_climbs_to_the_closed_form(points):
    count, dim = points.shape
    centred = points - points.mean(axis=0)
    _, singular, axes = np.linalg.svd(centred, full_matrices=False)
    variances, axes = singular[:-1] ** 2 / count, axes[:-1]

    def likelihood(loadings, noise):
        return (
            multivariate_normal(cov=axes.T @ loadings @ loadings.T @ axes + noise * np.eye(dim)).logpdf(centred).sum()
        )

    climb = [likelihood(*step) for step in itertools.islice(ppca.em_steps(variances, 2, dim), 400)]
    assert (np.diff(climb) > -1e-8).all()
    assert climb[-1] == pytest.approx(likelihood(*ppca.closed_form(variances, 2, dim)), abs=1e-2)


def test_ppca_adapts_alike_after_em_and_closed_form(world, references):
    speaker = world.speaker(world.offsets(), 100)
    spaces = (learn(world, references, "ppca", num_eigenvoices=2, em_iters=n) for n in (0, 3000))
    assert_allclose(*(Estimator(world.model, space).adapt(speaker).model.means for space in spaces), atol=2e-3)


def test_ppca_is_the_fixed_point_of_equations_21_and_22(world, references):
    space, speaker = learn(world, references, "ppca", num_eigenvoices=2), world.speaker(world.offsets(), 60)
    evidence, noise = world.layout.evidence(speaker.stats(), 0.02), space.arrays["noise"][0]
    counts, sums = np.zeros((2, *world.layout.shape))
    counts[evidence.units], sums[evidence.units] = evidence.precision, evidence.sums
    loadings, mean = space.arrays["voices"].reshape(2, -1).T.astype(float), space.arrays["mean"].ravel()
    means = mean
    for _ in range(3000):
        latent = np.linalg.solve(noise * np.eye(2) + loadings.T @ loadings, loadings.T @ (means - mean))
        means = (sums.ravel() + (loadings @ latent + mean) / noise) / (counts.ravel() + 1 / noise)
    assert_allclose(
        supervector(world, Estimator(world.model, space, weight_prior=1).adapt(speaker)).ravel(), means, atol=1e-3
    )


@pytest.mark.parametrize(("method", "converges"), [("ppca", True), ("ev-map", True), ("gp", True), ("ev", False)])
def test_who_tends_to_the_speakers_own_means(world, references, method, converges):
    offsets = world.offsets()
    adapter = Estimator(world.model, learn(world, references, method, num_eigenvoices=2), num_iters=4)
    assert (world.miss(adapter.adapt(world.speaker(offsets, 100000)).model, offsets) < 0.01) == converges


def test_rsw_weights_the_most_likely_references(world, references, points):
    speaker = world.speaker(world.offsets(), 200)
    evidence, shaped = world.layout.evidence(speaker.stats(), 0.02), points.reshape(12, *world.layout.shape)
    best = np.sort(np.argsort([-evidence.gain(one) for one in shaped])[:3])
    assert list(most_likely(shaped, evidence, 3)) == list(best)
    roots = np.sqrt(evidence.precision)
    design = (shaped[best][:, evidence.units] * roots).reshape(3, -1).T
    space = learn(world, references, "rsw", supervectors="ml", num_references=3, weight_prior=0)
    weights = Estimator(world.model, space).adapt(speaker).weights
    assert list(np.flatnonzero(weights)) == list(best)
    assert_allclose(weights[best], np.linalg.lstsq(design, (evidence.sums / roots).ravel(), rcond=None)[0], atol=1e-3)


def test_unsupervised_ppca_keeps_to_its_eigenspace():
    world = World(noise=0.5)
    space = train(world.model, world.references(6), method="ppca", silence_phones=[1], num_eigenvoices=2)
    stats = world.speaker(world.offsets(), 2000).stats()
    for unsupervised in (False, True):
        method = Estimator(world.model, space, unsupervised=unsupervised).method
        found, (mean, voices) = method.estimate(stats, None), method.eigenvoices()
        within = world.layout.offsets(mean + np.tensordot(found.weights, voices, 1))
        assert np.allclose(found.offsets, within, atol=1e-4) == unsupervised


def test_the_quadratic_of_chosen_references_is_their_gain_in_a_model_of_many_blocks():
    random = np.random.default_rng(0)
    basis, chosen, weights = random.normal(size=(9, 5000, 2)).astype("f"), np.array([1, 4, 8]), np.array([0.5, -1, 2])
    evidence = Evidence(np.arange(0, 5000, 2), random.random((2500, 1), "f"), random.random((2500, 2), "f"))
    matrix, vector = evidence.quadratic(basis, chosen)
    expected = evidence.gain(np.tensordot(weights, basis[chosen], 1))
    assert weights @ vector - weights @ matrix @ weights / 2 == pytest.approx(expected, rel=1e-5)
