"""From a best path to words and phones with their times."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.embedded.aligner import BestPath
from kaldi_kev.embedded.lexicon import PAUSE, Phones
from kaldi_kev.embedded.mfcc import FrontEnd
from kaldi_kev.interop.textgrid import Interval
from kaldi_kev.kaldi.transitions import Transitions


@dataclass(frozen=True)
class TimedPhones:
    """The n phones of an utterance, pauses included."""

    phones: Array  # (n,) their numbers
    words: Array  # (n,) the place of each one's word in the transcript, or PAUSE
    edges: Array  # (n + 1,) in seconds of the recording

    @classmethod
    def of(cls, path: BestPath, transitions: Transitions, front_end: FrontEnd, start: float) -> TimedPhones:
        """`start` is where the utterance begins in its recording."""
        entered = np.flatnonzero(~transitions.is_loop[path.ids])
        last = transitions.ends_phone[path.ids[entered]]
        frames = [0, *np.append(entered[1:], len(path.ids))[last].tolist()]
        edges = start + np.array([front_end.time(frame) for frame in frames])
        return cls(transitions.phone_of[path.ids[entered[last]]], path.words, edges)

    def intervals(self, words: Sequence[str], names: Phones) -> tuple[list[Interval], list[Interval]]:
        """The words of the transcript `words`, and their phones. Pauses are the gaps between them."""
        rows = zip(self.words.tolist(), self.phones.tolist(), itertools.pairwise(self.edges.tolist()), strict=True)
        spoken = [(place, Interval(*span, names.plain_name(phone))) for place, phone, span in rows if place != PAUSE]
        groups = ((place, [one for _, one in own]) for place, own in itertools.groupby(spoken, lambda pair: pair[0]))
        return [Interval(own[0].start, own[-1].end, words[place]) for place, own in groups], [one for _, one in spoken]
