"""Small SVG charts in which every label stays text, and the picture of a speaker space that is made of two."""

from __future__ import annotations

import bisect
import itertools
import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from kaldi_kev.adapt.space import SpeakerSpace
from kaldi_kev.core.account import counted, some

logger = logging.getLogger(__name__)

# The kinds of line through the points of a series, as attributes.
SOLID = ""
DASHED = 'stroke-dasharray="5 4"'
NO_LINE = 'display="none"'

GREY = "#666666"
_PALE = "#c4c4c4"
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6a3d9a",
    "#8c564b",
    "#7f7f00",
    "#e7298a",
)
_RAMP = ("#f2b701", "#e4572e", "#b5179e", "#3a5fcd", "#14143c")  # for numbers: from light to dark as they rise

_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")  # An id may hold any bytes.
_PLAIN_WIDTH = 540  # of a chart with no legend


class Series(NamedTuple):
    """The name and the look that some points have in common. One with no name stays out of the legend."""

    name: str = ""
    line: str = NO_LINE
    colour: str = ""  # by default the next one


class Point(NamedTuple):
    """One measurement in a chart."""

    series: Series
    x: float
    y: float
    note: str | None = None  # what its dot shows when pointed at; with None there is only the line
    interval: Sequence[float] = ()  # the ends of its bar


def _axis(values: Sequence[float], ends: tuple[int, int], log: bool) -> tuple[Callable[[float], float], list[float]]:
    """Fit an axis around the values. Return the function that places a value between the `ends`, and the ticks."""
    scale = (lambda value: math.log10(max(value, 1e-12))) if log else float
    low, high = scale(min(values)), scale(max(values))
    steps = (1, 2, 5) if high - low < 3 or not log else (1,)
    margin = 0.06 * (high - low) or 0.5
    low, high = low - margin, high + margin
    round_numbers = [step * 10.0**power for power in range(-12, 40) for step in steps]
    if not log:
        gap = next(number for number in round_numbers if high - low <= 7 * number)
        round_numbers = [gap * (low // gap + count) for count in range(9)]
    ticks = [tick for tick in round_numbers if low <= scale(tick) <= high]
    return lambda value: np.interp(scale(value), (low, high), ends).round(1), ticks


def _svg(width: int, height: int, parts: Iterable[str]) -> str:
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}" '
        'role="img" font-family="sans-serif" font-size="12" fill="#222"><rect width="100%" height="100%" fill="#fff"/>'
    )
    return _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], "\n".join([head, *parts, "</svg>\n"]))


def chart(title: str, x_label: str, y_label: str, points: Sequence[Point], log: str = "") -> str:
    """Draw a chart as SVG. Series come in the order of their first points. `log` has the logarithmic axes' letters.

    The plot runs from x = 58 to 520 and from y = 312 up to 34, with the labels around it and the legend to its right.
    """
    x, x_ticks = _axis([point.x for point in points], (58, 520), "x" in log)
    y, y_ticks = _axis([value for point in points for value in (point.y, *point.interval)], (312, 34), "y" in log)
    parts = [
        f'<title>{escape(title)}</title><text x="58" y="20" font-size="14" font-weight="bold">{escape(title)}</text>'
        f'<text x="289" y="350" text-anchor="middle">{x_label}</text>'
        f'<text x="-173" y="14" text-anchor="middle" transform="rotate(-90)">{y_label}</text>'
    ]
    for tick in x_ticks:
        parts.append(
            f'<path d="M{x(tick)} 34V312" stroke="#e6e6e6"/>'
            f'<text x="{x(tick)}" y="328" text-anchor="middle">{tick:g}</text>'
        )
    for tick in y_ticks:
        parts.append(
            f'<path d="M58 {y(tick)}H520" stroke="#e6e6e6"/>'
            f'<text x="52" y="{y(tick)}" dy="4" text-anchor="end">{tick:g}</text>'
        )
    every = dict.fromkeys(point.series for point in points)
    # Bars at the same x are set a little apart, so that all can be seen.
    barred = dict.fromkeys(point.series for point in points if point.interval)
    nudges = dict(zip(barred, np.linspace(-1, 1, len(barred)) * min(1.5 * (len(barred) - 1), 9), strict=True))
    width, level = _PLAIN_WIDTH, 24  # The level is that of the legend's last entry.
    for series, next_colour in zip(every, itertools.cycle(_COLOURS)):
        colour, own = series.colour or next_colour, [point for point in points if point.series == series]
        path = " ".join(f"{x(point.x)},{y(point.y)}" for point in own)
        parts.append(
            f'<g stroke="{colour}" fill="{colour}" transform="translate({nudges.get(series, 0):.1f})">'
            f'<polyline points="{path}" fill="none" stroke-width="1.8" {series.line}/>'
        )
        for _, across, up, note, interval in own:
            if interval:
                parts.append(f'<path d="M{x(across)} {y(interval[0])}V{y(interval[1])}" opacity="0.45"/>')
            if note is not None:
                parts.append(f'<circle cx="{x(across)}" cy="{y(up)}" r="3"><title>{escape(note)}</title></circle>')
        parts.append("</g>")
        if series.name:
            width, level = max(width, 570 + 7 * len(series.name)), level + 18
            key = f'<path d="M532 {level}h22" stroke="{colour}" stroke-width="2" {series.line}/>'
            if series.line == NO_LINE:
                key = f'<circle cx="546" cy="{level}" r="4" fill="{colour}"/>'
            parts.append(f'{key}<text x="560" y="{level}" dy="4">{escape(series.name)}</text>')
    return _svg(width, max(360, level + 20), parts)


