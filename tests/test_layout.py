"""The tree shows the design, and stays that way."""

import ast
import re
import subprocess
import sys
from collections import Counter

import pytest

import kaldi_kev
from tests.support import ROOT

PACKAGE = ROOT / "kaldi_kev"
# From the bottom up.
LAYERS = ["core", "kaldi", "methods", "adapt", "steps", "audio", "evaluation", "api", "cli"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def parts_used(path):
    return {name.split(".")[1] for name in imported(path) if name.startswith("kaldi_kev.")} - {"__version__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = {"core", "methods"} if layer == "methods" else set(LAYERS[: LAYERS.index(layer) + 1])
    for path in [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        assert parts_used(path) <= allowed, path


def test_every_folder_is_a_layer_that_states_its_job():
    assert len(list(PACKAGE.glob("*.py"))) <= 6
    for folder in {path.parent for path in PACKAGE.glob("*/**/*.py")}:
        assert folder.relative_to(PACKAGE).parts[0] in LAYERS
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))


def test_the_tests_mirror_the_layers():
    folders = {path.parent.relative_to(ROOT / "tests").parts[0] for path in ROOT.glob("tests/*/**/test_*.py")}
    assert folders == {*LAYERS, "speech"}


def test_the_bridge_to_kaldi_loads_nothing_of_the_application_that_starts_from_recordings():
    bridge = [path for layer in LAYERS[: LAYERS.index("audio")] for path in PACKAGE.glob(f"{layer}/**/*.py")]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in bridge]
    code = f"import sys, kaldi_kev.cli.main, {', '.join(names)}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "kaldi_kev.steps.decode" in loaded
    assert not [name for name in loaded if name.startswith("kaldi_kev.audio")]


def test_an_underscore_means_a_classs_own():
    reaches = [
        f"{path.name}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match("_[a-z]", node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "os")
    ]
    assert len(reaches) <= 5, reaches


def test_the_recipes_use_only_the_public_api():
    for path in [*ROOT.glob("egs/*/*.py"), *ROOT.glob("egs/*/local/*.py")]:
        assert parts_used(path) <= set(kaldi_kev.__all__), path


def test_every_class_says_what_it_is_for_under_a_name_of_its_own():
    nodes = (node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text())))
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    assert not [node.name for node in classes if not ast.get_docstring(node)]
    assert not [name for name, count in Counter(node.name for node in classes).items() if count > 1]
