"""The recipe steps, run by Kaldi on its four tiny systems."""

import gzip
import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev.kaldi.models import open_model, read_gmm
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.enrolled import read_transformed
from tests.real_kaldi import sh, subset
from tests.support import FEATS, MODEL, POST, SPK2UTT, edit, matrices, models, write_table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("recipe")]


def train(system, options="", folder="exp/kev"):
    small = "--num-eigenvoices=3" + ("" if "--method" in options else " --fit-steps=10")
    return sh(f"kev/train.sh --nj 3 --train-opts '{small}' {options} data/train data/lang exp/{system} {folder}")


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
    decode = f"kev/decode.sh --nj 1 {{}} exp/{system}/graph data/test exp/kev/{{}}"
    sh(decode.format("--label-acwt 0.083333", "decode"))
    sh("kev/adapt.sh --nj 2 --num-iters 2 --whole-models true data/test data/lang exp/kev exp/kev/enrol")
    sh(decode.format("--models-dir exp/kev/enrol", "enrolled"))
    assert scored("exp/kev/decode") != scored("exp/kev/enrolled")
    first = likelihood("exp/kev/decode/log/decode_0.1.log")
    merged = read_dict("scp:exp/kev/enrol/transformed.scp", read_transformed).values() if system != "mono" else []
    log_det = sum(np.linalg.slogdet(one.transform[:, :-1])[1] / 2 for one in merged)  # Kaldi's figure leaves it out.
    for log in ("decode/log/decode_2", "enrolled/log/decode_0"):
        assert first < likelihood(f"exp/kev/{log}.1.log") + log_det / 12


def test_kaldis_scripts_take_a_speakers_folder(kaldi_scripts):
    subset("data/test", "data/x", lambda key: key.startswith("spkX"))
    sh("utils/fix_data_dir.sh data/x")
    for system, option in itertools.product(["mono", "tri1", "tri2", "tri3"], ["--whole-models", "--transform"]):
        exp, options = f"exp/{system}", f"--nj 1 --skip-scoring true exp/{system}/graph data/x"
        sh(f"kev/adapt.sh --nj 1 {option} true data/test data/lang {exp} {exp}/enrol{option}")
        own = f"{exp}/enrol{option}/speakers/spkX"
        sh(f"utils/mkgraph.sh data/lang {own} {own}/graph && steps/align_si.sh --nj 1 data/x data/lang {own} {own}/ali")
        assert "WARNING" not in sh(f"steps/decode.sh {options} {own}/theirs")
        if option == "--transform":
            sh(f"kev/decode.sh --models-dir {exp}/enrol{option} {options} {exp}/ours")
            assert best_paths(f"{own}/theirs") == best_paths(f"{exp}/ours") != ""


@pytest.mark.parametrize("kind", ["fmllr", "basis_fmllr"])
def test_stacking_on_a_sat_system(kaldi_scripts, kind):
    train("tri3")
    sh("steps/get_fmllr_basis.sh data/train data/lang exp/tri3")
    sh(f"steps/decode_{kind}.sh --nj 2 --skip-scoring true exp/tri3/graph data/test exp/tri3/first")
    sh("kev/decode.sh --nj 1 --transform-dir exp/tri3/first --si-dir exp/tri3/first exp/tri3/graph data/test exp/kev/d")
    assert scored("exp/kev/d") and "trans.ark" in Path("exp/kev/d/log/decode_1.1.log").read_text()


def test_ekev_on_a_sat_system_has_the_transform_that_replaces_basis_fmllr():
    train("tri3", "--method ekev")
    Path("exp/kev/fmllr.basis").touch()
    said = sh("kev/decode.sh --nj 1 --num-iters 1 --skip-scoring true exp/tri3/graph data/test exp/kev/decode")
    assert "our own adaptation takes its place" in said and "Not using" not in said
    transforms = matrices("ark:exp/kev/decode/trans.1")
    assert list(transforms) == ["spkX", "spkY"]
    assert all(np.abs(one - np.eye(*one.shape)).max() > 0.01 for one in transforms.values())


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
        sh(f"kev/decode.sh --nj 2 --num-iters 1 {options} exp/tri1/graph data/test exp/kev/{i}")
    assert len({scored(f"exp/kev/{i}") for i in range(len(variants))}) == len(variants)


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
    tidy, untidy = (read_dict(f"scp:exp/{name}/enrol/models.scp", read_gmm) for name in ("tri1", "untidy"))
    assert_allclose(untidy["../x"].means, tidy["spkX"].means, atol=1e-4)
    assert_allclose(untidy["y;touch${IFS}pwned"].means, tidy["spkY"].means, atol=1e-4)
    assert len(lattices("exp/untidy/d")) == len(lattices("exp/tri1/d"))