def spectrum(method: str, eigenvalues: Iterable[float]) -> str:
    """Chart the part of the reference speakers' variance that lies along each eigenvoice."""
    total = sum(eigenvalues) or 1
    points = [
        Point(Series(line=SOLID), rank, 100 * value / total, f"{rank}: {value:g}")
        for rank, value in enumerate(eigenvalues, 1)
    ]
    return chart(f"Eigenvalues of the {method} space", "eigenvoice", "share of variance (%)", points, log="y")


def speakers(dots: Iterable[tuple[Series, str, Iterable[float]]], title: str = "Reference speakers") -> str:
    """Chart speakers, each given as a series, a note and coordinates. With one eigenvoice, all lie on a line."""
    points = [Point(series, x, y[0] if y else 0, note) for series, note, (x, *y) in dots]
    return chart(title, "first eigenvoice (standard deviations)", "second eigenvoice", points)


def _is_number(value: str) -> bool:
    try:
        return math.isfinite(float(value))
    except ValueError:
        return False


def _ranges(values: Iterable[str]) -> dict[str, Series]:
    """Group numbers into a few ranges with about as many speakers each. Equal numbers stay together."""
    values = sorted(values, key=float)
    tops = list(map(float, values))
    if len(set(tops)) > len(_RAMP):
        tops = np.quantile(tops, np.linspace(0, 1, len(_RAMP) + 1)[1:], method="lower").tolist()
    groups = [list(group) for _, group in itertools.groupby(values, lambda one: bisect.bisect_left(tops, float(one)))]
    legend: dict[str, Series] = {}
    for group, shade in zip(groups, np.linspace(0, len(_RAMP) - 1, len(groups)), strict=True):
        first, last = group[0], group[-1]
        name = first if float(first) == float(last) else f"{first} to {last}"
        legend |= dict.fromkeys(group, Series(name, colour=_RAMP[round(shade)]))
    return legend


def _categories(values: Iterable[str]) -> dict[str, Series]:
    """Give each of the commonest values a colour of its own, and the others one colour between them."""
    ranked = [value for value, _ in Counter(sorted(values)).most_common()]
    common, rare = sorted(ranked[: len(_COLOURS)]), ranked[len(_COLOURS) :]
    if rare:
        logger.warning("The colours ran out, so grey stands for %s: %s", counted(len(rare), "value"), some(rare))
    legend = {value: Series(value, colour=colour) for value, colour in zip(common, _COLOURS, strict=False)}
    return legend | dict.fromkeys(rare, Series("other values", colour=GREY))


def picture(space: SpeakerSpace, values: Mapping[str, str], table: str) -> str:
    """Draw a space as one SVG file. `values` colour those of its speakers that have one, and come from `table`."""
    legend = _ranges(filter(_is_number, values.values()))
    legend |= _categories(itertools.filterfalse(_is_number, values.values()))
    legend[""] = Series("not given", colour=_PALE) if values else Series()
    dots = [
        (legend[values.get(name, "")], f"{name}: {values[name]}" if name in values else name, place)
        for name, place in zip(space.speakers, space.coordinates, strict=True)
    ]
    dots.sort(key=lambda dot: list(legend.values()).index(dot[0]))
    right = speakers(dots, f"Reference speakers, by {table}" if values else "Reference speakers")
    width, height = map(int, re.findall(r'viewBox="0 0 (\d+) (\d+)"', right)[0])
    charts = spectrum(space.method, space.eigenvalues), right.replace("<svg ", f'<svg x="{_PLAIN_WIDTH}" ')
    return _svg(_PLAIN_WIDTH + width, height, charts)
