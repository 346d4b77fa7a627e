"""Running `adapt`, for the tests of untidy input, bad input and faults."""

import os

import pytest

from tests.support import ALI, FEATS, MODEL, SILENCE, SPK2UTT, models


@pytest.fixture
def adapt(kev, tmp_path):
    """Adapt on alignments, and return the run with the bytes that it wrote."""

    def run(*options, speakers=SPK2UTT, feats=FEATS, ali=ALI):
        outcome = kev("adapt", "--input=ali", SILENCE, *options, speakers, MODEL, feats, ali, f"ark:{tmp_path}/result")
        outcome.bytes, outcome.models = (tmp_path / "result").read_bytes(), models(tmp_path / "result")
        return outcome

    return run


@pytest.fixture
def refused(kev, tmp_path):
    """Run a command whose output goes into an empty folder, and return its one ERROR line."""

    def run(*words, status=255, output="ark:{}/x"):
        (tmp_path / "out").mkdir(exist_ok=True)
        outcome = kev(*words, output.format(tmp_path / "out"), status=status)
        assert os.listdir(tmp_path / "out") == []
        (line,) = outcome.lines("ERROR")
        assert "; " in line  # the remedy
        return line

    return run
