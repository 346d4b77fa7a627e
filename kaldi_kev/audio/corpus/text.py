"""Turning transcripts, as people write them, into the words of a lexicon.

`Spelling` knows which characters are a lexicon's letters, and which of its entries some text stands for. A token
that the lexicon lacks is cut into entries, but only where the writing shows a seam: at a hyphen, at an apostrophe, or
between written syllables. An alphabet does not show its syllables, so an unknown English name is never spelt out of
short words.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from kaldi_kev.audio.aligner.lexicon import CutWord, parts_of
from kaldi_kev.audio.corpus.formats.textgrid import Interval
from kaldi_kev.audio.corpus.options import BRACKETS
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.folders.lang import APOSTROPHES, EMPTY, INVISIBLE, RESERVED, Vocabulary

_SPOKEN_SYMBOLS = set("&%@#\u00a7\u2030\u00b0\u00a9\u00ae\u2122\u2116+=\u00d7\u00f7\u00b1")  # and those of currencies
_NEVER_LETTERS = " .-'\u2018\u2019"  # Any lexicon has them, in phrases, abbreviations, compounds and clitics.
_NOT_SPELLING = re.compile(r"^\W.*\W$|^#[0-9]+$|\(.*\)|\[.*\]")  # +breath+, #1, read(2), ab[solute]-
_OPTIONAL = re.compile(  # stress accents, the points of Hebrew and Arabic, and Arabic's stretching stroke
    "[\u0300\u0301\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7\u0640\u064b-\u0652\u0670]"
)
_HYPHENS = str.maketrans("\u2010\u2011", "--")
_TURKISH = str.maketrans("I\u0130", "\u0131i")


def is_sign(character: str) -> bool:
    """Tell whether Unicode calls it punctuation or a symbol."""
    return unicodedata.category(character)[0] in "PS"


class Spelling(Vocabulary):
    """Looks text up in a lexicon's `words`, forgiving the differences that this lexicon does not make."""

    @cached_property
    def signs(self) -> frozenset[str]:
        """The punctuation and symbols that are letters here, as in Buckwalter or X-SAMPA: many entries have them."""
        spelt = (_NOT_SPELLING.sub("", word) for word in self._words if not word.isalnum())
        counts = Counter(character for word in spelt for character in set(word))
        size = len(self._words)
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

    def comparable(self, text: str, *, other_i: bool = False) -> str:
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
    def _by_comparable_form(self) -> dict[str, str]:
        """The lexicon's words by their comparable form. Of those that differ only in case, the lower-case one wins."""
        return {self.comparable(word): word for word in sorted(self._words) if word not in RESERVED}

    @cached_property
    def _by_capitals(self) -> dict[str, str]:
        """The lexicon's words with a sharp s, by their capitals, which write it as SS."""
        return {word.upper(): word for word in self._by_comparable_form.values() if "\u00df" in word}

    def find(self, text: str) -> str | None:
        """Find the entry that `text` stands for."""
        if word := super().find(text):
            return word
        plain = self.comparable(text)
        for form in (plain, self.comparable(text, other_i=True), _OPTIONAL.sub("", plain)):
            if word := self._by_comparable_form.get(form):
                return word
        return None if self._capitals_are_letters else super().find(text.upper()) or self._by_capitals.get(text)


JOINERS = "-\u2010\u2011\u05be\u0f0b"  # hyphens, Hebrew's too, and the dot between Tibetan syllables

_THAI_AND_KIN = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"  # with Lao, Burmese and Khmer
_KANA_AND_HAN = "\u3005-\u3007\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\uff66-\uff9f\U00020000-\U0003ffff"
_HANGUL = "\uac00-\ud7a3"
_INDIC = "\u0900-\u0dff"
_TIBETAN = "\u0f00-\u0fff"

_UNSPACED = re.compile(f"[{_THAI_AND_KIN}{_KANA_AND_HAN}{_TIBETAN}]")
_SYLLABIC = re.compile(f"[{_THAI_AND_KIN}{_KANA_AND_HAN}{_HANGUL}]")
_TWO_INDIC = re.compile(f"[{_INDIC}]{{2}}")
# A lone letter of Thai, Lao, Khmer or an Indian script is no piece of a word: a lexicon lists it for its name.
_LONE_LETTER = re.compile(f"[\u0e01-\u0e2e\u0e81-\u0eae\u1780-\u17a2{_INDIC}]")
_SILENT = re.compile(f"[{JOINERS}]|'(?=-)|(?<=-)'|(?<=\\w)\u200c")  # The last is Persian's half space.
_NEEDS_NEXT = re.compile(
    "[\u0e31\u0e40-\u0e44\u0eb1\u0ebb\u0ec0-\u0ec4"  # Thai and Lao vowels that a consonant must follow
    "\u094d\u09cd\u0a4d\u0acd\u0b4d\u0c4d\u0ccd\u0d4d\u1039\u17d2\u200d]"  # signs that join two consonants
)
_NEEDS_LAST = re.compile(
    "[\u0e30\u0e32\u0e33\u0e45\u0eb0\u0eb2\u0eb3\u0ebd"  # Thai and Lao vowels that follow their consonant
    "\u3041\u3043\u3045\u3047\u3049\u3083\u3085\u3087\u308e"  # small kana
    "\u30a1\u30a3\u30a5\u30a7\u30a9\u30e3\u30e5\u30e7\u30ee\u30fc\uff67-\uff6e\uff70\uff9e\uff9f"
    "\u1160-\u11ff\u200c\u200d]"  # Hangul's vowels and finals, and invisible joiners
    "|.[\u0e34\u0e38\u1037]?[\u0e4c\u0ecc\u103a\u17cb\u17cd]"  # a consonant that is marked as silent or final
)
_MOST_SEAMS = 30  # inside one entry


