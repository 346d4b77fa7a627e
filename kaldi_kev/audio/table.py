"""utterances.csv: a row for each utterance, which says what to check."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import io
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.audio.corpus.formats.cuts import Supervised
from kaldi_kev.audio.corpus.segments import Segment, Stored
from kaldi_kev.core.outputs import OutputFolder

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
    """Name a segment's audio for the table. A recording that is no file, such as a command's output, goes by its id."""
    source = segment.source
    if isinstance(source, Supervised) and source.cut.has_recording:
        source = next((str(one.source) for one in source.cut.recording.sources if one.type == "file"), "")
    if isinstance(source, Stored | Supervised) or not source or str(source).rstrip().endswith("|"):
        return segment.recording[-1]
    path = Path(source).absolute()
    top = (corpus if corpus.is_dir() else corpus.parent).absolute()
    return str(path.relative_to(top) if path.is_relative_to(top) else source)


def _as_text(cell: str) -> str:
    """Put an apostrophe before a cell that starts like a formula, so that a spreadsheet does not run it."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def render(rows: Iterable[UtteranceCheck]) -> bytes:
    """Write the table in UTF-8, with the byte-order mark that Excel needs if there is more than ASCII."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["file", "speaker", "start", "end", "score", "suspect", "reason"])
    for row in rows:
        numbers = ("" if value is None else f"{value:.3f}" for value in (row.start, row.end, row.score))
        writer.writerow(
            [_as_text(row.file), _as_text(row.speaker), *numbers, str(row.suspect).lower(), _as_text(row.reason)]
        )
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace")


def with_remark(row: UtteranceCheck, remark: str) -> UtteranceCheck:
    """Add a remark to a row's reason, unless that has it already."""
    reason = row.reason if remark in row.reason else "; ".join(filter(None, [row.reason, remark]))
    return dataclasses.replace(row, reason=reason)


def earlier_rows(folder: OutputFolder) -> dict[str, list[UtteranceCheck]]:
    """Find the rows of each TextGrid that earlier runs left in `folder`.

    Its record has them. Releases up to 0.3 kept none, so there a row is matched to a TextGrid by the audio's name.
    """
    noted = {}
    listed = dict[str, list[UtteranceCheck]]()
    for name, note in folder.record.notes().items():
        with contextlib.suppress(TypeError):  # Only TextGrids have rows.
            noted[name] = [UtteranceCheck(*row) for row in note]
    path = folder.path / FILE  # It is read as far as it is still as we wrote it.
    with contextlib.suppress(OSError, ValueError, csv.Error), path.open(encoding="utf-8-sig", newline="") as lines:
        for file, speaker, start, end, score, suspect, reason in list(csv.reader(lines))[1:]:
            numbers = float(start), float(end) if end else None, float(score) if score else None
            stem = os.path.splitext(file)[0]
            for one in (file, stem, os.path.basename(stem)):
                grid = f"{one}.TextGrid"
                if not os.path.isabs(grid) and os.path.isfile(folder.path / grid):
                    listed.setdefault(grid, []).append(
                        UtteranceCheck(file, speaker, *numbers, suspect == "true", reason)
                    )
                    break
    return listed | noted
