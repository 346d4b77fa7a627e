"""Pronunciation dictionaries in plain text, as Kaldi, MFA and the CMU dictionary write them."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kaldi_kev.audio.aligner.lexicon import PAUSE, Arc, Lexicon, PhoneGraph, Phones, placed_parts
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.memo import Memo

_VARIANT = re.compile(r"(?<=.)\([0-9]+\)$")


class Pronunciation(NamedTuple):
    """One way to say a word, with the probabilities of Kaldi's lexiconp_silprob.txt."""

    phones: tuple[int, ...]
    probability: float = 1.0
    pause_after: float | None = None  # a probability
    after_pause: float = 1.0  # this and the next are factors
    after_word: float = 1.0


@dataclass(frozen=True)
class Pauses:
    """The probabilities of silence between words and at the start, and factors on ending with and without it."""

    between: float = 0.5  # With 0 there is no optional silence anywhere, as in MFA.
    initial: float = 0.5
    final_with: float = 1.0
    final_without: float = 1.0


def _cost(probability: float) -> float:
    return -math.log(max(probability, 1e-6))


@functools.lru_cache(1 << 12)
def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{0,9}\.?[0-9]+([eE]-?[0-9]{1,2})?", text))


def _entry(line: str) -> list[str]:
    """Split a line into its headword and the other fields. Where a tab ends the headword, that may have spaces."""
    line = re.split(r"\s#\s", line)[0].strip() if "#" in line else line.strip()
    if line.startswith(";;;"):
        return []
    head, tab, rest = line.partition("\t")
    if not tab or " " not in head:
        return line.split()
    words = head.split()
    return line.split() if all(map(_is_number, words[1:])) and "." in head else [" ".join(words), *rest.split()]


class Dictionary(Lexicon):
    """A pronunciation dictionary: lines of a word, optionally its probability and three of silence, and its phones."""

    def __init__(self, lines: Iterable[str], name: str, phones: Phones, pauses: Pauses, account: Account) -> None:
        self.name, self.phones, self._pauses = name, phones, pauses
        self._lines: dict[str, list[str]] = {}  # A corpus uses few of the words, so they are parsed as they are needed.
        self._ways = Memo(self._parse, 1 << 14)
        self.words, lacking, count, usable = self._lines, dict[str, str](), 0, 0
        anywhere = {
            name
            for name in phones.plain_names
            if name in phones.numbers or all(f"{name}_{place}" in phones.numbers for place in "BEIS")
        }
        for line in lines:
            if not (parts := _entry(line)):
                continue
            count, word = count + 1, _VARIANT.sub("", parts[0]) if parts[0][-1] == ")" else parts[0]
            try:
                if not (fields := parts[1:]) or not anywhere.issuperset(fields[self._count_numbers(fields) :]):
                    self._pronunciation(fields)
            except KeyError as error:
                lacking.setdefault(error.args[0], word)
                account.remark(f"{word} ({error.args[0]})", f"Entries of {name} with a phone that the model lacks")
                continue
            self._lines.setdefault(word, []).append(line)
            usable += 1
        if not count:
            raise KevError(f"{name}: it is empty; give the model's dictionary")
        if 2 * usable < count:
            examples = ", ".join(f"{phone} (in {word})" for phone, word in list(lacking.items())[:5])
            raise KevError(
                f"{name}: most of it has phones that the model lacks: {examples}; give the model's dictionary"
            )

    def _pronunciation(self, fields: list[str]) -> Pronunciation:
        """Parse the fields after the headword. KeyError names a phone that the model lacks."""
        count = self._count_numbers(fields)
        return Pronunciation(self.phones.spell(fields[count:] or ["(none)"]), *map(float, fields[:count]))

    def _count_numbers(self, fields: list[str]) -> int:
        count = 0
        while count < min(len(fields) - 1, 4) and _is_number(fields[count]) and not self._is_phone(fields[count]):
            count += 1
        return count

    def _parse(self, word: str) -> list[Pronunciation]:
        ways: dict[tuple[int, ...], Pronunciation] = {}
        for line in self._lines[word]:
            way = self._pronunciation(_entry(line)[1:])
            ways.setdefault(way.phones, way)
        return list(ways.values())

    def _is_phone(self, name: str) -> bool:
        return name in self.phones.numbers or f"{name}_B" in self.phones.numbers

    def graph(self, words: Sequence[str]) -> PhoneGraph:
        graph, pauses, phones = PhoneGraph(), self._pauses, self.phones
        unknown = Pronunciation(phones.spell([phones.plain_name(phones.unknown)]))
        ends = [(0, pauses.initial)]
        for place, word, is_first in [*placed_parts(words), (PAUSE, None, True)]:
            direct, before, paused = graph.new_state(), graph.new_state(), graph.new_state()
            graph.arcs[before].append(Arc(paused, phones.pause, 0.0, PAUSE))
            for end, chance in ends:
                graph.arcs[end].append(Arc(direct, 0, _cost(1 - chance), PAUSE))
                if is_first and pauses.between:
                    graph.arcs[end].append(Arc(before, 0, _cost(chance), PAUSE))
            if word is None:
                graph.finals = {direct: _cost(pauses.final_without), paused: _cost(pauses.final_with)}
                break
            ends = []
            for way in self._ways(word) if word in self._lines else [unknown]:
                first = graph.new_state()
                graph.arcs[direct].append(Arc(first, 0, _cost(way.after_word), place))
                graph.arcs[paused].append(Arc(first, 0, _cost(way.after_pause), place))
                end = graph.add_chain(first, way.phones, _cost(max(way.probability, 0.01)), place)
                ends.append((end, way.pause_after or pauses.between))
        return graph
