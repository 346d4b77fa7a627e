"""The one rule for outputs, in the steps."""

import random
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from kaldi_kev.core.outputs import claim
from tests.real_kaldi import sh
from tests.support import contents

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("recipe")]

DECODE = "kev/decode.sh --nj 1 --num-iters 1 --lattice-beam 1 {} exp/tri1/graph data/test exp/tri1/{}"


def failing(program):
    """What to put before a command, for that program to fail in it."""
    Path(program).mkdir(exist_ok=True)
    Path(program, program).write_text("#!/bin/sh\nexit 127\n")
    Path(program, program).chmod(0o755)
    return f"PATH=$PWD/{program}:$PATH "


def killed(command, at):
    """Run a step, and kill it with all its jobs when it calls kaldi-kev with words that match the pattern `at`."""
    launcher = Path("kev/kaldi-kev")
    usual = launcher.read_text()
    launcher.write_text(usual.replace("exec ", f'case "$*" in {at}) kill -KILL 0 ;; esac\nexec ', 1))
    run = subprocess.run(["bash", "-c", command], capture_output=True, text=True, start_new_session=True)
    launcher.write_text(usual)
    assert run.returncode == -signal.SIGKILL, run.stdout + run.stderr


def set_aside(folder):
    return [str(path.relative_to(folder)) for path in contents(f"{folder}/.set-aside")]


def test_after_a_kill_only_the_users_file_is_set_aside():
    killed(DECODE.format("", "d"), at="step?score*1")
    assert Path("exp/tri1/d/split/post_1.scp").stat().st_size
    Path("exp/tri1/d/split/notes").write_text("mine")
    sh(DECODE.format("", "d"))
    assert set_aside("exp/tri1/d") == [".set-aside/1/split/notes"] and Path("exp/tri1/d/wer_10").exists()


@pytest.mark.parametrize(
    "step",
    [
        "decode.sh --num-iters 1 --profiles true exp/tri1/graph data/test",
        "adapt.sh --num-iters 1 --profiles true data/test data/lang exp/tri1",
        "align.sh --num-iters 1 data/test data/lang exp/tri1",
        "align_lats.sh --num-iters 1 --generate-ali-from-lats true data/test data/lang exp/tri1",
        "train.sh --method ev data/train data/lang exp/tri3",
        "train_edt.sh --num-eigenvoices 2 20 40 data/train data/lang exp/tri1",
    ],
    ids=lambda step: step.split(".")[0],
)
def test_every_step_knows_its_own_scratch_after_a_kill(step):
    command = f"kev/{step.replace(' ', ' --nj 1 ', 1)} exp/tri1/out"
    killed(command, at="step?finish*")
    assert Path("exp/tri1/out/split/stages_run").exists()
    killed(command, at="step?run*/log/*")
    assert not Path("exp/tri1/out/split/stages_run").exists() and not set_aside("exp/tri1/out")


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
