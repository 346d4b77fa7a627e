"""Small SVG charts in which every label stays text.

The picture of a speaker space: its spectrum, and its reference speakers on the first two eigenvoices.
"""

from __future__ import annotations

import itertools
import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from kaldi_kev.adapt.space import SpeakerSpace
from kaldi_kev.core.account import counted, some

PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#7f7f00", "#e7298a")
GREY = "#666666"

_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 520, 360, 58, 34, 48
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")  # An id may hold any bytes.


@dataclass(frozen=True)
class Point:
    """One measurement in a chart."""

    x: float
    y: float
    note: str = ""
    interval: Sequence[float] | None = None


@dataclass(frozen=True)
class Series:
    """The points of a chart that share a name and a colour."""

    name: str
    colour: str
    points: Sequence[Point]
    line: bool = True
    dashed: bool = False
    marks: bool = True


def coloured(groups: Mapping[str, Sequence[Point]], *, line: bool) -> list[Series]:
    """Make a series of each named group of points, each in the next colour."""
    return [Series(name, colour, groups[name], line=line) for name, colour in zip(groups, itertools.cycle(PALETTE))]


class _Axis:
    """Maps values to places along one side of a chart."""

    def __init__(self, values: Sequence[float], start: float, stop: float, *, log: bool) -> None:
        self._scale = (lambda value: math.log10(max(value, 1e-12))) if log else float
        low, high = min(map(self._scale, values), default=0.0), max(map(self._scale, values), default=1.0)
        margin = 0.06 * (high - low) or 0.5
        self._low, self._high, self._start, self._stop = low - margin, high + margin, start, stop
        if log:
            powers = range(math.floor(self._low), math.ceil(self._high) + 1)
            ticks = [step * 10.0**power for power in powers for step in ((1, 2, 5) if high - low < 3 else (1,))]
        else:
            unit = 10.0 ** math.floor(math.log10((self._high - self._low) / 7))
            step = next(unit * k for k in (1, 2, 5, 10) if (self._high - self._low) / (unit * k) <= 7)
            ticks = [step * k for k in range(math.floor(self._low / step), math.ceil(self._high / step) + 1)]
        self.ticks = [tick for tick in ticks if self._low <= self._scale(tick) <= self._high]

    def __call__(self, value: float) -> float:
        share = (self._scale(value) - self._low) / (self._high - self._low)
        return round(self._start + share * (self._stop - self._start), 1)


def _text(x: float, y: float, content: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{escape(content)}</text>'


def _draw(series: Series, x: _Axis, y: _Axis, nudge: float) -> list[str]:
    parts = [f'<g stroke="{series.colour}" fill="{series.colour}" transform="translate({nudge:.1f})">']
    if series.line:
        path = " ".join(f"{x(point.x)},{y(point.y)}" for point in series.points)
        dashes = ' stroke-dasharray="5 4"' * series.dashed
        parts.append(f'<polyline points="{path}" fill="none" stroke-width="1.8"{dashes}/>')
    for point in series.points if series.marks else ():
        if point.interval:
            parts.append(f'<path d="M{x(point.x)} {y(point.interval[0])}V{y(point.interval[1])}" opacity="0.45"/>')
        parts.append(f'<circle cx="{x(point.x)}" cy="{y(point.y)}" r="3"><title>{escape(point.note)}</title></circle>')
    return [*parts, "</g>"]


def chart(title: str, labels: tuple[str, str], series: Sequence[Series], log: str = "") -> str:
    """Draw a chart as SVG. `labels` name the two axes, and `log` holds the letters of the logarithmic ones."""
    points = [point for one in series for point in one.points]
    floor = _HEIGHT - _BOTTOM
    x = _Axis([point.x for point in points], _LEFT, _WIDTH, log="x" in log)
    y = _Axis([value for point in points for value in (point.y, *(point.interval or ()))], floor, _TOP, log="y" in log)
    named = [one for one in series if one.name]
    width = _WIDTH + 50 + max([round(6.8 * len(one.name)) for one in named], default=-30)
    height = max(_HEIGHT, _TOP + 18 * len(named) + 10)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" role="img" '
        'font-family="sans-serif" font-size="12" fill="#222">',
        f'<title>{escape(title)}</title><rect width="{width}" height="{height}" fill="#fff"/>',
        _text(_LEFT, 20, title, 'font-size="14" font-weight="bold"'),
        _text((_LEFT + _WIDTH) / 2, _HEIGHT - 10, labels[0], 'text-anchor="middle"'),
        _text(-(_TOP + floor) / 2, 14, labels[1], 'text-anchor="middle" transform="rotate(-90)"'),
    ]
    for tick in x.ticks:
        parts.append(f'<path d="M{x(tick)} {_TOP}V{floor}" stroke="#e6e6e6"/>')
        parts.append(_text(x(tick), floor + 16, f"{tick:g}", 'text-anchor="middle"'))
    for tick in y.ticks:
        parts.append(f'<path d="M{_LEFT} {y(tick)}H{_WIDTH}" stroke="#e6e6e6"/>')
        parts.append(_text(_LEFT - 6, y(tick) + 4, f"{tick:g}", 'text-anchor="end"'))
    barred = [one for one in series if any(point.interval for point in one.points)]
    for one in series:  # Intervals at the same x are set a little apart, so that all can be seen.
        nudge = min(3, 18 / len(barred)) * (barred.index(one) - (len(barred) - 1) / 2) if one in barred else 0
        parts += _draw(one, x, y, nudge)
    for row, one in enumerate(named):
        level, dashes = _TOP + 8 + 18 * row, ' stroke-dasharray="5 4"' * one.dashed
        key = f'<path d="M{_WIDTH + 12} {level}h22" stroke="{one.colour}" stroke-width="2"{dashes}/>'
        parts.append(key if one.line else f'<circle cx="{_WIDTH + 26}" cy="{level}" r="4" fill="{one.colour}"/>')
        parts.append(_text(_WIDTH + 40, level + 4, one.name))
    return "\n".join([*parts, "</svg>\n"])


