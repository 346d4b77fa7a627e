"""Transcripts against a word list."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property

from kaldi_kev.core.account import Account

RESERVED = frozenset(("<eps>", "<s>", "</s>", "#0"))  # in words.txt, and in no lexicon
EMPTY = "its transcript is empty; write its words, or remove it"
ALL_UNKNOWN = (
    "none of its words is in the word list; check the text's letter case, and that the lexicon is the right one"
)

_INVISIBLE = dict.fromkeys((0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF))
_APOSTROPHES = str.maketrans("\u2019\u2018\u02bc`\u00b4", "'''''")


def _folded(word: str) -> str:
    return unicodedata.normalize("NFC", word.casefold()).translate(_APOSTROPHES)


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character)[0] in "PS"


class Vocabulary:
    """A token that is in the list always stays as it is. Others lose differences that nobody can see.

    With `forgiving`, they also lose the capitals and punctuation that the list lacks.
    """

    def __init__(self, words: Collection[str], forgiving: bool = False) -> None:
        self._words, self._forgiving = words, forgiving

    def __contains__(self, word: str) -> bool:
        return word in self._words and word not in RESERVED

    @cached_property
    def _by_folding(self) -> dict[str, str]:
        return {_folded(word): word for word in sorted(self._words) if word not in RESERVED}

    def _find(self, token: str) -> str | None:
        for form in (token, *(unicodedata.normalize(kind, token) for kind in ("NFC", "NFD"))):
            if form in self:
                return form
        return self._by_folding.get(_folded(token)) if self._forgiving else None

    def _unpunctuated(self, token: str) -> Iterator[str]:
        letters = [index for index, character in enumerate(token) if not _is_punctuation(character)]
        if not letters:
            return
        first, last = letters[0], letters[-1] + 1
        # A mark may be part of the word, as in "mr.", "'em" or "[noise]".
        for before, after in ((1, 1), (0, 1), (1, 0), (0, 0)):
            if word := self._find(token[max(first - before, 0) : last + after]):
                yield word
                return
        core = token[first:last].translate(_APOSTROPHES)
        cuts = [index for index, character in enumerate(core) if _is_punctuation(character) and character != "'"]
        if token[:first][-1:] + token[last:][:1] in ("[]", "<>", "{}"):
            yield token[first - 1 : last + 1]  # a comment, and not the word inside it
        elif cuts:
            yield from self._tokens([core[: cuts[0]], core[cuts[0] + 1 :]])
        elif "'" in core and (parts := self._at_apostrophe(core)):
            yield from parts
        else:
            yield core

    def _at_apostrophe(self, word: str) -> list[str]:
        """A clitic and its host, as in "c'est", if the list has both."""
        at = word.index("'")
        for cut in (at + 1, at):
            if (head := self._find(word[:cut])) and (tail := self._find(word[cut:])):
                return [head, tail]
        return []

    def _tokens(self, tokens: Iterable[str]) -> Iterator[str]:
        for token in tokens:
            for part in [token] if token in self else token.translate(_INVISIBLE).split():
                if word := self._find(part):
                    yield word
                elif self._forgiving:
                    yield from self._unpunctuated(part[:200])
                else:
                    yield part

    def read(self, tokens: Iterable[str], account: Account) -> list[str]:
        """The words, in the list's spelling. Unknown ones stay, and are counted."""
        words = list(self._tokens(tokens))
        for word in words:
            if word not in self:
                account.unknown_words[word] = account.unknown_words.get(word, 0) + 1
                if other := self._by_folding.get(_folded(word)):
                    account.other_case[word] = other
        return words

    def fault(self, words: Collection[str]) -> str | None:
        """Why nothing can be learnt from a transcript; None if something can."""
        return EMPTY if not words else None if any(word in self for word in words) else ALL_UNKNOWN
