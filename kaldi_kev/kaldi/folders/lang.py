"""Reads a lang folder, or the part of one that a graph folder keeps, and checks transcripts against its words."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError, KevError, UsageError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, read_phones, require
from kaldi_kev.kaldi.fst import Fst, read_fst
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.kaldi.options import parse_phones
from kaldi_kev.kaldi.streams import PathName, fields, present, read_lines, read_object
from kaldi_kev.kaldi.tables import read_symbols

UNKNOWN_WORDS = ("<unk>", "[unk]", "<oov>", "<spoken_noise>")
_LISTED = "phones/align_lexicon.int"


class Lang:
    """A Kaldi lang folder: words, phones and the lexicon. A graph folder has all of them too, in other files."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path)

    @cached_property
    def words(self) -> dict[int, str]:
        return read_symbols(self.path / "words.txt")

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {word: number for number, word in self.words.items()}

    def phone_list(self, name: str) -> tuple[int, ...]:
        """Read the phone numbers in `phones/NAME.csl`."""
        path = self.path / f"phones/{name}.csl"
        require(path)
        try:
            return parse_phones("".join(read_lines(path)))
        except UsageError:
            raise KevError(f"{path}: it is not a list of phone numbers; write them as 1:2:3") from None

    @cached_property
    def silence_phones(self) -> tuple[int, ...]:
        return self.phone_list("silence")

    @cached_property
    def oov(self) -> int:
        """The word that stands for unknown ones. A graph folder does not record it, so there we go by its name."""
        if self.is_graph:
            quiet = [word for word, phones in self._pronunciations if set(phones) <= set(self.silence_phones)]
            named = [number for number, word in self.words.items() if word.lower() in UNKNOWN_WORDS]
            if not (named or quiet):
                raise BadUtteranceError(
                    f"{self.path}: none of its words can stand for unknown ones; give the lang folder"
                )
            return (named or quiet)[0]
        text = "".join(read_lines(self.path / "oov.int"))
        if not (text.isascii() and text.isdigit() and int(text[:12]) in self.words):
            raise KevError(f"{self.path / 'oov.int'}: it is not the number of a word; run utils/prepare_lang.sh again")
        return int(text)

    def check_phones(self, system: ExperimentFolder) -> None:
        own = self.path / "phones.txt"
        if present(own):
            system.check_phones(read_phones(own, system.final_model), own)

    @property
    def is_graph(self) -> bool:
        """Whether the lexicon is only the list that `mkgraph.sh` keeps beside a graph."""
        return not present(self.path / "L.fst") and present(self.path / _LISTED)

    @cached_property
    def _pronunciations(self) -> list[tuple[int, list[int]]]:
        """Each word in the graph folder's `align_lexicon.int`, with its phones."""
        rows = list(map(fields, read_lines(self.path / _LISTED)))
        if not all(len(row) > 1 and all(part.isdecimal() and len(part) < 10 for part in row) for row in rows):
            raise KevError(f"{self.path / _LISTED}: it is not a list of pronunciations; run utils/mkgraph.sh again")
        return [(int(word), list(map(int, phones))) for word, _, *phones in rows if int(word) and phones]

    def _listed_lexicon(self) -> Fst:
        """Build L.fst from those pronunciations, with an even chance of a pause around each word."""
        start, between, pausing = range(3)  # the states that are not within a word
        size = 3  # states so far
        half = math.log(2)  # the cost of an even chance
        pause = (*self.phone_list("optional_silence"), 0)[0]
        arcs = [(start, 0, 0, half, between), (start, 0, 0, half, pausing), (pausing, pause, 0, 0.0, between)]
        for word, phones in self._pronunciations:
            source = between
            for phone in phones[:-1]:
                arcs.append((source, phone, word, 0.0, size))
                source, word, size = size, 0, size + 1
            arcs += [(source, phones[-1], word, half, target) for target in (between, pausing)]
        return Fst.from_arcs(arcs, size, start, between)

    def lexicon(self, model: AcousticModel) -> Fst:
        """Load `L.fst`, or what a graph folder has in its place, and check it against the words and the model."""
        path = self.path / (_LISTED if self.is_graph else "L.fst")
        remedy = "run utils/prepare_lang.sh again, and take both from the same run"
        fst = self._listed_lexicon() if self.is_graph else read_object(path, read_fst)
        spoken = set(np.unique(fst.arcs["output"]).tolist()) - {0}
        if strangers := spoken - self.words.keys():
            raise KevError(f"{path}: its word {min(strangers)} is not in {self.path / 'words.txt'}; {remedy}")
        if self._renumbered():
            raise KevError(f"{self.path / 'words.txt'}: its numbers are not those of the lexicon, L.fst; {remedy}")
        table = self.path / "phones.txt"
        symbols = read_symbols(table).keys() - read_phones(table, model) if present(table) else ()  # such as #nonterm
        allowed = {0, *model.transitions.topology.entry_of, *self._disambiguation(), *symbols}
        if phones := set(np.unique(fst.arcs["input"]).tolist()) - allowed:
            raise KevError(f"{path}: {model.name} has no phone {min(phones)}; use the model's own lang folder")
        return fst

    def _disambiguation(self) -> set[int]:
        path = self.path / "phones/disambig.int"
        return {int(line) for line in read_lines(path) if line.isdecimal()} if path.exists() else set()

    def _renumbered(self) -> bool:
        """Tell whether `words.txt` has other numbers than prepare_lang.sh used, which `align_lexicon.int` shows."""
        paths = self.path / "phones/align_lexicon.txt", self.path / _LISTED
        if not all(map(Path.exists, paths)):
            return False
        pairs = zip(*map(read_lines, paths), strict=False)
        return any(str(self.numbers.get(fields(word, 1)[0])) != fields(number, 1)[0] for word, number in pairs)


