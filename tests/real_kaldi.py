"""Fixtures for the tests that run Kaldi, and the rule on what may be skipped."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import FILES
from tools.dev import get_kaldi

# Read before the tests are collected: importing kaldi_io changes KALDI_ROOT and the PATH.
SEARCH_PATH, SCRIPTS = get_kaldi.search_path(os.environ), get_kaldi.scripts(os.environ)
IN_CI = os.environ.get("CI", "").lower() in ("1", "true")

NO_PROGRAMS = "Kaldi's programs were not found"
NO_SCRIPTS = "Kaldi's steps/ and utils/ are needed: set KALDI_ROOT to a checkout, which need not be built"
REMEDY = "set KALDI_ROOT, put them on the PATH, or install micromamba, mamba or conda and run make test"
MOST_SKIPS = 15

# Stands in for a recipe's local/score.sh.
_SCORE = """#!/usr/bin/env bash
set -euo pipefail
cmd=$2
shift $(($# - 3))
awk 'NR == FNR { id[$1] = $2; next } { for (i = 2; i <= NF; i++) $i = id[$i] } 1' "$2/words.txt" "$1/text" >"$3/ref"
$cmd LMWT=10:10 "$3/log/score.LMWT.log" gunzip -c "$3"/lat.*.gz \\| \\
  lattice-best-path --lm-scale=LMWT ark:- ark,t:- \\| \\
  compute-wer --text --mode=all "ark:$3/ref" ark:- \\> "$3/wer_LMWT"
"""


def sh(command, ok=True):
    """Run a shell command, check whether it succeeds, and return all that it printed."""
    run = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True)
    assert (run.returncode == 0) == ok, run.stdout + run.stderr
    return run.stdout + run.stderr


def subset(source, target, wanted):
    """Write a data folder with the utterances whose keys `wanted` accepts."""
    Path(target).mkdir(parents=True)
    for name in ("feats.scp", "utt2spk", "text"):
        lines = Path(source, name).read_text().splitlines(keepends=True)
        Path(target, name).write_text("".join(line for line in lines if wanted(line.split()[0])))
    shutil.copyfile(Path(source, "cmvn.scp"), Path(target, "cmvn.scp"))


@pytest.fixture
def kaldi(monkeypatch):
    """Put Kaldi's programs on the PATH, and none of its scripts."""
    if not SEARCH_PATH:
        pytest.skip(NO_PROGRAMS)
    folders = [folder for folder in SEARCH_PATH.split(os.pathsep) if not Path(folder, "parse_options.sh").exists()]
    monkeypatch.setenv("PATH", os.pathsep.join(folders))
    monkeypatch.setenv("LC_ALL", "C")


@pytest.fixture
def recipe(kaldi, kev, tmp_path, monkeypatch):
    """Work in a folder that has the four tiny systems, kev/ and local/score.sh."""
    folder = tmp_path / "recipe"
    shutil.copytree(FILES, folder)
    (folder / "local").mkdir()
    (folder / "local/score.sh").write_text(_SCORE)
    (folder / "local/score.sh").chmod(0o755)
    monkeypatch.chdir(folder)
    kev("link")
    return folder


@pytest.fixture
def kaldi_scripts(recipe, monkeypatch):
    """Add Kaldi's steps/, utils/ and a path.sh to that folder."""
    if not SCRIPTS:
        pytest.skip(NO_SCRIPTS)
    for name in ("steps", "utils"):
        (recipe / name).symlink_to(SCRIPTS / name)
    (recipe / "path.sh").write_text("export PATH=$PWD/utils:$PATH\n")


def skips_against_the_rule(reasons):
    """What is wrong with skipping tests for these reasons in CI; None if nothing is.

    The real speech is no part of the project, so a checkout may lack it.
    """
    reasons = [reason for reason in reasons if "shared/speech" not in reason]
    for reason in reasons:
        if not any(need in reason for need in (NO_SCRIPTS, "k2", "ffmpeg")):
            return f"in CI no test may be skipped for this reason: {reason}"
    return f"in CI at most {MOST_SKIPS} tests may be skipped, not {len(reasons)}" if len(reasons) > MOST_SKIPS else None


def _skip_reasons(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    return [report.longrepr[2] for report in reporter.stats.get("skipped", [])] if reporter else []


def pytest_configure():
    if IN_CI and not SEARCH_PATH:
        raise pytest.UsageError(f"{NO_PROGRAMS}, and CI must run them; {REMEDY}")


def pytest_sessionfinish(session):
    if IN_CI and skips_against_the_rule(_skip_reasons(session.config)):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    reasons = _skip_reasons(config)
    if count := sum(NO_PROGRAMS in reason for reason in reasons):
        terminalreporter.write_line(f"Skipped {count} tests that run Kaldi, as its programs were not found: {REMEDY}")
    elif count := sum(NO_SCRIPTS in reason for reason in reasons):
        terminalreporter.write_line(f"Skipped {count} tests, for which {NO_SCRIPTS}")
    if IN_CI and (fault := skips_against_the_rule(reasons)):
        terminalreporter.write_line(f"FAILED: {fault}", red=True)
