"""Telling what a person has done to the TextGrids of earlier runs, and bringing that into a corpus.

A hidden file of JSON lines remembers what the aligner itself placed in each. A line is added before its TextGrid is
written, and older ones stay, since a copy of any version may come back. Nothing but that knowledge is lost with it.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.plaintext import BadFileError, KeyedLines, read_text
from kaldi_kev.audio.corpus.formats.textgrid import DECIMALS, Interval
from kaldi_kev.audio.corpus.marks import DISAGREE
from kaldi_kev.audio.corpus.segments import Corpus, Recording, Segment
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.corpus.tiers import SpeakerTiers, aligned_tiers, within
from kaldi_kev.audio.corpus.utterances import utterances
from kaldi_kev.core.account import Account
from kaldi_kev.core.encoding import decode, encode
from kaldi_kev.core.outputs import OutputFolder, protecting_inputs, writing_file
from kaldi_kev.core.record import PREFIX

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
        self._lines = KeyedLines(path / FILE)

    def placed(self, name: str) -> Placed:
        """Recall what we placed in all the versions of a TextGrid."""
        found = Placed()
        for entry in self._lines.values(name):
            with contextlib.suppress(ValueError, TypeError):
                times, fingerprints, channels = entry
                found = Placed(found.times | set(times), found.fingerprints | set(fingerprints), dict(channels))
        return found

    def remember(self, name: str, placed: Placed) -> None:
        known = self.placed(name)
        entry = [sorted(placed.times - known.times), sorted(placed.fingerprints - known.fingerprints), placed.channels]
        if entry != [[], [], known.channels]:
            self._lines.add(name, entry)

    def forget(self, names: Iterable[str]) -> None:
        """Drop all that is remembered of some TextGrids. This object is of no use afterwards."""
        starts = tuple(f"{json.dumps(name)}\t".encode() for name in names)
        path = self._lines.path
        if path.exists():
            with writing_file(str(path)) as stream, path.open("rb") as lines:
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


_TWICE = "Recordings with different corrections in two TextGrids; the one saved last is used"
_MENDED = "Transcripts that were changed where our words were not; the transcript is used"
_LONG = 60.0  # seconds, beyond which a corrected utterance is cut at its pauses


def _with_edits(segment: Segment, speakers: Mapping[str, SpeakerTiers], placed: Placed) -> Segment:
    """Give a segment its words and phones from an edited TextGrid, unless the person left those alone."""
    own = speakers.get(segment.tier_name) or speakers.get("") or SpeakerTiers()
    words, phones = (within(row, segment.start, segment.end or math.inf) for row in (own.words, own.phones))
    if not words or placed.is_untouched(words, phones):
        return segment
    return replace(segment, words=words, phones=phones)


def _in_parts(segment: Segment) -> Iterator[Segment]:
    """Cut a long recording that was corrected whole, as it would be with that TextGrid beside it."""
    first = segment.words[0].start
    last = segment.words[-1].end
    if last - first < _LONG or segment.end is not None or not isinstance(segment.source, Path | str):
        yield segment
    else:
        yield from utterances(SpeakerTiers((), segment.words, segment.phones), segment, last, alone=True)


def _settled(segment: Segment, placed: Placed, reader: TextReader, account: Account) -> Segment:
    """Choose between a segment's transcript and its word tier, which began as ours: whichever the person changed."""
    text = " ".join(word.text for word in segment.words)
    differs = segment.text and reader.words(text, Account()) != reader.words(segment.text, Account())
    is_untouched = placed.is_untouched(segment.words, segment.phones)
    if differs:
        account.remark(segment.key, _MENDED if is_untouched else DISAGREE)
    if not is_untouched:
        return replace(segment, text=text)
    # Marks would vouch for the transcript, which nobody has done.
    left_alone = None if differs else (segment.words, segment.phones)
    return replace(segment, words=(), phones=(), left_alone=left_alone)


def revised(corpus: Corpus, earlier: EarlierGrids, lexicon: Lexicon, reader: TextReader, account: Account) -> Corpus:
    """Mark the segments whose TextGrids were edited in the output folder, and unmark those that were left alone."""
    segments: list[Segment] = []
    recordings: dict[Recording, list[Segment]] = {}
    for one in corpus.segments:
        recordings.setdefault(one.recording, []).append(one)
    for recording, given in recordings.items():
        name = grid_name(recording)
        is_changed = earlier.folder.is_changed(name)
        is_marked = any(one.words or one.phones for one in given)
        placed = earlier.placed(name) if is_changed or is_marked else Placed()
        own = given
        if is_changed:
            speakers = earlier.speakers(name, lexicon, account)
            own = [_with_edits(one, speakers, placed) for one in given]
            if is_marked and own != given:  # The TextGrid beside the recording has other corrections.
                inside = earlier.path / name
                last = max(inside, corpus.grids[recording].path, key=lambda path: path.stat().st_mtime_ns)
                account.remark(str(last), _TWICE)
                if last != inside:
                    own = given
        for one, before in zip(own, given, strict=True):
            if one != before:
                segments += _in_parts(_settled(one, placed, reader, account))
            else:
                segments.append(_settled(one, placed, reader, account) if placed.is_source_of(one.words) else one)
    return replace(corpus, segments=segments)
