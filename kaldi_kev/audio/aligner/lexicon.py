"""The ways to say a transcript, as a graph of phones.

A `Lexicon` gives them. It is a lang folder's `L.fst`, or a pronunciation dictionary in plain text, as Kaldi, MFA and
the CMU dictionary write it.
"""

from __future__ import annotations

import contextlib
import functools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.memo import Memo, cached_property
from kaldi_kev.kaldi.folders.experiment import read_phones
from kaldi_kev.kaldi.folders.lang import RESERVED, Lang
from kaldi_kev.kaldi.models import AcousticModel

PAUSE = -1
GARBAGE = ("spn", "oov", "unk", "<unk>", "garbage", "gbg")  # what the phone of unknown words is called
_MOST_STEPS = 10000  # in the search for a word's pronunciations
_POSITION = re.compile(r"_[BEIS]$")
_SILENCES = ("sil", "sp", "spn", "nsn", "lau", "noise", "<sil>", "garbage", "gbg", "oov", "unk", "<unk>")


class CutWord(str):
    """A word that the lexicon lacks as a whole. It is said as its `parts`: entries, and perhaps something unknown."""

    parts: tuple[str, ...]

    def __new__(cls, text: str, parts: Sequence[str] = ()) -> CutWord:
        word = super().__new__(cls, text)
        word.parts = tuple(parts)
        return word


def parts_of(word: str) -> tuple[str, ...]:
    """Give what is looked up in a lexicon for a word of a transcript."""
    return word.parts if isinstance(word, CutWord) else (word,)


def _placed_parts(words: Sequence[str]) -> list[tuple[int, str, bool]]:
    """List the parts of all the words: each with its word's place, and whether it starts that word."""
    return [(place, part, not at) for place, word in enumerate(words) for at, part in enumerate(parts_of(word))]


class Arc(NamedTuple):
    """One step in a graph of phones."""

    target: int
    phone: int  # 0 for none
    cost: float
    word: int  # its place in the transcript, or PAUSE


@dataclass
class PhoneGraph:
    """The phone sequences that a transcript allows. State 0 is the start."""

    arcs: list[list[Arc]] = field(default_factory=lambda: [[]])  # by the state that they leave
    finals: dict[int, float] = field(default_factory=dict)

    def new_state(self) -> int:
        self.arcs.append([])
        return len(self.arcs) - 1

    def add_chain(self, source: int, phones: Sequence[int], cost: float, word: int) -> int:
        """Add a row of phones after the state `source`, and return the state at its end."""
        for phone in phones:
            target = self.new_state()
            self.arcs[source].append(Arc(target, phone, cost, word))
            source = target
            cost = 0.0
        return source


@dataclass(frozen=True)
class Phones:
    """A model's phones by name. Word-position variants end in _B, _E, _I and _S."""

    names: Mapping[int, str]
    silences: tuple[int, ...]
    pause: int  # the optional silence
    unknown: int  # what a word outside the lexicon is taken for

    @classmethod
    def guess(cls, names: Mapping[int, str], source: object, pause: str = "sil", unknown: str = "spn") -> Phones:
        """Find the silence phones without a lang folder: by their usual names, or by their having no word position."""
        bare = {name: number for number, name in names.items() if not _POSITION.search(name)}
        quiet = {name for name in bare if name in (pause, unknown) or name.lower() in _SILENCES}
        if len(bare) < len(names) / 2:
            quiet = set(bare)
        elif "SIL" in quiet or "sil" in quiet:  # Silence comes first, so a later "sp" is a sound of the language.
            first_spoken = min((number for name, number in bare.items() if name not in quiet), default=math.inf)
            quiet = {name for name in quiet if bare[name] < first_spoken or name.lower() in ("sil", "spn")}
        if not quiet:
            raise KevError(f"{source}: no phone is named as silence is (sil, SIL); give --lang, which lists them")

        def named(*choices: str) -> int:
            found = (bare[name] for choice in choices for name in sorted(quiet) if name.lower() == choice.lower())
            return next(found, min(bare[name] for name in quiet))

        silences = tuple(sorted(number for number, name in names.items() if _POSITION.sub("", name) in quiet))
        return cls(names, silences, named(pause), named(unknown, *GARBAGE, pause))

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {name: number for number, name in self.names.items()}

    def plain_name(self, number: int) -> str:
        return _POSITION.sub("", self.names.get(number, str(number)))

    @cached_property
    def plain_names(self) -> set[str]:
        return set(map(self.plain_name, self.names))

    def is_spoken(self, name: str) -> bool:
        """Tell whether a phone of that name is a sound of the language."""
        return any(self.numbers.get(form, self.pause) not in self.silences for form in (name, f"{name}_S"))

    def spell(self, names: Sequence[str]) -> tuple[int, ...]:
        """Number a word's phones, as word-position variants if the model has them. KeyError names one that it lacks."""
        places = "S" if len(names) == 1 else "B" + "I" * (len(names) - 2) + "E"
        return tuple(
            self.numbers.get(f"{name}_{place}") or self.numbers[name]
            for name, place in zip(names, places, strict=False)
        )


