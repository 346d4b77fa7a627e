"""Each option of each step, taken from its script, changes the result, is refused, or is reported as unused.

A step's result here is what the planner hands to the script, what the script itself hands on, and what the workers
and the last stage write. Kaldi's programs do not run: files that they once wrote stand in for them.
"""

import gzip
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.core.options import fields_of
from kaldi_kev.kaldi.posteriors import read_posterior, write_posterior
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.step import STEPS, step_named
from tests.options import Seen, other_value, verdict
from tests.real_kaldi import sh
from tests.step_fixtures import write_store
from tests.support import POST, RELEASED, ROOT, contents, edit, write_table

SPLIT = Path("exp/out/split")
SIZES = "--num-leaves=12 --num-gaussians=14 --num-eigenvoices=2"
ELSEWHERE = {"stage": "see the tests of resumption", "nj": "the result must not depend on it"}
GP, KEV, EV = (str(RELEASED / f"v1.{method}.space") for method in ("gp", "kev", "ev"))
PART = {"data": "data/part", "graph": "exp/tri1/graph"}
# The values to try, where the type does not say; each with what else both runs get.
TRIALS = {
    "method": [("map", {}), ("ev", {}), ("map", {"src_dir": "exp/gp"})],
    "train method": [("ev", {})],
    "adapt_opts": [("--without=bias", {}), (f"--space={EV}", {"src_dir": "exp/gp"})],
    "use_space": [("false", {}), ("false", {"src_dir": "exp/gp"}), ("false", {"src_dir": "exp/gp", "method": "map"})],
    "align use_space": [("false", {}), ("false", {"src_dir": "exp/gp"})],
    "transform_dir": [("exp/t", {})],
    "transform": [("true", {}), ("true", {"method": "map", "whole_models": "true"})],
    "num_iters": [(3, {})],
    "fmllr_update_type": [("diag", {}), ("none", {})],
    "adapt fmllr_update_type": [
        ("diag", {}),
        ("none", {}),
        ("none", {"method": "map"}),
        ("none", {"src_dir": "exp/kev"}),
    ],
    "cohort": [("false", {}), ("false", {"fmllr_update_type": "none"}), ("false", {"src_dir": "exp/gp"})],
    "adapt num_threads": [(2, {})],
    "align num_threads": [(2, {})],
    "align_lats use_space": [("false", {}), ("false", {"src_dir": "exp/gp"})],
    "align_lats num_threads": [(2, {})],
    "align_lats scale_opts": [("--self-loop-scale=1", {}), ("--acoustic-scale=1", {})],
    "decode beam": [(9, {})],
    "models_dir": [("exp/enrolled", {}), ("store", {})],
    "align models_dir": [("store", {}), ("store", {"fmllr_update_type": "none"})],
    "align_lats models_dir": [("store", {})],
    "decode profiles": [("true", {}), ("true", {"per_utt": "true"}), ("true", {"models_dir": "store"})],
    "graph": [("exp/tri1/graph", {}), ("exp/gp/graph", {"data": "data/part", "lang": "exp/tri1/graph"})],
    "adapt first_beam": [(9, {}), (9, PART)],
    "adapt first_max_active": [(99, {}), (99, PART)],
    "decode first_max_active": [(99, {})],
    "si_dir": [("exp/absent", {})],
    "exact": [("true", {}), ("true", {"src_dir": "exp/kev"})],
    "model": [("exp/tri1/4.mdl", {})],
    "final_model": [("exp/tri1/4.mdl", {}), ("exp/tri1/4.mdl", {"model": "exp/tri1/final.mdl"})],
    "iter": [(4, {}), (4, {"model": "exp/tri1/final.mdl"})],
    "alignment_model": [("exp/tri1/4.mdl", {})],
    "scale_opts": [("--acoustic-scale=1", {})],
    "max_active": [(300, {})],
    "decode method": [("map", {}), ("ev", {}), ("map", {"src_dir": "exp/gp"}), ("map", {"models_dir": "store"})],
    "silence_weight": [(0.5, {}), (0.5, {"fmllr_update_type": "none"})],
}


