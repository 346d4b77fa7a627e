"""A decode's last pass scores each utterance with a model that has learnt only from the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev.adapt import left_out
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from tests.support import World


def scorers(world, *chunks, method="gp", more_keys=(), form="full"):
    """Adapt to all the chunks, and list the utterances of the first with their scorers."""
    settings = Settings(Task.DECODE, 1, fmllr_form=form)
    speaker = AdaptingSpeaker(AdaptableSystem(world.model, world.model, [1], MethodConfig(method), settings), "new")
    labelled = [{key: LabelledSpeech(world.model).add(*one).speech() for key, one in own.items()} for own in chunks]
    speaker = speaker.learn(speaker.accumulate(list(own.values())) for own in labelled)
    return speaker, list(left_out.scorers(speaker, [*chunks[0], *more_keys], labelled[0]))


def said(world, offsets, count, frames=300):
    return {f"u{place:02}": world.utterance(offsets, frames) for place in range(count)}


@pytest.mark.parametrize("num_chunks", [1, 2])
def test_an_utterances_wrong_labels_teach_the_other_runs_but_not_its_own(num_chunks):
    world = World(phones=30, mixtures=1)
    chunks = [said(world, 0 * world.gmm.means, 10) for _ in range(num_chunks)]
    for chunk in chunks:  # Nobody says pdf 40,
        for key, (features, labels) in chunk.items():
            chunk[key] = features[labels != 81], labels[labels != 81]
    stray = np.tile(world.gmm.means[40] + 2 * world.deviations[40], (40, 1)).astype(np.float32)
    features, labels = chunks[0]["u00"]  # but the first utterance is labelled so, far from its mean.
    chunks[0]["u00"] = np.vstack([features, stray]), np.append(labels, [81] * 40)
    _, runs = scorers(world, *chunks)
    gains = [scorer(stray[:1])[0, 40] - world.gmm.log_likelihoods(stray[:1])[0, 40] for _, scorer in runs]
    assert runs[0][0] == "u00" and min(gains[5:]) > 6 and max(gains[:2]) < 0.5 * min(gains[5:])
    # Its own run gains a little, through the SI model, the transform and the offset, which have seen every label.
    shares_means = np.array([scorer.__self__.gmm is runs[0][1].__self__.gmm for _, scorer in runs])
    assert np.all(np.array(gains)[shares_means] < 4) and np.all(np.array(gains)[~shares_means] > 6)


def test_the_other_utterances_teach_more_than_the_unsupervised_prior_takes_from_all():
    world = World(phones=30, mixtures=1, noise=1.0)
    offsets = world.offsets()
    speaker, runs = scorers(world, said(world, offsets, 10))
    features, labels = world.utterance(offsets, 2000)

    def right(scorer):
        return np.mean(scorer(features.astype(np.float32)).argmax(axis=1) == labels // 2)

    assert min(right(scorer) for _, scorer in runs) > right(speaker.model_scorer()) + 0.02


def test_a_short_chunk_learns_from_the_speakers_other_chunks():
    world = World(phones=30, mixtures=1, noise=1.0)
    offsets = world.offsets()
    short, long = said(world, offsets, 1), said(world, offsets, 12)
    ((_, apart),) = scorers(world, short, long)[1]
    together = scorers(world, {"a": short["u00"], "b": short["u00"], "c": short["u00"]} | long)[1][0][1]
    features, labels = world.utterance(offsets, 500)
    fits = [one(features.astype(np.float32))[np.arange(500), labels // 2].mean() for one in (apart, together)]
    assert_allclose(*fits, atol=0.3)


@pytest.mark.parametrize("count", [4, 5, 12])
def test_every_utterance_is_scored_once_and_in_order_even_without_labels(count):
    world = World()
    utterances = said(world, world.offsets(), count)
    runs = scorers(world, utterances, more_keys=["x"])[1]
    assert [key for key, _ in runs] == [*utterances, "x"]
    assert len({id(scorer.__self__.gmm) for _, scorer in runs}) == 5


def test_an_utterance_that_is_shifted_as_a_whole_gets_most_of_that_back():
    world = World(phones=30, mixtures=1)
    utterances = said(world, 0 * world.gmm.means, 20)
    shift = world.deviations.mean(axis=0)
    utterances["u00"] = utterances["u00"][0] + shift, utterances["u00"][1]
    (_, shifted), (_, plain), *_ = scorers(world, utterances)[1]
    assert shifted.__self__.gmm is plain.__self__.gmm
    frames = np.count_nonzero(world.model.transitions.phone_of[utterances["u00"][1]] != 1)
    found = (plain.__self__.transform - shifted.__self__.transform)[:, -1]
    assert_allclose(np.mean(found / shift), frames / (frames + 100), atol=0.08)


def test_an_utterance_of_only_silence_gets_no_offset():
    world = World()
    utterances = said(world, world.offsets(), 10)
    silence = np.flatnonzero(world.model.transitions.phone_of == 1)[-1]
    utterances["u09"] = utterances["u09"][0], np.full(300, silence)
    *_, (_, silent), (_, unlabelled) = scorers(world, utterances, more_keys=["x"])[1]
    assert_array_equal(silent(world.gmm.means), unlabelled(world.gmm.means))


@pytest.mark.parametrize("method", ["gp", "map", "mllr", "krr"])
def test_a_longer_step_moves_speech_further_from_the_start_and_leaves_silence(method):
    world = World()
    speaker, _ = scorers(world, said(world, world.offsets(), 10), method=method)
    start, estimator = (
        0.3 * world.deviations.astype(np.float32),
        speaker.system.si_estimator.with_prior(unsupervised=False),
    )
    usual, longer = (
        estimator.adapt_to("new", speaker.stats.means, start=start, step=step).model.means - world.gmm.means - start
        for step in (1, 1.5)
    )
    assert_allclose(longer, usual * np.where(speaker.system.acoustics.is_speech, 1.5, 1)[:, None], atol=1e-4)


@pytest.mark.parametrize(("count", "frames", "form"), [(1, 3000, "full"), (4, 100, "full"), (10, 300, "none")])
def test_without_enough_other_speech_or_a_transform_the_usual_model_scores(count, frames, form):
    world = World()
    speaker, runs = scorers(world, said(world, world.offsets(), count, frames), form=form)
    features = world.gmm.means[:5]
    for _, scorer in runs:
        assert_array_equal(scorer(features), speaker.model.log_likelihoods(features))
