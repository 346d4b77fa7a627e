"""A TextGrid for each recording, with word and phone tiers."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

from kaldi_kev.core.errors import KevError
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.enrolment.speech import PreparedCorpus
from kaldi_kev.enrolment.timing import TimedPhones
from kaldi_kev.interop import textgrid
from kaldi_kev.interop.textgrid import Interval, Tier
from kaldi_kev.kaldi.inputs import is_protected
from kaldi_kev.kaldi.outputs import make_folder, write_file
from kaldi_kev.kaldi.reader import encode

_HELD = 1 << 22  # bytes of alignments in memory


def path_of(recording: Sequence[str]) -> Path:
    """Under the folder of TextGrids. Names stay as they are, unless they could lead elsewhere."""

    def safe(name: str) -> str:
        name = "".join(f"%{ord(c):02X}" if c in "/\0" else c for c in name)
        return name.replace(".", "%2E") if not name.strip(".") else name

    *folders, name = map(safe, recording)
    return Path(*folders, encode(name)[:240].decode(errors="surrogateescape") + ".TextGrid")


class Grids:
    """Collects a corpus's alignments, and writes them as TextGrids."""

    def __init__(self, corpus: PreparedCorpus) -> None:
        self._corpus = corpus
        self._aligned: Shelf[TimedPhones] = Shelf(_HELD)

    def check(self, folder: Path, overwrite: bool) -> None:
        """Refuse now what could not be written at the end."""
        for path in (folder / path_of(recording) for recording in self._corpus.lengths):
            if is_protected(str(path)):
                raise KevError(f"{path}: it exists, and would be replaced; give a new folder")
            if path.exists() and not overwrite:
                raise KevError(f"{path}: it exists, and would be replaced; give a new folder, or --overwrite=true")

    def add(self, aligned: Mapping[int, TimedPhones]) -> None:
        for index, timed in aligned.items():
            self._aligned[str(index)] = timed

    def _intervals(self, index: int) -> tuple[Sequence[Interval], Sequence[Interval]]:
        transcript = self._corpus.transcripts[index]
        if transcript.phones:
            return transcript.word_tier, transcript.phones
        timed = self._aligned[str(index)].within(transcript.word_spans, transcript.has_word_boundaries)
        return timed.intervals(transcript.words, self._corpus.system.lexicon.phones)

    def write(self, folder: Path) -> None:
        """A recording keeps its speakers' tiers in their order, even those that stay empty."""
        segments = self._corpus.segments
        indices = sorted(map(int, self._aligned), key=lambda index: segments[index].recording)
        for recording, members in itertools.groupby(indices, lambda index: segments[index].recording):
            speakers = {name: (list[Interval](), list[Interval]()) for name in self._corpus.tiers[recording]}
            is_named = len(speakers) > 1
            for index in members:
                one = segments[index]
                is_named |= bool(one.tier)
                for tier, intervals in zip(speakers[one.tier or one.speaker], self._intervals(index), strict=True):
                    tier.extend(intervals)
            tiers = [
                Tier(f"{name} - {kind}" if is_named else kind, intervals)
                for name, own in speakers.items()
                for kind, intervals in zip(("words", "phones"), own, strict=True)
            ]
            make_folder((path := folder / path_of(recording)).parent)
            write_file(path, textgrid.render(tiers, self._corpus.lengths[recording]).encode(errors="replace"))
