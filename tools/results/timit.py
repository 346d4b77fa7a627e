"""A TIMIT folder, whole or NLTK's sample, as a Kaldi data folder and a dictionary; and scoring against its labels."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.evaluation.scores import rate_with_interval
from tools.benchmarks.measuring import Cost

Span = tuple[float, float, str]
Found = dict[str, dict[str, list[Span]]]  # by tier and sentence

RATE = 16000
# TIMIT's phones in the 39 of the CMU dictionary.
_FOLDED = {"ax": "AH", "ax-h": "AH", "axr": "ER", "ix": "IH", "ux": "UW", "hv": "HH", "nx": "N", "dx": "T"}
_FOLDED |= {"el": "AH L", "em": "AH M", "en": "AH N", "eng": "IH NG"}
_CLOSURES = {"bcl": "b", "dcl": "d jh", "gcl": "g", "pcl": "p", "tcl": "t ch", "kcl": "k"}
_NOT_PHONES = ("h#", "pau", "epi", "q")


@dataclass(frozen=True)
class Sentence:
    """One recording, with its labelled words and phones."""

    key: str
    speaker: str
    audio: Path
    words: list[Span]
    phones: list[Span]


def _fold(phone: str) -> str:
    return _FOLDED.get(phone.rstrip("012"), phone.rstrip("012").upper())


def _spans(path: Path) -> list[Span]:
    return [
        (int(start) / RATE, int(end) / RATE, name) for start, end, name in map(str.split, path.read_text().splitlines())
    ]


def _phones(spans: Sequence[Span]) -> list[Span]:
    """A stop begins with its closure."""
    merged: list[Span] = []
    for start, end, name in spans:
        if merged and name in _CLOSURES.get(merged[-1][2], "").split():
            start = merged.pop()[0]
        merged.append((start, end, name))
    return [
        (start, end, _fold(_CLOSURES.get(name, name).split()[0]))
        for start, end, name in merged
        if name not in _NOT_PHONES
    ]


def read(folder: Path) -> tuple[dict[str, str], list[Sentence]]:
    """The dictionary, and the sentences whose words are all in it."""
    files = {str(path).lower(): path for path in sorted(folder.resolve().rglob("*"))}
    listing = next(path for name, path in files.items() if name.endswith("timitdic.txt")).read_text()
    entries = re.findall(r"^([^;\s]+)\s+/(.*)/", listing, re.MULTILINE)
    dictionary = {word: " ".join(map(_fold, phones.split())) for word, phones in entries}

    def sentences() -> Iterator[Sentence]:
        for name, path in files.items():
            if name.endswith(".wrd") and all(word in dictionary for _, _, word in _spans(path)):
                speaker, (audio, phones) = path.parent.name.lower(), (files[name[:-3] + end] for end in ("wav", "phn"))
                yield Sentence(f"{speaker}-{path.stem.lower()}", speaker, audio, _spans(path), _phones(_spans(phones)))

    return dictionary, sorted(sentences(), key=lambda one: one.key)


def _nearest(true: Sequence[Span], found: Sequence[Span]) -> list[float]:
    """The errors at both ends of each true span, against the span that edit distance pairs it with."""
    import kaldialign

    pairs = kaldialign.align(*([name for _, _, name in spans] for spans in (true, found)), "")
    first, second = iter(true), iter(found)
    matched = [(next(first) if one else None, next(second) if other else None) for one, other in pairs]
    return [b[end] - a[end] if b else np.inf for a, b in matched if a for end in (0, 1)]  # type: ignore[operator]


def errors(sentences: Sequence[Sentence], found: Found, tier: str) -> tuple[Array, Array]:
    """In seconds, how late each start and end was found; and the number of its speaker.

    Those of a sentence that was not aligned, and of a phone that the aligner does not have, are infinitely late.
    """
    speakers, late, owners = sorted({one.speaker for one in sentences}), list[float](), list[int]()
    for one in sentences:
        true = getattr(one, tier)
        late += _nearest(true, found[tier][one.key]) if one.key in found[tier] else [np.inf] * 2 * len(true)
        owners += [speakers.index(one.speaker)] * 2 * len(true)
    return np.array(late), np.array(owners)


def is_near(late: Array) -> Array:
    return np.abs(late) <= 0.02 + 1e-9


class Table:
    """Prints a row for each aligner as it is added. Differences are from the first, with 95% intervals."""

    def __init__(self, sentences: Sequence[Sentence]) -> None:
        self._sentences, self._first = sentences, dict[str, Array]()
        print(
            f"{len(sentences)} sentences of {len({one.speaker for one in sentences})} speakers; percent within 20 ms\n"
        )
        print("| | Aligned | Words | Words, best shift | Phones | Mean word error, ms | CPU, s | MB |")
        print("|---|---|---|---|---|---|---|---|")

    def _cell(self, column: str, late: Array, owners: Array) -> str:
        hits, counts = np.bincount(owners, is_near(late)), np.bincount(owners)
        cell = f"{100 * hits.sum() / counts.sum():.1f}"
        if (first := self._first.setdefault(column, hits)) is hits:
            return cell
        change, (low, high) = rate_with_interval(hits - first, counts)
        return f"{cell} ({change:+.1f} [{low:+.1f}, {high:+.1f}])"

    def add(self, name: str, found: Found, cost: Cost) -> None:
        late, owners = errors(self._sentences, found, "words")
        shift = max(np.arange(-30, 31) / 1000, key=lambda shift: is_near(late + shift).sum())
        cells = [
            str(len(found["words"])),
            self._cell("words", late, owners),
            self._cell("shifted", late + shift, owners),
            self._cell("phones", *errors(self._sentences, found, "phones")),
            f"{1000 * np.abs(late[np.isfinite(late)]).mean():.1f} | {cost.cpu:.1f} | {cost.megabytes:.0f}",
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