@pytest.mark.parametrize(("program", "fails_at"), [("add-deltas", 1), ("add-deltas", 2), ("lattice-to-post", 1)])
def test_a_failure_in_any_pipe_stops_the_step_and_it_resumes(program, fails_at):
    """The program does all its work and then fails, which Kaldi's own pipes would not notice."""
    Path("bin").mkdir()
    Path("bin", program).write_text(
        f'#!/bin/sh\n{shutil.which(program)} "$@"\n'
        f"mkdir bin/$(ls bin | wc -l) || mkdir bin/x$$\n[ ! -d bin/{fails_at} ] || exit 255\n"
    )
    Path("bin", program).chmod(0o755)
    decode = "kev/decode.sh --nj 1 --num-iters 1 --skip-scoring true {} exp/tri1/graph data/test exp/tri1/{}"
    assert f"{program} ended with status 255" in sh("PATH=$PWD/bin:$PATH " + decode.format("", "d"), ok=False)
    assert lattices("exp/tri1/d") == b""
    sh(decode.format(f"--stage {int(Path('exp/tri1/d/split/pass0.1.gz').exists())}", "d"))
    sh(decode.format("", "clean"))
    assert lattices("exp/tri1/d") == lattices("exp/tri1/clean")


def spoilt_data():
    """data/test, and four speakers of one utterance each who have nothing to adapt on."""
    shutil.copytree("data/test", "data/spoilt")
    good = matrices("scp:data/test/feats.scp")["spkX-0"]
    features = {"empty": good[:0], "nan": good * np.nan, "short": good[:2], "zuntold": good}
    write_table("ark,scp:spoilt.ark,spoilt.scp", Writer.matrix, {f"{name}-0": one for name, one in features.items()})
    cmvn = Path("data/test/cmvn.scp").read_text().split()[1]
    text = Path("data/test/text").read_text().splitlines()[0].split(None, 1)[1]
    additions = {
        "feats.scp": Path("spoilt.scp").read_text(),
        "utt2spk": "".join(f"{name}-0 {name}\n" for name in features),
        "cmvn.scp": "".join(f"{name} {cmvn}\n" for name in features),
        "text": "".join(f"{name}-0 {text}\n" for name in list(features)[:3]),
    }
    for name, lines in additions.items():
        Path("data/spoilt", name).write_text(Path("data/test", name).read_text() + lines)


@pytest.mark.parametrize("nj", [1, 6])
def test_speakers_with_nothing_usable_fail_no_job(nj):
    spoilt_data()
    sh("kev/adapt.sh --nj 1 --num-iters 2 data/test data/lang exp/tri1 exp/clean")
    output = sh(f"kev/adapt.sh --nj {nj} --num-iters 2 data/spoilt data/lang exp/tri1 exp/enrol")
    assert "and left out 4" in output and "(short-0): it could not be aligned" in output
    assert "Left 4 speakers unadapted" in output
    clean, found = (read_dict(f"scp:exp/{name}/models.scp", read_gmm) for name in ("clean", "enrol"))
    assert list(found) == ["empty", "nan", "short", "spkX", "spkY", "zuntold"]
    for name, gmm in found.items():
        assert_array_equal(gmm.means, clean.get(name, open_model(MODEL).gmm).means)
    sh(f"kev/decode.sh --nj {nj} --skip-scoring true exp/tri1/graph data/spoilt exp/tri1/d")
    assert b"zuntold-0" in lattices("exp/tri1/d") and b"nan-0" not in lattices("exp/tri1/d")


