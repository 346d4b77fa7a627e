"""The start that a corpus's speakers give one another, on generated speakers whose true means are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats, Start
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from tests.support import Supplied, World


class Corpus:
    def __init__(self, speakers, shared, frames=60):
        self.world = world = World(phones=30)
        self.system = AdaptableSystem(world.model, None, [1], MethodConfig(), Settings.usual(Task.ENROL))
        self.common = shared * world.random.normal(size=world.deviations.shape) * world.deviations
        self.common *= world.speech[:, None]
        self.voices = {f"s{n:02}": self.common + 0.3 * world.offsets() for n in range(speakers)}
        self.speech = {name: self.say(voice, frames) for name, voice in self.voices.items()}

    def say(self, voice, frames):
        return SpeakerStats(self.world.speaker(voice, frames).stats())

    def learn(self, wanted=None):
        return Cohort.learn(self.system, self.speech, lambda name, _: self.speech[name], wanted)

    def miss(self, name, start):
        speaker = AdaptingSpeaker(self.system, name, 1, start=start).learn([self.speech[name]])
        return self.world.miss(speaker.estimate.model.gmm, self.voices[name])


def test_speakers_who_share_much_come_closer_to_their_true_means():
    corpus = Corpus(40, shared=1)
    cohort = corpus.learn()
    for name in list(corpus.speech)[:4]:
        assert corpus.miss(name, cohort.start(name)) < 0.6 * corpus.miss(name, None)
    assert "41 of 41" in cohort.describe([*corpus.speech, "stranger"], "--off")


@pytest.mark.parametrize("speakers", [0, 1, 2, 24])
def test_nothing_is_left_where_the_model_fits(speakers):
    corpus = Corpus(speakers, shared=0, frames=400)
    cohort = corpus.learn()
    assert not list(cohort.starts) and not cohort.describe(corpus.speech, "--off")


def test_own_speech_sets_only_the_length_of_a_start():
    corpus = Corpus(24, shared=1)
    before = corpus.learn(["s00"])
    corpus.speech["s00"] = corpus.say(corpus.common + 3 * corpus.world.offsets(), 60)
    after = corpus.learn()
    old, new = (cohort.start("s00").shift.astype(float) for cohort in (before, after))
    assert list(before.starts) == [0]
    assert_allclose(new / np.linalg.norm(new), old / np.linalg.norm(old), atol=1e-4)


def test_one_voice_with_most_of_the_speech_does_not_stand_for_all():
    corpus = Corpus(24, shared=1)
    fair = corpus.miss("s00", corpus.learn().start("s00"))
    corpus.speech["s01"] = corpus.say(-corpus.common, 20000)
    assert corpus.miss("s00", corpus.learn().start("s00")) < 1.4 * fair


def test_a_large_corpus_costs_what_a_small_one_does():
    corpus, asked = Corpus(0, shared=0), {}
    many = Supplied(corpus.world.speaker(corpus.common, 300 * 30, utterances=30).utterances)

    def sample(name, members):
        asked[name] = many.sample(AdaptingSpeaker(corpus.system, name), members).means.frames
        return corpus.system.no_stats

    Cohort.learn(corpus.system, [f"s{n:04}" for n in range(5000)], sample)
    assert len(asked) == 64 and max(asked) > "s4900" and list(asked.values()) == [pytest.approx(4 * 300)] * 64


class Channel:
    """Speakers who are all heard through one affine map, which no shift of the means can undo."""

    def __init__(self, method="gp"):
        self.world = world = World(phones=30)
        self.system = AdaptableSystem(world.model, world.model, [1], MethodConfig(method), Settings(Task.ENROL, 1))
        self.mixing = np.eye(5) + 0.25 * world.random.normal(size=(5, 5))
        self.cohort = Cohort.learn(self.system, [f"s{n:02}" for n in range(24)], self.sample)

    def sample(self, name, members):
        return Supplied(self.say(200).utterances).sample(AdaptingSpeaker(self.system, name), members)

    def say(self, frames):
        features, ids = self.world.utterance(0.1 * self.world.offsets(), frames)
        piece = LabelledSpeech(self.world.model, "new")
        piece.add(features @ self.mixing.T + 1, ids)
        return piece

    def adapted(self, piece, start):
        speaker = AdaptingSpeaker(self.system, "new", start=start)
        return speaker.learn([speaker.accumulate(piece.utterances)])


def test_a_shared_channel_is_undone_from_too_few_frames_for_a_transform():
    channel = Channel()
    start, piece, unseen = channel.cohort.start("new"), channel.say(10), channel.say(3000).speech()
    misses, errors = [], []
    for speaker in (channel.adapted(piece, start), channel.adapted(piece, Start(start.shift))):
        misses.append(np.linalg.norm(speaker.transform[:, :-1] @ channel.mixing - np.eye(5)))
        errors.append(np.mean(speaker.model.log_likelihoods(unseen.features).argmax(axis=1) != unseen.pdfs))
    assert misses[0] < 0.6 * misses[1] and errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("method", ["gp", "map", "mllr", "mllr-map", "krr"])
def test_every_method_without_a_space_gains_from_the_cohort(method):
    channel = Channel(method)
    speech, unseen = channel.say(10), channel.say(3000).speech()
    alone, among = (
        np.mean(channel.adapted(speech, start).model.log_likelihoods(unseen.features).argmax(axis=1) != unseen.pdfs)
        for start in (None, channel.cohort.start("new"))
    )
    assert among < 0.6 * alone


def test_a_speaker_without_speech_keeps_the_unadapted_model_in_any_cohort():
    channel = Channel()
    speaker = channel.adapted(LabelledSpeech(channel.world.model, "mute"), channel.cohort.start("mute"))
    assert speaker.model.gmm is channel.world.gmm and speaker.transform is None and not speaker.gains_from_transform


def test_maps_own_means_stay_kaldis_in_any_cohort():
    channel = Channel("map")
    speech = channel.say(50)
    alone, among = (channel.adapted(speech, start) for start in (None, channel.cohort.start("new")))
    assert np.array_equal(among.estimate.model.means, alone.estimate.model.means)
    assert not np.allclose(among.transform, alone.transform, atol=0.01)
