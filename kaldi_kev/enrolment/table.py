"""utterances.csv: a row for each utterance, which says what to check."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.corpus.segments import Segment, Stored
from kaldi_kev.interop.cuts import Supervised

FILE = "utterances.csv"


@dataclass(frozen=True)
class UtteranceCheck:
    """A row of `utterances.csv`, as `align` returns them.

    >>> to_check = [row.file for row in rows if row.suspect]
    """

    file: str
    """The audio, relative to the corpus where there is such a path."""
    speaker: str
    start: float
    """This and `end` are in seconds of the recording."""
    end: float | None
    score: float | None
    """How badly the transcript fits: 0 is perfect, and 1 no better than shuffled. None if it was not aligned."""
    suspect: bool
    reason: str


def audio_name(segment: Segment, corpus: Path) -> str:
    """A recording that is no file, such as a command's output, goes by its id."""
    source = segment.source
    if isinstance(source, Supervised) and source.cut.has_recording:
        source = next((str(one.source) for one in source.cut.recording.sources if one.type == "file"), "")
    if isinstance(source, Stored | Supervised) or not source or str(source).rstrip().endswith("|"):
        return segment.recording[-1]
    path, top = Path(source).absolute(), (corpus if corpus.is_dir() else corpus.parent).absolute()
    return str(path.relative_to(top) if path.is_relative_to(top) else source)


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def render(rows: Iterable[UtteranceCheck]) -> bytes:
    """In UTF-8, with the mark that Excel needs if there is more than ASCII."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["file", "speaker", "start", "end", "score", "suspect", "reason"])
    for row in rows:
        numbers = ("" if value is None else f"{value:.3f}" for value in (row.start, row.end, row.score))
        writer.writerow(
            [_as_text(row.file), _as_text(row.speaker), *numbers, str(row.suspect).lower(), _as_text(row.reason)]
        )
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace")
