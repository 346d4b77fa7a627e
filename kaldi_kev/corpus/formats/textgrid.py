"""Praat's TextGrids, in the long and the short text form.

Both are one stream of numbers and quoted strings, and Praat itself ignores all else in the file.
Reading them that way means that no label can be taken for structure, whatever it says.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kaldi_kev.corpus.formats.plaintext import BadFileError

_TOKEN = re.compile(r'"([^"]*(?:""[^"]*)*)"|![^\n]*|([^\s"=]+)')
_NUMBER = re.compile(r"[-+]?\.?[0-9][0-9.eE+-]*")


class Interval(NamedTuple):
    """A labelled stretch of time, in seconds."""

    start: float
    end: float
    text: str


@dataclass(frozen=True)
class Tier:
    """A named row of intervals."""

    name: str
    intervals: Sequence[Interval]  # only those with a label, in order
    span: tuple[float, float] = field(default=(0.0, 0.0), compare=False)  # of the TextGrid that it was read from


def _values(text: str) -> Iterator[str | float]:
    for match in _TOKEN.finditer(text):
        if match[1] is not None:
            yield match[1].replace('""', '"')
        elif match[2] and _NUMBER.fullmatch(match[2]):
            yield float(match[2])


def parse(text: str, source: object) -> list[Tier]:
    """Parse a TextGrid's interval tiers. Point tiers are passed over."""
    values = _values(text)

    def number() -> float:
        if not isinstance(value := next(values, None), float) or not math.isfinite(value):
            raise ValueError
        return value

    def string() -> str:
        if not isinstance(value := next(values, None), str):
            raise ValueError
        return value

    try:
        if not string().startswith("ooTextFile") or string() != "TextGrid":
            raise ValueError
        tiers, span = [], (number(), number())
        for _ in range(0 if "<absent>" in text[:200] else int(number())):
            kind, name, _, _, count = string(), string(), number(), number(), int(number())
            if kind == "IntervalTier":
                intervals = [Interval(number(), number(), string().strip()) for _ in range(count)]
                tiers.append(Tier(name.strip(), sorted(one for one in intervals if one.text), span))
            else:
                for _ in range(count):
                    number(), string()
        if next(values, None) is not None:
            raise ValueError
    except ValueError:
        raise BadFileError(source, "it is not a whole TextGrid", "save it again from Praat, as a text file") from None
    return tiers


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _tiled(intervals: Sequence[Interval], seconds: float) -> Iterator[Interval]:
    """Fill the gaps and cut the overlaps, since Praat wants a tier covered exactly once."""
    reached = 0.0
    for start, end, text in sorted(intervals):
        start, end = max(round(start, 5), reached), min(round(end, 5), seconds)
        if start < end:
            if reached < start:
                yield Interval(reached, start, "")
            yield Interval(start, end, text)
            reached = end
    if reached < seconds:
        yield Interval(reached, seconds, "")


def render(tiers: Sequence[Tier], seconds: float) -> str:
    """Write the text of a TextGrid, in the long form."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {seconds}"]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, tier in enumerate(tiers, 1):
        intervals = list(_tiled(tier.intervals, seconds))
        head = ['class = "IntervalTier"', f"name = {_quoted(tier.name)}", "xmin = 0", f"xmax = {seconds}"]
        lines += [f"    item [{number}]:", *(" " * 8 + line for line in (*head, f"intervals: size = {len(intervals)}"))]
        for index, (start, end, text) in enumerate(intervals, 1):
            lines.append(f"        intervals [{index}]:")
            lines += [" " * 12 + line for line in (f"xmin = {start}", f"xmax = {end}", f"text = {_quoted(text)}")]
    return "\n".join([*lines, ""])
