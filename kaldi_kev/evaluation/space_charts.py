"""The picture of a speaker space: its spectrum, and its reference speakers on the first two eigenvoices."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from kaldi_kev.adapt.space import SpeakerSpace
from kaldi_kev.core.account import counted, some
from kaldi_kev.evaluation.charts import GREY, PALETTE, Point, Series, chart, side_by_side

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
