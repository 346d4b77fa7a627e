"""What a TextGrid's tiers mean: which of them are speech, and whose."""

from __future__ import annotations

import bisect
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.audio.corpus.options import ReadingOptions
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.core.account import Account

AS_GIVEN = " (as given)"  # after the name of a person's tier, where ours has taken its place

_NOT_SPEECH = "Tiers that are not taken for speech; if one is, name the speech tiers in --tiers"
_SAME_TIMES = "Tiers with the times of another, taken for its translation or notes; if one is speech, give --tiers"
_MAYBE_SAME = "Tiers taken for speakers, though they have the times of another; if one is not speech, give --tiers"

_ROLES = {
    "words": r"words?|ort-mau",
    "phones": r"phones?|phonemes?|segments?|mau",
    "text": r"utterances?|utt|sentences?|phrases?|text|txt|transcripts?|transcription|orthography|ortho|speech|",
}
_NAME = re.compile(
    r"(?:(?P<speaker>.+?)(?: - |[ _.-]))??(?:" + "|".join(f"(?P<{k}>{v})" for k, v in _ROLES.items()) + ")", re.I | re.S
)
# A word that marks a tier as something else, wherever it stands in the name. FLEx writes gls and segnum.
_OTHER = re.compile(
    r"(?<![^\W_])(notes?|comments?|remarks?|syllables?|translations?|transl|gloss(es)?|gls|segnum|morph(eme)?s?|"
    r"gestures?|events?|noises?|kan-mau|trn|as given)(?![^\W_])",
    re.I,
)
# ELAN and Toolbox write TYPE@SPEAKER.
_ELAN_ROLES = {"tx": "text", "t": "text", "or": "text", "orth": "text", "wd": "words", "mot": "words", "ph": "phones"}
_ELAN_OTHER = re.compile(r"ref|id|f|ft.?|fte?n?|tf|mb|m|g|ge|gn|gl|ps|p|pos|rx|nt|not|cmt|lit|dt", re.I)
_PAUSES = ("sil", "sp", "<eps>", "<sil>", "<p:>", "pau", "h#")
_SLOWEST = 1.5  # seconds a word, for a tier to be speech


@dataclass
class SpeakerTiers:
    """One speaker's tiers."""

    text: Sequence[Interval] = ()
    words: Sequence[Interval] = ()
    phones: Sequence[Interval] = ()
    place: float = 0.0  # of the first among all the file's tiers, from 0 to 1
    named_words: bool = False  # whether the words or phones tier bears the speaker's name

    @property
    def intervals(self) -> Sequence[Interval]:
        return self.text or self.words or self.phones


def within(intervals: Sequence[Interval], start: float, end: float) -> Sequence[Interval]:
    """Select the intervals whose middles lie between two times."""
    first, last = (bisect.bisect(intervals, time, key=lambda one: one.middle) for time in (start, end))
    return intervals[first:last]


def role_of(name: str, *, chosen: bool) -> tuple[str, str | None]:
    """Tell from a tier's name its speaker ("" for nobody) and its role: None if it is not speech, nor `chosen`."""
    kind, at, owner = name.partition("@")
    if at:
        known = _NAME.fullmatch(kind)
        role = _ELAN_ROLES.get(kind.lower()) or (known and known.lastgroup)
        is_other = not role and (_OTHER.search(kind) or _ELAN_OTHER.fullmatch(kind))
        return owner, None if is_other and not chosen else role or "text"
    if _OTHER.search(name) and not chosen:
        return name, None
    match = _NAME.fullmatch(re.sub(r"-txt-[\w-]+$", "", name))  # FLEx adds the language.
    return (match["speaker"] or "", match.lastgroup) if match else (name, "text")


def without_pauses(intervals: Sequence[Interval], role: str, lexicon: Lexicon) -> list[Interval]:
    """Drop pause marks such as sil or pau, unless they are words or phones of the language."""
    is_speech = lexicon.phones.is_spoken if role == "phones" else lexicon.is_spoken
    return [one for one in intervals if one.text.lower() not in _PAUSES or is_speech(one.text)]


def words_in(intervals: Sequence[Interval], reader: TextReader) -> list[str]:
    """Find the lexicon's words in the labels of a tier."""
    return [word for word, _ in reader.words_of_each(intervals)]


def _has_words(intervals: Sequence[Interval], lexicon: Lexicon) -> bool:
    """Tell whether most labels are words or sentences, and not phones. A tier of "segments" may hold either."""
    labels = [one.text for one in intervals if not lexicon.phones.is_spoken(one.text)]
    return 2 * sum(" " in label or lexicon.is_spoken(label) for label in labels) > len(intervals)


