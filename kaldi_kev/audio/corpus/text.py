"""Turning transcripts, as people write them, into the words of a lexicon."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence

from kaldi_kev.audio.aligner.lexicon import parts_of
from kaldi_kev.audio.corpus.cutting import JOINERS, cut, is_unspaced
from kaldi_kev.audio.corpus.options import BRACKETS
from kaldi_kev.audio.corpus.spelling import Spelling, is_sign, is_spoken_symbol
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.folders.vocabulary import APOSTROPHES, EMPTY, INVISIBLE, Vocabulary

_NOTES = "Notes in brackets, aligned as noise; if they were spoken, leave their brackets out of --notes"
_UNSPACED = "Text without spaces, split into the lexicon's words; put in spaces to split it yourself"
_CUT = "Words that the lexicon lacks, pronounced from their parts"
_ONLY_NOTES = "its transcript has only notes in brackets; if they were spoken, leave their brackets out of --notes"
_ALL_UNKNOWN = "none of its words is in the lexicon; check that the lexicon is for this language and this script"

_WIDE = {"(": "\uff08", ")": "\uff09", "[": "\u3010\uff3b", "]": "\u3011\uff3d"}  # as East Asian text has them
_TOKEN = re.compile(r"[^ \t\n\r]+")
_AROUND_WORDS = ',;:!?"_'  # At a word's edge these are punctuation, even if they are letters inside it.
_MOST_MARKS = 2  # at either end of an entry
_LONGEST_PHRASE = 6  # words in one headword


def _note_pattern(brackets: str, letters: Collection[str]) -> re.Pattern[str]:
    """Make the pattern of a note in brackets. Those among the `letters` hold none, nor do those in colo(u)r."""
    forms = []
    for pair in re.findall("..", "" if brackets == "none" else brackets):
        if not any(mark in letters for mark in pair):
            left, right = (re.escape(mark + _WIDE.get(mark, "")) for mark in pair)
            form = f"[{left}]+[^{left}{right}]*[{right}]+"
            forms.append(f"(?<![A-Za-z]){form}(?![A-Za-z])" if pair == "()" else form)
    return re.compile("|".join(forms) or "(?!)")


class TextReader:
    """Finds the lexicon's words in a transcript, whatever its capitals, punctuation and spacing.

    A token that is in the lexicon always stays as it is, and any other is cut into entries. `notes` are the pairs of
    brackets that hold notes.
    """

    def __init__(self, words: Collection[str], notes: str = BRACKETS) -> None:
        self._words, self._brackets = words, notes
        self._vocabulary, self._spelling = Vocabulary(words), Spelling(words)

    @cached_property
    def _notes(self) -> re.Pattern[str]:
        return _note_pattern(self._brackets, self._spelling.signs)

    @cached_property
    def _phrase_starts(self) -> set[str]:
        return {self._spelling.fold(word.split(" ")[0]) for word in self._words if " " in word}

    def _is_mark(self, character: str) -> bool:
        """Tell whether it can be dropped from a word's edge: punctuation, or a symbol that nobody reads aloud."""
        is_letter = character in self._spelling.signs and character not in _AROUND_WORDS
        return is_sign(character) and not is_letter and not is_spoken_symbol(character)

    def _with_marks(self, token: str) -> tuple[str | None, str]:
        """Look up a token with or without its outer marks, as in mr. or 'em. Return its word, and the bare token."""
        letters = [index for index, character in enumerate(token) if not self._is_mark(character)]
        if not letters:
            return self._spelling.find(token), ""
        first, last, kept = letters[0], letters[-1] + 1, range(_MOST_MARKS, -1, -1)
        forms = (token, *(token[max(first - before, 0) : last + after] for before in kept for after in kept))
        return next(filter(None, map(self._spelling.find, dict.fromkeys(forms))), None), token[first:last]

    def _split(self, token: str, account: Account, *, is_phrase: bool) -> Iterator[str]:
        """Find the words of a token. Punctuation inside it parts them as a space does."""
        word, core = self._with_marks(token)
        if word or not core:
            yield from filter(None, [word])
            return
        letters = self._spelling.signs
        core = "".join(one if one in letters else one.translate(APOSTROPHES) for one in core)
        breaks = [re.escape(one) for one in set(core) if is_sign(one) and one not in {"'", *JOINERS, *letters}]
        if len(core) > 1 and len(parts := re.split(f"({'|'.join(['--+', *breaks])})", core)) > 1:
            for part in parts:
                if not all(map(self._is_mark, part)):
                    yield from self._split(part, account, is_phrase=is_phrase)
            return
        words = cut(unicodedata.normalize("NFC", core), self._spelling.find, is_phrase=is_phrase)
        if len(words) > 1:
            account.remark(" ".join(words)[:80], _UNSPACED)
        elif words and len(entries := parts_of(words[0])) > 1:
            account.remark(" + ".join(entries)[:80], _CUT)
        yield from words

    def _lacks_spaces(self, text: str) -> bool:
        """Tell whether tokens of Chinese, Thai and the like are phrases. If most is in the lexicon, they are words."""
        tokens = filter(is_unspaced, text.translate(INVISIBLE).split())
        return sum(len(one) if self._with_marks(one)[0] else -len(one) for one in tokens) <= 0

    def _hide_word(self, token: re.Match[str]) -> str:
        """Blot out the signs that belong to a word of the lexicon, so that they open or close no note."""
        word = self._with_marks(token[0])[0] or ""
        return "".join("_" if is_sign(one) and one in word else one for one in token[0])

    def _around_notes(self, text: str) -> list[str]:
        """Split a text so that the odd parts are its notes."""
        notes = self._notes.finditer(_TOKEN.sub(self._hide_word, text)) if self._notes.search(text) else ()
        edges = [0, *(edge for note in notes for edge in note.span()), len(text)]
        return [text[start:end] for start, end in itertools.pairwise(edges)]

    def _spoken(self, text: str, account: Account, *, lacks_spaces: bool) -> Iterator[str]:
        tokens = [
            part
            for token in _TOKEN.findall(text)
            for part in ([token] if token in self._vocabulary else token.translate(INVISIBLE).split())
        ]
        at = 0
        while at < len(tokens):
            _, bare = self._with_marks(tokens[at])
            starts_phrase = self._spelling.fold(bare) in self._phrase_starts
            for size in range(min(_LONGEST_PHRASE, len(tokens) - at), 1, -1) if starts_phrase else ():
                if phrase := self._with_marks(" ".join(tokens[at : at + size]))[0]:
                    yield phrase
                    at += size
                    break
            else:
                yield from self._split(tokens[at], account, is_phrase=lacks_spaces)
                at += 1

    def words(self, text: str, account: Account) -> list[str]:
        """Find a transcript's words, as the lexicon spells them. Unknown words and notes stay, and are counted."""
        return self._read(text, account, lacks_spaces=self._lacks_spaces(text))

    def words_of_each(self, labels: Sequence[str]) -> list[list[str]]:
        """Find the words of each label of a tier, as they would be found in one transcript."""
        lacks_spaces = self._lacks_spaces(" ".join(labels))
        return [self._read(label, Account(), lacks_spaces=lacks_spaces) for label in labels]

    def _read(self, text: str, account: Account, *, lacks_spaces: bool) -> list[str]:
        if (tokens := text.split()) and all(token in self._vocabulary for token in tokens) and not self._phrase_starts:
            return tokens
        words = []
        for number, part in enumerate(self._around_notes(text)):
            if number % 2 == 0:
                spoken = list(self._spoken(part, account, lacks_spaces=lacks_spaces))
                words += spoken
                self._vocabulary.count_unknown((entry for word in spoken for entry in parts_of(word)), account)
            elif word := self._spelling.find(note := " ".join(part.split())):
                words.append(word)
            else:
                words.append(note)
                account.remark(note, _NOTES)
        return words

    def require_speech(self, words: Collection[str]) -> None:
        """Refuse a transcript that nothing can be learnt from."""
        if not words:
            raise BadUtteranceError(EMPTY)
        if not any(part in self._vocabulary for word in words for part in parts_of(word)):
            raise BadUtteranceError(_ONLY_NOTES if all(map(self._notes.fullmatch, words)) else _ALL_UNKNOWN)