RESERVED = frozenset(("<eps>", "<s>", "</s>", "#0"))  # in words.txt, and in no lexicon
EMPTY = "its transcript is empty; write its words, or remove it"
ALL_UNKNOWN = (
    "none of its words is in the word list; check the text's letter case, and that the lexicon is the right one"
)

INVISIBLE = dict.fromkeys((0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF))
APOSTROPHES = str.maketrans("\u2019\u2018\u02bc`\u00b4", "'''''")


def _folded(word: str) -> str:
    return unicodedata.normalize("NFC", word.casefold()).translate(APOSTROPHES)


class Vocabulary:
    """Looks a data folder's tokens up in a word list, forgiving only the differences that nobody can see."""

    def __init__(self, words: Collection[str]) -> None:
        self._words = words

    def __contains__(self, word: str) -> bool:
        return word in self._words and word not in RESERVED

    @cached_property
    def _by_folding(self) -> dict[str, str]:
        return {_folded(word): word for word in sorted(self._words) if word not in RESERVED}

    def find(self, token: str) -> str | None:
        """Look a token up, whichever way Unicode composes its accents."""
        forms = (token, *(unicodedata.normalize(kind, token) for kind in ("NFC", "NFD")))
        return next((form for form in forms if form in self), None)

    def count_unknown(self, words: Iterable[str], account: Account) -> None:
        for word in words:
            if word not in self:
                account.unknown_words[word] = account.unknown_words.get(word, 0) + 1

    def read(self, tokens: Iterable[str], account: Account) -> list[str]:
        """Respell tokens as the word list has them. Unknown ones stay, and are counted."""
        parts = (
            part for token in tokens for part in ([token] if token in self else token.translate(INVISIBLE).split())
        )
        words = [self.find(part) or part for part in parts]
        self.count_unknown(words, account)
        for word in words:
            if word not in self and _folded(word) in self._by_folding:
                account.other_case[word] = self._by_folding[_folded(word)]
        return words

    def fault(self, words: Collection[str]) -> str | None:
        """Say why nothing can be learnt from a transcript. Return None if something can."""
        if any(word in self for word in words):
            return None
        return ALL_UNKNOWN if words else EMPTY
