"""The start that a corpus's speakers give one another, on generated speakers whose true means are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kaldi_kev.adapt.cohort import FOLDS, Cohort, members, sample
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from tests.support import World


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

    def miss(self, name, start):
        speaker = AdaptingSpeaker(self.system, name, 1, start=start)
        speaker.learn([self.speech[name]])
        return self.world.miss(speaker.estimate.model.gmm, self.voices[name])


def test_speakers_who_share_much_come_closer_to_their_true_means():
    corpus = Corpus(40, shared=1)
    cohort = Cohort.learn(corpus.system, corpus.speech)
    for name in list(corpus.speech)[:FOLDS]:
        assert corpus.miss(name, cohort.start(name)) < 0.6 * corpus.miss(name, None)
    assert "41 of 41" in cohort.describe([*corpus.speech, "stranger"], "--off")


@pytest.mark.parametrize("speakers", [0, 1, 2, 24])
def test_nothing_is_left_where_the_model_fits(speakers):
    corpus = Corpus(speakers, shared=0, frames=400)
    cohort = Cohort.learn(corpus.system, corpus.speech)
    assert not cohort.shifts and not cohort.describe(corpus.speech, "--off")


def test_own_speech_sets_only_the_length_of_a_start():
    corpus = Corpus(24, shared=1)
    before = Cohort.learn(corpus.system, corpus.speech, ["s00"])
    corpus.speech["s00"] = corpus.say(corpus.common + 3 * corpus.world.offsets(), 60)
    after = Cohort.learn(corpus.system, corpus.speech)
    old, new = (cohort.start("s00").astype(float) for cohort in (before, after))
    assert list(before.shifts) == [0]
    assert_allclose(new / np.linalg.norm(new), old / np.linalg.norm(old), atol=1e-4)


def test_one_voice_with_most_of_the_speech_does_not_stand_for_all():
    corpus = Corpus(24, shared=1)
    fair = corpus.miss("s00", Cohort.learn(corpus.system, corpus.speech).start("s00"))
    corpus.speech["s01"] = corpus.say(-corpus.common, 20000)
    assert corpus.miss("s00", Cohort.learn(corpus.system, corpus.speech).start("s00")) < 1.4 * fair


def test_a_large_corpus_costs_what_a_small_one_does():
    names = members([f"s{n:04}" for n in range(5000)])
    assert len(set(names)) == 64 and names[-1] > "s4900"
    assert list(sample(((n, 300) for n in range(999)), len(names))) == [0, 1, 2, 3]
    assert list(sample([("long", 10**6), ("next", 1)], 2)) == ["long"]
