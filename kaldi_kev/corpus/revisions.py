"""Bringing into a corpus what a person did to our TextGrids, beside the recordings or in the output folder."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

from kaldi_kev.aligner.lexicon import Lexicon
from kaldi_kev.core.account import Account
from kaldi_kev.corpus.earlier import EarlierGrids, Placed, path_of
from kaldi_kev.corpus.marks import DISAGREE
from kaldi_kev.corpus.segments import Corpus, Segment
from kaldi_kev.corpus.text import TextReader
from kaldi_kev.corpus.tiers import SpeakerTiers, within

_TWICE = "Recordings with different corrections in two TextGrids; the one saved last is used"


def _with_edits(segment: Segment, speakers: Mapping[str, SpeakerTiers], placed: Placed) -> Segment:
    """Give a segment its words and phones from an edited TextGrid, unless the person left those alone."""
    own = speakers.get(segment.tier or segment.speaker) or speakers.get("") or SpeakerTiers()
    words, phones = (within(row, segment.start, segment.end or math.inf) for row in (own.words, own.phones))
    if not words or placed.is_untouched(words, phones):
        return segment
    return dataclasses.replace(segment, words=words, phones=phones)


def revised(corpus: Corpus, earlier: EarlierGrids, lexicon: Lexicon, reader: TextReader, account: Account) -> Corpus:
    """Mark the segments whose TextGrids were edited in the output folder, and let corrected words replace the text."""
    segments, recordings = list(corpus.segments), dict[tuple[str, ...], list[int]]()
    for index, one in enumerate(segments):
        recordings.setdefault(one.recording, []).append(index)
    for recording, members in recordings.items():
        name, given = str(path_of(recording)), [segments[index] for index in members]
        is_changed, is_marked = earlier.is_changed(name), any(one.words or one.phones for one in given)
        if not (is_changed or is_marked):
            continue
        placed, own = earlier.placed(name), given
        if is_changed:
            speakers = earlier.speakers(name, lexicon, account)
            own = [_with_edits(one, speakers, placed) for one in given]
            if is_marked and own != given:
                beside, inside = corpus.grids[recording].path, earlier.path / name
                last = max(inside, beside, key=lambda path: path.stat().st_mtime_ns)
                account.remark(str(last), _TWICE)
                own = own if last == inside else given
        for index, one, before in zip(members, own, given, strict=True):
            if one.words and (one != before or placed.is_source_of(one.words)):  # Ours had all the words.
                text = " ".join(word.text for word in one.words)
                if one.text and reader.words(text, Account()) != reader.words(one.text, Account()):
                    account.remark(one.key, DISAGREE)
                one = dataclasses.replace(one, text=text)
            segments[index] = one
    return dataclasses.replace(corpus, segments=segments)