def _times(intervals: Sequence[Interval]) -> set[tuple[float, float]]:
    return {(round(one.start, 3), round(one.end, 3)) for one in intervals}


def _lies_over(intervals: Sequence[Interval], others: Sequence[Interval]) -> bool:
    """Tell whether most of the time of `intervals` is also that of `others`."""
    shared = 0.0
    for start, end, _ in intervals:
        first = bisect.bisect(others, start, key=lambda one: one.end)
        last = bisect.bisect(others, end, key=lambda one: one.start)
        shared += sum(min(end, one.end) - max(start, one.start) for one in others[first:last])
    return 2 * shared > sum(one.end - one.start for one in intervals)


def _describes(labels: Sequence[Interval], speech: SpeakerTiers, reader: TextReader) -> bool:
    """Tell whether a tier's `labels` are about someone's `speech`, as codes of style or marks of creak are."""
    words = functools.partial(words_in, reader=reader)
    if speech.words and speech.phones:  # Beside an alignment, a tier is its transcript, someone's turns, or notes.
        spelt = 0
        for one in labels:
            said = set(words([one]))
            spelt += sum(word in said for word in words(within(speech.words, one.start, one.end)))
        if not speech.text and not speech.named_words and 2 * spelt >= len(speech.words):
            return False
        return _lies_over(labels, speech.words) or all(len(words([one])) < 2 for one in labels)
    if not _lies_over(labels, speech.intervals):
        return False
    count = len(words(labels))
    return sum(one.end - one.start for one in labels) > _SLOWEST * count and 2 * count < len(words(speech.intervals))


def aligned_tiers(tiers: Sequence[Tier], lexicon: Lexicon) -> dict[str, SpeakerTiers]:
    """Find each speaker's first word tier and first phone tier, in a TextGrid of ours."""
    found: dict[str, SpeakerTiers] = {}
    for tier in reversed(tiers):
        speaker, role = role_of(tier.name, chosen=not tier.name.endswith(AS_GIVEN))
        if role in ("words", "phones") and tier.points is None:
            setattr(found.setdefault(speaker, SpeakerTiers()), role, without_pauses(tier.intervals, role, lexicon))
    return found


def speaker_tiers(
    tiers: Sequence[Tier],
    source: Path,
    channels: int,
    lexicon: Lexicon,
    reader: TextReader,
    options: ReadingOptions,
    account: Account,
) -> dict[str, SpeakerTiers]:
    """Group tiers by speaker, in the file's order: `Ann`, `Ann - words` and `tx@Ann` are Ann's.

    Tiers that name nobody are under "". `channels` are those of the recording.
    """
    found: dict[str, SpeakerTiers] = {}
    for number, tier in enumerate(tiers):
        if not tier.intervals or (options.tiers and not options.wants_tier(tier.name)):
            continue
        speaker, role = role_of(tier.name, chosen=bool(options.tiers))
        where = f"{source}, tier {tier.name}"
        if role is None:
            account.remark(where, _NOT_SPEECH)
            continue
        if "segment" in tier.name.lower() and role == "phones" and _has_words(tier.intervals, lexicon):
            role = "text"
        intervals = without_pauses(tier.intervals, role, lexicon)
        if not intervals:
            continue
        twins = [name for name, one in found.items() if _times(intervals) <= _times(one.text)]
        if role == "text" and twins and not options.tiers and (speaker in twins or channels == 1):
            if speaker in twins or len(intervals) > 1:
                account.remark(where, _SAME_TIMES)
                continue
            account.remark(where, _MAYBE_SAME)
        own = found.setdefault(speaker, SpeakerTiers(place=number / len(tiers)))
        if role != "text" and not options.tiers and _lies_over(intervals, getattr(own, role)):
            account.remark(where, _SAME_TIMES)
            continue
        setattr(own, role, sorted([*getattr(own, role), *intervals]))
        own.named_words |= role != "text" and bool(speaker)
    aligned = aligned_tiers(tiers, lexicon) if len(found) > 1 else {}  # Even an empty word tier makes a speaker.
    for name in [name for name in found if name and name not in aligned and not options.tiers]:
        if any(_describes(found[name].text, one, reader) for other, one in found.items() if other != name):
            account.remark(f"{source}, tier {name}", _NOT_SPEECH)
            del found[name]
    if len(found) == 2 and "" in found and not found[""].text:  # One speaker's utterances, then words and phones.
        nameless = found.pop("")
        (own,) = found.values()
        own.words = own.words or nameless.words
        own.phones = own.phones or nameless.phones
    return found
