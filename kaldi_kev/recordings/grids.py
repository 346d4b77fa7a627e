"""Writing a TextGrid for each recording, with word and phone tiers."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.output_folder import OutputFolder
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.corpus.formats import textgrid
from kaldi_kev.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.recordings import table
from kaldi_kev.recordings.corrections import Corrections
from kaldi_kev.recordings.journal import SpeakerResult
from kaldi_kev.recordings.run import CorpusRun
from kaldi_kev.recordings.table import UtteranceCheck
from kaldi_kev.recordings.timing import TimedPhones

_HELD = 1 << 22  # bytes of alignments in memory
_CHANGED = "TextGrids that were changed since we wrote them, and are kept (remove one to have it aligned again)"
_EARLIER = "TextGrids of an earlier run, whose recordings are not in this one, and which stay as they were"
_CHANGED_ROW, _OLD_ROW = "its TextGrid was changed, and is kept", "from an earlier run"

Recording = tuple[str, ...]


def path_of(recording: Sequence[str]) -> Path:
    """Name a recording's TextGrid in the output folder. Names stay as they are, unless they could lead elsewhere."""

    def safe(name: str) -> str:
        name = "".join(f"%{ord(c):02X}" if c in "/\0" else c for c in name)
        return name.replace(".", "%2E") if not name.strip(".") else name

    *folders, name = map(safe, recording)
    return Path(*folders, encode(name)[:240].decode(errors="surrogateescape") + ".TextGrid")


class Grids(contextlib.AbstractContextManager["Grids"]):
    """Collects a corpus's alignments, and writes them into `folder` as TextGrids, with a table of what to check.

    A TextGrid is written as soon as its speakers are finished, unless the corpus has corrections to learn from first.
    Leaving the context writes the rest.
    """

    def __init__(self, run: CorpusRun, folder: OutputFolder, *, overwrite: bool) -> None:
        for name in (*{str(path_of(one.recording)) for one in run.found.segments}, table.FILE):
            folder.check(name)
            if (folder.path / name).exists() and not overwrite:
                raise KevError(
                    f"{folder.path / name}: it exists, and would be replaced; give a new folder, or --overwrite=true"
                )
        self._folder, self._account, self._corpus = folder, run.account, run.corpus
        model, corpus = run.system.si_model, run.corpus
        self._phones = run.model.lexicon.phones
        self._aligned: Shelf[TimedPhones] = Shelf(_HELD)
        self._fits: dict[int, Fit] = {}
        self._corrections = Corrections(model.gmm, model.transitions, self._phones)
        self._waits = any(transcript.is_corrected for transcript in corpus.transcripts.values())
        self._segments: dict[Recording, list[int]] = {}
        self._recordings: dict[str, dict[Recording, None]] = {}  # by speaker
        for index, one in enumerate(corpus.segments):
            self._segments.setdefault(one.recording, []).append(index)
            self._recordings.setdefault(one.speaker, {})[one.recording] = None
        self._awaited = Counter(recording for own in self._recordings.values() for recording in own)  # speakers left
        self._earlier = table.earlier_rows(folder)  # by TextGrid, as `_rows` is
        self._rows: dict[str, list[UtteranceCheck]] = {}
        self._table_due = 0.0

    def add(self, result: SpeakerResult[Any]) -> None:
        for index, (timed, fit) in result.aligned.items():
            self._aligned[str(index)], self._fits[index] = timed, fit
        for index, timed in result.uncorrected.items():
            self._corrections.add(self._corpus.segments[index].recording, timed, self._corpus.transcripts[index])
        for recording in self._recordings[result.name]:
            self._awaited[recording] -= 1
            if not self._awaited[recording] and not self._waits:
                self._write(recording)
        # A run may be killed at any time, so the table is rewritten often, but in at most a twentieth of the time.
        if self._rows and (now := time.monotonic()) >= self._table_due:
            self._write_table()
            self._table_due = now + 20 * (time.monotonic() - now)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._corrections.learn()
                for recording in self._segments if self._waits else ():
                    self._write(recording)
                for name in self._earlier:
                    self._account.remark(str(self._folder.path / name), _EARLIER)
        finally:
            if self._rows:
                self._write_table()

    def rows(self) -> list[UtteranceCheck]:
        """List the table's rows: one for each utterance, even if it was left out or is from an earlier run."""
        rows = [row for own in self._rows.values() for row in own]
        rows += [table.with_remark(row, _OLD_ROW) for own in self._earlier.values() for row in own]
        return sorted(rows, key=lambda row: (row.file, row.start))

    def _write_table(self) -> None:
        self._folder.write(table.FILE, table.render(self.rows()))

    def _row(self, index: int) -> UtteranceCheck:
        corpus, one = self._corpus, self._corpus.segments[index]
        where = table.audio_name(one, corpus.path), one.speaker, one.start, one.end or corpus.lengths.get(one.recording)
        if fit := self._fits.get(index):
            return UtteranceCheck(*where, round(fit.score, 3), fit.is_suspect, fit.reason if fit.is_suspect else "")
        return UtteranceCheck(*where, None, True, f"not aligned: {corpus.left_out.get(index, 'it has no transcript')}")

    def _intervals(self, index: int) -> tuple[Sequence[Interval], Sequence[Interval]]:
        transcript = self._corpus.transcripts[index]
        if transcript.phones:
            return transcript.word_tier, transcript.phones
        timed = self._corrections.applied_to(self._aligned[str(index)])
        timed = timed.within(transcript.word_spans, exactly=transcript.has_word_boundaries)
        return timed.intervals(transcript.words, self._phones)

    def _tiers(self, recording: Recording, members: Sequence[int]) -> list[Tier]:
        """Make a recording's tiers. Its speakers keep their order, even those whose tiers stay empty."""
        speakers = {name: (list[Interval](), list[Interval]()) for name in self._corpus.tiers[recording]}
        is_named = len(speakers) > 1
        for index in members:
            one = self._corpus.segments[index]
            is_named |= bool(one.tier)
            for tier, intervals in zip(speakers[one.tier or one.speaker], self._intervals(index), strict=True):
                tier.extend(intervals)
        return [
            Tier(f"{name} - {kind}" if is_named else kind, intervals)
            for name, own in speakers.items()
            for kind, intervals in zip(("words", "phones"), own, strict=True)
        ]

    def _write(self, recording: Recording) -> None:
        """Write a recording's TextGrid. One of ours that the user has changed stays, since it is the better one."""
        folder, name, rows = self._folder, str(path_of(recording)), list(map(self._row, self._segments[recording]))
        if folder.is_changed(name):
            self._account.remark(str(folder.path / name), _CHANGED)
            rows = [table.with_remark(row, _CHANGED_ROW) for row in rows]
        elif members := [index for index in self._segments[recording] if index in self._fits]:
            text = textgrid.render(self._tiers(recording, members), self._corpus.lengths[recording])
            folder.write(name, text.encode(errors="replace"), list(map(dataclasses.astuple, rows)))
        else:
            folder.remove(name)
        self._rows[name] = rows
        self._earlier.pop(name, None)
