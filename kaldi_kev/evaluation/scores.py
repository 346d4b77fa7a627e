"""Error rates with intervals. Speakers are resampled, since a speaker's errors are not independent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array

Row = dict[str, Any]

_RESAMPLES = 4000


def rate_with_interval(errors: Array, words: Array) -> tuple[float, list[float]]:
    """Compute an error rate in percent, and its 95% bootstrap interval. Both arrays are by speaker."""
    picks = np.random.default_rng(0).integers(len(words), size=(_RESAMPLES, len(words)))
    rates = 100 * errors[picks].sum(axis=1) / np.maximum(words[picks].sum(axis=1), 1)
    rate = 100 * errors.sum() / max(words.sum(), 1)
    return round(float(rate), 4), np.quantile(rates, [0.025, 0.975]).round(4).tolist()


def summary(errors: Array, words: Array) -> Row:
    rate, interval = rate_with_interval(errors, words)
    return {"error": rate, "interval": interval, "speaker_errors": errors.round(4).tolist()}


def versus(name: str, errors: Array, other: Array, words: Array) -> Row:
    """Compare with another system: the paired difference, and the share of speakers who do worse than with it."""
    difference, interval = rate_with_interval(errors - other, words)
    return {
        "system": name,
        "difference": difference,
        "interval": interval,
        "worse": round(float((errors > other + 1e-9).mean()), 4),
    }


def compare(errors: Mapping[str, Array], kaldi: Sequence[str], unadapted: Array, words: Array) -> dict[str, Row]:
    """Make the rows of one condition. `kaldi` names the systems that Kaldi has already."""
    best = min(kaldi, key=lambda name: errors[name].sum(), default=None)
    rows = {}
    for name, own in errors.items():
        rows[name] = {**summary(own, words), "versus_unadapted": versus("unadapted", own, unadapted, words)}
        if best is not None and name not in kaldi:
            rows[name]["versus_kaldi"] = versus(best, own, errors[best], words)
    return rows


def _span(interval: Sequence[float], sign: str = "") -> str:
    return f"[{interval[0]:{sign}.2f}, {interval[1]:{sign}.2f}]"


def _change(pair: Row | None) -> str:
    return f"{pair['difference']:+.2f} {_span(pair['interval'], '+')}" if pair else ""


def table(results: Mapping[str, Any]) -> list[list[str]]:
    """Lay the results out as rows of text cells, headings first."""
    lines = [["condition", "seconds", "system", "error %", "95% interval", "vs unadapted", "worse", "vs Kaldi's best"]]
    unadapted = results["unadapted"]
    lines.append(["", "", "unadapted", f"{unadapted['error']:.2f}", _span(unadapted["interval"]), "", "", ""])
    for condition in results["conditions"]:
        for name, row in condition["systems"].items():
            first, second = row["versus_unadapted"], row.get("versus_kaldi")
            cells = [f"{row['error']:.2f}", _span(row["interval"]), _change(first), f"{first['worse']:.0%}"]
            lines.append([condition["name"], f"{condition['seconds']:.1f}", name, *cells, _change(second)])
    if "acoustic_scale" in unadapted:
        rows = [unadapted, *(row for condition in results["conditions"] for row in condition["systems"].values())]
        for line, cell in zip(lines, ["best scale", *(f"{row['acoustic_scale']:g}" for row in rows)], strict=True):
            line.append(cell)
    return lines


def as_text(results: Mapping[str, Any]) -> str:
    lines = table(results)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = "<><".ljust(len(widths), ">")
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "".join(layout.format(*line).rstrip() + "\n" for line in lines)
