"""A resumed step equals a fresh one, or refuses."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_kev.kaldi.writer import Writer
from tests.step_fixtures import write_store
from tests.support import RELEASED, contents, edit, matrices, write_table

SPLIT = Path("exp/out/split")


@pytest.fixture
def ran(plan, kev):
    """Plan a step, and leave `count` stages done, as a run that then failed would."""

    def run(step, count=99, **options):
        plan(step, **options)
        (SPLIT / "stages_done").write_text(f"{count}\n")
        kev("step", "record", SPLIT)

    return run


def test_it_starts_where_output_is_missing(plan, ran):
    ran("decode", 2, nj=2)
    found = plan("decode", stage=4, nj=1).variables
    assert (found["stage"], found["nj"]) == ("2", "2")
    assert plan("decode", stage=1).variables["stage"] == "1"
    assert plan("decode", stage=2).variables["stage"] == "1"


def rewrite(name):
    """Other numbers at the same places, so that the scp file stays as it is."""
    script = Path(f"data/test/{name}.scp")
    write_table(f"ark,scp:{name}.ark,{script}", Writer.matrix, (table := matrices(f"scp:{script}")))
    return lambda: write_table(f"ark:{name}.ark", Writer.matrix, {key: 2 * one for key, one in table.items()})


def append(path, text="\n"):
    return lambda: lambda: Path(path).write_bytes(Path(path).read_bytes() + text.encode())


def transforms():
    def write(scale):
        write_table("ark:exp/tri1/trans.1", Writer.matrix, {"spkX": scale * np.eye(8, 9)})

    Path("exp/tri1/num_jobs").write_text("1")
    write(1)
    return lambda: write(2)


def partly_transcribed():
    edit("data/test/text", "^spkY.*\n", "")
    return append("exp/tri1/graph/HCLG.fst")()


def store():
    write_store("store", 3)
    return lambda: write_store("store", 2)


# Each prepares the first run, and returns the change.
CHANGES = {
    "features": (lambda: rewrite("feats"), "decode", {}),
    "their CMVN": (lambda: rewrite("cmvn"), "decode", {}),
    "set-up of the features": (append("exp/tri1/cmvn_opts", " --norm-vars=false"), "decode", {}),
    "graph": (append("exp/tri1/graph/HCLG.fst"), "decode", {}),
    "lang folder": (lambda: lambda: edit("data/lang/phones/silence.csl", ":5", ""), "align", {}),
    "transcripts": (lambda: lambda: edit("data/test/text", "^spkX-0 acc", "spkX-0 ab"), "adapt", {}),
    "speakers": (lambda: lambda: edit("data/test/utt2spk", "^spkX-0 spkX", "spkX-0 spkY"), "adapt", {}),
    "spaces": (lambda: lambda: shutil.copy(RELEASED / "v1.gp.space", "exp/tri1/final.space"), "decode", {}),
    "model": (append("exp/tri1/final.mdl"), "train", {}),
    "alignments": (lambda: lambda: shutil.copy("exp/tri1/ali.1.gz", "exp/tri1/ali.2.gz"), "train", {}),
    "graph or lang": (partly_transcribed, "adapt", {"graph": "exp/tri1/graph"}),
    "enrolled models": (store, "align", {"models_dir": "store"}),
    "enrolled": (store, "decode", {"models_dir": "store"}),
    "transforms": (transforms, "decode", {"transform_dir": "exp/tri1"}),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("stage", [1, 100])
def test_a_changed_input_is_refused_by_name(plan, ran, name, stage):
    prepare, step, options = CHANGES[name]
    change = prepare()
    ran(step, **options)
    change()
    before = contents("exp")
    assert name in plan(step, stage=stage, status=255, **options).lines("ERROR")[0] and contents("exp") == before


def test_the_same_data_under_another_name_is_no_change(plan, ran):
    ran("decode")
    shutil.copytree("data/test", "data/copy")
    assert plan("decode", stage=4, data="data/copy").variables["stage"] == "4"


@pytest.mark.parametrize(
    ("step", "change", "stage"),
    [
        ("decode", {"acwt": 0.05}, "0"),
        ("decode", {"method_opts": "--without=bias"}, "0"),
        ("decode", {"max_active": 900}, "4"),
        ("align", {"scale_opts": "--acoustic-scale=1"}, "0"),
        ("decode", {"profiles": "true"}, "4"),
        ("adapt", {"profiles": "true"}, "3"),
        ("align", {"refine": "false"}, "4"),
        ("align_lats", {"acoustic_scale": 1}, "0"),
        ("align_lats", {"final_beam": 5}, "2"),  # The lattices of stage 3 need its transforms.
        ("align_lats", {"generate_ali_from_lats": "true"}, "4"),
        ("train", {"method": "ev"}, "2"),
    ],
)
def test_a_changed_option_goes_back_to_the_first_stage_that_used_it(plan, ran, step, change, stage):
    ran(step)
    run = plan(step, stage=9, **change)
    assert run.variables["stage"] == stage and ("changed" in run.err or "needs its transforms" in run.err)


def test_a_file_that_an_option_names_counts_as_part_of_it(plan, ran):
    Path("config").write_text("--without=bias")
    ran("decode", method_opts="--config=config")
    Path("config").write_text("--without=stretch")
    assert plan("decode", stage=4, method_opts="--config=config").variables["stage"] == "0"


def test_an_alignment_is_not_redone_behind_a_later_rounds_transforms(plan, ran):
    ran("align", num_iters=2)
    assert plan("align", num_iters=2, stage=3).variables["stage"] == "2"


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_text("mine")])
def test_changed_work_files_are_not_built_on(plan, ran, spoil):
    ran("decode")
    spoil(SPLIT / "1/utt2spk")
    assert plan("decode", stage=4).variables["stage"] == "0"