def test_a_reference_speaker_without_alignments_has_a_job_of_their_own():
    shutil.copytree("data/train", "data/more")
    for name in ("feats.scp", "utt2spk", "cmvn.scp"):
        Path("data/more", name).write_text("".join(Path("data", part, name).read_text() for part in ("train", "test")))
    for data, nj in (("train", 1), ("more", 10)):
        sh(f"kev/train.sh --nj {nj} --method ev data/{data} data/lang exp/tri1 exp/{data}")
    assert Path("exp/more/final.space").read_bytes() == Path("exp/train/final.space").read_bytes()


def test_nothing_usable_in_any_job_is_an_error():
    assert "no usable utterance" in sh("kev/train.sh --nj 2 data/test data/lang exp/tri1 exp/kev", ok=False)
    sh("kev/decode.sh --nj 1 --skip-scoring true exp/tri1/graph data/train exp/tri1/other")
    other = "kev/decode.sh --nj 2 --num-iters 1 --si-dir exp/tri1/other exp/tri1/graph data/test exp/tri1/d"
    assert "no usable utterance" in sh(other, ok=False)
    assert lattices("exp/tri1/d") == b"" and not Path("exp/kev/final.space").exists()


def test_output_folders_that_run_pl_cannot_name():
    shutil.copytree("data/test", "data/my test")
    for data, exp in (("data/test", "exp/kev"), ("'data/my test'", "'exp/a JOB; b'")):
        train("tri1", "--method ev", exp)
        sh(f"kev/adapt.sh --nj 2 {data} data/lang {exp} {exp}/enrol")
        sh(f"kev/decode.sh --nj 2 --models-dir {exp}/enrol exp/tri1/graph {data} {exp}/enrolled")
        sh(f"kev/decode.sh --nj 2 exp/tri1/graph {data} {exp}/decode")
    for name in ("enrolled", "decode"):
        assert scored(f"exp/a JOB; b/{name}") == scored(f"exp/kev/{name}")
    assert not list(Path().glob(".kev-*"))


def test_transforms_of_a_model_without_sat_are_not_trained_on(kaldi_scripts):
    sh("steps/align_fmllr.sh --nj 1 data/train data/lang exp/tri1 exp/tri1_fmllr")
    train("tri1_fmllr", "--method ev")
    assert "trans.ark" not in Path("exp/kev/log/acc_space.1.log").read_text()


def best_paths(folder):
    """The words and the alignments."""
    source = f"'ark:gunzip -c {folder}/lat.1.gz|'"
    return sh(f"lattice-best-path --acoustic-scale=0.1 {source} ark,t:- ark,t:- 2>/dev/null | sort")


def features_in(folder):
    """Kaldi's pipe for the features of data/x, as a folder with a final.mat wants them."""
    return (
        f"apply-cmvn $(cat {folder}/cmvn_opts) --utt2spk=ark:data/x/utt2spk scp:data/x/cmvn.scp scp:data/x/feats.scp "
        f"ark:- | splice-feats $(cat {folder}/splice_opts) ark:- ark:- | transform-feats {folder}/final.mat ark:- ark:-"
    )


def keys(command):
    return [line.split()[0] for line in sh(f"{command} 2>/dev/null").splitlines()]


def test_kaldis_scripts_take_our_decode_and_ours_takes_their_options(kaldi_scripts):
    theirs = (
        "--model exp/tri3/final.mdl --alignment-model exp/tri3/final.alimdl --first-beam 9 --first-max-active 100 "
        "--silence-weight 0 --decode-extra-opts --minimize=true --parallel-opts '-pe smp 2' --num-threads 2"
    )
    said = sh(f"kev/decode.sh --nj 3 --skip-scoring true {theirs} exp/tri3/graph data/train exp/tri3/d")
    assert said.count("ignoring") == 1
    sh("utils/split_data.sh data/train 3")
    for job in (1, 2, 3):
        found = keys(f"lattice-best-path 'ark:gunzip -c exp/tri3/d/lat.{job}.gz |' ark,t:-")
        assert found == keys(f"cat data/train/split3/{job}/utt2spk")
    for step in ("decode_fmllr.sh --si-dir", "decode.sh --transform-dir"):
        sh(f"steps/{step} exp/tri3/d --nj 3 --skip-scoring true exp/tri3/graph data/train exp/tri3/theirs")


