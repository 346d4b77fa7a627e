"""The manual's links and commands lead somewhere, and what it repeats agrees with the original."""

import json
import re

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def table(page, heading):
    """The cells of each row of the first table under a heading."""
    rows = re.search(rf"^## {heading}.*?^\|-[^\n]*\n(.*?)\n\n", page.read_text(), re.DOTALL | re.MULTILINE)[1]
    return [[cell.strip(" *") for cell in row.split("|")[1:-1]] for row in rows.splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_tools_exist(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)
    for path in re.findall(r"`((?:tools|egs)/[\w/.]+)", page.read_text()):
        assert (ROOT / path).exists(), path


def test_the_readme_has_its_table_of_the_papers_from_their_page():
    rows = (ROOT / "docs/papers.md").read_text().splitlines()
    for _, _, claim, *cells in table(PAGES[0], "The five papers"):
        (row,) = (row for row in rows if row.startswith(f"| {claim} |"))
        assert all(cell in own for cell, own in zip(cells, row.split("|")[2:], strict=False)), claim


def test_the_readme_has_its_results_from_their_page():
    rows = [" ".join(row) for row in table(ROOT / "docs/results.md", "Word and phone errors")]
    for cells in table(PAGES[0], "Results against Kaldi"):
        assert any(all(cell in row for cell in cells) for row in rows), cells


def test_the_manual_has_the_recorded_figures():
    text = "".join((ROOT / "docs" / name).read_text() for name in ("results.md", "edt.md"))
    printed = set(map(float, re.findall(r"\d+\.\d+", text)))
    assert set(json.loads((ROOT / "tools/results/recorded.json").read_text()).values()) <= printed
