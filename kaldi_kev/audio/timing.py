"""From a best path to words and phones with their times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.audio.aligner.lexicon import PAUSE, Phones
from kaldi_kev.audio.aligner.transcribed import BestPath
from kaldi_kev.audio.corpus.formats.textgrid import Interval
from kaldi_kev.audio.corpus.marks import word_tier
from kaldi_kev.audio.corpus.sound import Sound
from kaldi_kev.core.arrays import Array
from kaldi_kev.kaldi.transitions import Transitions


@dataclass(frozen=True)
class TimedPhones:
    """The n phones of an utterance, pauses included."""

    phones: Array  # (n,) their numbers
    words: Array  # (n,) the place of each one's word in the transcript, or PAUSE
    edges: Array  # (n + 1,) in seconds of the recording

    @classmethod
    def of(cls, path: BestPath, transitions: Transitions, sound: Sound) -> TimedPhones:
        """Time a path's phones. The first starts with the sound and the last ends with it."""
        frames = transitions.phone_edges(path.ids)
        edges = sound.start + sound.lead + frames * sound.shift
        edges[0] = sound.start
        edges[-1] = max(sound.end, edges[-2] + sound.shift / 2)
        return cls(transitions.phone_of[path.ids[frames[:-1]]], path.words, edges)

    def within(self, spans: Sequence[Interval], *, exactly: bool) -> TimedPhones:
        """Squeeze each word into its span, or stretch it to fill that `exactly`."""
        edges = self.edges.copy()
        for place, (start, end, _) in enumerate(spans):
            own = np.flatnonzero(self.words == place)
            if len(own):
                rows = slice(own[0], own[-1] + 2)
                old = self.edges[rows]
                first, last = (start, end) if exactly else (max(old[0], start), min(old[-1], end))
                if first < last:
                    edges[rows] = np.interp(old, old[[0, -1]], [first, last])
        return TimedPhones(self.phones, self.words, np.maximum.accumulate(edges))

    def intervals(self, words: Sequence[str], names: Phones) -> tuple[list[Interval], list[Interval]]:
        """Give the intervals of the transcript's `words` and of their phones. Pauses are the gaps between them."""
        spoken = np.flatnonzero(self.words != PAUSE)
        edges = self.edges.tolist()
        phones = [Interval(edges[at], edges[at + 1], names.plain_name(self.phones[at])) for at in spoken]
        return word_tier(self.words[spoken].tolist(), phones, words), phones