class Lexicon(ABC):
    """Gives the pronunciations of transcripts."""

    name: str
    words: Collection[str]
    phones: Phones

    @abstractmethod
    def graph(self, words: Sequence[str]) -> PhoneGraph:
        """Make a transcript's graph, with every pronunciation and optional silence between words, known or not."""

    def spellings(self, word: str) -> Iterator[tuple[int, ...]]:
        """Yield the word's pronunciations, as rows of phone numbers."""
        graph = self.graph([word])
        pending = [(0, tuple[int, ...]())]
        seen = set(pending)
        for state, phones in pending:
            if state in graph.finals:
                yield phones
            for arc in graph.arcs[state]:
                step = (arc.target, (*phones, arc.phone) if arc.phone and arc.word != PAUSE else phones)
                if step not in seen and len(seen) < _MOST_STEPS:
                    seen.add(step)
                    pending.append(step)

    def pronunciation(self, word: str) -> list[str]:
        """Name the phones of the word's shortest pronunciation."""
        return [self.phones.plain_name(phone) for phone in min(self.spellings(word), key=len, default=())]

    def unmodelled(self, words: Sequence[str]) -> list[int]:
        """List the places of the unknown words, if the model has only its silence to take them for."""
        is_silence = self.phones.plain_name(self.phones.unknown) == self.phones.plain_name(self.phones.pause)
        return sorted({place for place, part, _ in _placed_parts(words) if is_silence and part not in self.words})

    def is_spoken(self, word: str) -> bool:
        """Tell whether it is a word of the language, in any letter case, and not just an entry for silence."""
        forms = [form for form in (word, word.lower(), word.upper()) if form in self.words and form not in RESERVED]
        return any(self.phones.is_spoken(name) for form in forms[:1] for name in self.pronunciation(form))


