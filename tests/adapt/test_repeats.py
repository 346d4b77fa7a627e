"""Knowing speech again, on real speech."""

import numpy as np
import pytest

from kaldi_kev.adapt.repeats import Heard, overlaps, sketch_of
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.tables import read_dict, read_spk2utt
from tests.support import SPEECH

pytestmark = pytest.mark.skipif(not SPEECH.exists(), reason="../shared/speech is absent")


def speaker_of(task, monkeypatch):
    monkeypatch.chdir(SPEECH / task)
    keys = next(iter(read_spk2utt("ark:data/train/spk2utt").values()))
    return list(read_dict("scp:data/train/feats.scp", read_features, set(keys)).values())


def described(source, static):
    return Heard(source, frames=len(static), sketch=sketch_of(static))


def test_a_word_that_is_said_again_is_no_copy(monkeypatch):
    heard = {}
    for number, static in enumerate(speaker_of("words", monkeypatch)):
        assert not overlaps(heard, described(number, static), static)
        heard[number] = described(number, static)
    assert len(heard) == 400


def test_a_cut_between_frames_is_found_at_its_place(monkeypatch):
    sentences = speaker_of("phones", monkeypatch)
    heard = {number: described(number, static) for number, static in enumerate(sentences)}
    for number, static in enumerate(sentences):
        cut = 0.7 * static[45:-1] + 0.3 * static[46:]
        assert overlaps(heard, described(-1, cut), cut) == {number: -45}
    joined = np.vstack(sentences[:3])
    assert overlaps(heard, described(-1, joined), joined) == {
        0: 0,
        1: len(sentences[0]),
        2: len(np.vstack(sentences[:2])),
    }