def test_one_long_speaker_uses_every_job():
    edit("data/train/utt2spk", " .*", " one")
    edit("data/train/cmvn.scp", r"\A\S+", "one")
    for nj in (1, 3):
        sh(f"kev/decode.sh --nj {nj} --skip-scoring true exp/tri3/graph data/train exp/tri3/d{nj}")
        sh(f"kev/align.sh --nj {nj} data/train data/lang exp/tri3 exp/a{nj}")
    assert lattices("exp/tri3/d1") == lattices("exp/tri3/d3") and Path("exp/tri3/d3/log/decode_2.3.log").exists()
    assert sh("gunzip -c exp/a1/ali.*.gz | cksum") == sh("gunzip -c exp/a3/ali.*.gz | cksum")


@pytest.mark.parametrize(
    ("step", "arguments", "result", "last"),
    [
        ("decode.sh --skip-scoring true", "exp/tri1/graph data/test", "lat.1.gz", 4),
        ("adapt.sh --num-iters 2", "data/test data/lang exp/tri1", "models.1.ark", 3),
        ("align.sh", "data/test data/lang exp/tri1", "ali.1.gz", 4),
        ("train.sh --method ev", "data/train data/lang exp/tri1", "final.space", 2),
        ("train_edt.sh --num-eigenvoices 2", "12 14 data/train data/lang exp/tri1", "final.mdl", 1),
    ],
)
def test_any_stage_leaves_a_finished_folder_finished(step, arguments, result, last):
    results = set()
    for stage in (last, *range(1, last + 2)):
        sh(f"kev/{step} --nj 1 --stage {stage} {arguments} exp/tri1/out")
        results.add(Path("exp/tri1/out", result).read_bytes())
    assert len(results) == 1


@pytest.mark.parametrize("system", ["tri1", "tri3"])
def test_the_next_stage_takes_our_alignments(kaldi_scripts, system):
    sh(
        "kev/align.sh --nj 2 --beam 10 --retry-beam 40 --careful true --boost-silence 1.25 "
        f"data/train data/lang exp/{system} exp/ali"
    )
    few = "--num-iters 3 --realign-iters 2 --max-iter-inc 1"
    for step in ("deltas.sh", "lda_mllt.sh --dim 5 --mllt-iters 1", "sat.sh --fmllr-iters 1"):
        sh(f"steps/train_{step} {few} 12 30 data/train data/lang exp/ali exp/{step[:3]}")
    sh("steps/get_train_ctm.sh data/train data/lang exp/ali")
    sh("kev/train.sh --nj 1 --method ev data/train data/lang exp/ali exp/kev")
    assert keys("cut -d' ' -f5 exp/ali/ctm") == sh("cut -d' ' -f2- data/train/text").split()


def test_a_folder_linked_by_the_first_release():
    Path("kev/align.sh").unlink()
    assert "Used 8" in sh("kev/decode.sh --nj 1 --skip-scoring true exp/tri1/graph data/test exp/tri1/d")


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


def train_edt(system):
    sh(
        f"kev/train_edt.sh --nj 2 --num-eigenvoices 2 --edt-opts '--min-count=20 --num-realignments=0' "
        f"16 30 data/train data/lang exp/{system} exp/edt"
    )


def test_stock_scripts_accept_the_edt_model(kaldi_scripts):
    train_edt("tri3")
    sh("utils/mkgraph.sh data/lang exp/edt exp/edt/graph")
    sh("steps/decode.sh --nj 1 exp/edt/graph data/test exp/edt/plain")
    sh("steps/align_si.sh --nj 1 data/train data/lang exp/edt exp/edt_ali")
    sh("kev/decode.sh --nj 1 exp/edt/graph data/test exp/edt/adapted")
    assert scored("exp/edt/plain") != scored("exp/edt/adapted")
    assert likelihood("exp/edt/adapted/log/decode_2.1.log") > likelihood("exp/edt/plain/log/decode.1.log")


