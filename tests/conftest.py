import os
import shutil
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from kaldi_kev.cli.main import main
from tests.support import FILES, SILENCE, demo

pytest_plugins = ["tests.recordings", "tests.step_fixtures"]

# Read before the tests are collected: importing kaldi_io sets it to a path of its own.
KALDI_ROOT = os.environ.get("KALDI_ROOT")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def lines(self, level):
        return [line for line in self.err.splitlines() if line.startswith(level)]


@pytest.fixture
def files(monkeypatch):
    """Work inside the folder of Kaldi-written files, which must not be written to."""
    monkeypatch.chdir(FILES)


@pytest.fixture
def kev(capfd):
    """Run kaldi-kev in this process, and check its status."""

    def run(*words, status=0):
        capfd.readouterr()
        outcome = Outcome(main([str(word) for word in words]), *capfd.readouterr())
        assert outcome.status in (status if isinstance(status, tuple) else (status,)), outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def training(tmp_path_factory):
    """The arguments of `train` for exp/tri1 and data/train, but for the output."""
    from kaldi_kev.experiment.data import DataFolder
    from kaldi_kev.experiment.pipeline import Pipeline
    from kaldi_kev.kaldi.writer import Writer
    from tests.support import write_table

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(FILES)
        features = dict(DataFolder("data/train").features(Pipeline.of(Path("exp/tri1"))))
    table = write_table(f"ark:{tmp_path_factory.mktemp('train')}/feats.ark", Writer.matrix, features)
    options = ["--input=ali", SILENCE, "--spk2utt=ark:data/train/spk2utt"]
    return [*options, "exp/tri1/final.mdl", table, "ark:gunzip -c exp/tri1/ali.*.gz |"]


@pytest.fixture
def kaldi(monkeypatch):
    """Put Kaldi's programs on PATH."""
    if not KALDI_ROOT:
        pytest.skip("KALDI_ROOT is not set, and this test runs Kaldi's programs")
    root = Path(KALDI_ROOT)
    folders = [*root.glob("src/*bin"), root / "tools/openfst/bin", root / "egs/wsj/s5/utils"]
    monkeypatch.setenv("PATH", os.pathsep.join([*map(str, folders), os.environ["PATH"]]))
    monkeypatch.setenv("LC_ALL", "C")
    return root


@pytest.fixture
def recipe(kaldi, kev, tmp_path, monkeypatch):
    """A Kaldi recipe folder with the four tiny systems and kev/, as the working folder."""
    folder = tmp_path / "recipe"
    shutil.copytree(FILES, folder)
    for name in ("steps", "utils"):
        (folder / name).symlink_to(kaldi / "egs/wsj/s5" / name)
    (folder / "path.sh").touch()
    (folder / "local").mkdir()
    shutil.copy(FILES.parents[2] / "egs/common/score.sh", folder / "local")
    monkeypatch.chdir(folder)
    kev("link")
    return folder


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Work inside a copy of the Kaldi-written files."""
    shutil.copytree(FILES, tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    """The folder of a small demo."""
    folder = tmp_path_factory.mktemp("demo")
    assert "synthetic" in demo(folder)
    return folder
