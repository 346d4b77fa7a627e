"""Praat's TextGrids, in the long and the short text form.

Both are one stream of numbers and quoted strings, and Praat itself ignores all else in the file.
Reading them that way means that no label can be taken for structure, whatever it says.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from kaldi_kev.audio.corpus.formats.plaintext import BadFileError

T = TypeVar("T")

DECIMALS = 5  # of the times that we write
_TOKEN = re.compile(r'"([^"]*(?:""[^"]*)*)"|![^\n]*|([^\s"=]+)')
_NUMBER = re.compile(r"[-+]?\.?[0-9][0-9.eE+-]*")


class Interval(NamedTuple):
    """A labelled stretch of time, in seconds."""

    start: float
    end: float
    text: str

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2


@dataclass(frozen=True)
class Tier:
    """A named row of intervals, or of points."""

    name: str
    intervals: Sequence[Interval]  # only those with a label, in order
    span: tuple[float, float] = field(default=(0.0, 0.0), compare=False)  # of the TextGrid that it was read from
    points: Sequence[tuple[float, str]] | None = None  # None unless it is a point tier


def _values(text: str) -> Iterator[str | float]:
    for match in _TOKEN.finditer(text):
        if match[1] is not None:
            yield match[1].replace('""', '"')
        elif match[2] and _NUMBER.fullmatch(match[2]):
            yield float(match[2])


def parse(text: str, source: object) -> list[Tier]:
    """Parse a TextGrid's tiers. A point tier has no intervals."""
    values = _values(text)

    def take(kind: type[T]) -> T:
        value = next(values, None)
        if not isinstance(value, kind) or value in (math.inf, -math.inf):
            raise ValueError
        return value

    try:
        if not take(str).startswith("ooTextFile") or take(str) != "TextGrid":
            raise ValueError
        tiers = []
        span = (take(float), take(float))
        for _ in range(0 if "<absent>" in text[:200] else int(take(float))):
            kind = take(str)
            name = take(str).strip()
            take(float)  # A tier's own start and end are not used.
            take(float)
            count = int(take(float))
            if kind == "IntervalTier":
                intervals = [Interval(take(float), take(float), take(str).strip()) for _ in range(count)]
                tiers.append(Tier(name, sorted(one for one in intervals if one.text), span))
            else:
                tiers.append(Tier(name, [], span, [(take(float), take(str)) for _ in range(count)]))
        if next(values, None) is not None:
            raise ValueError
    except ValueError:
        raise BadFileError(source, "it is not a whole TextGrid", "save it again from Praat, as a text file") from None
    return tiers


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _tiled(intervals: Sequence[Interval], seconds: float, exact: Mapping[float, float]) -> Iterator[Interval]:
    """Fill the gaps and cut the overlaps, since Praat wants a tier covered exactly once."""
    reached = 0.0
    for start, end, text in sorted(intervals):
        start = round(start, DECIMALS)
        end = round(end, DECIMALS)
        start = max(exact.get(start, start), reached)
        end = min(exact.get(end, end), seconds)
        if start < end:
            if reached < start:
                yield Interval(reached, start, "")
            yield Interval(start, end, text)
            reached = end
    if reached < seconds:
        yield Interval(reached, seconds, "")


def render(tiers: Sequence[Tier], seconds: float, exact: Iterable[float] = ()) -> str:
    """Write the text of a TextGrid, in the long form. The intervals' times are rounded, but for the `exact` ones."""
    unrounded = {round(time, DECIMALS): time for time in exact}
    lines = [
        f'File type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = 0\nxmax = {seconds}\n'
        f"tiers? <exists>\nsize = {len(tiers)}\nitem []:\n"
    ]
    for number, tier in enumerate(tiers, 1):
        if tier.points is None:
            kind = "IntervalTier"
            parts = "intervals"
            tiled = _tiled(tier.intervals, seconds, unrounded)
            items = [[f"xmin = {start}", f"xmax = {end}", f"text = {_quoted(text)}"] for start, end, text in tiled]
        else:
            kind = "TextTier"
            parts = "points"
            items = [[f"number = {time}", f"mark = {_quoted(text)}"] for time, text in tier.points]
        lines.append(
            f"    item [{number}]:\n"
            f'        class = "{kind}"\n'
            f"        name = {_quoted(tier.name)}\n"
            "        xmin = 0\n"
            f"        xmax = {seconds}\n"
            f"        {parts}: size = {len(items)}\n"
        )
        for index, item in enumerate(items, 1):
            lines.append(f"        {parts} [{index}]:\n")
            lines += (f"            {line}\n" for line in item)
    return "".join(lines)
