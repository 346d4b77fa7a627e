"""The rounds of one speaker, in a generated world where the truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import SpeakerModel, merge
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.kaldi.folders.pipeline import Pipeline
from tests.support import Supplied, World

STRETCH = np.diag([1.6, 1, 0.7, 1, 1.3])


def system(world, task=Task.ENROL, rounds=1, method="gp", final=None):
    return AdaptableSystem(world.model, final or world.model, [1], MethodConfig(method), Settings(task, rounds))


def stretched(world, frames):
    features, labels = world.utterance(0 * world.gmm.means, frames)
    return LabelledSpeech(world.model).add(features @ STRETCH, labels)


def enrolled(adaptable, *speech):
    return Supplied(one for own in speech for one in own.utterances).adapt(AdaptingSpeaker(adaptable, "new"))[0]


def test_a_transform_finds_the_wider_variances_that_means_cannot():
    world = World(phones=10)
    speaker = enrolled(system(world), *(stretched(world, 1500) for _ in range(3)))
    assert_allclose(speaker.transform[:, :-1], np.linalg.inv(STRETCH), atol=0.08)
    frames, score = stretched(world, 9).speech().features, speaker.model.log_likelihoods
    assert_allclose(score(frames, np.array([7, 2])), score(frames)[:, [7, 2]], rtol=1e-5)


def test_more_speech_fits_other_speech_better():
    world = World(phones=10)
    other, fits = stretched(world, 3000).speech(), []
    for frames in (30, 300, 1000, 6000):
        model = enrolled(system(world), stretched(world, frames)).model
        scores = model.log_likelihoods(other.features)[other.frames, other.pdfs]
        fits.append(scores.mean() + np.linalg.slogdet(model.transform[:, :-1])[1])
    assert fits == sorted(fits)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_behind_a_diagonal_transform_the_merge_is_the_weighted_average_but_for_a_constant(share):
    random = np.random.default_rng(0)
    first, second = (
        Gmm.from_moments(np.arange(7), np.ones(6), random.normal(size=(6, 5)), random.uniform(0.5, 2, (6, 5)))
        for _ in range(2)
    )
    transform, frames = np.c_[STRETCH, np.arange(5)].astype(np.float32), random.normal(size=(20, 5)).astype(np.float32)

    def naive(gmm, features):
        return norm.logpdf(features[:, None], gmm.means, np.sqrt(gmm.variances)).sum(axis=2)

    average = (1 - share) * naive(first, frames) + share * naive(second, frames @ STRETCH + np.arange(5))
    difference = merge(first, second, transform, share).log_likelihoods(frames) - average
    assert_allclose(difference - difference[0], 0, atol=1e-3)


@pytest.mark.parametrize(
    "pipeline",
    [
        Pipeline(),
        Pipeline(delta_order=0),
        Pipeline(delta_order=3, delta_window=1, truncate=2),
        Pipeline(left_context=1, right_context=2, matrix=np.random.default_rng(0).normal(size=(5, 17))),
    ],
)
def test_a_transform_folds_into_any_pipeline(pipeline):
    random = np.random.default_rng(1)
    raw = random.normal(size=(12, 4)).astype(np.float32)
    features = pipeline.apply(raw, None)
    world = World(dim=features.shape[1])
    model = SpeakerModel(world.gmm, random.normal(size=(world.gmm.dim, world.gmm.dim + 1)).astype(np.float32))
    gmm, matrix = model.without_offset()
    folded = pipeline.followed_by(matrix, 4).apply(raw, None)
    assert_allclose(gmm.log_likelihoods(folded), model.log_likelihoods(features), rtol=1e-4)


@pytest.mark.parametrize(("task", "passes"), [(Task.ENROL, 2), (Task.ALIGN, 3), (Task.DECODE, 2)])
def test_each_pass_has_the_model_of_the_round_before(task, passes):
    """A decode's last pass is its caller's."""
    world = World()
    speech, seen = stretched(world, 900).speech(), []
    frames = speech.features[:5]

    class Watched(Supplied):
        def label(self, speaker, key, fit):
            scorer = speaker.labelling_scorer() if task is Task.DECODE else speaker.aligning_scorer()
            seen.append((speaker, scorer(frames)))
            return super().label(speaker, key, fit)

    assert Watched([speech]).adapt(AdaptingSpeaker(system(world, task, 2), "new"))[0].round == 2
    assert [speaker.round for speaker, _ in seen] == list(range(passes))
    assert_array_equal(seen[0][1], world.gmm.log_likelihoods(frames))
    speaker, scores = seen[-1]  # Alignment keeps the means as they are, and a decode has the one model.
    last = speaker.model if task is Task.DECODE else SpeakerModel(world.gmm, speaker.transform)
    assert_array_equal(scores, last.log_likelihoods(frames))


def test_models_whose_gaussians_do_not_correspond_are_chosen_between():
    world = World()
    other = world.model.with_gmm(
        Gmm.from_moments(np.arange(19), np.ones(18), world.gmm.means[::2], np.full((18, 5), 9))
    )
    little, much = (enrolled(system(world, final=other), stretched(world, frames)).model for frames in (100, 2000))
    assert (little.transform, little.gmm.num_gaussians) == (None, 36)
    assert (much.transform.shape, much.gmm.num_gaussians) == ((5, 6), 18)


def test_a_speaker_without_speech_needs_no_transform():
    world = World()
    assert enrolled(system(world), LabelledSpeech(world.model)).model == SpeakerModel(world.gmm)


@pytest.mark.parametrize("frames", [5, 3000])
def test_a_round_for_alignment_takes_a_sample_of_the_silence_at_its_full_weight(frames):
    world = World()
    features, labels = world.utterance(world.offsets(), frames)
    piece = LabelledSpeech(world.model).add(features, labels if frames > 5 else [1] * frames)
    sampled, whole = AdaptingSpeaker(system(world, Task.ALIGN), "new").accumulate(piece.utterances).means, piece.stats()
    spoken = [stats.where(world.speech[stats.index]) for stats in (sampled, whole)]
    assert_allclose(spoken[0].sums, spoken[1].sums, atol=1e-3)
    assert sampled.frames == pytest.approx(frames, abs=8)