def script(name):
    return (ROOT / f"kaldi_kev/steps/{name}.sh").read_text()


def options_of(step):
    return re.findall(r"^(\w+)=", re.search(r"^# Options\.\n(.*?)\n\n", script(step), re.M | re.S)[1], re.M)


def is_read_by_script(step, name):
    """Whether the script, or a function of common.sh that it may call, hands the variable on."""
    return bool(re.search(rf"\$\{{?{name}\b|\b{name}[;)]|^ignore .*\b{name}\b", script(step) + script("common"), re.M))


@pytest.fixture
def run(plan, work, kev, monkeypatch):
    write_store("store", 2)  # First, while no utterance is a suspect.
    monkeypatch.setattr(
        "kaldi_kev.adapt.labelling.judge", lambda fits, _: [Fit(1.0, "noise", not n) for n in range(len(fits))]
    )
    monkeypatch.setattr("kaldi_kev.steps.jobs.read_suspects", lambda _: {"spkX-0": 1.0, "spkY-0": 1.0})
    for method, space in (("gp", GP), ("kev", KEV)):
        shutil.copy(space, shutil.copytree("exp/tri1", f"exp/{method}") + "/final.space")
    shutil.copy("exp/tri1/final.mdl", "exp/tri1/4.mdl")
    edit(shutil.copytree("data/test", "data/part") + "/text", "^spkY.*\n", "")
    Path("exp/t").mkdir()
    Path("exp/t/num_jobs").write_text("1\n")
    speakers = [
        line.split()[0] for data in ("train", "test") for line in Path(f"data/{data}/spk2utt").read_text().splitlines()
    ]
    write_table("ark:exp/t/trans.1", Writer.matrix, dict.fromkeys(speakers, 2 * np.eye(8, 9)))
    aligned, runs = gzip.compress(Path("expected/tri1.aligned.ark").read_bytes(), mtime=0), {}

    def jobs(step, rounds):
        write_table(f"ark,scp:post.ark,{SPLIT}/post_{rounds}.scp", write_posterior, read_dict(POST, read_posterior))
        if step == "decode":
            return Path(work("score", 1, rounds)[4:]).read_bytes(), (SPLIT / "trans.1").read_bytes()
        for name in ("ali", "ali_1", "ali_2"):
            (SPLIT / f"{name}.1.gz").write_bytes(aligned)
        if step == "align_lats":
            work("transforms", 1, 1)
            return (SPLIT / "trans.1").read_bytes()
        if step == "align":
            work("transforms", 1, 1)
            return Path(work("refine", 1, 2)[4:]).read_bytes(), (SPLIT / "trans.1").read_bytes()
        work("enrol", 1, rounds)
        kev("step", "finish", SPLIT)
        made = contents("exp/out")
        return {path: made[path] for path in made if "split" not in path.parts and not path.name.startswith(".")}

    def one(step, **options):
        if "adapt_opts" in options:
            options["method_opts"] = options.pop("adapt_opts")
        if (key := (step, *sorted(options.items()))) in runs:
            return runs[key]
        shutil.rmtree("exp/out", ignore_errors=True)
        Path("scratch/variables").unlink(missing_ok=True)
        usual = {"data": "data/train", "method_opts": SIZES} if step == "train_edt" else {}
        planned, result = plan(step, status=(0, 1, 255), **usual | options), None
        if not planned.status:
            variables = dict(line.split("=", 1) for line in Path("scratch/variables").read_text().splitlines())
            rounds = int(variables.get("num_iters", 0))
            handed = {name: value for name, value in variables.items() if is_read_by_script(step, name)}
            result = handed, None if step.startswith("train") else jobs(step, rounds)
        return runs.setdefault(key, Seen(result, planned.err))

    one("adapt")
    shutil.copytree("exp/out", "exp/enrolled")
    for index in Path("exp/enrolled").glob("*.scp"):
        index.write_text(index.read_text().replace("exp/out", "exp/enrolled"))
    return one


