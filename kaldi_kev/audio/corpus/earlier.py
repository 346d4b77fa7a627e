"""The TextGrids that earlier runs wrote into an output folder, to tell what a person has done to them since.

A hidden file of JSON lines remembers what the aligner itself placed in each. A line is added before its TextGrid is
written, and older ones stay, since a copy of any version may come back. Nothing but that knowledge is lost with it.
"""

from __future__ import annotations

import contextlib
import json
import os
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.plaintext import BadFileError, read_text
from kaldi_kev.audio.corpus.formats.textgrid import DECIMALS, Interval
from kaldi_kev.audio.corpus.tiers import SpeakerTiers, aligned_tiers
from kaldi_kev.core.account import Account
from kaldi_kev.core.encoding import decode, encode
from kaldi_kev.core.outputs import PREFIX, OutputFolder, cannot_write, protecting_inputs, writing_file

FILE = f"{PREFIX}placed"
ENDING = ".TextGrid"
_UNREADABLE = "TextGrids in the output folder whose words cannot be read; save them from Praat as text files"


def grid_name(recording: Sequence[str]) -> str:
    """Name a recording's TextGrid in the output folder. Names stay as they are, unless they could lead elsewhere."""

    def safe(name: str) -> str:
        name = name.replace("/", "%2F").replace("\0", "%00")
        return name.replace(".", "%2E") if not name.strip(".") else name

    *folders, name = map(safe, recording)
    return os.path.join(*folders, decode(encode(name)[:240]) + ENDING)


def boundaries(intervals: Iterable[Interval]) -> set[float]:
    """Collect the times at which intervals start or end, as precisely as we write them."""
    return {round(time, DECIMALS) for one in intervals for time in one[:2]}


def fingerprint(intervals: Iterable[Interval]) -> int:
    """Identify a row of intervals, in whatever form and encoding it was saved."""
    rows = [(round(float(a), DECIMALS), round(float(b), DECIMALS), text) for a, b, text in intervals]
    return zlib.crc32(ascii(rows).encode())


@dataclass
class Placed:
    """What the aligner itself put into a recording's TextGrid."""

    times: set[float] = field(default_factory=set)
    fingerprints: set[int] = field(default_factory=set)  # of each tier, and of each utterance in it
    channels: dict[str, int] = field(default_factory=dict)  # from 0, by the tiers' speaker

    def is_untouched(self, *rows: Sequence[Interval]) -> bool:
        return all(fingerprint(row) in self.fingerprints for row in rows)

    def is_source_of(self, intervals: Sequence[Interval]) -> bool:
        """Tell whether these began as ours, since most of their boundaries still are."""
        own = boundaries(intervals)
        return 2 * len(own & self.times) > len(own)


class EarlierGrids:
    """The TextGrids in the output folder `path`, which need not exist yet. They are named by their paths from there."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = OutputFolder(path)
        self._file = path / FILE
        self._lines: dict[str, list[int]] = {}  # where each TextGrid's start in the file
        with contextlib.suppress(OSError), self._file.open("rb") as lines:
            while line := lines.readline():
                with contextlib.suppress(ValueError, TypeError):
                    self._lines.setdefault(json.loads(line.partition(b"\t")[0]), []).append(lines.tell() - len(line))

    def placed(self, name: str) -> Placed:
        """Recall what we placed in all the versions of a TextGrid."""
        found = Placed()
        for start in self._lines.get(name, ()):
            with contextlib.suppress(OSError, ValueError, TypeError), self._file.open("rb") as lines:
                lines.seek(start)
                times, fingerprints, channels = json.loads(lines.readline().partition(b"\t")[2])
                found = Placed(found.times | set(times), found.fingerprints | set(fingerprints), dict(channels))
        return found

    def remember(self, name: str, placed: Placed) -> None:
        known = self.placed(name)
        entry = [sorted(placed.times - known.times), sorted(placed.fingerprints - known.fingerprints), placed.channels]
        if entry != [[], [], known.channels]:
            line = f"{json.dumps(name)}\t{json.dumps(entry, separators=(',', ':'))}\n".encode()
            try:
                with self._file.open("ab") as lines:
                    lines.write(b"\n" + line)
                    self._lines.setdefault(name, []).append(lines.tell() - len(line))
            except OSError as error:
                raise cannot_write(self._file, error) from None

    def forget(self, names: Iterable[str]) -> None:
        """Drop all that is remembered of some TextGrids. This object is of no use afterwards."""
        starts = tuple(f"{json.dumps(name)}\t".encode() for name in names)
        if self._file.exists():
            lines = self._file.read_bytes().splitlines(keepends=True)
            with writing_file(str(self._file)) as stream:
                stream.writelines(line for line in lines if not line.startswith(starts))

    def speakers(self, name: str, lexicon: Lexicon, account: Account) -> dict[str, SpeakerTiers]:
        """Read the words and phones that a TextGrid has now."""
        path = self.path / name
        found = {}
        with contextlib.suppress(BadFileError), protecting_inputs():  # Having been read does not make it an input.
            found = aligned_tiers(textgrid.parse(read_text(path, account), path), lexicon)
        if not any(one.words for one in found.values()) and str(path) not in account.remarks.get(_UNREADABLE, ()):
            account.remark(str(path), _UNREADABLE)
        return found
