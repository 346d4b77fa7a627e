"""A corpus as stretches of one speaker's speech, whatever form it came in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kaldi_kev.audio.corpus.formats.cuts import Supervised
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier

Recording = tuple[str, ...]  # its folders below the corpus, and its name without the ending


@dataclass(frozen=True)
class Stored:
    """Features that exist already, at a location from `feats.scp`."""

    location: str


@dataclass(frozen=True)
class Segment:
    """One utterance of a corpus: who says what, and where its sound is."""

    key: str
    speaker: str
    text: str | None  # None if it has no transcript, and the run can do without
    source: Path | str | Stored | Supervised  # A string is from wav.scp.
    recording: Recording
    start: float = 0.0
    end: float | None = None
    channel: int | None = None  # None if the corpus does not say
    tier: str = ""  # what its tiers are called in the recording's TextGrid, before " - words"
    words: Sequence[Interval] = ()  # this and the next as the user marked them
    phones: Sequence[Interval] = ()
    warp: float | None = None  # its VTLN factor, if the corpus has such
    # Our own words and phones, if they stand unchanged in a TextGrid that was edited elsewhere.
    left_alone: tuple[Sequence[Interval], Sequence[Interval]] | None = None

    @property
    def tier_name(self) -> str:
        """The name of its tiers, where a TextGrid has several speakers."""
        return self.tier or self.speaker

    @property
    def is_stored(self) -> bool:
        """Whether it has features and no sound."""
        source = self.source
        return isinstance(source, Stored) or (isinstance(source, Supervised) and not source.cut.has_recording)


@dataclass(frozen=True)
class GivenGrid:
    """The TextGrid beside a recording, with all its tiers, speech or not."""

    path: Path
    tiers: Sequence[Tier]


@dataclass(frozen=True)
class Corpus:
    """All the utterances that were found, and what the corpus says about their features."""

    path: Path
    segments: list[Segment]
    frame_shift: float | None = None  # of stored features, in seconds
    cmvn: Path | None = None  # a data folder's cmvn.scp
    feature_kind: Mapping[str, Any] = field(default_factory=dict)  # of stored features, if it is known
    grids: dict[Recording, GivenGrid] = field(default_factory=dict)

    @property
    def has_audio(self) -> bool:
        """Whether any features must be computed."""
        return not all(one.is_stored for one in self.segments)
