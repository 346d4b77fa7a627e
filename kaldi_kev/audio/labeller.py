"""Labelling a speaker's recordings with our own aligner and decoder."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from kaldi_kev.adapt.labelling import Labelled, Labeller
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.repeats import UNTRANSCRIBED, RawSpeech, checksum
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.aligner.transcribed import Transcribed, align_utterance
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.sound import Sound
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.core.stats import Speech

_KEPT = 100  # utterances whose graphs wait for the next pass


class SpokenUtterance(NamedTuple):
    """A sound, with its transcript if it has one."""

    sound: Sound
    transcript: Transcript | None


class Recordings(Labeller[int]):
    """The utterances `keys` of one speaker, which `fetch` gives one at a time. `profile` has the speaker's CMVN."""

    def __init__(
        self, model: PretrainedModel, profile: Profile, keys: Iterable[int], fetch: Callable[[int], SpokenUtterance]
    ) -> None:
        self._model, self.profile, self._fetch = model, profile, fetch
        self._ready: dict[int, Transcribed] = {}
        frames, untranscribed = {}, set()
        for key in keys:
            sound, transcript = fetch(key)
            frames[key] = len(sound.static)
            if transcript is None:
                untranscribed.add(key)
        super().__init__(frames, untranscribed)

    def raw(self, key: int) -> tuple[RawSpeech, int]:
        sound, transcript = self._fetch(key)
        if transcript is None:
            return sound, UNTRANSCRIBED
        marks = map(ascii, [*transcript.word_spans, *transcript.phones])
        return sound, checksum(" ".join([*transcript.words, *marks]).encode(errors="surrogateescape"))

    def label(self, speaker: AdaptingSpeaker, key: int, fit: Fit | None) -> Labelled:
        (sound, transcript), system, graph = self._fetch(key), speaker.system, self._model.decoding_graph
        if transcript is None:
            assert graph is not None
            features = system.pipeline.apply(sound.static, self.profile.cmvn)
            ids = graph.label(speaker.labelling_scorer(graph.num_states), features)
            return Labelled(Speech.aligned(features, system.si_model.transitions.pdf_of[ids]).where(sound.is_real))
        utterance = self._ready.get(key) or self._model.transcribed(sound, transcript, self.profile.cmvn)
        if len(self.frames) <= _KEPT:
            self._ready[key] = utterance
        return align_utterance(speaker, utterance, self._model.lexicon.phones.pause, fit)
