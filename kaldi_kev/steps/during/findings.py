"""What a step's jobs find out, as tables in the work folder: suspect utterances, and speakers who stay unadapted.

Round 1 finds the suspects, and later rounds read them. The last stage reads both kinds for the account.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path

from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.core.account import Account
from kaldi_kev.kaldi.tables import read_pairs, write_pairs


def _read(work: Path, pattern: str) -> dict[str, str]:
    return {key: value for path in sorted(work.glob(pattern)) for key, value in read_pairs(path).items()}


def read_scores(work: Path, job: int | str = "*") -> dict[str, float]:
    """Read the scores of one job's suspects, or of all."""
    return {key: float(score) for key, score in _read(work, f"suspects.{job}.*").items()}


def read_unadapted(work: Path) -> dict[str, str]:
    """Read the speakers whom any round left unadapted, each with the cause."""
    return _read(work, "unadapted.*")


class Findings(contextlib.AbstractContextManager["Findings"]):
    """One process's findings, which are written on leaving the context."""

    def __init__(self, work: Path, job: int, round: int) -> None:
        self._work, self._job, self._round = work, job, round
        self._scores = {} if round == 1 else read_scores(work, job)
        self._suspects: dict[str, dict[str, str]] = {}  # by file
        self.account = Account()

    def add_suspects(self, fits: Mapping[str, Fit], *, is_shared: bool) -> None:
        """Enter the suspects of a piece. Speakers who are shared among jobs have another process, and so a file."""
        listed = self._suspects.setdefault(f"suspects.{self._job}.{'shared' if is_shared else 'own'}", {})
        listed |= {key: f"{fit.score:.3f}" for key, fit in fits.items() if fit.is_suspect}

    def fit_of(self, key: str) -> Fit:
        """Give the verdict of round 1 on an utterance."""
        return Fit(self._scores.get(key, 0.0), is_suspect=key in self._scores)

    def discard(self) -> None:
        """Write nothing: this process has repeated a part of another's work, whose findings are whole."""
        self._suspects, self.account = {}, Account()

    def __exit__(self, *_: object) -> None:
        for name, scores in self._suspects.items():
            write_pairs(self._work / name, scores)
        if causes := {name: cause for cause, names in self.account.unadapted.items() for name in names}:
            write_pairs(self._work / f"unadapted.{self._round}.{self._job}", causes)
