"""A TextGrid for each recording, with word and phone tiers."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kaldi_kev.core.errors import KevError
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.enrolment import table
from kaldi_kev.enrolment.corrections import Corrections
from kaldi_kev.enrolment.passes import SpeakerResult
from kaldi_kev.enrolment.speech import PreparedCorpus
from kaldi_kev.enrolment.table import UtteranceCheck
from kaldi_kev.enrolment.timing import TimedPhones
from kaldi_kev.interop import textgrid
from kaldi_kev.interop.textgrid import Interval, Tier
from kaldi_kev.kaldi.inputs import is_protected
from kaldi_kev.kaldi.outputs import make_folder, write_file
from kaldi_kev.kaldi.reader import encode
from kaldi_kev.procedure.suspects import Fit

_HELD = 1 << 22  # bytes of alignments in memory


def path_of(recording: Sequence[str]) -> Path:
    """Under the folder of TextGrids. Names stay as they are, unless they could lead elsewhere."""

    def safe(name: str) -> str:
        name = "".join(f"%{ord(c):02X}" if c in "/\0" else c for c in name)
        return name.replace(".", "%2E") if not name.strip(".") else name

    *folders, name = map(safe, recording)
    return Path(*folders, encode(name)[:240].decode(errors="surrogateescape") + ".TextGrid")


class Grids:
    """Collects a corpus's alignments, and writes them as TextGrids, with a table of what to check."""

    def __init__(self, corpus: PreparedCorpus) -> None:
        self._corpus, model = corpus, corpus.system.adaptable.si_model
        self._aligned: Shelf[TimedPhones] = Shelf(_HELD)
        self._fits: dict[int, Fit] = {}
        self._corrections = Corrections(model.gmm, model.transitions, corpus.system.lexicon.phones)

    def check(self, folder: Path, overwrite: bool) -> None:
        """Refuse now what could not be written at the end."""
        if folder.exists() and not folder.is_dir():
            raise KevError(f"{folder}: it is a file; give a new folder")
        for path in (*(folder / path_of(recording) for recording in self._corpus.lengths), folder / table.FILE):
            if is_protected(str(path)):
                raise KevError(f"{path}: it exists, and would be replaced; give a new folder")
            if path.exists() and not overwrite:
                raise KevError(f"{path}: it exists, and would be replaced; give a new folder, or --overwrite=true")

    def add(self, result: SpeakerResult[Any]) -> None:
        for index, (timed, fit) in result.aligned.items():
            self._aligned[str(index)], self._fits[index] = timed, fit
        for index, timed in result.uncorrected.items():
            self._corrections.add(self._corpus.segments[index].recording, timed, self._corpus.transcripts[index])

    def rows(self) -> list[UtteranceCheck]:
        """One for each utterance, even those that were left out."""
        corpus, rows = self._corpus, []
        for index, one in enumerate(corpus.segments):
            where = (
                table.audio_name(one, corpus.path),
                one.speaker,
                one.start,
                one.end or corpus.lengths.get(one.recording),
            )
            if fit := self._fits.get(index):
                rows.append(
                    UtteranceCheck(*where, round(fit.score, 3), fit.is_suspect, fit.reason if fit.is_suspect else "")
                )
            else:
                rows.append(UtteranceCheck(*where, None, True, f"not aligned: {corpus.left_out[index]}"))
        return sorted(rows, key=lambda row: (row.file, row.start))

    def _intervals(self, index: int) -> tuple[Sequence[Interval], Sequence[Interval]]:
        transcript = self._corpus.transcripts[index]
        if transcript.phones:
            return transcript.word_tier, transcript.phones
        timed = self._corrections.applied_to(self._aligned[str(index)])
        timed = timed.within(transcript.word_spans, transcript.has_word_boundaries)
        return timed.intervals(transcript.words, self._corpus.system.lexicon.phones)

    def write(self, folder: Path) -> None:
        """A recording keeps its speakers' tiers in their order, even those that stay empty."""
        self._corrections.learn()
        make_folder(folder)
        write_file(folder / table.FILE, table.render(self.rows()))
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
