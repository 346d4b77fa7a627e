"""The steps' Python, run as the scripts run it, with Kaldi-written files in place of Kaldi's programs."""

import io
import shlex
import sys
from pathlib import Path

import pytest

from kaldi_kev.adapt.files.profiles import write_profile
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.repeats import checksum
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.posteriors import READERS
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from tests.support import grown, matrices, write_table

USUAL = {"data": "data/test", "lang": "data/lang", "src_dir": "exp/tri1", "dir": "exp/out", "plain_dir": "exp/out"}
DECODING = {"lang": "exp/tri1/graph", "acwt": 0.1, "beam": 13, "lattice_beam": 6, "max_active": 7000}
OWN = {
    "train": {"data": "data/train", "method": "gp"},
    "decode": DECODING,
    "align_lats": {"final_beam": 20, "max_active": 7000},
}


def write_store(folder, count):
    """Write a store for exp/tri1 that has the first `count` utterances of spkX, with Kaldi's alignments."""
    system = AdaptableSystem.of(ExperimentFolder("exp/tri1"), range(1, 6), MethodConfig(), Settings.usual(Task.ENROL))
    profile, labels = Profile(system, "spkX"), read_dict("ark:expected/tri1.aligned.ark", READERS["ali"])
    for key, raw in list(matrices("scp:data/test/feats.scp").items())[:count]:
        grown(profile, [(raw, labels[key].ids)], checksum(" ".join(DataFolder("data/test").text[key]).encode()))
    Path(folder).mkdir(exist_ok=True)
    write_profile(f"{folder}/spkX.profile", profile)


@pytest.fixture
def plan(kev, copy):
    """Returns the run, with the script's variables."""

    def run(step, status=0, **options):
        Path("scratch").mkdir(exist_ok=True)
        usual = USUAL | OWN.get(step, {})
        Path("scratch/request").write_text(
            "".join(f"{name}={value}\0" for name, value in {"step": step, **usual, **options}.items())
        )
        outcome = kev("step", "plan", "scratch", status=status)
        if not status:
            lines = (line.split("=", 1) for line in Path("scratch/variables").read_text().splitlines())
            outcome.variables = {name: " ".join(shlex.split(value.strip("()"))) for name, value in lines}
        return outcome

    return run


@pytest.fixture
def work(kev, monkeypatch):
    """Run a worker on a job's features, and return what it wrote to its standard output."""

    def run(action, job, round, exp="exp/tri1"):
        features = dict(DataFolder(f"exp/out/split/{job}").features(ExperimentFolder(exp).pipeline))
        write_table("ark:features", Writer.matrix, features)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("features").read_bytes())))
            patch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO()))
            kev("step", action, "exp/out/split", job, round)
            Path("output").write_bytes(output.getvalue())
        Path("exp/out/split/stages_run").touch()
        return "ark:output"

    return run
