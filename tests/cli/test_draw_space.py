"""The picture of a space, read back as XML."""

import re
import shlex
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import kaldi_kev
from tests.support import FILES, RELEASED, ROOT
from tests.support import PublicWorld as World

SPACE = RELEASED / "v1.ev.space"
NAMES = kaldi_kev.load_space(SPACE).speakers


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(values, names=NAMES, path="table"):
    Path(path).write_text("".join(f"{name} {value}\n" for name, value in zip(names, values, strict=False)))
    return f"--colour-by={path}"


def dots(chart, path="out.svg"):
    """The note, x, y and colour of each dot in one of the two charts."""
    groups = ElementTree.parse(path).findall("{*}svg")[chart].findall("{*}g")
    found = ((dot, group.get("fill")) for group in groups for dot in group.findall("{*}circle"))
    return [(dot[0].text, float(dot.get("cx")), float(dot.get("cy")), colour) for dot, colour in found]


def legend():
    """The values that are drawn in the colour of each entry."""
    parts, drawn = list(ElementTree.parse("out.svg").findall("{*}svg")[1]), dots(1)
    keys = {parts[i + 1].text: part.get("fill") for i, part in enumerate(parts) if part.tag.endswith("circle")}
    return {name: sorted(dot[0].partition(": ")[2] for dot in drawn if dot[3] == keys[name]) for name in keys}


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.space")), ids=lambda path: path.stem)
def test_the_dots_are_the_eigenvalues_and_the_speakers(kev, path):
    kev("draw-space", path, "out.svg")
    space, (names, x, y, _) = kaldi_kev.load_space(path), zip(*dots(1), strict=True)
    assert names == space.speakers and not legend()
    assert np.corrcoef([dot[2] for dot in dots(0)], np.log(space.eigenvalues))[0, 1] < -0.9999
    if space.method != "rsw":
        assert np.corrcoef(x, space.coordinates[:, 0])[0, 1] > 0.9999
        assert np.corrcoef(y, space.coordinates[:, 1])[0, 1] < -0.9999


@pytest.mark.parametrize("flag", ["--colour-by=table", "--color-by=table", "--colour-by=ark:table"])
def test_categories_and_missing_speakers(kev, flag):
    table(["x", "m", "f", "<a & b>", "m", "f", ""], ["stranger", *NAMES])
    said = kev("draw-space", flag, SPACE, "out.svg").err
    assert "no value for 3 of 8 speakers" in said and "Ignoring 1 speaker " in said
    assert legend() == {"<a & b>": ["<a & b>"], "f": ["f", "f"], "m": ["m", "m"], "not given": ["", "", ""]}


def test_numbers_fall_into_rising_ranges(kev):
    kev("draw-space", table([30, 9, 10, 100, 6, 7.5, "NA", 6]), SPACE, "out.svg")
    expected = {"6": ["6", "6"], "7.5": ["7.5"], "9": ["9"], "10": ["10"], "30 to 100": ["100", "30"], "NA": ["NA"]}
    assert list(legend().items()) == list(expected.items())


def test_many_categories_odd_names_and_one_eigenvoice(kev):
    world, names = World(), [f"s{i}" for i in range(13)]
    speakers = [world.speaker(world.offsets(), 100, name) for name in (*names, "a\x01<\udcff")]
    kaldi_kev.train(world.model, speakers, method="ev", num_eigenvoices=1).save("space")
    assert "stands for 2 values" in kev("draw-space", table("abcdefghijkll", names), "space", "out.svg").err
    assert legend()["other values"] == ["j", "k"] and len(dots(1)) == 14 and len({dot[2] for dot in dots(1)}) == 1


def test_bad_input_writes_nothing(kev):
    for words, message in [
        ([table("m", ["stranger"]), SPACE, "out.svg"], "table: it has no value for any"),
        (["--colour-by=absent", SPACE, "out.svg"], "absent"),
        (["--colour-by=table", "--color-by=table", SPACE, "out.svg"], "give one of them"),
        ([FILES / "exp/tri1/final.mdl", "out.svg"], "not a speaker space"),
        ([SPACE, "out.png"], "ends in .svg"),
        ([table("m", path="mine"), SPACE, "mine"], "overwrite an input"),
    ]:
        assert message in kev("draw-space", *words, status=(1, 255)).lines("ERROR")[0]
    assert not list(Path().glob("out*"))


def test_the_command_in_the_manual(kev):
    Path("data/train").mkdir(parents=True)
    Path("ev.space").symlink_to(SPACE)
    table("mf" * 4, path="data/train/spk2gender")
    (line,) = re.findall(r"^kaldi-kev (draw-space .*)", (ROOT / "docs/eigenvoices.md").read_text(), re.MULTILINE)
    kev(*shlex.split(line))
    assert len(dots(1, line.split()[-1])) == 8
