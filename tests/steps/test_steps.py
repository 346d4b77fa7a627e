"""The recipe steps, run by Kaldi on its four tiny systems."""

import gzip
import shutil
import subprocess
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.support import FEATS, MODEL, POST, SPK2UTT, models

pytestmark = pytest.mark.usefixtures("recipe")

QUICK = "--scoring-opts '--min-lmwt 10 --max-lmwt 10'"


def sh(command, ok=True):
    run = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True)
    assert (run.returncode == 0) == ok, run.stdout + run.stderr
    return run.stdout + run.stderr


def train(system, options="", folder="exp/kev"):
    return sh(
        f"kev/train.sh --nj 3 --train-opts --num-eigenvoices=3 {options} data/train data/lang exp/{system} {folder}"
    )


def lattices(folder):
    return b"".join(gzip.decompress(path.read_bytes()) for path in sorted(Path(folder).glob("lat.*.gz")))


def scored(folder):
    assert "Scored 8 sentences, 0 not present" in Path(folder, "wer_10").read_text()
    return lattices(folder)


def likelihood(log):
    return float(Path(log).read_text().rsplit("ikelihood per frame is ", 1)[1].split()[0])


@pytest.mark.parametrize("system", ["mono", "tri1", "tri2", "tri3"])
def test_train_enrol_and_decode(system):
    train(system, "--method ekev" if system == "mono" else "")
    decode = f"kev/decode.sh --nj 1 {QUICK} {{}} exp/{system}/graph data/test exp/kev/{{}}"
    sh(decode.format("", "decode"))
    sh("kev/adapt.sh --nj 2 --num-iters 2 --whole-models true data/test data/lang exp/kev exp/kev/enrol")
    sh(decode.format("--models-dir exp/kev/enrol", "enrolled"))
    assert scored("exp/kev/decode") != scored("exp/kev/enrolled")
    logs = ("decode/log/first_pass", "decode/log/decode_2", "enrolled/log/decode")
    first, *adapted = (likelihood(f"exp/kev/{log}.1.log") for log in logs)
    assert first < min(adapted)
    assert "--space=" in Path("exp/kev/decode/log/decode_2.1.log").read_text()
    whole = "--model exp/kev/enrol/speakers/spkX/final.mdl --skip-scoring true --stage 0"
    sh(f"steps/decode.sh --nj 1 {whole} exp/{system}/graph data/test exp/kev/whole")
    assert lattices("exp/kev/whole")[:300] == lattices("exp/kev/enrolled")[:300]


@pytest.mark.parametrize("kind", ["fmllr", "basis_fmllr"])
def test_stacking_on_a_sat_system(kind):
    train("tri3")
    sh("steps/get_fmllr_basis.sh data/train data/lang exp/tri3")
    sh(f"steps/decode_{kind}.sh --nj 2 --skip-scoring true exp/tri3/graph data/test exp/tri3/first")
    sh("kev/decode.sh --nj 1 --transform-dir exp/tri3/first --si-dir exp/tri3/first exp/tri3/graph data/test exp/kev/d")
    log = Path("exp/kev/d/log/decode_1.1.log").read_text()
    assert scored("exp/kev/d") and "exp/kev/final.space" in log and "transforms.ark" in log and "alimdl" not in log


def test_exact_kev_per_utterance_and_without_a_space():
    train("tri1", "--method kev")
    sh("kev/adapt.sh --nj 2 data/test data/lang exp/kev exp/kev/enrol")
    variants = [
        "",
        "--exact true",
        "--exact true --models-dir exp/kev/enrol",
        "--per-utt true",
        "--use-space false",
        "--method krr",
    ]
    for i, options in enumerate(variants):
        sh(f"kev/decode.sh --nj 2 --num-iters 1 {QUICK} {options} exp/tri1/graph data/test exp/kev/{i}")
    assert len({scored(f"exp/kev/{i}") for i in range(len(variants))}) == len(variants)
    assert "latgen-faster-mapped" in Path("exp/kev/1/log/decode_1.1.log").read_text()


def test_results_do_not_depend_on_jobs():
    outputs = [train("tri1", f"--nj {nj}", f"exp/kev{nj}") for nj in (1, 50)]
    assert "Using 8 jobs, not 50" in outputs[1]
    assert Path("exp/kev1/final.space").read_bytes() == Path("exp/kev50/final.space").read_bytes()
    for nj in (1, 50):
        sh(f"kev/decode.sh --nj {nj} --skip-scoring true exp/tri1/graph data/test exp/kev{nj}/d")
    assert lattices("exp/kev1/d") == lattices("exp/kev50/d") != b""


