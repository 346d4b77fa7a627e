"""Error rates with intervals. Speakers are resampled, since a speaker's errors are not independent."""

from __future__ import annotations

from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array

Row = dict[str, Any]

_RESAMPLES = 4000
_PAIRED = ("", "_difference", "_low", "_high", "_worse")
_HEADINGS = [
    "condition",
    "seconds",
    "system",
    "error %",
    "95% interval",
    "vs {}",
    "worse",
    "vs Kaldi's best",
    "best scale",
]


def rate_with_interval(errors: Array, words: Array) -> tuple[float, list[float]]:
    """Compute an error rate in percent, and its 95% bootstrap interval. Both arrays are by speaker."""
    picks = np.random.default_rng(0).integers(len(words), size=(_RESAMPLES, len(words)))
    rates = 100 * errors[picks].sum(axis=1) / np.maximum(words[picks].sum(axis=1), 1)
    rate = 100 * errors.sum() / max(words.sum(), 1)
    return round(float(rate), 4), np.quantile(rates, [0.025, 0.975]).round(4).tolist()


def summary(errors: Array, words: Array) -> Row:
    """Describe one system's errors, which are by speaker."""
    rate, interval = rate_with_interval(errors, words)
    return {"error": rate, "interval": interval, "speaker_errors": errors.round(4).tolist()}


def versus(name: str, errors: Array, other: Array, words: Array) -> Row:
    """Compare with another system: the paired difference, and the fraction of speakers who do worse than with it."""
    difference, interval = rate_with_interval(errors - other, words)
    return {
        "system": name,
        "difference": difference,
        "interval": interval,
        "worse": round(float((errors > other + 1e-9).mean()), 4),
    }


def _against_baseline(results: Row, row: Row) -> Row | None:
    return row.get("versus_unadapted" if results["baseline"] == "unadapted" else "versus_baseline")


def _cells(results: Row, row: Row) -> list[str]:
    """Show a row's figures. Those that it lacks are blank, but for the scale, which all rows have or none."""

    def change(pair: Row | None) -> str:
        return "{:+.2f} [{:+.2f}, {:+.2f}]".format(pair["difference"], *pair["interval"]) if pair else ""

    base = _against_baseline(results, row)
    cells = [
        f"{row['error']:.2f}",
        "[{:.2f}, {:.2f}]".format(*row["interval"]),
        change(base),
        f"{base['worse']:.0%}" if base else "",
        change(row.get("versus_kaldi")),
    ]
    return [*cells, f"{row['acoustic_scale']:g}"] if "acoustic_scale" in row else cells


def table(results: Row) -> list[list[str]]:
    """Lay the results out as rows of text cells, headings first."""
    lines = [["", "", "unadapted", *_cells(results, results["unadapted"])]]
    for one in results["conditions"]:
        lines += [
            [one["name"], f"{one['seconds']:.1f}", name, *_cells(results, row)] for name, row in one["systems"].items()
        ]
    return [[heading.format(results["baseline"]) for heading in _HEADINGS[: len(lines[0])]], *lines]


def flat(results: Row) -> list[Row]:
    """Lay the results out as one flat row for each condition and system. All rows have the same keys."""
    rows = []
    for one in results["conditions"]:
        for name, row in ({"unadapted": results["unadapted"]} | one["systems"]).items():
            own = {"condition": one["name"], "seconds": one["seconds"], "system": name, "error": row["error"]}
            own["low"], own["high"] = row["interval"]
            for prefix, pair in (("baseline", _against_baseline(results, row)), ("kaldi", row.get("versus_kaldi"))):
                values = (pair["system"], pair["difference"], *pair["interval"], pair["worse"]) if pair else [None] * 5
                own |= {prefix + key: value for key, value in zip(_PAIRED, values, strict=True)}
            rows.append(own | {"acoustic_scale": row.get("acoustic_scale")})
    return rows


def as_text(results: Row) -> str:
    """Lay the results out in columns: names to the left, and figures to the right."""
    lines = table(results)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip("<><>>>>>>", widths, strict=False))
    return "".join(layout.format(*line).rstrip() + "\n" for line in lines)