class _Piece(NamedTuple):
    """A stretch of a token, with the lexicon's entry for it."""

    start: int
    end: int
    entry: str | None  # None if it is unknown, and empty for a hyphen that is passed over


def _seams(token: str) -> dict[int, bool]:
    """Find the places where a token may be cut, each with whether something unknown may lie next to it."""
    seams = {0: True}
    for at, (before, after) in enumerate(itertools.pairwise(token), 1):
        if unicodedata.category(after)[0] == "M":
            continue
        if "'" in (before, after) or _SILENT.match(token, at - 1) or _SILENT.match(token, at):
            seams[at] = True
        elif not (_NEEDS_NEXT.match(before) or _NEEDS_LAST.match(token, at)):
            if _SYLLABIC.search(before + after):
                seams[at] = True
            elif _TWO_INDIC.match(token, at - 1):  # A syllable's sound depends on its word, so all must be known.
                seams[at] = False
    return seams | {len(token): True}


def _best_pieces(token: str, find: Callable[[str], str | None]) -> list[_Piece]:
    """Cut a token so that the fewest characters are unknown, and then into the fewest pieces.

    Hyphens are left out of the result, and unknown pieces in a row become one.
    """
    seams = _seams(token)
    places = list(seams)
    best = {0: (0, 0, _Piece(0, 0, ""))}  # by the place reached: unknown characters, pieces, and the last piece
    for number, end in enumerate(places):
        choices = []
        for start in places[max(number - _MOST_SEAMS, 0) : number]:
            text = token[start:end]
            if start not in best or _LONE_LETTER.fullmatch(text):
                continue
            unknown, count, _ = best[start]
            entry = "" if len(text) == 1 and _SILENT.match(token, start) else find(text)
            if entry is not None:
                choices.append((unknown, count + 1, _Piece(start, end, entry)))
            elif seams[start] and seams[end] and "'" not in (text[0], text[-1]):  # Only a known clitic comes off.
                choices.append((unknown + len(text), count + 1, _Piece(start, end, None)))
        if choices:
            best[end] = min(choices, key=lambda choice: choice[:2])
    end = len(token)
    if end not in best:
        return [_Piece(0, end, None)]
    pieces: list[_Piece] = []
    while end:
        piece = best[end][2]
        end = piece.start
        if piece.entry is None and pieces and pieces[-1].entry is None:
            pieces[-1] = _Piece(end, pieces[-1].end, None)
        elif piece.entry != "":
            pieces.append(piece)
    return pieces[::-1]


def cut(token: str, find: Callable[[str], str | None], *, is_phrase: bool) -> list[str]:
    """Cut a token into the entries that `find` knows, and whatever is left between them.

    The result is one word. Only if the token `is_phrase` is each piece in a script without spaces a word.
    """
    words: list[tuple[str, list[str]]] = []  # each one's spelling and parts
    reached = 0
    for start, end, entry in _best_pieces(token, find):
        part = entry or token[start:end]
        if not words or (is_phrase and _UNSPACED.search(token[reached - 1] + token[start])):
            words.append((part, [part]))
        else:
            words[-1] = (words[-1][0] + token[reached:start] + part, [*words[-1][1], part])
        reached = end
    return [CutWord(text, parts) if len(parts) > 1 else text for text, parts in words]


_NOTES = "Notes in brackets, aligned as noise; if they were spoken, leave their brackets out of --notes"
_WITHOUT_SPACES = "Text without spaces, split into the lexicon's words; put in spaces to split it yourself"
_CUT = "Words that the lexicon lacks, pronounced from their parts"
_ONLY_NOTES = "its transcript has only notes in brackets; if they were spoken, leave their brackets out of --notes"
_ALL_UNKNOWN = "none of its words is in the lexicon; check that the lexicon is for this language and this script"

_WIDE = {"(": "\uff08", ")": "\uff09", "[": "\u3010\uff3b", "]": "\u3011\uff3d"}  # as East Asian text has them
_TOKEN = re.compile(r"[^ \t\n\r]+")
_AROUND_WORDS = ',;:!?"_'  # At a word's edge these are punctuation, even if they are letters inside it.
_MOST_MARKS = 2  # at either end of an entry
_LONGEST_PHRASE = 6  # words in one headword


