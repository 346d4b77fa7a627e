"""The speakers that a run of `align` or `enrol` has finished, so that an interrupted run can go on from there.

The journal is a hidden file of JSON lines in the output folder, and goes when the run ends well. Its first line says
which run it is. Each other line has one speaker's result, under a checksum of all that the result depends on.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.outputs import PREFIX, OutputFolder

FILE = f"{PREFIX}unfinished"
_FOUND_ROOM = "found-room"  # a line that says that nothing was in the way of the run
R = TypeVar("R")


@dataclasses.dataclass(frozen=True)
class SpeakerResult(Generic[R]):
    """What became of one speaker. Segments are known by their index."""

    name: str
    aligned: dict[int, tuple[TimedPhones, Fit]]
    failed: dict[int, BadUtteranceError]
    uncorrected: dict[int, TimedPhones]  # our own alignments of the segments that the user has corrected
    unaligned: list[int]  # those that were used without an alignment: decoded, or in the profile already
    known: list[int]  # those in the profile already
    remarks: list[str]  # on the speaker, for the account
    conclusion: R


def _lists(timed: TimedPhones) -> list[list[float]]:
    return [timed.phones.tolist(), timed.words.tolist(), timed.edges.tolist()]


def _timed(lists: Sequence[Sequence[float]]) -> TimedPhones:
    return TimedPhones(*map(np.array, lists))


class Journal:
    """The journal in `folder` of the run that `title` describes. That of another run counts as none."""

    def __init__(self, folder: OutputFolder, title: str, *, may_replace: bool) -> None:
        """`may_replace` says whether the user has asked this run to replace or add to what the folder has."""
        self._path, self._title = folder.path / FILE, json.dumps(title).encode() + b"\n"
        self._places: dict[str, int] = {}  # of each speaker's line, by its checksum
        self._is_open, self._asked = False, may_replace
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as lines:
            self._is_open = lines.readline() == self._title
            while self._is_open and (line := lines.readline()):
                self._places[line.partition(b" ")[0].decode(errors="replace")] = lines.tell() - len(line)
        # What the interrupted run found in its way was nothing, unless it had been asked to replace things.
        self.may_replace = may_replace or _FOUND_ROOM in self._places

    def open(self) -> None:
        """Mark the folder as this run's. Call it before the first result is published."""
        if not self._is_open:
            self._path.write_bytes(self._title + (b"" if self._asked else f"{_FOUND_ROOM} \n".encode()))
            self._is_open = True

    def add(self, checksum: str, result: SpeakerResult[Any], first: int) -> None:
        """Enter a speaker whose first segment has the index `first`. Their conclusion must be fit for JSON."""
        aligned = result.aligned.items()
        entry = [
            [(index - first, _lists(timed), dataclasses.astuple(fit)) for index, (timed, fit) in aligned],
            [(index - first, str(error), error.detail) for index, error in result.failed.items()],
            [(index - first, _lists(timed)) for index, timed in result.uncorrected.items()],
            [[index - first for index in own] for own in (result.unaligned, result.known)],
            result.remarks,
            result.conclusion,
        ]
        with self._path.open("ab") as lines:
            lines.write(f"\n{checksum} {json.dumps(entry)}\n".encode())

    def find(self, checksum: str, name: str, first: int) -> SpeakerResult[Any] | None:
        """Read the result that the interrupted run entered under this checksum; None if there is no whole one."""
        if checksum not in self._places:
            return None
        with contextlib.suppress(ValueError, TypeError), self._path.open("rb") as lines:
            lines.seek(self._places[checksum])
            aligned, failed, uncorrected, (unaligned, known), remarks, conclusion = json.loads(
                lines.readline().partition(b" ")[2]
            )
            return SpeakerResult(
                name,
                {first + index: (_timed(lists), Fit(*fit)) for index, lists, fit in aligned},
                {first + index: BadUtteranceError(cause, detail) for index, cause, detail in failed},
                {first + index: _timed(lists) for index, lists in uncorrected},
                [first + index for index in unaligned],
                [first + index for index in known],
                remarks,
                conclusion,
            )
        return None

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
