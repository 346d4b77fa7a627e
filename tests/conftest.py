import os
import shutil
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from kaldi_kev.cli.main import main
from tests.support import FILES, SILENCE, demo

pytest_plugins = ["tests.real_kaldi", "tests.recording_fixtures", "tests.step_fixtures"]


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def lines(self, level):
        return [line for line in self.err.splitlines() if line.startswith(level)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Escape the names that are not UTF-8 in a test's captured output, since xdist cannot send those."""
    report = yield
    report.sections = [(title, text.encode(errors="backslashreplace").decode()) for title, text in report.sections]
    return report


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
    from kaldi_kev.kaldi.folders.data import DataFolder
    from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
    from kaldi_kev.kaldi.writer import Writer
    from tests.support import write_table

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(FILES)
        features = dict(DataFolder("data/train").features(ExperimentFolder("exp/tri1").pipeline))
    table = write_table(f"ark:{tmp_path_factory.mktemp('train')}/feats.ark", Writer.matrix, features)
    options = ["--input=ali", SILENCE, "--spk2utt=ark:data/train/spk2utt"]
    return [*options, "exp/tri1/final.mdl", table, "ark:gunzip -c exp/tri1/ali.*.gz |"]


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