class LangLexicon(Lexicon):
    """The lexicon of a lang folder, which composes `L.fst` with each transcript."""

    def __init__(self, lang: Lang, model: AcousticModel) -> None:
        names = read_phones(lang.path / "phones.txt", model)
        self._fst = lang.lexicon(model)
        self._lang = lang
        self._modelled = model.transitions.topology.entry_of
        self.name = str(lang.path / "words.txt")
        self.words = lang.numbers
        self._arcs = self._fst.arcs[np.lexsort((self._fst.arcs["output"], self._fst.sources))]
        self._keys = self._fst.sources << 32 | self._arcs["output"]
        self._leaving = Memo(self._search, 1 << 16)
        noise = pause = (*lang.phone_list("optional_silence"), 0)[0]
        with contextlib.suppress(BadUtteranceError, IndexError):  # Only an unknown word needs one to stand for it.
            noise = int(self._arcs["input"][self._arcs["output"] == lang.oov][0])
        self.phones = Phones(names, lang.silence_phones, pause, noise)

    def _search(self, state: int, word: int) -> list[tuple[int, int, float, int]]:
        key = state << 32 | word
        first, last = np.searchsorted(self._keys, [key, key + 1])
        return self._arcs[first:last].tolist()

    def graph(self, words: Sequence[str]) -> PhoneGraph:
        parts = _placed_parts(words)
        known = self._lang.numbers
        numbers = [known[part] if part in known and part not in RESERVED else self._lang.oov for _, part, _ in parts]
        places = [PAUSE, *(place for place, _, _ in parts)]  # by the number of parts begun
        inside_words = {said for said, (_, _, is_first) in enumerate(parts) if not is_first}
        graph = PhoneGraph()
        pending = [(self._fst.start, 0)]
        states = {pending[0]: 0}
        for state, said in pending:
            here = states[state, said]
            final = float(self._fst.finals[state])
            if said == len(numbers) and math.isfinite(final):
                graph.finals[here] = final
            for wanted in (0, *numbers[said : said + 1]):
                for phone, word, cost, target in self._leaving(state, wanted):
                    is_pause = phone == self.phones.pause and not word
                    if is_pause and said in inside_words:
                        continue
                    there = target, said + bool(word)
                    if there not in states:
                        states[there] = graph.new_state()
                        pending.append(there)
                    place = PAUSE if is_pause else places[there[1]]
                    graph.arcs[here].append(Arc(states[there], phone if phone in self._modelled else 0, cost, place))
        return graph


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
    line = (re.split(r"\s#\s", line)[0] if "#" in line else line).strip()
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
        self.name = name
        self.phones = phones
        self._pauses = pauses
        # A corpus uses few of the words, so each keeps its lines, which are parsed when they are needed.
        self.words: dict[str, list[str]] = {}
        self._ways = Memo(self._parse, 1 << 14)
        lacking: dict[str, str] = {}  # phones, each with a word that has it
        count = 0
        anywhere = {
            name
            for name in phones.plain_names
            if name in phones.numbers or all(f"{name}_{place}" in phones.numbers for place in "BEIS")
        }
        for line in lines:
            entry = _entry(line)
            if not entry:
                continue
            count += 1
            word, *fields = entry
            if word.endswith(")"):
                word = _VARIANT.sub("", word)
            try:
                if not (fields and anywhere.issuperset(fields[self._count_numbers(fields) :])):
                    self._pronunciation(fields)
            except KeyError as error:
                lacking.setdefault(error.args[0], word)
                account.remark(f"{word} ({error.args[0]})", f"Entries of {name} with a phone that the model lacks")
                continue
            self.words.setdefault(word, []).append(line)
        if not count:
            raise KevError(f"{name}: it is empty; give the model's dictionary")
        if 2 * sum(map(len, self.words.values())) < count:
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
        while count < min(len(fields) - 1, 4) and _is_number(fields[count]):
            if self.phones.numbers.keys() & {fields[count], f"{fields[count]}_B"}:  # A phone may be named by a digit.
                break
            count += 1
        return count

    def _parse(self, word: str) -> list[Pronunciation]:
        ways: dict[tuple[int, ...], Pronunciation] = {}
        for line in self.words[word]:
            way = self._pronunciation(_entry(line)[1:])
            ways.setdefault(way.phones, way)
        return list(ways.values())

    def graph(self, words: Sequence[str]) -> PhoneGraph:
        graph = PhoneGraph()
        pauses = self._pauses
        phones = self.phones
        unknown = Pronunciation(phones.spell([phones.plain_name(phones.unknown)]))
        ends = [(0, pauses.initial)]
        for place, word, is_first in [*_placed_parts(words), (PAUSE, None, True)]:
            direct = graph.new_state()
            before = graph.new_state()
            paused = graph.new_state()
            graph.arcs[before].append(Arc(paused, phones.pause, 0.0, PAUSE))
            for end, chance in ends:
                graph.arcs[end].append(Arc(direct, 0, _cost(1 - chance), PAUSE))
                if is_first and pauses.between:
                    graph.arcs[end].append(Arc(before, 0, _cost(chance), PAUSE))
            if word is None:
                graph.finals = {direct: _cost(pauses.final_without), paused: _cost(pauses.final_with)}
                break
            ends = []
            for way in self._ways(word) if word in self.words else [unknown]:
                first = graph.new_state()
                graph.arcs[direct].append(Arc(first, 0, _cost(way.after_word), place))
                graph.arcs[paused].append(Arc(first, 0, _cost(way.after_pause), place))
                end = graph.add_chain(first, way.phones, _cost(max(way.probability, 0.01)), place)
                ends.append((end, way.pause_after or pauses.between))
        return graph
