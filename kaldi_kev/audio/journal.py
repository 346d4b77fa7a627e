"""The speakers that a run of `align` or `enrol` has finished, so that an interrupted run can go on from there.

The journal is a hidden file of JSON lines in the output folder, and goes when the run ends well. Its first line says
which run it is. Each other line has one speaker's result, under a checksum of all that the result depends on.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from kaldi_kev.adapt.labelling import UNJUDGED
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.corpus.formats.plaintext import KeyedLines
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.outputs import OutputFolder
from kaldi_kev.core.record import PREFIX

FILE = f"{PREFIX}unfinished"
_FOUND_ROOM = b"found-room \n"  # a second line, which says that nothing was in the way of the run


@dataclass
class SegmentResult:
    """What became of one segment."""

    is_known: bool  # whether it was in the speaker's profile already
    fault: Sequence[str] = ()  # if it is unusable, the cause and the detail of its error
    fit: Fit = UNJUDGED
    timed: TimedPhones | None = None  # None if it was used without an alignment: decoded, or known
    uncorrected: TimedPhones | None = None  # our own alignment, if the user has corrected it


@dataclass
class SpeakerResult:
    """What became of one speaker."""

    name: str
    remarks: list[str]  # for the account
    conclusion: Any  # what the command made of them
    segments: list[SegmentResult]  # their usable ones, in the corpus's order


def _segment(is_known: bool, fault: list[str], fit: list[Any], *alignments: Any) -> SegmentResult:
    """Rebuild a segment's result from its fields as JSON has them."""
    timed = (lists and TimedPhones(*map(np.array, lists)) for lists in alignments)
    return SegmentResult(is_known, fault, Fit(*fit), *timed)


class Journal:
    """The journal in `folder` of the run that `title` describes. That of another run counts as none."""

    def __init__(self, folder: OutputFolder, title: str, *, may_replace: bool) -> None:
        """`may_replace` says whether the user has asked this run to replace or add to what the folder has."""
        self._path = folder.path / FILE
        self._lines = KeyedLines(self._path)
        self._title = json.dumps(title).encode() + b"\n"
        self._is_open = False
        self.may_replace = may_replace
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as lines:
            self._is_open = lines.readline() == self._title
            # What the interrupted run found in its way was nothing, unless it had been asked to replace things.
            self.may_replace |= self._is_open and lines.readline() == _FOUND_ROOM

    def open(self) -> None:
        """Mark the folder as this run's. Call it before the first result is published."""
        if not self._is_open:
            self._path.write_bytes(self._title + (b"" if self.may_replace else _FOUND_ROOM))
            self._is_open = True

    def add(self, checksum: str, result: SpeakerResult) -> None:
        """Enter a speaker, whose conclusion must be fit for JSON."""
        self._lines.add(checksum, astuple(result))

    def find(self, checksum: str) -> SpeakerResult | None:
        """Read the result that the interrupted run entered under this checksum; None if there is no whole one."""
        if self._is_open:
            with contextlib.suppress(ValueError, TypeError):
                *_, (name, remarks, conclusion, segments) = self._lines.values(checksum)
                return SpeakerResult(name, remarks, conclusion, [_segment(*fields) for fields in segments])
        return None

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
