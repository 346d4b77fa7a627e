"""Bringing into a corpus what a person did to our TextGrids, beside the recordings or in the output folder."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus.earlier import EarlierGrids, Placed, grid_name
from kaldi_kev.audio.corpus.marks import DISAGREE
from kaldi_kev.audio.corpus.segments import Corpus, Recording, Segment
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.corpus.tiers import SpeakerTiers, within
from kaldi_kev.audio.corpus.utterances import utterances
from kaldi_kev.core.account import Account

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
