"""Checks transcripts against a word list."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterable

from kaldi_kev.core.account import Account
from kaldi_kev.core.memo import cached_property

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
            if word not in self and (other := self._by_folding.get(_folded(word))):
                account.other_case[word] = other
        return words

    def fault(self, words: Collection[str]) -> str | None:
        """Say why nothing can be learnt from a transcript. Return None if something can."""
        return EMPTY if not words else None if any(word in self for word in words) else ALL_UNKNOWN
