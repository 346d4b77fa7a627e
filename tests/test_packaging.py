"""A wheel and a git URL each install outside the checkout, and work there."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, env={**os.environ, "PYTHONPATH": ""})
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outside")
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_install_demo_and_link(environment, tmp_path, source):
    if source == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("this is not a git checkout")
        requirement = f"kaldi_kev[demo] @ git+file://localhost{ROOT}"
    else:
        shutil.copytree(ROOT / "kaldi_kev", tmp_path / "source/kaldi_kev")
        for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, tmp_path / "source")
        run(sys.executable, "-m", "build", "--wheel", "--outdir", ".", "source", cwd=tmp_path)
        requirement = f"{next(tmp_path.glob('*.whl'))}[demo]"
    pip, program = environment / "venv/bin/pip", environment / "venv/bin/kaldi-kev"
    run(pip, "uninstall", "--yes", "kaldi_kev", cwd=tmp_path)
    run(pip, "install", "--no-compile", requirement, cwd=tmp_path)
    small = ["--num-train-speakers=4", "--num-test-speakers=1", "--num-utterances=6"]
    assert "unadapted" in run(program, "demo", *small, cwd=tmp_path)
    assert (tmp_path / "demo/exp/models.ark").exists()
    run(program, "link", cwd=tmp_path)
    assert (tmp_path / "kev/decode.sh").resolve().is_relative_to(environment)
    assert run(tmp_path / "kev/decode.sh", "--help", cwd=tmp_path) == ""
