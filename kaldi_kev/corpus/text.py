"""Turning transcripts, as people write them, into the words of a lexicon."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterator
from functools import cached_property

from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.corpus.options import BRACKETS
from kaldi_kev.kaldi.folders.vocabulary import APOSTROPHES, EMPTY, INVISIBLE, RESERVED, Vocabulary

_NOTES = "Notes in brackets, aligned as noise; if they were spoken, leave their brackets out of --notes"
_UNSPACED = "Text without spaces, split into the lexicon's words; put in spaces to split it yourself"
_ONLY_NOTES = "its transcript has only notes in brackets; if they were spoken, leave their brackets out of --notes"
_ALL_UNKNOWN = "none of its words is in the lexicon; check that the lexicon is for this language and this script"

_SPOKEN_SYMBOLS = "&%@#\u00a7\u2030\u00b0\u00a9\u00ae\u2122\u2116+=\u00d7\u00f7\u00b1"  # and those of currencies
_WIDE = {"(": "\uff08", ")": "\uff09", "[": "\u3010\uff3b", "]": "\u3011\uff3d"}  # as East Asian text has them
# Thai, Lao, Tibetan, Burmese, Khmer, kana and Han
_NO_SPACES = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]")
_LONGEST_WORD = 40  # characters
_LONGEST_PHRASE = 6  # words in one headword
_TURKISH = str.maketrans("I\u0130", "\u0131i")


def _is_spoken_symbol(character: str) -> bool:
    forms = {character, unicodedata.normalize("NFKC", character)}
    return bool(forms & set(_SPOKEN_SYMBOLS)) or unicodedata.category(character) == "Sc"


def _is_mark(character: str) -> bool:
    """Tell whether it is punctuation, or a symbol that nobody reads aloud."""
    return unicodedata.category(character)[0] in "PS" and not _is_spoken_symbol(character)


def _note_pattern(brackets: str) -> re.Pattern[str]:
    """Make the pattern of a note in brackets. Parentheses inside a word, as in colo(u)r, hold none."""
    forms = []
    for pair in re.findall("..", "" if brackets == "none" else brackets):
        left, right = (re.escape(mark + _WIDE.get(mark, "")) for mark in pair)
        form = f"[{left}]+[^{left}{right}]*[{right}]+"
        forms.append(f"(?<![A-Za-z]){form}(?![A-Za-z])" if pair == "()" else form)
    return re.compile(f"({'|'.join(forms) or '(?!)'})")


class TextReader:
    """Finds the lexicon's words in a transcript, whatever its capitals, punctuation and spacing.

    A token that is in the lexicon always stays as it is. `notes` are the pairs of brackets that hold notes.
    """

    def __init__(self, words: Collection[str], notes: str = BRACKETS) -> None:
        self._words, self._vocabulary, self._notes = words, Vocabulary(words), _note_pattern(notes)

    @cached_property
    def _is_turkish(self) -> bool:
        """Whether the lexicon has a dotless i, so that I and i are different letters."""
        text = "".join(self._words)
        return text.count("\u0131") + text.count("\u0130") > len(self._words) / 1000

    def _lower(self, word: str, *, turkish: bool) -> str:
        word = unicodedata.normalize("NFC", word).translate(APOSTROPHES)
        return (word.translate(_TURKISH) if turkish else word.replace("\u0130", "I")).lower()

    @cached_property
    def _by_lower_case(self) -> dict[str, str]:
        """The lexicon's words by their lower case. Of those that differ only in case, the lower-case one wins."""
        words = sorted(word for word in self._words if word not in RESERVED)
        return {self._lower(word, turkish=self._is_turkish): word for word in words}

    @cached_property
    def _by_capitals(self) -> dict[str, str]:
        """The lexicon's words with a sharp s, by their capitals, which write it as SS."""
        return {word.upper(): word for word in self._by_lower_case.values() if "\u00df" in word}

    @cached_property
    def _phrase_starts(self) -> set[str]:
        return {self._lower(word.split(" ")[0], turkish=self._is_turkish) for word in self._words if " " in word}

    def _find(self, token: str) -> str | None:
        if word := self._vocabulary.find(token):
            return word
        for turkish in (self._is_turkish, not self._is_turkish):
            if word := self._by_lower_case.get(self._lower(token, turkish=turkish)):
                return word
        return self._vocabulary.find(token.upper()) or self._by_capitals.get(token)

    def _with_marks(self, token: str) -> tuple[str | None, str]:
        """Look up a token with or without its outer marks, as in mr. or 'em. Return its word, and the bare token."""
        letters = [index for index, character in enumerate(token) if not _is_mark(character)]
        if not letters:
            return self._find(token), ""
        first, last = letters[0], letters[-1] + 1
        forms = (token, *(token[max(first - before, 0) : last + after] for before in (1, 0) for after in (1, 0)))
        return next(filter(None, map(self._find, forms)), None), token[first:last].translate(APOSTROPHES)

    def _split(self, token: str, account: Account) -> Iterator[str]:
        word, core = self._with_marks(token)
        if word or not core:
            yield from filter(None, [word])
            return
        cuts = "".join({one for one in core if one != "'" and (_is_mark(one) or _is_spoken_symbol(one))})
        if cuts and len(core) > 1:
            for part in re.split(f"([{re.escape(cuts)}])", core):
                if part and not (len(part) == 1 and _is_mark(part)):
                    yield from self._split(part, account)
        elif _NO_SPACES.search(core) and len(parts := self._unspaced(core)) > 1:
            account.remark(" ".join(parts)[:80], _UNSPACED)
            yield from parts
        else:
            yield from self._at_apostrophe(core) or [core]

    def _at_apostrophe(self, word: str) -> list[str]:
        """Split a word into a clitic and its host, as in c'est, if the lexicon has both."""
        at = word.find("'")
        for cut in (at + 1, at) if at >= 0 else ():
            if (head := self._find(word[:cut])) and (tail := self._find(word[cut:])):
                return [head, tail]
        return []

    def _unspaced(self, text: str) -> list[str]:
        """Split text that has no spaces: with the fewest characters unknown, and then into the fewest words."""
        best: list[tuple[int, int, int, str | None]] = [(0, 0, 0, None)]  # unknown, words, the last one's start, itself
        for end in range(1, len(text) + 1):
            choices: list[tuple[int, int, int, str | None]] = [(best[-1][0] + 1, best[-1][1], end - 1, None)]
            for start in range(max(end - _LONGEST_WORD, 0), end):
                if word := self._by_lower_case.get(text[start:end].lower()):
                    choices.append((best[start][0], best[start][1] + 1, start, word))
            best.append(min(choices, key=lambda choice: choice[:3]))
        parts, end, unknown = list[str](), len(text), False
        while end:
            _, _, start, word = best[end]
            parts.append(word or text[start:end] + (parts.pop() if unknown else ""))
            end, unknown = start, word is None
        return parts[::-1]

    def _spoken(self, text: str, account: Account) -> Iterator[str]:
        tokens = [
            part
            for token in re.findall(r"[^ \t\n\r]+", text)
            for part in ([token] if token in self._vocabulary else token.translate(INVISIBLE).split())
        ]
        at = 0
        while at < len(tokens):
            _, bare = self._with_marks(tokens[at])
            starts_phrase = self._lower(bare, turkish=self._is_turkish) in self._phrase_starts
            for size in range(min(_LONGEST_PHRASE, len(tokens) - at), 1, -1) if starts_phrase else ():
                if phrase := self._with_marks(" ".join(tokens[at : at + size]))[0]:
                    yield phrase
                    at += size
                    break
            else:
                yield from self._split(tokens[at], account)
                at += 1

    def words(self, text: str, account: Account) -> list[str]:
        """Find a transcript's words, as the lexicon spells them. Unknown words and notes stay, and are counted."""
        if (tokens := text.split()) and all(token in self._vocabulary for token in tokens) and not self._phrase_starts:
            return tokens
        words = []
        for number, part in enumerate(self._notes.split(text)):
            if number % 2 == 0:  # The odd parts are the notes.
                spoken = list(self._spoken(part, account))
                words += spoken
                self._vocabulary.count_unknown(spoken, account)
            elif word := self._find(note := " ".join(part.split())):
                words.append(word)
            else:
                words.append(note)
                account.remark(note, _NOTES)
        return words

    def require_speech(self, words: Collection[str]) -> None:
        """Refuse a transcript that nothing can be learnt from."""
        if not words:
            raise BadUtteranceError(EMPTY)
        if not any(word in self._vocabulary for word in words):
            raise BadUtteranceError(_ONLY_NOTES if all(map(self._notes.fullmatch, words)) else _ALL_UNKNOWN)
