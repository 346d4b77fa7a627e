"""Each test speaker's errors, pooled over the splits and folds that run.sh decoded, with intervals."""

import json
import sys
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from experiments import System, experiments


class Estimate(NamedTuple):
    """A percentage, and its 95% bootstrap interval over speakers."""

    value: float
    low: float
    high: float


class Scores:
    """What a run measured of some `systems`, by their names. "SI" is the unadapted model; an amount is in digits."""

    def __init__(self, systems: dict[str, System], splits: list[str], folders: list[str]) -> None:
        self.systems = systems
        self._errors: dict[tuple[str, int], Counter[str]] = defaultdict(Counter)
        self._seconds: dict[int, list[float]] = defaultdict(list)  # for each speaker in each fold
        self.words: Counter[str] = Counter()
        for split in splits:
            for folder in folders:
                self._add(split, json.loads(Path(f"exp/kev{split}/{folder}/results.json").read_text()))
        self.amounts = sorted(self._seconds)

    def _add(self, split: str, fold: dict) -> None:
        speakers = fold["speakers"]
        self.words.update(dict(zip(speakers, fold["words"], strict=True)))
        for condition in fold["conditions"]:
            amount = int(condition["name"].removeprefix("adapt"))
            self._seconds[amount] += [condition["seconds"]] * len(speakers)
            rows = {name: condition["systems"].get(system.label(split)) for name, system in self.systems.items()}
            for name, row in {"SI": fold["unadapted"], **rows}.items():
                if not row:
                    sys.exit(f"ERROR exp/kev{split}: {name} was not scored there; run again with --stage 3")
                self._errors[name, amount].update(dict(zip(speakers, row["speaker_errors"], strict=True)))

    def seconds(self) -> list[float]:
        """Of adaptation speech for each amount, silence left out."""
        return [float(np.mean(self._seconds[amount])) for amount in self.amounts]

    def errors(self, system: str, amount: int) -> Estimate:
        return self._ratio(self._by_speaker(system, amount), list(self.words.values()))

    def change(self, system: str, over: str, amount: int) -> Estimate:
        """The paired difference in errors."""
        return self._ratio(self._by_speaker(system, amount) - self._by_speaker(over, amount), list(self.words.values()))

    def removed(self, system: str, over: str, amount: int) -> Estimate:
        """The share of the other system's errors that a system removes."""
        before = self._by_speaker(over, amount)
        return self._ratio(before - self._by_speaker(system, amount), before)

    def _by_speaker(self, system: str, amount: int) -> np.ndarray:
        return np.array([self._errors[system, amount][speaker] for speaker in self.words])

    def _ratio(self, counts: np.ndarray, wholes: np.ndarray | list[int]) -> Estimate:
        wholes, picks = np.array(wholes), np.random.default_rng(0).integers(len(counts), size=(4000, len(counts)))
        low, high = np.quantile(100 * counts[picks].sum(1) / np.maximum(wholes[picks].sum(1), 1), [0.025, 0.975])
        return Estimate(100 * counts.sum() / max(wholes.sum(), 1), low, high)


class Run:
    """A run, from the arguments SPLITS FOLDS EIGENVOICES [SWEEP...]. The sweeps have only the first fold."""

    def __init__(self, splits: str, folds: str, eigenvoices: str, *sweeps: str) -> None:
        self.source = Path("data/local/source").read_text().strip()
        self.splits, self.folds = Path("data/local/splits").read_text().splitlines()[: int(splits)], int(folds)
        self.references = [len(Path(f"data/train{split}/spk2utt").read_text().splitlines()) for split in self.splits]
        self.eigenvoices = sorted(map(int, eigenvoices.split()))
        every = experiments(self.eigenvoices)
        self.main = Scores(every["papers"] | every["chosen"], self.splits, [f"fold{1 + n}" for n in range(self.folds)])
        self.sweeps = {name: Scores(every[name], self.splits, ["sweeps"]) for name in sweeps}
