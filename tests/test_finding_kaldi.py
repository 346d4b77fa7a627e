"""How `make test` comes by Kaldi, and what it says when it cannot."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.real_kaldi import MOST_SKIPS, NO_PROGRAMS, NO_SCRIPTS, skips_against_the_rule
from tests.support import ROOT
from tools.dev import get_kaldi

PROGRAMS = ("gmm-latgen-map", "apply-cmvn", "compile-train-graphs", "lattice-best-path")


def programs(folder, names=PROGRAMS, text=""):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    return folder


@pytest.mark.parametrize("place", ["root/src/gmmbin", "root/bin", "path", "prefix/bin"])
def test_the_programs_are_found(tmp_path, place):
    environment = {"KALDI_ROOT": str(tmp_path / "root"), "PATH": str(tmp_path / "path")}
    assert get_kaldi.search_path(environment, tmp_path / "prefix") is None
    programs(tmp_path / place)
    found = shutil.which("apply-cmvn", path=get_kaldi.search_path(environment, tmp_path / "prefix"))
    assert Path(found).parent == tmp_path / place


@pytest.mark.parametrize("installer", get_kaldi.INSTALLERS)
def test_any_installer_is_asked_once_for_the_pinned_build(tmp_path, installer):
    fetched, prefix = programs(tmp_path / "fetched/bin").parent, tmp_path / "prefix"
    mock = f'echo "$@" >>{tmp_path}/asked; {shutil.which("cp")} -r {fetched} {prefix}'
    environment = {"PATH": str(programs(tmp_path / "path", [installer], mock))}
    for _ in range(2):
        get_kaldi.install(environment, prefix)
    (asked,) = (tmp_path / "asked").read_text().splitlines()
    assert asked.endswith("--override-channels --channel conda-forge kaldi=5.5.1172=cpu*")
    assert get_kaldi.search_path(environment, prefix)


@pytest.mark.parametrize("in_ci", ["", "true"])
def test_without_kaldi_the_tests_pass_and_say_so_but_ci_fails(tmp_path, in_ci):
    for name in ("tests", "tools"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("data", "__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    environment = {"PATH": os.devnull, "CI": in_ci}
    subprocess.run([sys.executable, "tools/dev/get_kaldi.py"], cwd=tmp_path, env=environment, check=True)
    command = [sys.executable, "-m", "pytest", "tests/steps/test_steps.py"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    (line,) = [line for line in (run.stdout + run.stderr).splitlines() if "not found" in line]
    assert "install micromamba" in line and bool(run.returncode) == bool(in_ci)


def test_what_ci_may_skip():
    assert skips_against_the_rule([NO_SCRIPTS] * (MOST_SKIPS - 2) + ["no ffmpeg", "no k2"]) is None
    assert "at most 15" in skips_against_the_rule([NO_SCRIPTS] * (MOST_SKIPS + 1))
    assert NO_PROGRAMS in skips_against_the_rule([NO_PROGRAMS])
