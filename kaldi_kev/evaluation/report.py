"""The results as one self-contained HTML page, with no script."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

from kaldi_kev.evaluation import charts, scores
from kaldi_kev.evaluation.charts import GREY, PALETTE, Point, Series, chart, coloured

Results = Mapping[str, Any]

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


def _table(lines: Sequence[Sequence[str]], kind: str = "") -> str:
    tags = ["th"] + ["td"] * (len(lines) - 1)
    rows = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line) for tag, line in zip(tags, lines, strict=True))
    return f'<div class="wide"><table class="{kind}">' + "".join(f"<tr>{row}</tr>\n" for row in rows) + "</table></div>"


def _main_systems(results: Results) -> list[str]:
    """List the systems, leaving out the members of a sweep over eigenvoices, which have their own chart."""
    return [name for name in results["systems"] if not _VOICES.search(name)] or list(results["systems"])


def error_by_speech(results: Results) -> str:
    conditions = [one for one in results["conditions"] if one["name"] != "unsupervised"] or results["conditions"]
    base, series = results["unadapted"]["error"], []
    for name, colour in zip(_main_systems(results), itertools.cycle(PALETTE)):
        points = []
        for one in conditions:
            if row := one["systems"].get(name):
                note = f"{name}, {one['name']}: {row['error']:.2f}%"
                interval = [max(base + end, 0) for end in row["versus_unadapted"]["interval"]]
                points.append(Point(max(one["seconds"], 0.01), row["error"], note, interval))
        if points:
            series.append(Series(name, colour, points, dashed=results["systems"][name]["method"] in (None, "map")))
    points = [Point(max(one["seconds"], 0.01), base) for one in conditions]
    level = Series("unadapted", GREY, points, marks=len(conditions) == 1)
    return chart(results["title"], ("seconds of adaptation speech", "errors (%)"), [*series, level], log="x")


def _speakers(results: Results) -> Iterator[str]:
    def rates(row: Results) -> list[float]:
        pairs = zip(row["speaker_errors"], results["words"], strict=True)
        return [100 * errors / max(words, 1) for errors, words in pairs]

    before, ids = rates(results["unadapted"]), results["speakers"]
    for index, name in enumerate(_main_systems(results)):
        after = {one["name"]: rates(one["systems"][name]) for one in results["conditions"] if name in one["systems"]}
        groups = {
            condition: [Point(x, y, f"{who}: {x:.1f}% to {y:.1f}%") for who, x, y in zip(ids, before, own, strict=True)]
            for condition, own in after.items()
        }
        series = coloured(groups, line=False)
        ends = [Point(end, end) for end in (min(before), max(before))]
        diagonal = Series("no change", GREY, ends, dashed=True, marks=False)
        rows = zip(ids, before, *after.values(), strict=True)
        lines = [[who, *(f"{value:.1f}" for value in values)] for who, *values in rows]
        yield f"<details{'' if index else ' open'}><summary>{escape(name)}</summary>"
        yield chart(f"Each speaker with {name}", ("errors before (%)", "errors after (%)"), [*series, diagonal])
        yield "<details><summary>As a table</summary>" + _table([["speaker", "unadapted", *after], *lines])
        yield "</details></details>"


def _eigenvoices(results: Results) -> str:
    curves: dict[str, list[Point]] = {}
    for condition in results["conditions"]:
        for name, row in condition["systems"].items():
            if count := results["systems"][name]["options"].get("num_eigenvoices"):
                point = Point(count, row["error"], f"{name}, {condition['name']}: {row['error']:.2f}%")
                curves.setdefault(f"{_VOICES.sub('', name)}, {condition['name']}", []).append(point)
    if not curves:
        return "<p>Not measured. Run with <code>--eigenvoices=1,2,5,10</code> to see it.</p>"
    series = coloured({name: sorted(points, key=lambda point: point.x) for name, points in curves.items()}, line=True)
    counts = [point.x for points in curves.values() for point in points]
    ends = [Point(count, results["unadapted"]["error"]) for count in (min(counts), max(counts))]
    level = Series("unadapted", GREY, ends, marks=False)
    return chart("Error by number of eigenvoices", ("eigenvoices", "errors (%)"), [*series, level])


def _group(speaker: Results) -> str:
    age = speaker["age"]
    if age and re.fullmatch(r"[0-9]+(\.[0-9]*)?", age):
        age = "under 13" if float(age) < 13 else "13 to 17" if float(age) < 18 else "18 or over"
    return ", ".join(filter(None, (speaker["gender"], age))) or "speakers"


def _space(space: Results) -> Iterator[str]:
    groups: dict[str, list[Point]] = {}
    for speaker in space["speakers"]:
        groups.setdefault(_group(speaker), []).append(charts.place(speaker["id"], speaker["place"]))
    yield charts.spectrum(space["method"], space["eigenvalues"])
    yield charts.speakers(coloured(dict(sorted(groups.items())), line=False))


def page(results: Results) -> str:
    title = escape(results["title"])
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta name="viewport" content="width=device-width"><title>{title}</title><style>{_STYLE}</style></head>',
        f"<body><h1>{title}</h1>",
        f"<p>{len(results['speakers'])} speakers and {sum(results['words']):,} scored words; "
        f"kaldi_kev {escape(results['version'])}. "
        "Intervals are 95% bootstrap intervals over speakers. Point at a dot to see what it is.</p>",
        "<h2>Error against amount of speech</h2>",
        "<p>Bars are paired intervals of the change from the unadapted model. Dashed lines are Kaldi's methods.</p>",
        error_by_speech(results),
        _table(scores.table(results), "results"),
        "<h2>Each speaker, before and after</h2>",
        *_speakers(results),
        "<h2>Number of eigenvoices</h2>",
        _eigenvoices(results),
        "<h2>The speaker space</h2>",
        *(_space(results["spaces"][0]) if results["spaces"] else ["<p>No system here uses one.</p>"]),
    ]
    # Bytes of an id that are not UTF-8 would make the page invalid.
    return "\n".join([*parts, "</body></html>\n"]).encode("utf-8", "backslashreplace").decode()
