"""What a step decides and says before its first job."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.posteriors import read_alignment, write_alignment
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import read_dict, serialise
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps import splitting
from kaldi_kev.steps.step import Plan
from tests.support import FILES, contents, edit, matrices, write_table


def account():
    return "\n".join(Plan.load(Path("exp/out/split")).account.warnings())


def transforms(**by_key):
    Path("exp/t").mkdir()
    Path("exp/t/num_jobs").write_text("1\n")
    write_table("ark:exp/t/trans.1", Writer.matrix, by_key)


@pytest.mark.parametrize("line", (FILES / "expected/splits.txt").read_text().splitlines())
def test_jobs_as_split_scp_makes_them(line):
    counts, sizes = (list(map(int, part.split())) for part in line.split(":"))
    utt2spk = {f"{speaker}-{number}": str(speaker) for speaker, count in enumerate(counts) for number in range(count)}
    assert list(map(len, splitting.as_kaldi_splits(utt2spk, len(sizes)))) == sizes


def test_work_is_cut_finer_only_where_it_is_uneven():
    assert splitting.subdivide(["abcdefgh"], [[1] * 8], 4) == [["ab", "cd", "ef", "gh"]]
    assert splitting.subdivide(["abcdef", "g", ""], [[5] * 6, [1], []], 3) == [["abc", "def"], ["g"], []]
    assert splitting.subdivide(["ab", "cd"], [[1, 1], [1, 2]], 2) == [["ab"], ["cd"]]


@pytest.mark.parametrize(
    ("system", "pipe"),
    [
        ("tri1", "| add-deltas --delta-order=1 ark:- ark:-"),
        ("tri3", "| transform-feats exp/tri3/final.mat ark:- ark:-"),
    ],
)
def test_the_features_and_the_model(plan, system, pipe):
    found = plan("decode", src_dir=f"exp/{system}", lang=f"exp/{system}/graph", nj=5).variables
    assert found["feats"].endswith(pipe) and found["nj"] == "2"
    assert found["model"] == f"exp/{system}/final.{'alimdl' if system == 'tri3' else 'mdl'}"


def test_another_final_model_keeps_the_systems_alignment_model(plan):
    shutil.copy("exp/tri3/final.mdl", "other.mdl")
    found = plan("decode", src_dir="exp/tri3", lang="exp/tri3/graph", final_model="other.mdl").variables
    assert found["model"] == "exp/tri3/final.alimdl"


@pytest.mark.parametrize(
    ("options", "scale", "beam"),
    [
        ({"acwt": 0.08, "beam": 12}, 0.06, 9.0),
        ({"acwt": 0.05, "beam": 12}, 0.05, 12.0),
        ({"acwt": 0.2, "beam": 12}, 0.11, 6.6),
        ({"acwt": 0.08, "beam": 12, "first_beam": 8, "label_acwt": 0.08}, 0.08, 8.0),
    ],
)
def test_the_beam_for_labels_follows_their_scale(plan, options, scale, beam):
    found = plan("decode", lang="exp/tri1/graph", **options).variables["label_search"]
    assert found.split()[:2] == [f"--acoustic-scale={scale}", f"--beam={beam}"]


def test_silence_is_boosted_only_on_request(plan):
    assert [plan("align", **options).variables["boosted_phones"] for options in ({}, {"boost_silence": 2})] == ["", "1"]


def test_unknown_words_and_empty_transcripts_are_counted(plan):
    edit("data/test/text", "^spkX-0 acc", "spkX-0 Acc")
    edit("data/test/text", "^spkX-1 .*", "spkX-1")
    edit("data/test/text", "^spkX-2 ba ab", "stranger ab\nspkX-2 ba\u00a0ab")
    plan("adapt")
    for said in (
        "1 word, said 1 time: Acc (1)",
        "Letter case explains 1",
        "(spkX-1): its transcript is empty",
        "stranger",
    ):
        assert said in account()
    assert Path("exp/out/split/1/text.int").read_text().startswith("spkX-0 1 3 6\nspkX-2 4 2 4\n")
    plan("align")
    assert "spkX-1 \n" in Path("exp/out/split/1/text.int").read_text() and "aligned but not adapted on" in account()


@pytest.mark.parametrize("step", ["adapt", "align"])
def test_nothing_usable_names_the_cause(plan, step):
    edit("data/test/text", " .*", lambda words: words[0].upper())
    run = plan(step, status=1)
    assert (
        "For 8 of 8" in run.lines("ERROR")[0]
        and "letter case" in run.lines("ERROR")[0]
        and not Path("exp/out").exists()
    )


@pytest.mark.parametrize("nj", [1, 2])
def test_a_speaker_without_a_transform_is_kept(plan, nj):
    transforms(spkX=2 * np.eye(8, 9))
    assert "transform-feats" in plan("decode", transform_dir="exp/t", nj=nj).variables["feats"]
    assert np.array_equal(matrices(f"ark:exp/out/split/{nj}/trans.ark")["spkY"], np.eye(8, 9))
    assert "no fMLLR transform in exp/t" in account() and "spkY" in account()


def wider_features():
    wide = {key: np.hstack([one, one[:, :3]]) for key, one in matrices("scp:data/test/feats.scp").items()}
    write_table("ark,scp:wide.ark,data/test/feats.scp", Writer.matrix, wide)


def other_model(content):
    return lambda: Path("exp/tri1/final.mdl").write_bytes(content)


def nnet3():
    text = Path("formats/tri1.txt.mdl").read_bytes()
    other_model(text[: text.index(b"<DIMENSION>")] + b"<Nnet3> \n")()


def foreign_lattices():
    Path("exp/mono/d").mkdir()
    shutil.copy("formats/lat.gz", "exp/mono/d/lat.1.gz")
    Path("exp/mono/d/num_jobs").write_text("1")


def edit_ids(path):
    shifted = {key: np.maximum(ids - 4, 1) for key, ids in read_dict(f"ark:{path}", read_alignment).items()}
    write_table(f"ark:{path}", write_alignment, shifted)


REFUSED = {
    "dimension 7, which does not fit exp/tri2: the LDA": (wider_features, "adapt", {"src_dir": "exp/tri2"}),
    "with deltas that makes 14": (wider_features, "decode", {}),
    "an nnet3 model": (nnet3, "decode", {}),
    "a UBM": (other_model(b"<DiagGMM> <GCONSTS> [ 1 ]"), "adapt", {}),
    "built for another tree": (None, "decode", {"lang": "exp/mono/graph"}),
    "lattices come from another tree": (foreign_lattices, "decode", {"si_dir": "exp/mono/d"}),
    "alignments were made with another": (lambda: edit_ids("exp/tri1/ali.1.gz"), "train", {}),
    "has no alignment of it": (None, "train", {"data": "data/test"}),
    "spk2utt: it is empty": (lambda: Path("data/test/spk2utt").write_text(""), "decode", {}),
    "commas separate its fields, as in": (lambda: edit("data/test/spk2utt", r"(?<=\d) ", ","), "decode", {}),
    "commas separate its fields, and": (lambda: edit("data/test/spk2utt", " ", ","), "adapt", {}),
    "raw fMLLR": (lambda: Path("exp/tri3/raw_trans.1").touch(), "decode", {"transform_dir": "exp/tri3"}),
    "no fMLLR transform for any": (lambda: transforms(other=np.eye(8, 9)), "decode", {"transform_dir": "exp/t"}),
    "does not fit features of dimension 8": (
        lambda: transforms(spkX=np.eye(5, 6)),
        "adapt",
        {"transform_dir": "exp/t"},
    ),
    "its phones differ": (lambda: edit("data/lang/phones.txt", "a_B", "z_B"), "align", {}),
    "also an input": (None, "train", {"dir": "exp/tri1"}),
    "has no such option": (None, "decode", {"method_opts": "--tau=3"}),
    "needs a speaker space": (None, "adapt", {"method": "ev"}),
    "no space for kev": (None, "decode", {"exact": "true"}),
    "--nj=0": (None, "decode", {"nj": 0}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_can_be_checked_first_is(plan, kev, cause):
    spoil, step, options = REFUSED[cause]
    if spoil:
        spoil()
    before = contents("exp")
    run = plan(step, status=(1, 255), **options)
    assert cause in run.lines("ERROR")[0] and contents("exp") == before


@pytest.mark.parametrize(
    ("change", "spaces", "transformed"),
    [
        (lambda: None, "space alispace", "true false"),
        (lambda: Path("exp/tri3/final.alimdl").unlink(), "space alispace", "true false"),
        (lambda: Path("exp/tri3/trans.1").rename("exp/tri3/raw_trans.1"), "alispace", "false"),
    ],
    ids=["sat", "no alimdl", "raw"],
)
def test_which_spaces_a_sat_system_gets(plan, change, spaces, transformed):
    change()
    found = plan("train", src_dir="exp/tri3").variables
    assert (found["spaces"], found["transformed"]) == (spaces, transformed)


@pytest.mark.parametrize("trained_on_them", [False, True])
def test_the_model_tells_whether_it_was_trained_on_the_transforms(plan, trained_on_them):
    warp, lda = (
        np.eye(5) + 0.2 * np.random.default_rng(0).normal(size=(5, 5)),
        ExperimentFolder("exp/tri2").pipeline.matrix,
    )
    if trained_on_them:
        write_file("exp/tri2/final.mat", serialise(Writer.matrix, np.linalg.solve(warp, lda)))
    for name in ("trans.1", "trans.2"):
        write_table(f"ark:exp/tri2/{name}", Writer.matrix, dict.fromkeys(matrices(f"ark:exp/tri3/{name}"), warp))
    run = plan("train", src_dir="exp/tri2")
    assert run.variables["transformed"] == ("true false" if trained_on_them else "false")
    assert ("was not trained" in run.err) != trained_on_them


def test_a_decode_of_the_first_release_is_only_scored_or_done_anew(plan):
    Path("exp/out").mkdir()
    Path("exp/out/lat.1.gz").write_bytes(gzip.compress(b""))
    assert plan("decode", stage=100).variables["stage"] == "finished"
    assert plan("decode", stage=2).variables["stage"] == "0" and Path("exp/out/lat.1.gz").exists()
