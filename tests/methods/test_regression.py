"""MLLR and KRR against least squares, scikit-learn and each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from tests.support import World


@pytest.fixture(scope="module")
def world():
    return World(phones=12, mixtures=1, dim=6, noise=0.3)


def adapt(world, speaker, method, **options):
    return (
        Estimator(world.model, method=method, silence_phones=[1], adapt_silence=False, **options)
        .adapt(speaker)
        .model.means
    )


@pytest.mark.parametrize(("form", "width"), [("full", 6), ("block", 2), ("diagonal", 1), ("offset", 0)])
def test_mllr_is_equation_18_on_the_frames(world, form, width):
    speaker = world.speaker(world.offsets(), 400)
    ours, speech, means = (
        adapt(world, speaker, "mllr", form=form, frames_per_parameter=0),
        speaker.speech(),
        world.gmm.means,
    )
    frames, gaussians = speech.features[speech.pdfs >= 3], speech.pdfs[speech.pdfs >= 3]
    for d in range(6):
        start = d // max(width, 1) * width
        design, roots = (
            np.column_stack([np.ones(len(means)), means[:, start : start + width]]),
            1 / world.deviations[gaussians, d],
        )
        row = np.linalg.lstsq(
            design[gaussians] * roots[:, None], (frames[:, d] - means[gaussians, d]) * roots, rcond=None
        )[0]
        assert_allclose(ours[3:, d], (means[:, d] + design @ row)[3:], atol=1e-3)
    assert (ours[:3] == means[:3]).all()


@pytest.mark.parametrize(
    ("frames", "form"), [(40, None), (110, "offset"), (190, "diagonal"), (400, "block"), (900, "full")]
)
def test_mllr_backs_off(world, frames, form):
    speaker = world.speaker(world.offsets(), frames)
    expected = adapt(world, speaker, "mllr", form=form, frames_per_parameter=0) if form else world.gmm.means
    assert_allclose(adapt(world, speaker, "mllr"), expected, atol=1e-5)


def test_regression_tree_finds_two_transforms_only_with_enough_speech():
    world = World(phones=20, mixtures=1, dim=2)
    side = np.sign(world.gmm.means[:, :1])
    world.model = world.model.with_means(world.gmm.means + 30 * side)
    world.gmm = world.model.gmm
    offsets = side * (world.gmm.means - 30 * side) * 0.3 * world.speech[:, None]
    long, short = world.speaker(offsets, 9000), world.speaker(offsets, 330)
    misses = [world.miss(world.model.with_means(adapt(world, long, "mllr", num_classes=n)), offsets) for n in (1, 2)]
    assert misses[1] < 0.01 < 0.4 < misses[0]
    assert_allclose(adapt(world, short, "mllr", num_classes=2), adapt(world, short, "mllr"))


def test_mllr_map_is_map_from_the_mllr_model(world):
    speaker = world.speaker(world.offsets(), 900)
    middle = world.model.with_means(adapt(world, speaker, "mllr"))
    again = LabelledSpeech(middle).add(speaker.speech().features, 1 + 2 * speaker.speech().pdfs)
    theirs = Estimator(middle, method="map", mean_tau=20).adapt(again).model.means
    assert_allclose(adapt(world, speaker, "mllr-map")[3:], theirs[3:], atol=1e-4)


@pytest.mark.parametrize("frames_per_regressor", [0, 30])
def test_linear_unregularised_krr_is_mllr(world, frames_per_regressor):
    speaker = world.speaker(world.offsets(), 900)
    ours = adapt(world, speaker, "krr", kernel="linear", ridge=0, frames_per_regressor=frames_per_regressor)
    assert_allclose(ours, adapt(world, speaker, "mllr"), atol=1e-4)


@pytest.mark.parametrize("kernel", ["rbf", "polynomial"])
def test_krr_as_scikit_learn_on_the_frames(world, kernel):
    speaker = world.speaker(world.offsets(), 90)
    speech, means = speaker.speech(), world.gmm.means.astype(float)
    frames, gaussians = speech.features[speech.pdfs >= 3], speech.pdfs[speech.pdfs >= 3]
    scale = np.sqrt(np.square(world.deviations[3:]).mean(axis=0))
    points = (means - means[3:].mean(axis=0)) / scale
    apart = np.square(points[3:, None] - points[np.unique(gaussians)]).sum(axis=2).mean()
    gamma = 1 / (apart if kernel == "rbf" else np.square(points[3:]).sum(axis=1).mean())
    ours = adapt(world, speaker, "krr", kernel=kernel, ridge=2.0, frames_per_regressor=0)
    for d in range(6):
        targets, weights = (
            (frames[:, d] - means[gaussians, d]) / scale[d],
            (scale[d] / world.deviations[gaussians, d]) ** 2,
        )
        fit = KernelRidge(2.0, kernel=kernel, gamma=gamma, degree=2).fit(points[gaussians], targets, weights)
        assert_allclose(ours[3:, d], means[3:, d] + scale[d] * fit.predict(points[3:]), atol=1e-3)


def test_krr_has_speech_and_silence_classes_with_frames_or_without(world):
    offsets = np.where(world.speech[:, None], 1.0, -1.0) * np.ones(6)
    speaker, summed = world.speaker(offsets, 9000), LabelledSpeech(world.model)
    summed.add_parts(speaker.parts())
    for one in (speaker, summed):
        found = Estimator(world.model, method="krr", silence_phones=[1], max_regressors=12).adapt(one).model.means
        assert np.abs(found - world.gmm.means - offsets).mean() < 0.15
