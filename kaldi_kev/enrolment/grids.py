"""Word and phone tiers, by the procedure of `kev/align.sh`: adapt on a first pass, align again, refine."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kaldi_kev.adaptation.personal import Observed, Personaliser
from kaldi_kev.adaptation.placing import place_boundaries
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.embedded.aligner import Alignment
from kaldi_kev.embedded.lexicon import PAUSE
from kaldi_kev.embedded.mfcc import FrontEnd
from kaldi_kev.enrolment.speech import Piece, PreparedCorpus
from kaldi_kev.interop import textgrid
from kaldi_kev.interop.textgrid import Interval, Tier
from kaldi_kev.kaldi.outputs import make_folder, write_file
from kaldi_kev.kaldi.reader import encode

Tiers = tuple[list[Interval], list[Interval]]  # words, phones


def path_of(recording: Sequence[str]) -> Path:
    """Under the folder of TextGrids. Names stay as they are, unless they could lead elsewhere."""

    def safe(name: str) -> str:
        name = "".join(f"%{ord(c):02X}" if c in "/\0" else c for c in name)
        return name.replace(".", "%2E") if not name.strip(".") else name

    *folders, name = map(safe, recording)
    return Path(*folders, encode(name)[:240].decode(errors="surrogateescape") + ".TextGrid")


class Grids:
    """Writes a corpus's TextGrids."""

    def __init__(self, speech: PreparedCorpus, personaliser: Personaliser, front_end: FrontEnd) -> None:
        self._speech, self._personaliser, self._front_end = speech, personaliser, front_end
        self._transitions = personaliser.plain.model.transitions

    def _tiers(self, index: int, alignment: Alignment, ids: Array) -> Tiers:
        segment, words = self._speech.segments[index], self._speech.words[index]
        starts = np.flatnonzero(~self._transitions.is_loop[ids])
        ends = np.append(starts[1:], len(ids))[self._transitions.ends_phone[ids[starts]]]
        times = [segment.start + self._front_end.time(frame) for frame in (0, *ends.tolist())]
        spoken = [
            (arc, *span)
            for arc, span in zip(alignment.phones, itertools.pairwise(times), strict=True)
            if arc.word != PAUSE
        ]
        phones = [Interval(start, end, self._speech.lexicon.phones.plain_name(arc.phone)) for arc, start, end in spoken]
        groups = ((place, list(own)) for place, own in itertools.groupby(spoken, lambda one: one[0].word))
        return [Interval(own[0][1], own[-1][2], words[place]) for place, own in groups], phones

    def _piece(self, first: Shelf[Observed], piece: Piece, _: Account) -> list[tuple[int, Tiers]]:
        speech, results = self._speech, []
        streams = self._personaliser.fit(piece.speaker, first[piece.speaker]).for_alignment()
        for index, features, alignment in speech.align(
            piece, streams, Account()
        ):  # The first pass has counted failures.
            if speech.is_given(index):
                results.append((index, (list(speech.segments[index].words), list(speech.segments[index].phones))))
            else:
                ids = place_boundaries(alignment.ids, self._transitions, streams, features, speech.static(index))
                results.append((index, self._tiers(index, alignment, ids)))
        return results

    def _recordings(self, first: Shelf[Observed]) -> Iterator[tuple[tuple[str, ...], dict[str, Tiers]]]:
        """Each one as soon as all its speakers are done."""
        speech, waiting = self._speech, dict[tuple[str, ...], dict[str, Tiers]]()
        last = {
            speech.segments[index].recording: number
            for number, piece in enumerate(speech.pieces)
            for index in piece.members
        }
        for number, results in enumerate(speech.map("TextGrids", functools.partial(self._piece, first), speech.pieces)):
            for index, tiers in results:
                segment = speech.segments[index]
                own = waiting.setdefault(segment.recording, {}).setdefault(segment.speaker, ([], []))
                own[0].extend(tiers[0])
                own[1].extend(tiers[1])
            for recording in [one for one in waiting if last[one] == number]:
                yield recording, waiting.pop(recording)

    def write(self, first: Shelf[Observed], folder: Path) -> None:
        """`first` has each speaker's sums from the first pass."""
        for recording, speakers in self._recordings(first):
            tiers = [
                Tier(f"{name} - {kind}" if len(speakers) > 1 else kind, intervals)
                for name, own in speakers.items()
                for kind, intervals in zip(("words", "phones"), own, strict=True)
            ]
            make_folder((path := folder / path_of(recording)).parent)
            write_file(path, textgrid.render(tiers, self._speech.lengths[recording]).encode(errors="replace"))
