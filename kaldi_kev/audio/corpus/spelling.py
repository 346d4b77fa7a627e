"""How a lexicon spells: which characters are its letters, and which of its entries a piece of text stands for."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.folders.vocabulary import APOSTROPHES, RESERVED, Vocabulary

_SPOKEN_SYMBOLS = "&%@#\u00a7\u2030\u00b0\u00a9\u00ae\u2122\u2116+=\u00d7\u00f7\u00b1"  # and those of currencies
_NEVER_LETTERS = " .-'\u2018\u2019"  # Any lexicon has them, in phrases, abbreviations, compounds and clitics.
_NOT_SPELLING = re.compile(r"^\W.*\W$|^#[0-9]+$|\(.*\)|\[.*\]")  # +breath+, #1, read(2), ab[solute]-
_OPTIONAL = re.compile(  # stress accents, the points of Hebrew and Arabic, and Arabic's stretching stroke
    "[\u0300\u0301\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u0640\u064b-\u0652\u0670]"
)
_HYPHENS = str.maketrans("\u2010\u2011", "--")
_TURKISH = str.maketrans("I\u0130", "\u0131i")


def is_spoken_symbol(character: str) -> bool:
    forms = {character, unicodedata.normalize("NFKC", character)}
    return bool(forms & set(_SPOKEN_SYMBOLS)) or unicodedata.category(character) == "Sc"


def is_sign(character: str) -> bool:
    """Tell whether Unicode calls it punctuation or a symbol."""
    return unicodedata.category(character)[0] in "PS"


class Spelling:
    """Looks text up in a lexicon's `words`, forgiving the differences that this lexicon does not make."""

    def __init__(self, words: Collection[str]) -> None:
        self._words, self._vocabulary = words, Vocabulary(words)

    @cached_property
    def signs(self) -> frozenset[str]:
        """The punctuation and symbols that are letters here, as in Buckwalter or X-SAMPA: many entries have them."""
        spelt = (_NOT_SPELLING.sub("", word) for word in self._words if not word.isalnum())
        counts, size = Counter(character for word in spelt for character in set(word)), len(self._words)
        least = max(size / 1000, min(size / 10, 3))
        return frozenset(
            one for one, count in counts.items() if count >= least and is_sign(one) and one not in _NEVER_LETTERS
        )

    @cached_property
    def _capitals_are_letters(self) -> bool:
        """Whether capitals are common inside words, and so are letters of their own."""
        inside = re.compile("[a-z][A-Z]")
        return sum(1 for word in self._words if inside.search(word)) > max(len(self._words) / 10, 1)

    @cached_property
    def _is_turkish(self) -> bool:
        """Whether the lexicon has a dotless i, so that I and i are different letters."""
        text = "".join(self._words)
        return text.count("\u0131") + text.count("\u0130") > len(self._words) / 1000

    def fold(self, text: str, *, other_i: bool = False) -> str:
        """Give the form in which words are compared. With `other_i`, the other rule for the capital I applies."""
        if not text.isascii():
            text = text.translate(APOSTROPHES)
            text = unicodedata.normalize("NFKC", text) if any(map(str.isalnum, text)) else text
            text = text.translate(_HYPHENS)
        if self._capitals_are_letters:
            return text
        text = text.translate(_TURKISH) if self._is_turkish != other_i else text.replace("\u0130", "I")
        return text.replace("`", "'").lower()

    @cached_property
    def _by_folding(self) -> dict[str, str]:
        """The lexicon's words by their folded form. Of those that differ only in case, the lower-case one wins."""
        return {self.fold(word): word for word in sorted(self._words) if word not in RESERVED}

    @cached_property
    def _by_capitals(self) -> dict[str, str]:
        """The lexicon's words with a sharp s, by their capitals, which write it as SS."""
        return {word.upper(): word for word in self._by_folding.values() if "\u00df" in word}

    def find(self, text: str) -> str | None:
        """Find the entry that `text` stands for."""
        word = (
            self._vocabulary.find(text)
            or self._by_folding.get(folded := self.fold(text))
            or self._by_folding.get(self.fold(text, other_i=True))
            or self._by_folding.get(_OPTIONAL.sub("", folded))
        )
        if word or self._capitals_are_letters:
            return word
        return self._vocabulary.find(text.upper()) or self._by_capitals.get(text)
