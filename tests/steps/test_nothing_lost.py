"""The one rule for outputs, in the steps."""

import random
import shutil
from pathlib import Path

import pytest

from kaldi_kev.core.output_folder import claim
from tests.real_kaldi import sh
from tests.support import contents

pytestmark = pytest.mark.usefixtures("recipe")

DECODE = "kev/decode.sh --nj 1 --num-iters 1 --lattice-beam 1 {} exp/tri1/graph data/test exp/tri1/{}"


def failing(program):
    """What to put before a command, for that program to fail in it."""
    Path(program).mkdir(exist_ok=True)
    Path(program, program).write_text("#!/bin/sh\nexit 127\n")
    Path(program, program).chmod(0o755)
    return f"PATH=$PWD/{program}:$PATH "


def test_a_run_resumed_after_its_normalisation_changed_refuses():
    sh(failing("lattice-to-post") + DECODE.format("", "d"), ok=False)
    Path("exp/tri1/cmvn_opts").write_text("--norm-means=false --norm-vars=false")
    assert "other data: the set-up of the features" in sh(DECODE.format("--stage 1", "d"), ok=False)


def test_our_own_files_go_quietly_and_old_scores_do_not_pass_for_new():
    sh(failing("lattice-to-post") + DECODE.format("", "d"), ok=False)
    said = sh(DECODE.format("--stage 1 --nj 2", "d"))
    assert "for labels" not in said and Path("exp/tri1/d/wer_10").exists()
    said += sh(DECODE.format("--skip-scoring true", "d"))
    assert "Set aside" not in said and not Path("exp/tri1/d/wer_10").exists()


def test_a_folder_in_use_or_out_of_reach_is_refused():
    with claim("exp/tri1/d"):
        assert "another run is writing there" in sh(DECODE.format("", "d"), ok=False)
    assert "cannot be written" in sh(DECODE.format("", "tree/d"), ok=False)
    assert "no such file" in sh(DECODE.format("", "mistyped/d"), ok=False)
    assert not Path("exp/tri1/d").exists() and not Path("exp/tri1/mistyped").exists()


def test_an_input_inside_the_output_folder_is_never_replaced():
    shutil.copytree("data/test", "exp/ali/split/mine")
    before = contents("exp")
    assert "it is an input" in sh("kev/align.sh exp/ali/split/mine data/lang exp/tri1 exp/ali", ok=False)
    assert contents("exp") == before


def test_every_byte_that_the_user_wrote_can_still_be_found():
    generator, marks = random.Random(0), []
    usual = ["speakers/spkX/decode/wer_10", "speakers/spkY/final.mat", "split/notes", "log/graphs.1.log", "ali.9.gz"]
    runs = [("", "--transform true"), (failing("gmm-align-compiled"), ""), ("", "--stage 1 --nj 2"), ("", "--stage 9")]
    for fault, options in runs:
        for name in [generator.choice(usual), *generator.choices(sorted(contents("exp/out")) or usual, k=6)]:
            path = name if isinstance(name, Path) else Path("exp/out", name)
            if not any(part.startswith(".") for part in path.parts):
                path.parent.mkdir(parents=True, exist_ok=True)
                marks.append(generator.randbytes(12))
                with path.open("ab") as file:
                    file.write(marks[-1])
        sh(f"{fault}kev/adapt.sh --nj 1 --num-iters 1 {options} data/test data/lang exp/tri1 exp/out", ok=not fault)
        everything = b"".join(contents("exp/out").values())
        assert all(mark in everything for mark in marks)
    assert not list(Path("exp/out").glob("speakers/*/final.mdl"))
