"""The results as one self-contained HTML page, with no script."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from html import escape

import numpy as np

from kaldi_kev import methods
from kaldi_kev.evaluation import charts, scores
from kaldi_kev.evaluation.charts import DASHED, GREY, SOLID, Point, Series, chart
from kaldi_kev.evaluation.scores import Row

_STYLE = """
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 1100px; margin: 2em auto; padding: 0 1em }
svg { max-width: 100%; height: auto; display: block; margin: 1em 0 }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 10px; border-bottom: 1px solid #e6e6e6; text-align: right; white-space: nowrap }
th:first-child, td:first-child, .results :is(th, td):nth-child(3) { text-align: left }
summary { cursor: pointer }
"""
_VOICES = re.compile(r":num[-_]eigenvoices=[0-9]+")
_UNADAPTED = Series("unadapted", SOLID, GREY)


def _table(head: Iterable[str], *lines: Iterable[str], kind: str = "") -> str:
    # HTML needs no end tags for cells and rows.
    body = "".join("\n<tr><td>" + "<td>".join(map(escape, line)) for line in lines)
    return f'<div class="wide"><table class="{kind}"><tr><th>{"<th>".join(map(escape, head))}{body}</table></div>'


def _main_systems(results: Row) -> list[str]:
    """List the systems, leaving out the members of a sweep over eigenvoices, which have their own chart."""
    return [name for name in results["systems"] if not _VOICES.search(name)] or list(results["systems"])


def error_by_speech(results: Row) -> str:
    """Chart each system's errors against the amount of adaptation speech."""
    conditions = [one for one in results["conditions"] if one["name"] != "unsupervised"] or results["conditions"]
    base, points = results["unadapted"]["error"], []
    for name in _main_systems(results):
        method = results["systems"][name]["method"]
        series = Series(name, SOLID if method and not methods.find(method).is_kaldis else DASHED)
        for one in conditions:
            if row := one["systems"].get(name):
                note = f"{name}, {one['name']}: {row['error']:.2f}%"
                interval = [max(base + end, 0) for end in row["versus_unadapted"]["interval"]]
                points.append(Point(series, max(one["seconds"], 0.01), row["error"], note, interval))
    points += [Point(_UNADAPTED, max(one["seconds"], 0.01), base, f"unadapted: {base:.2f}%") for one in conditions]
    return chart(results["title"], "seconds of adaptation speech", "errors (%)", points, log="x")


def _speakers(results: Row) -> Iterator[str]:
    """Show each speaker's errors before and after each system, as a chart and as a table."""
    percent, ids = 100 / np.maximum(results["words"], 1), results["speakers"]
    before = percent * results["unadapted"]["speaker_errors"]
    diagonal = [Point(Series("no change", DASHED, GREY), end, end) for end in (min(before), max(before))]
    for index, name in enumerate(_main_systems(results)):
        after = {
            one["name"]: percent * one["systems"][name]["speaker_errors"]
            for one in results["conditions"]
            if name in one["systems"]
        }
        points = [
            Point(Series(condition), x, y, f"{who}: {x:.1f}% to {y:.1f}%")
            for condition, rates in after.items()
            for who, x, y in zip(ids, before, rates, strict=True)
        ]
        lines = zip(ids, *np.char.mod("%.1f", [before, *after.values()]), strict=True)
        yield f"<details{'' if index else ' open'}><summary>{escape(name)}</summary>"
        yield chart(f"Each speaker with {name}", "errors before (%)", "errors after (%)", points + diagonal)
        yield f"<details><summary>As a table</summary>{_table(['speaker', 'unadapted', *after], *lines)}</details>"
        yield "</details>"


def _eigenvoices(results: Row) -> str:
    """Chart the errors against the number of eigenvoices, with a line for each system in each condition."""
    points = []
    for one in results["conditions"]:
        for name, row in one["systems"].items():
            if count := results["systems"].get(name, {}).get("options", {}).get("num_eigenvoices"):
                series = Series(f"{_VOICES.sub('', name)}, {one['name']}", SOLID)
                points.append(Point(series, count, row["error"], f"{name}, {one['name']}: {row['error']:.2f}%"))
    if not points:
        return "<p>Not measured. Run with <code>--eigenvoices=1,2,5,10</code> to see it.</p>"
    points.sort(key=lambda point: point.x)
    points += [Point(_UNADAPTED, point.x, results["unadapted"]["error"]) for point in points]
    return chart("Error by number of eigenvoices", "eigenvoices", "errors (%)", points)


def _group(speaker: Row) -> str:
    age = speaker["age"]
    if age and re.fullmatch(r"[0-9]+(\.[0-9]*)?", age):
        age = "under 13" if float(age) < 13 else "13 to 17" if float(age) < 18 else "18 or over"
    return ", ".join(filter(None, (speaker["gender"], age))) or "speakers"


def _space(space: Row) -> str:
    dots = [(Series(_group(one)), one["id"], one["place"]) for one in sorted(space["speakers"], key=_group)]
    return charts.spectrum(space["method"], space["eigenvalues"]) + charts.speakers(dots)


def page(results: Row) -> str:
    """Lay the results out as an HTML page."""
    title = escape(results["title"])
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta name="viewport" content="width=device-width"><title>{title}</title><style>{_STYLE}</style></head>'
        f"<body><h1>{title}</h1>"
        f"<p>{len(results['speakers'])} speakers and {sum(results['words']):,} scored words; "
        f"kaldi_kev {escape(results['version'])}. "
        "Intervals are 95% bootstrap intervals over speakers. Point at a dot to see what it is.</p>"
        "<h2>Error against amount of speech</h2>"
        "<p>Bars are paired intervals of the change from the unadapted model. Dashed lines are Kaldi's methods.</p>",
        error_by_speech(results),
        _table(*scores.table(results), kind="results"),
        "<h2>Each speaker, before and after</h2>",
        *_speakers(results),
        "<h2>Number of eigenvoices</h2>",
        _eigenvoices(results),
        "<h2>The speaker space</h2>",
        _space(results["spaces"][0]) if results["spaces"] else "<p>No system here uses one.</p>",
        "</body></html>\n",
    ]
    # Bytes of an id that are not UTF-8 would make the page invalid.
    return "\n".join(parts).encode("utf-8", "backslashreplace").decode()
