"""One split of `egs/tidigits` on Spoken Arabic Digit, from the corpus to its table, with Kaldi's programs alone."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.real_kaldi import sh
from tests.support import ROOT, SPEECH

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not SPEECH.is_dir(), reason="the real-speech tasks in ../shared/speech are absent"),
]


def test_kev_and_ekev_remove_as_many_errors_as_in_their_papers(kaldi, tmp_path, monkeypatch):
    outputs = shutil.ignore_patterns("data", "downloads", "exp", "kaldi*", "lists*", "mfcc", "wav", "steps", "utils")
    for name in ("common", "tidigits"):
        shutil.copytree(ROOT / "egs" / name, tmp_path / name, symlinks=True, ignore=outputs)
    monkeypatch.chdir(tmp_path / "tidigits")
    monkeypatch.delenv("KALDI_ROOT", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    kept = Path("RESULTS").read_text()
    shown = sh(f"./run.sh --corpus {SPEECH}/digits --splits 1 --sweeps '' --nj 1")
    assert "Left out 107 exact copies" in shown and "Split 1 of 1: decoding" in shown
    table = Path("exp/RESULTS").read_text().partition("errors that is removed")[2]
    for system in ("robust KEV", "robust eKEV", "kev", "ekev"):
        shares = re.findall(r"(-?\d+) \[", re.search(rf"^{system}  .*", table, re.MULTILINE)[0])
        assert len(shares) == 3 and min(map(int, shares)) >= 28, system
    assert Path("RESULTS").read_text() == kept