def test_untidy_data_and_ids_that_look_like_commands():
    shutil.copytree("data/test", "data/my test")
    for name in ("utt2spk", "cmvn.scp", "feats.scp", "text"):
        lines = Path("data/test", name).read_text().replace("spkX ", "../x ").replace(" spkX\n", " ../x\n").splitlines()
        text = "\r\n".join(lines[::-1]).replace("spkY ", "y;touch${IFS}pwned ").replace(" spkY", " y;touch${IFS}pwned")
        Path("data/my test", name).write_bytes(b"\xef\xbb\xbf" + text.encode())
    shutil.copytree("exp/tri1", "exp/untidy")
    Path("exp/untidy/cmvn_opts").write_bytes(b"\xef\xbb\xbf--norm-vars=true \r\n")
    for data, exp in (("data/test", "exp/tri1"), ("'data/my test'", "exp/untidy")):
        sh(f"kev/adapt.sh --nj 2 --whole-models true {data} data/lang {exp} {exp}/enrol")
        sh(f"kev/decode.sh --nj 2 --skip-scoring true --models-dir {exp}/enrol exp/tri1/graph {data} {exp}/d")
    assert not list(Path().rglob("pwned")) and not Path("exp/untidy/enrol/x").exists()
    for job in (1, 2):
        (tidy,), (untidy,) = (models(f"exp/{name}/enrol/models.{job}.ark").values() for name in ("tri1", "untidy"))
        assert_allclose(untidy.means, tidy.means)
    assert len(lattices("exp/untidy/d")) == len(lattices("exp/tri1/d"))


@pytest.mark.parametrize(("program", "fails_at"), [("add-deltas", 1), ("add-deltas", 3), ("lattice-to-post", 1)])
def test_a_failure_in_any_pipe_stops_the_step_and_it_resumes(program, fails_at):
    """The program does all its work and then fails, which Kaldi's own pipes would not notice."""
    Path("bin").mkdir()
    Path("bin", program).write_text(
        f'#!/bin/sh\n{shutil.which(program)} "$@"\n'
        f"mkdir bin/$(ls bin | wc -l) || mkdir bin/x$$\n[ ! -d bin/{fails_at} ]\n"
    )
    Path("bin", program).chmod(0o755)
    decode = "kev/decode.sh --nj 1 --num-iters 1 --skip-scoring true {} exp/tri1/graph data/test exp/tri1/{}"
    assert "a job failed" in sh("PATH=$PWD/bin:$PATH " + decode.format("", "d"), ok=False)
    assert lattices("exp/tri1/d") == b""
    sh(decode.format(f"--stage {int(Path('exp/tri1/d/pass0.lat.1.gz').exists())}", "d"))
    sh(decode.format("", "clean"))
    assert lattices("exp/tri1/d") == lattices("exp/tri1/clean")


def test_mismatches_are_refused():
    assert "another tree" in sh("kev/decode.sh exp/mono/graph data/test exp/tri1/d", ok=False)
    assert "also an input" in sh("kev/train.sh data/train data/lang exp/tri1 exp/tri1", ok=False)
    sh("kev/adapt.sh --nj 1 data/test data/lang exp/tri1 exp/tri1/enrol")
    assert "no speaker of" in sh(
        "kev/decode.sh --models-dir exp/tri1/enrol exp/tri1/graph data/train exp/tri1/d", ok=False
    )
    assert "not adapted from" in sh(
        "kev/decode.sh --models-dir exp/tri1/enrol exp/tri2/graph data/test exp/tri2/d", ok=False
    )
    assert "--num-iters 2" in sh("kev/decode.sh", ok=False)


@pytest.mark.parametrize("system", ["tri1", "tri3"])
def test_stock_scripts_accept_the_edt_model(system):
    sh(
        f"kev/train_edt.sh --nj 2 --num-eigenvoices 2 --edt-opts --min-count=20 "
        f"16 30 data/train data/lang exp/{system} exp/edt"
    )
    sh("utils/mkgraph.sh data/lang exp/edt exp/edt/graph")
    sh("steps/decode.sh --nj 1 exp/edt/graph data/test exp/edt/plain")
    sh("steps/align_si.sh --nj 1 data/train data/lang exp/edt exp/edt_ali")
    sh("kev/decode.sh --nj 1 exp/edt/graph data/test exp/edt/adapted")
    assert scored("exp/edt/plain") != scored("exp/edt/adapted")
    assert likelihood("exp/edt/adapted/log/decode_2.1.log") > likelihood("exp/edt/plain/log/decode.1.log")
    theirs = sh(
        f"convert-ali exp/{system}/final.mdl exp/edt/final.mdl exp/edt/tree "
        f"'ark:gunzip -c exp/{system}/ali.*.gz|' ark,t:- 2>/dev/null"
    )
    assert theirs == sh("copy-int-vector 'ark:gunzip -c exp/edt/ali.1.gz|' ark,t:- 2>/dev/null")


def test_default_map_flags_and_text_output_as_kaldi_has_them(kev):
    sh(f"gmm-adapt-map {SPK2UTT} {MODEL} {FEATS} {POST} ark:theirs")
    kev("adapt", "--method=map", "--output=mdl", "--binary=false", SPK2UTT, MODEL, FEATS, POST, "ours")
    sh("gmm-copy ours/spkY/final.mdl copy.mdl")
    from kaldi_kev import load_model

    for part in ("weights", "means"):
        assert_allclose(getattr(load_model("copy.mdl")._gmm, part), getattr(models("theirs")["spkY"], part), atol=1e-4)
