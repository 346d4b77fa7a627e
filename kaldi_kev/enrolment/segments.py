"""A stretch of one speaker's speech, whatever kind of corpus it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.interop.cuts import Supervised
from kaldi_kev.interop.textgrid import Interval


@dataclass(frozen=True)
class Stored:
    """Features that exist already, at a location from `feats.scp`."""

    location: str


@dataclass(frozen=True)
class Segment:
    """One utterance of a corpus: who says what, and where its sound is."""

    key: str
    speaker: str
    tokens: Sequence[str]  # as the transcript has them
    source: Path | str | Stored | Supervised  # A string is from wav.scp.
    recording: tuple[str, ...]  # its folders and name, for the TextGrid
    start: float = 0.0
    end: float | None = None
    words: Sequence[Interval] = ()  # this and the next from corrected tiers
    phones: Sequence[Interval] = ()
