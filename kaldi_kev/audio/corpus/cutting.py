"""Cutting a token that a lexicon lacks into its entries.

A cut falls only where the writing shows a seam: at a hyphen, at an apostrophe, or between written syllables. An
alphabet does not show its syllables, so an unknown English name is never spelt out of short words.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from kaldi_kev.audio.aligner.lexicon import CutWord

JOINERS = "-\u2010\u2011\u05be\u0f0b"  # hyphens, Hebrew's too, and the dot between Tibetan syllables

_THAI_AND_KIN = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"  # with Lao, Burmese and Khmer
_KANA_AND_HAN = "\u3005-\u3007\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\uff66-\uff9f\U00020000-\U0003ffff"
_HANGUL, _INDIC, _TIBETAN = "\uac00-\ud7a3", "\u0900-\u0dff", "\u0f00-\u0fff"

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
    """Cut a token so that the fewest characters are unknown, and then into the fewest pieces."""
    seams = _seams(token)
    places = list(seams)
    best = {0: (0, 0, _Piece(0, 0, ""))}  # by the place reached: unknown characters, pieces, and the last piece
    for number, end in enumerate(places):
        choices = []
        for start in places[max(number - _MOST_SEAMS, 0) : number]:
            if start not in best or _LONE_LETTER.fullmatch(text := token[start:end]):
                continue
            unknown, count, _ = best[start]
            entry = "" if len(text) == 1 and _SILENT.match(token, start) else find(text)
            if entry is not None:
                choices.append((unknown, count + 1, _Piece(start, end, entry)))
            elif seams[start] and seams[end] and "'" not in (text[0], text[-1]):  # Only a known clitic comes off.
                choices.append((unknown + len(text), count + 1, _Piece(start, end, None)))
        if choices:
            best[end] = min(choices, key=lambda choice: choice[:2])
    if (end := len(token)) not in best:
        return [_Piece(0, end, None)]
    pieces = []
    while end:
        pieces.append(best[end][2])
        end = pieces[-1].start
    return pieces[::-1]


def _spoken_pieces(pieces: list[_Piece]) -> Iterator[_Piece]:
    """Leave out the hyphens, and make one piece of unknown ones in a row."""
    spoken = (piece for piece in pieces if piece.entry != "")
    for is_unknown, group in itertools.groupby(spoken, lambda piece: piece.entry is None):
        row = list(group)
        yield from [_Piece(row[0].start, row[-1].end, None)] if is_unknown else row


def is_unspaced(text: str) -> bool:
    """Tell whether it has a script that is usually written without spaces."""
    return bool(_UNSPACED.search(text))


def cut(token: str, find: Callable[[str], str | None], *, is_phrase: bool) -> list[str]:
    """Cut a token into the entries that `find` knows, and whatever is left between them.

    The result is one word. Only if the token `is_phrase` is each piece in a script without spaces a word.
    """
    words: list[tuple[str, list[str]]] = []  # each one's spelling and parts
    reached = 0
    for start, end, entry in _spoken_pieces(_best_pieces(token, find)):
        part = entry or token[start:end]
        if not words or (is_phrase and is_unspaced(token[reached - 1] + token[start])):
            words.append((part, [part]))
        else:
            words[-1] = (words[-1][0] + token[reached:start] + part, [*words[-1][1], part])
        reached = end
    return [CutWord(text, parts) if len(parts) > 1 else text for text, parts in words]
