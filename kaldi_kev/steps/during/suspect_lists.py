"""The suspect utterances of a step's jobs. Round 1 finds them, and the later rounds and the account read them."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path

from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.kaldi.texts import read_pairs, write_pairs


def read_scores(work: Path, job: int | str = "*") -> dict[str, float]:
    """Those of one job's suspects, or of all."""
    paths = sorted(work.glob(f"suspects.{job}.*"))
    return {key: float(score) for path in paths for key, score in read_pairs(path).items()}


class SuspectList(contextlib.AbstractContextManager["SuspectList"]):
    """One job's suspects. Another process observes the speakers who span several jobs, and has a file of its own."""

    def __init__(self, work: Path, job: int, is_first_round: bool) -> None:
        self._work, self._job = work, job
        self._scores = {} if is_first_round else read_scores(work, job)
        self._found: dict[str, dict[str, str]] = {}  # by file

    def add(self, fits: Mapping[str, Fit], is_spread: bool) -> None:
        scores = {key: fit.score for key, fit in fits.items() if fit.is_suspect}
        self._scores |= scores
        listed = self._found.setdefault("spread" if is_spread else "own", {})
        listed |= {key: f"{score:.3f}" for key, score in scores.items()}

    def fit_of(self, key: str) -> Fit:
        return Fit(self._scores.get(key, 0.0), is_suspect=key in self._scores)

    def __exit__(self, *_: object) -> None:
        for name, scores in self._found.items():
            write_pairs(self._work / f"suspects.{self._job}.{name}", scores)
