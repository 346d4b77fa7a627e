"""A TIMIT folder, whole or NLTK's sample, as a Kaldi data folder and a dictionary; and scoring against its labels."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev.core.arrays import Array

Span = tuple[float, float, str]

RATE = 16000
# TIMIT's phones in the 39 of the CMU dictionary.
_FOLDED = {"ax": "AH", "ax-h": "AH", "axr": "ER", "ix": "IH", "ux": "UW", "hv": "HH", "nx": "N", "dx": "T"}
_FOLDED |= {"el": "AH L", "em": "AH M", "en": "AH N", "eng": "IH NG"}
_CLOSURES = {"bcl": "b", "dcl": "d jh", "gcl": "g", "pcl": "p", "tcl": "t ch", "kcl": "k"}
_NOT_PHONES = ("h#", "pau", "epi", "q")


@dataclass(frozen=True)
class Sentence:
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
    return [abs(a[end] - b[end]) if b else np.inf for a, b in matched if a for end in (0, 1)]  # type: ignore[operator]


def hits(
    sentences: Sequence[Sentence], found: Mapping[str, Sequence[Span]], tier: str, within: float
) -> tuple[Array, Array]:
    """By speaker: the starts and ends found `within` so many seconds, and how many there are.

    Those of a sentence that was not aligned, and of a phone that the aligner does not have, are misses.
    """
    speakers = sorted({one.speaker for one in sentences})
    counts = np.zeros((2, len(speakers)))
    for one in sentences:
        true = getattr(one, tier)
        errors = np.array(_nearest(true, found[one.key]) if one.key in found else [np.inf] * 2 * len(true))
        counts[:, speakers.index(one.speaker)] += (errors <= within + 1e-9).sum(), len(errors)
    return counts[0], counts[1]
