"""The Gaussian process against its dense equations, and its fit against planted speakers."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.space import train
from kaldi_kev.methods.gp import prior, process
from kaldi_kev.methods.gp.process import GpPosterior
from tests.support import World


def learn(world, references, **options):
    return train(world.model, references, silence_phones=[1], **options)


@pytest.fixture(scope="module")
def setting():
    world = World(phones=9, mixtures=3, dim=3, noise=0.3, rank=4)
    method = Estimator(world.model, learn(world, world.references(16, 600), fit_steps=0)).method
    evidence = method.layout.evidence(world.speaker(world.offsets(), 90).stats(), process.FLOOR)
    return method.process, evidence, {name: 0.1 + 0.03 * i for i, name in enumerate(prior.TERMS)}


@pytest.fixture(autouse=True)
def converged(monkeypatch):
    monkeypatch.setattr(process, "_TOLERANCE", 1e-12)


def test_mean_is_that_of_the_dense_process(setting):
    gp, evidence, weights = setting
    geometry, units, counts = gp.geometry, evidence.units, evidence.counts
    size, dim = geometry.size, geometry.dim
    basis, (kernels, patterns) = gp.basis(every := np.arange(size)), geometry.local_kernels(every)

    def dense(rows):
        result = np.zeros((size + 1, size + 1))
        result[every[:, None], geometry.members(every)] = rows
        return result[:size, :size]

    def alike(kernel):
        return np.kron(kernel, np.eye(dim))

    voices, gates = basis.voices.transpose(0, 2, 1).reshape(size * dim, -1), basis.features[:, : basis.gates]
    shared = alike(basis.features * [weights[prior.SHARED[i]] for i in gp.groups["shared"]] @ basis.features.T)
    whole = voices * [weights[prior.VOICES[i]] for i in gp.groups["voices"]] @ voices.T
    signal = shared + whole + alike(sum(weights[name] * dense(kernels[name]) for name in prior.LOCAL))
    signal += weights["voices_local"] * voices @ voices.T * np.kron(gates @ gates.T, np.ones((dim, dim)))
    for name in ("bias", "stretch"):
        signal += weights[name] * np.outer(*[getattr(basis, name)] * 2) * alike(np.ones((size, size)))

    same_pdf, same_phone = (dense(x)[np.ix_(units, units)] for x in (patterns["noise_pdf"], patterns["noise_phone"]))
    pdfs, phones = geometry.pdf[units], geometry.phone[units]
    by_pdf = np.array([counts[pdfs == pdf].sum() for pdf in pdfs])
    by_phone = np.array([counts[phones == phone].sum() / len(set(pdfs[phones == phone])) for phone in phones])
    noise = weights["noise_frame"] * np.diag(1 / counts) + weights["noise_pdf"] * same_pdf / np.sqrt(
        np.outer(by_pdf, by_pdf)
    )
    along = (
        weights["noise_neighbours"] * dense(patterns["noise_neighbours"])[np.ix_(units, units)]
        + weights["noise_phone"] * same_phone
    )
    noise += along / np.sqrt(np.outer(by_phone, by_phone))
    passing = (weights["noise_shared"] * shared + weights["noise_voices"] * whole) * 100 / gp.speech_frames(evidence)

    seen = (units[:, None] * dim + np.arange(dim)).ravel()
    alpha = np.linalg.solve(
        (signal + passing)[np.ix_(seen, seen)] + alike(noise), (evidence.sums / evidence.precision).ravel()
    )
    assert_allclose(GpPosterior(gp, weights, evidence).mean().ravel(), signal[:, seen] @ alpha, atol=1e-3)


def test_gradient_as_finite_differences(setting):
    gp, evidence, weights = setting
    slope = np.random.default_rng(0).normal(size=(gp.geometry.size, gp.geometry.dim)).astype(np.float32)
    for name, ours in GpPosterior(gp, weights, evidence).gradient(np.arange(len(slope)), slope).items():
        up, down = (
            GpPosterior(gp, weights | {name: weights[name] * np.exp(h)}, evidence).mean() for h in (0.03, -0.03)
        )
        assert ours == pytest.approx(np.vdot(slope, up - down) / 0.06, rel=0.02, abs=3e-3), name


@pytest.mark.parametrize("summed", [False, True])
def test_fit_improves_on_the_default_weights(summed):
    world = World(phones=10, rank=3)
    world.directions *= 0.3
    references = world.references(24)
    if summed:  # As Kaldi's accumulators give them: with no parts.
        for speaker in references:
            whole, speaker.utterances = speaker.stats(), []
            speaker.add_parts([whole.where(slice(0))] * 4 + [whole])
    new = [(offsets := world.offsets(), world.speaker(offsets, 150)) for _ in range(12)]
    adapters = (Estimator(world.model, learn(world, references, fit_steps=steps)) for steps in (0, 120))
    default, fitted = (
        np.mean([world.miss(one.adapt(speaker).model, offsets) for offsets, speaker in new]) for one in adapters
    )
    assert fitted < (1 if summed else 0.8) * default


def test_unsupervised_prior_memorises_less(monkeypatch):
    monkeypatch.setattr(
        "kaldi_kev.methods.gp.method._LONGEST", 1.0
    )  # The prior alone; the next test has the lengthening.
    world = World(phones=14, mixtures=1, noise=0.3)
    space = learn(world, world.references(16))
    features, labels = world.utterance(0 * world.offsets(), 400)
    features[labels == 41] += 3 * world.deviations[20]  # Another sound, taken for pdf 20.
    speaker = LabelledSpeech(world.model).add(features, labels)
    moves = [
        (Estimator(world.model, space, unsupervised=flag).adapt(speaker).model.means - world.gmm.means)[20].mean()
        for flag in (False, True)
    ]
    assert moves[1] < 0.5 * moves[0]


def test_unsupervised_step_is_as_long_as_the_speech_asks_and_silence_is_trusted():
    world = World(phones=14, mixtures=1, noise=0.05)
    offsets = world.offsets()
    offsets[:3] = world.deviations[:3] * world.random.choice([-1, 1], (3, 5))
    features, labels = world.utterance(offsets, 4000)
    adapter = Estimator(world.model, silence_phones=[1], unsupervised=True)
    moves = (
        adapter.adapt(LabelledSpeech(world.model).add(features, labels)).model.means - world.gmm.means
    ) / world.deviations
    pdfs = labels // 2
    residuals, seen = ((features - world.gmm.means[pdfs]) / world.deviations[pdfs])[pdfs >= 3], moves[pdfs[pdfs >= 3]]
    assert np.vdot(seen, seen) / np.vdot(seen, residuals) == pytest.approx(1.15, abs=0.01)
    assert_allclose(moves[:3], (offsets / world.deviations)[:3], atol=0.35)


def test_references_from_another_domain_move_the_prior_mean():
    world = World(noise=0.1)
    shift = world.deviations * world.speech[:, None] * world.random.choice([-0.8, 0.8], world.deviations.shape)
    space = learn(world, [world.speaker(world.offsets() + shift, 1500, f"s{i}", 15) for i in range(16)], fit_steps=40)
    offsets = world.offsets() + shift
    assert world.miss(Estimator(world.model, space).adapt(world.speaker(offsets, 40)).model, offsets) < 0.35


@pytest.mark.parametrize("unsupervised", [False, True])
def test_a_large_models_rows_made_on_demand_give_the_same_means(monkeypatch, unsupervised):
    world = World(phones=30, mixtures=9, noise=0.3)
    speaker, found = world.speaker(world.offsets(), 300), []
    for small in (10**6, 0):
        for module in ("geometry", "process"):
            monkeypatch.setattr(f"kaldi_kev.methods.gp.{module}.SMALL", small)
        estimator = Estimator(world.model, silence_phones=[1], unsupervised=unsupervised)
        found.append(estimator.adapt(speaker).model.means)
    assert_allclose(*found, atol=2e-3)
    some = np.array([700, 3, 41, 3])
    assert_allclose(
        estimator.model.means[some] + estimator.method.offsets_of(some, speaker.stats(), None),
        found[0][some],
        atol=2e-3,
    )


def test_memory_is_far_below_a_matrix_of_gaussians_by_gaussians():
    world = World(phones=400, mixtures=20, dim=4)
    references, speaker = world.references(4, 3000), world.speaker(world.offsets(), 20000)
    tracemalloc.start()
    Estimator(world.model, learn(world, references, fit_steps=2)).adapt(speaker)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < world.gmm.num_gaussians**2 * 4 / 8