def side_by_side(charts: Sequence[str]) -> str:
    """Join charts into one SVG file."""
    parts, width, height = [], 0, 0
    for one in charts:
        own_width, own_height = map(int, re.findall(r'viewBox="0 0 (\d+) (\d+)"', one)[0])
        parts.append(one.replace("<svg ", f'<svg x="{width}" height="{own_height}" ', 1))
        width, height = width + own_width, max(height, own_height)
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}">'
    whole = "".join([head, f'<rect width="{width}" height="{height}" fill="#fff"/>\n', *parts, "</svg>\n"])
    return _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], whole)


logger = logging.getLogger(__name__)

_RAMP = ("#f2b701", "#e4572e", "#b5179e", "#3a5fcd", "#14143c")  # for numbers: from light to dark as they rise
_PALE = "#c4c4c4"

Legend = dict[str, tuple[str, str]]  # for each value of a table, the name and the colour of its group


def spectrum(method: str, eigenvalues: Sequence[float]) -> str:
    total = sum(eigenvalues) or 1
    points = [Point(i, 100 * value / total, f"{i}: {value:g}") for i, value in enumerate(eigenvalues, 1)]
    title = f"Eigenvalues of the {method} space"
    return chart(title, ("eigenvoice", "share of variance (%)"), [Series("", PALETTE[0], points)], log="y")


def place(note: str, coordinates: Iterable[float]) -> Point:
    """Make a speaker's dot. In a space of one eigenvoice, all lie on a line."""
    x, y = [*coordinates, 0.0][:2]
    return Point(x, y, note)


def speakers(series: Sequence[Series], title: str = "Reference speakers") -> str:
    return chart(title, ("first eigenvoice (standard deviations)", "second eigenvoice"), series)


def _is_number(value: str) -> bool:
    try:
        return math.isfinite(float(value))
    except ValueError:
        return False


def _ranges(values: Sequence[str]) -> Legend:
    """Group numbers into a few ranges with about as many speakers each. Equal numbers stay together."""
    if not values:
        return {}
    values = sorted(values, key=float)
    numbers = np.array([float(value) for value in values])
    tops = np.unique(numbers)
    if len(tops) > len(_RAMP):
        tops = np.unique(np.quantile(numbers, np.linspace(0, 1, len(_RAMP) + 1)[1:], method="lower"))
    group, legend = np.searchsorted(tops, numbers), Legend()
    for index, shade in enumerate(np.linspace(0, len(_RAMP) - 1, len(tops)).round().astype(int)):
        members = np.flatnonzero(group == index)
        first, last = values[members[0]], values[members[-1]]
        name = first if float(first) == float(last) else f"{first} to {last}"
        legend |= {values[member]: (name, _RAMP[shade]) for member in members}
    return legend


def _categories(values: Sequence[str]) -> Legend:
    """Give each of the commonest values a colour of its own, and the others one colour between them."""
    ranked = [value for value, _ in Counter(sorted(values)).most_common()]
    own, rare = sorted(ranked[: len(PALETTE)]), ranked[len(PALETTE) :]
    if rare:
        logger.warning("The colours ran out, so grey stands for %s: %s", counted(len(rare), "value"), some(rare))
    legend = {value: (value, colour) for value, colour in zip(own, PALETTE, strict=False)}
    return legend | dict.fromkeys(rare, ("other values", GREY))


def picture(space: SpeakerSpace, values: Mapping[str, str], table: str) -> str:
    """Draw a space as one SVG file. `values` colour the speakers that have one, and come from the file `table`."""
    known = [values[name] for name in space.speakers if name in values]
    legend = _ranges([*filter(_is_number, known)]) | _categories([one for one in known if not _is_number(one)])
    legend[""] = ("not given", _PALE) if values else ("", PALETTE[0])
    groups: dict[tuple[str, str], list[Point]] = {group: [] for group in legend.values()}
    for name, coordinates in zip(space.speakers, space.coordinates.tolist(), strict=True):
        value = values.get(name, "")
        groups[legend[value]].append(place(f"{name}: {value}" if value else name, coordinates))
    series = [Series(name, colour, points, line=False) for (name, colour), points in groups.items() if points]
    title = f"Reference speakers, by {table}" if values else "Reference speakers"
    return side_by_side([spectrum(space.method, space.eigenvalues.tolist()), speakers(series, title)])