class TextReader(Spelling):
    """Finds the lexicon's words in a transcript, whatever its capitals, punctuation and spacing.

    A token that is in the lexicon always stays as it is, and any other is cut into entries. `notes` are the pairs of
    brackets that hold notes.
    """

    def __init__(self, words: Collection[str], notes: str = BRACKETS) -> None:
        super().__init__(words)
        self._brackets = notes

    @cached_property
    def _notes(self) -> re.Pattern[str]:
        """The pattern of a note in brackets. Brackets that are letters hold none, nor do those in colo(u)r."""
        forms = []
        for pair in re.findall("..", self._brackets.replace("none", "")):
            if self.signs.isdisjoint(pair):
                left, right = (re.escape(mark + _WIDE.get(mark, "")) for mark in pair)
                form = f"[{left}]+[^{left}{right}]*[{right}]+"
                forms.append(f"(?<![A-Za-z]){form}(?![A-Za-z])" if pair == "()" else form)
        return re.compile("|".join(forms) or "(?!)")

    @cached_property
    def _phrase_starts(self) -> set[str]:
        return {self.comparable(word.split(" ")[0]) for word in self._words if " " in word}

    def _is_mark(self, character: str) -> bool:
        """Tell whether it can be dropped from a word's edge: punctuation, or a symbol that nobody reads aloud."""
        is_letter = character in self.signs and character not in _AROUND_WORDS
        if is_letter or not is_sign(character) or unicodedata.category(character) == "Sc":
            return False
        return _SPOKEN_SYMBOLS.isdisjoint([character, unicodedata.normalize("NFKC", character)])

    def _with_marks(self, token: str) -> tuple[str | None, str]:
        """Look up a token with or without its outer marks, as in mr. or 'em. Return its word, and the bare token."""
        letters = [index for index, character in enumerate(token) if not self._is_mark(character)]
        if not letters:
            return self.find(token), ""
        first = letters[0]
        last = letters[-1] + 1
        kept = range(_MOST_MARKS, -1, -1)
        forms = (token, *(token[max(first - before, 0) : last + after] for before in kept for after in kept))
        return next(filter(None, map(self.find, dict.fromkeys(forms))), None), token[first:last]

    def _split(self, token: str, account: Account, *, is_phrase: bool) -> Iterator[str]:
        """Find the words of a token. Punctuation inside it parts them as a space does."""
        word, core = self._with_marks(token)
        if word or not core:
            yield from filter(None, [word])
            return
        letters = self.signs
        core = "".join(one if one in letters else one.translate(APOSTROPHES) for one in core)
        breaks = [re.escape(one) for one in set(core) if is_sign(one) and one not in {"'", *JOINERS, *letters}]
        parts = re.split(f"({'|'.join(['--+', *breaks])})", core)
        if len(core) > 1 and len(parts) > 1:
            for part in parts:
                if not all(map(self._is_mark, part)):
                    yield from self._split(part, account, is_phrase=is_phrase)
            return
        words = cut(unicodedata.normalize("NFC", core), self.find, is_phrase=is_phrase)
        if len(words) > 1:
            account.remark(" ".join(words)[:80], _WITHOUT_SPACES)
        elif words and isinstance(words[0], CutWord):
            account.remark(" + ".join(words[0].parts)[:80], _CUT)
        yield from words

    def _lacks_spaces(self, text: str) -> bool:
        """Tell whether tokens of Chinese, Thai and the like are phrases. If most is in the lexicon, they are words."""
        tokens = filter(_UNSPACED.search, text.translate(INVISIBLE).split())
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
            for part in ([token] if token in self else token.translate(INVISIBLE).split())
        ]
        at = 0
        while at < len(tokens):
            _, bare = self._with_marks(tokens[at])
            longest = _LONGEST_PHRASE if self.comparable(bare) in self._phrase_starts else 1
            for size in range(min(longest, len(tokens) - at), 1, -1):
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

    def words_of_each(self, labels: Sequence[Interval]) -> list[tuple[str, Interval]]:
        """Find the words in the labels of a tier as they would be found in one transcript, each with its label."""
        lacks_spaces = self._lacks_spaces(" ".join(one.text for one in labels))
        return [(word, one) for one in labels for word in self._read(one.text, Account(), lacks_spaces=lacks_spaces)]

    def _read(self, text: str, account: Account, *, lacks_spaces: bool) -> list[str]:
        tokens = text.split()
        if tokens and all(token in self for token in tokens) and not self._phrase_starts:
            return tokens
        words = []
        for number, part in enumerate(self._around_notes(text)):
            if number % 2 == 0:
                spoken = list(self._spoken(part, account, lacks_spaces=lacks_spaces))
                words += spoken
                self.count_unknown((entry for word in spoken for entry in parts_of(word)), account)
                continue
            note = " ".join(part.split())
            word = self.find(note)
            words.append(word or note)
            if not word:
                account.remark(note, _NOTES)
        return words

    def require_speech(self, words: Collection[str]) -> None:
        """Refuse a transcript that nothing can be learnt from."""
        if not words:
            raise BadUtteranceError(EMPTY)
        if not any(part in self for word in words for part in parts_of(word)):
            raise BadUtteranceError(_ONLY_NOTES if all(map(self._notes.fullmatch, words)) else _ALL_UNKNOWN)