def trials(step, name):
    found = TRIALS.get(f"{step} {name}") or TRIALS.get(name)
    field = fields_of(step_named(step)).get(name)
    if not found and field and other_value(field) is not None:
        return [(str(other_value(field)).lower(), {})]
    return found


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.slow
def test_every_option_of_a_step(run, step):
    planned = run(step).result[0]
    for name in options_of(step):
        is_listed = name in TRIALS or f"{step} {name}" in TRIALS
        if name in ELSEWHERE or (not is_listed and name not in planned and is_read_by_script(step, name)):
            continue
        assert trials(step, name), f"give {name} a value to try, in TRIALS"
        for value, both in trials(step, name):
            verdict(name, run(step, **both), run(step, **both, **{name: value}))


@pytest.mark.parametrize(
    "name",
    ["method", "use_space", "num_iters", "si_dir", "label_acwt", "first_beam", "first_max_active", "silence_weight"],
)
def test_enrolled_models_leave_nothing_to_adapt(plan, work, kev, name):
    plan("adapt")
    (SPLIT / "ali.1.gz").write_bytes(gzip.compress(Path("expected/tri1.aligned.ark").read_bytes()))
    work("enrol", 1, 2)
    kev("step", "finish", SPLIT)
    options = {"dir": "exp/d", "plain_dir": "exp/d", "models_dir": "exp/out", name: trials("decode", name)[0][0]}
    assert Seen(None, plan("decode", **options).err).ignores(name)


@pytest.mark.parametrize(
    ("step", "inner", "name"),
    [
        *(("adapt", f"--{name}=1", name) for name in ("silence_phones", "write_weights", "spk2utt", "verbose")),
        ("decode", "--fit-steps=3", "fit_steps"),
        ("decode", "--method=krr --degree=3", "degree"),
        ("train", "--method=ev", "method"),
        ("train", "--silence-phones=1", "silence_phones"),
        ("train", "--mles-tau=1", "mles_tau"),
        ("train_edt", f"{SIZES} --spk2utt=ark:x", "spk2utt"),
        ("train_edt", f"{SIZES} --num-leaves=9", "num_leaves"),
    ],
)
def test_options_inside_options(plan, step, inner, name):
    data = {"data": "data/train"} if step == "train_edt" else {}
    assert Seen(None, plan(step, method_opts=inner, **data).err).ignores(name)


def test_a_method_in_train_opts_is_trained(plan):
    assert plan("train", method="", method_opts="--method=ev").variables["method"] == "ev"
    assert plan("train", method="").variables["method"] == "gp"


def test_a_named_space_comes_before_the_folders_own(plan):
    shutil.copy(GP, "exp/tri1/final.space")
    assert "no_such_file" in plan("adapt", method_opts="--space=no_such_file", status=255).err
    assert f"Not using exp/tri1/final.space: the means are adapted by ev, with {EV}" in (
        plan("adapt", method_opts=f"--space={EV}").err
    )


def test_alignment_takes_any_methods_space(plan):
    assert "has none for this model" in plan("align").err
    shutil.copy(RELEASED / "v1.ekev.space", "exp/tri1/final.space")
    said = plan("align").err
    assert "Ignoring" not in said and "has none" not in said


def test_files_that_only_kaldi_applies_are_named(plan):
    Path("exp/tri1/final.fmpe").touch()
    assert "Ignoring exp/tri1/final.fmpe" in plan("decode").err


@pytest.mark.usefixtures("recipe")
def test_a_variable_in_a_config_file_that_is_no_option():
    Path("config").write_text("beam=11 frist_beam=9\nexport OMP_NUM_THREADS=1\n")
    said = sh("kev/decode.sh --config config", ok=False)
    assert re.findall(r"ignoring (\w+) in config", said) == ["frist_beam"]


@pytest.mark.usefixtures("recipe")
@pytest.mark.parametrize(("setting", "threads"), [("-u OPENBLAS_NUM_THREADS", "1"), ("OPENBLAS_NUM_THREADS=3", "3")])
def test_kaldis_programs_get_one_blas_thread_unless_the_user_chose(setting, threads):
    Path("config").write_text("printenv OPENBLAS_NUM_THREADS >threads\n")
    sh(f"env {setting} kev/decode.sh --config config", ok=False)
    assert Path("threads").read_text().strip() == threads
