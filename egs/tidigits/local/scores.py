"""Each test speaker's errors, pooled over the splits and folds that run.sh decoded, with intervals."""

import json
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from folds import AMOUNTS, FOLDS

# The systems' labels in run.sh, with the folders of their spaces left out.
LABELS = {
    "SI": "unadapted",
    "EV": "ev:robust=false:space=ev7.space",
    "robust EV": "ev:robust=true:space=ev7.space",
    "KEV": "kev:robust=false:exact:space=kev7.space",
    "robust KEV": "kev:robust=true:exact:space=kev7.space",
    "robust KEV as printed": "kev:robust=true:exact:space=printed7.space",
    "robust eKEV": "ekev:space=ekev7.space",
    "MAP": "map",
    "MLLR": "mllr",
    "basis fMLLR": "basis_fmllr",
    "gp": "gp:space=final.space",
}


class Estimate(NamedTuple):
    """A percentage, and its 95% bootstrap interval over speakers."""

    value: float
    low: float
    high: float


class Scores:
    """What a run measured. A system is a name in LABELS, or a label; an amount is a number of digits."""

    def __init__(self) -> None:
        self.source = Path("data/local/source").read_text().strip()
        self.splits = Path("data/local/splits").read_text().splitlines()
        self.references = [len(Path(f"data/train{split}/spk2utt").read_text().splitlines()) for split in self.splits]
        self._errors: dict[tuple[str, int], Counter[str]] = defaultdict(Counter)
        self._seconds: dict[int, list[float]] = defaultdict(list)  # for each speaker in each fold
        self.words: Counter[str] = Counter()
        for split in self.splits:
            for fold in range(1, FOLDS + 1):
                self._add(json.loads(Path(f"exp/kev{split}/fold{fold}/results.json").read_text()))

    def _add(self, fold: dict) -> None:
        speakers = fold["speakers"]
        self.words.update(dict(zip(speakers, fold["words"], strict=True)))
        for condition in fold["conditions"]:
            amount = int(condition["name"].removeprefix("adapt"))
            self._seconds[amount] += [condition["seconds"]] * len(speakers)
            for label, row in {"unadapted": fold["unadapted"], **condition["systems"]}.items():
                errors = dict(zip(speakers, row["speaker_errors"], strict=True))
                self._errors[re.sub("space=.*/", "space=", label), amount].update(errors)

    def seconds(self) -> list[float]:
        """Of adaptation speech for each amount, silence left out."""
        return [float(np.mean(self._seconds[amount])) for amount in AMOUNTS]

    def by_eigenvoices(self, robust: bool) -> dict[int, str]:
        """The KEV systems of Figure 1."""
        pattern = rf"kev:robust={str(robust).lower()}:space=kev(\d+)\.space"
        matches = (re.fullmatch(pattern, label) for label, _ in self._errors)
        return dict(sorted((int(match[1]), match[0]) for match in matches if match))

    def accuracy(self, system: str, amount: int) -> Estimate:
        return self._percentage(np.array(list(self.words.values())) - self._by_speaker(system, amount))

    def gain(self, system: str, over: str, amount: int) -> Estimate:
        """The paired difference in accuracy."""
        return self._percentage(self._by_speaker(over, amount) - self._by_speaker(system, amount))

    def _by_speaker(self, system: str, amount: int) -> np.ndarray:
        errors = self._errors.get((LABELS.get(system, system), amount), Counter())
        if errors.keys() != self.words.keys():
            raise SystemExit(f"ERROR exp: {system} was not scored on every speaker; run again with --stage 3")
        return np.array([errors[speaker] for speaker in self.words])

    def _percentage(self, counts: np.ndarray) -> Estimate:
        words = np.array(list(self.words.values()))
        picks = np.random.default_rng(0).integers(len(words), size=(4000, len(words)))
        low, high = np.quantile(100 * counts[picks].sum(axis=1) / words[picks].sum(axis=1), [0.025, 0.975])
        return Estimate(100 * counts.sum() / words.sum(), low, high)