@pytest.mark.parametrize("system", ["tri1", "tri3"])
def test_the_edt_models_alignments_are_those_of_convert_ali(system):
    train_edt(system)
    theirs = sh(
        f"convert-ali exp/{system}/final.mdl exp/edt/final.mdl exp/edt/tree "
        f"'ark:gunzip -c exp/{system}/ali.*.gz|' ark,t:- 2>/dev/null"
    )
    assert theirs == sh("copy-int-vector 'ark:gunzip -c exp/edt/ali.1.gz|' ark,t:- 2>/dev/null")


def test_default_map_flags_and_text_output_as_kaldi_has_them(kev):
    sh(f"gmm-adapt-map {SPK2UTT} {MODEL} {FEATS} {POST} ark:theirs")
    kev("adapt", "--method=map", "--output=mdl", "--binary=false", SPK2UTT, MODEL, FEATS, POST, "ours")
    sh("gmm-copy ours/spkY/final.mdl copy.mdl")
    for part in ("weights", "means"):
        assert_allclose(getattr(open_model("copy.mdl").gmm, part), getattr(models("theirs")["spkY"], part), atol=1e-4)


@pytest.mark.parametrize("system", ["mono", "tri1", "tri2", "tri3"])
def test_kaldi_alone_gets_the_enrolled_decode_from_a_folder_with_its_transform(system):
    sh(f"kev/adapt.sh --nj 1 --whole-models true --transform true data/test data/lang exp/{system} exp/enrol")
    subset("data/test", "data/x", lambda key: key.startswith("spkX"))
    own, graph = "exp/enrol/speakers/spkX", f"exp/{system}/graph"
    sh(f"kev/decode.sh --nj 1 --skip-scoring true --models-dir exp/enrol {graph} data/x exp/{system}/ours")
    sh(
        f"{features_in(own)} | gmm-latgen-faster --acoustic-scale=0.083333 --beam=13 --lattice-beam=6 "
        f"--allow-partial=true {own}/final.mdl {graph}/HCLG.fst ark:- 'ark:|gzip >lat.1.gz'"
    )
    assert best_paths(".") == best_paths(f"exp/{system}/ours") != ""


def test_enrol_and_the_step_learn_the_same_models(kev):
    sh("kev/adapt.sh --nj 2 --transform true data/test data/lang exp/tri3 exp/enrol")
    kev("enrol", "--lang=data/lang", "--transform", "exp/tri3", "data/test", "out")
    for name in ("spkX", "spkY"):
        assert_allclose(
            *(open_model(f"{top}/{name}/final.mdl").means for top in ("out", "exp/enrol/speakers")), atol=0.01
        )


def test_our_lattices_take_another_language_model(kaldi_scripts):
    sh("kev/decode.sh --nj 1 --skip-scoring true exp/tri3/graph data/test exp/tri3/ours")
    sh("steps/lmrescore.sh --skip-scoring true data/lang data/lang data/test exp/tri3/ours exp/tri3/rescored")
    assert best_paths("exp/tri3/ours") == best_paths("exp/tri3/rescored") != ""


def test_a_speakers_folder_gives_back_the_acoustic_scores_of_our_lattices():
    sh("kev/adapt.sh --nj 1 --transform true data/test data/lang exp/tri3 exp/enrol")
    subset("data/test", "data/x", lambda key: key.startswith("spkX"))
    sh("kev/decode.sh --nj 1 --skip-scoring true --models-dir exp/enrol exp/tri3/graph data/x exp/tri3/ours")
    own, lattices = "exp/enrol/speakers/spkX", "'ark:gunzip -c exp/tri3/ours/lat.1.gz|'"
    sh(f"{features_in(own)} | gmm-rescore-lattice {own}/final.mdl {lattices} ark,s,cs:- ark:rescored")
    ours, theirs = (
        float(re.search(r"\+ (\S+) \[acoustic\]", sh(f"lattice-best-path {source} ark:/dev/null"))[1])
        for source in (lattices, "ark:rescored")
    )
    assert theirs == pytest.approx(ours, abs=1e-3)
