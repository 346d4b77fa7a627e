"""Cutting a recording into utterances, by one speaker's tiers."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.audio.corpus.segments import Segment
from kaldi_kev.audio.corpus.tiers import SpeakerTiers, within
from kaldi_kev.core.account import Account

_SHIFTED = "TextGrids that start after 0, read as if their recording began there, as an extracted part does"

# Unmarked time next to marked words is taken for silence, which belongs in the speaker's mean as it did in the
# model's training data. A phone tier is a whole alignment, so there it can be more. In a conversation it may be
# another speaker.
_BESIDE_WORDS = 0.3  # this and the next two are seconds
_BESIDE_PHONES = 1.0
_BESIDE_OTHERS = 0.02
_LEAST_GAP = 0.3  # seconds between words that end an utterance
_LONGEST = 30.0  # seconds, after which any gap ends it
_SLACK = 0.05  # seconds


def from_start_of_audio(tiers: Sequence[Tier], seconds: float, source: object, account: Account) -> Sequence[Tier]:
    """Shift tiers to start with their sound file of so many `seconds`, if Praat kept a longer recording's times."""
    start, end = tiers[0].span if tiers else (0.0, 0.0)
    fits_only_so = end > seconds + _SLACK and end - start <= seconds + _SLACK
    if abs(start) < _SLACK or not (fits_only_so or abs(end - start - seconds) < _SLACK):
        return tiers
    account.remark(f"{source} (from {start:g} s)", _SHIFTED)
    return [
        Tier(
            tier.name,
            [Interval(a - start, b - start, text) for a, b, text in tier.intervals],
            points=tier.points and [(time - start, text) for time, text in tier.points],
        )
        for tier in tiers
    ]


def touch(intervals: Sequence[Interval]) -> bool:
    """Tell whether some intervals follow one another without a gap, as in an alignment, and unlike scattered marks."""
    return any(second.start - first.end < 1e-3 for first, second in itertools.pairwise(intervals))


def _between_gaps(intervals: Sequence[Interval], least_gap: float) -> Iterator[Interval]:
    """Join intervals that lie close together into unlabelled ones."""
    start, end = intervals[0][:2]
    for one in intervals[1:]:
        gap = one.start - end
        length = end - start
        if gap >= least_gap or (length > _LONGEST and gap > 1e-3) or length > 2 * _LONGEST:
            yield Interval(start, end, "")
            start = one.start
        end = max(end, one.end)
    yield Interval(start, end, "")


def _spans(tiers: SpeakerTiers, seconds: float, *, alone: bool) -> Iterator[Interval]:
    """Find a speaker's utterances: the text tier's intervals, and rows of marked words or phones outside them."""
    timed = tiers.words or tiers.phones
    inside = {one for text in tiers.text for one in within(timed, text.start, text.end)}
    loose = [one for one in timed if one not in inside]
    if not loose:
        yield from tiers.text
        return
    margin = (_BESIDE_PHONES if tiers.phones else _BESIDE_WORDS) if alone else _BESIDE_OTHERS
    spans = sorted([*tiers.text, *_between_gaps(loose, max(_LEAST_GAP, 2 * margin))])
    halfway = [(before.end + after.start) / 2 for before, after in itertools.pairwise(spans)]
    for (start, end, text), earliest, latest in zip(spans, [0.0, *halfway], [*halfway, seconds], strict=True):
        if not text:
            start = max(start - margin, min(earliest, start))
            end = min(end + margin, max(latest, end))
        yield Interval(start, end, text)


def utterances(tiers: SpeakerTiers, whole: Segment, seconds: float, *, alone: bool) -> Iterator[Segment]:
    """Cut the recording `whole` into a speaker's utterances. Unless they are `alone`, others may talk in the pauses."""
    for start, end, text in _spans(tiers, seconds, alone=alone):
        words = within(tiers.words, start, end)
        phones = within(tiers.phones, start, end)
        key = f"{whole.key} at {start:.2f} s" if alone else f"{whole.key} at {start:.2f} s ({whole.speaker})"
        text = text or " ".join(one.text for one in words)
        yield dataclasses.replace(whole, key=key, text=text, start=start, end=end, words=words, phones=phones)
