"""What a TextGrid's tiers mean: who speaks, and where one utterance ends and the next begins."""

from __future__ import annotations

import bisect
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.core.account import Account
from kaldi_kev.enrolment.segments import Segment
from kaldi_kev.interop.textgrid import Interval, Tier

_ROLES = {
    "words": r"words?|ort-mau",
    "phones": r"phones?|phonemes?|segments?|mau",
    "text": r"utterances?|sentences?|text|transcripts?|transcription|orthography|ortho|speech|",
    "other": r"notes?|comments?|syllables?|translation|gloss",
}
_NAME = re.compile(
    r"(?:(?P<speaker>.+?)(?: - |[ _.-]))??(?:" + "|".join(f"(?P<{k}>{v})" for k, v in _ROLES.items()) + ")", re.I | re.S
)
_PAUSES = ("sil", "sp", "<eps>", "<sil>", "<p:>", "pau", "h#")
_GAP = 0.3  # seconds between words that end an utterance
_LONGEST = 30.0  # seconds: then any gap does


@dataclass
class SpeakerTiers:
    """One speaker's tiers."""

    text: Sequence[Interval] = ()
    words: Sequence[Interval] = ()
    phones: Sequence[Interval] = ()


def voices(tiers: Sequence[Tier], source: Path, account: Account) -> dict[str, SpeakerTiers]:
    """By speaker: `Ann`, `Ann - words` and `Ann - phones` are Ann's. Tiers that name nobody are under ""."""
    found: dict[str, SpeakerTiers] = {}
    for tier in (tier for tier in tiers if tier.intervals):
        match = _NAME.fullmatch(tier.name)
        speaker, role = (match["speaker"] or "", match.lastgroup) if match else (tier.name, "text")
        if role in (None, "other"):
            account.remark(f"{source}, tier {tier.name}", "Tiers that are not speech")
            continue
        voice, intervals = found.setdefault(speaker, SpeakerTiers()), tier.intervals
        if role != "text":
            intervals = [one for one in intervals if one.text.lower() not in _PAUSES]
        setattr(voice, role or "", sorted([*getattr(voice, role or ""), *intervals]))
    if len(found) == 2 and "" in found and not found[""].text:  # One speaker's utterances, then words and phones.
        nameless = found.pop("")
        (voice,) = found.values()
        voice.words, voice.phones = voice.words or nameless.words, voice.phones or nameless.phones
    return found


def _runs(intervals: Sequence[Interval]) -> Iterator[tuple[float, float]]:
    start, end = intervals[0][:2]
    for one in intervals[1:]:
        gap, length = one.start - end, end - start
        if gap >= _GAP or (length > _LONGEST and gap > 1e-3) or length > 2 * _LONGEST:
            yield start, end
            start = one.start
        end = max(end, one.end)
    yield start, end


def _within(intervals: Sequence[Interval], start: float, end: float) -> Sequence[Interval]:
    first, last = (bisect.bisect(intervals, time, key=lambda one: (one.start + one.end) / 2) for time in (start, end))
    return intervals[first:last]


def segments(voice: SpeakerTiers, whole: Segment, seconds: float, alone: bool) -> Iterator[Segment]:
    """The utterances within the recording `whole`. Unless the speaker is `alone`, pauses may be others' speech."""
    if voice.text and not voice.phones:
        spans = [(one.start, one.end, one.text) for one in voice.text]
    elif timed := voice.words or voice.phones:
        runs = [(0.0, seconds)] if alone and seconds <= _LONGEST else list(_runs(timed))
        # Silence at the edges belongs in the speaker's mean, as it was in the model's training data.
        margin, edges = _GAP if alone else 0.02, [0.0, *(time for run in runs for time in run), seconds]
        spans = [
            (max(start - margin, (before + start) / 2), min(end + margin, max((end + after) / 2, end)), "")
            for (start, end), before, after in zip(runs, edges[::2], edges[3::2], strict=False)
        ]
    else:
        return
    for start, end, text in spans:
        words, phones = _within(voice.words, start, end), _within(voice.phones, start, end)
        tokens = (text or " ".join(one.text for one in words)).split()
        key = f"{whole.key} at {start:.2f} s" + ("" if alone else f" ({whole.speaker})")
        yield Segment(key, whole.speaker, tokens, whole.source, whole.recording, start, end, words, phones)
