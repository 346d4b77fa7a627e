"""The commands on good input."""

import fcntl
import os
import pty
import shutil
import struct
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev import methods
from kaldi_kev.cli.main import COMMANDS
from kaldi_kev.kaldi.models import open_model, write_gmm
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import read_dict
from tests.support import FEATS, FILES, MODEL, POST, SILENCE, SPK2UTT, matrices, models, write_table

pytestmark = pytest.mark.usefixtures("files")


def assert_same_models(ours, theirs, tolerance=2e-3):
    assert list(ours) == list(theirs)
    for speaker, gmm in theirs.items():
        for part in ("weights", "means", "variances"):
            assert_allclose(getattr(ours[speaker], part), getattr(gmm, part), rtol=tolerance, atol=tolerance / 20)


@pytest.mark.parametrize(
    ("flags", "answer"),
    [
        ("--mean-tau=10 --update-flags=m", "tri1.map_tau10.ark"),
        ("--update_flags=m --MEAN-TAU=10", "tri1.map_tau10.txt"),
        ("--mean-tau=20 --weight-tau=10 --variance-tau=50 --update-flags=mvw", "tri1.map_mvw.ark"),
    ],
)
@pytest.mark.parametrize(("kind", "form"), [("post", "ark"), ("gpost", "ark,t")])
def test_map_as_gmm_adapt_map(kev, tmp_path, flags, answer, kind, form):
    labels = f"ark:formats/{kind}.ark"
    run = kev(
        "adapt",
        "--method=map",
        *flags.split(),
        f"--input={kind}",
        SPK2UTT,
        MODEL,
        FEATS,
        labels,
        f"{form}:{tmp_path}/out",
    )
    assert_same_models(models(tmp_path / "out"), models(f"expected/{answer}"), 2e-4)
    assert "Speaker spkX gains" in run.err and "overall gain" in run.lines("LOG (kaldi-kev adapt")[-1]


def test_the_logged_gain_is_a_tight_lower_bound(kev, tmp_path):
    run = kev(
        "adapt",
        "--method=map",
        "--update-flags=mvw",
        "--input=ali",
        MODEL,
        FEATS,
        "ark:formats/ali.ark",
        f"ark:{tmp_path}/out",
    )
    key, features, before = "spkX-0", matrices(FEATS)["spkX-0"], open_model(MODEL).gmm
    own = np.arange(len(features)), np.array(Path("expected/tri1.pdfs.txt").read_text().split("\n")[0].split()[1:], int)
    rise = (models(tmp_path / "out")[key].log_likelihoods(features) - before.log_likelihoods(features))[own].mean()
    assert 0.7 * rise < float(run.err.split(f"Speaker {key} gains ")[1].split()[0]) <= rise


@pytest.mark.parametrize("method", methods.REGISTRY)
def test_every_method_from_frames_and_from_statistics(kev, tmp_path, training, method):
    options = [f"--method={method}", SILENCE]
    if method not in ("map", "mllr", "mllr-map", "krr"):
        kev("train", f"--method={method}", *["--fit-steps=8"] * (method == "gp"), *training, tmp_path / "space")
        options = [f"--space={tmp_path}/space", f"--write-weights=ark,t:{tmp_path}/weights"]
    kev("adapt", *options, SPK2UTT, MODEL, FEATS, POST, f"ark:{tmp_path}/direct")
    if "--space" in options[0]:
        assert list(read_dict(f"ark:{tmp_path}/weights", Reader.vector)) == ["spkX", "spkY"]
    kev("acc-stats", SPK2UTT, MODEL, FEATS, POST, f"ark:{tmp_path}/stats")
    kev("adapt", *options, "--input=stats", MODEL, f"ark:{tmp_path}/stats", f"ark:{tmp_path}/summed")
    direct, summed = models(tmp_path / "direct"), models(tmp_path / "summed")
    assert not np.allclose(direct["spkX"].means, open_model(MODEL).means)
    assert_same_models(summed, direct, 8 if method in ("kev", "krr") else 2e-2)  # Those two use the frames themselves.


def test_statistics_add_up_across_jobs(kev, tmp_path, training):
    *options, spk2utt, model, feats, ali = training
    lines = [line.split() for line in Path("data/train/spk2utt").read_text().splitlines()]
    for job in (0, 1):
        (tmp_path / "spk2utt").write_text("".join(f"{name} {' '.join(keys[job::2])}\n" for name, *keys in lines))
        kev(
            "acc-stats",
            options[0],
            f"--spk2utt=ark:{tmp_path}/spk2utt",
            model,
            feats,
            ali,
            f"ark:{tmp_path}/{job}.stats",
        )
    kev("train", "--method=ev", *options, spk2utt, model, feats, ali, tmp_path / "direct")
    kev("train", "--method=ev", "--input=stats", SILENCE, model, f"ark:cat {tmp_path}/*.stats |", tmp_path / "summed")
    for name in ("direct", "summed"):
        kev("adapt", f"--space={tmp_path / name}", SPK2UTT, MODEL, FEATS, POST, f"ark:{tmp_path / name}.ark")
    assert_same_models(models(tmp_path / "summed.ark"), models(tmp_path / "direct.ark"))


def test_kaldi_accumulators_stand_in_for_frames(kev, tmp_path):
    (tmp_path / "spk2utt").write_text("both " + " ".join(matrices(FEATS)))
    (tmp_path / "accs.scp").write_text("both formats/from_post.acc\nother formats/from_ali.txt.acc\n")
    options = ["--method=map", "--update-flags=mvw"]
    kev("adapt", *options, f"--spk2utt=ark:{tmp_path}/spk2utt", MODEL, FEATS, POST, f"ark:{tmp_path}/direct")
    kev("adapt", *options, "--input=accs", MODEL, f"scp:{tmp_path}/accs.scp", f"ark:{tmp_path}/summed")
    assert_same_models({"both": models(tmp_path / "summed")["both"]}, models(tmp_path / "direct"))
    kev("train", "--input=accs", SILENCE, MODEL, f"scp:{tmp_path}/accs.scp", tmp_path / "space")
    assert "speakers: 2" in kev("info", tmp_path / "space").out


def test_whole_models_keep_ids_as_names(kev, tmp_path):
    names = ["../x", "a;b", "spk2mdl", "说话人"]
    (tmp_path / "spk2utt").write_text("".join(f"{name} spkX-{i}\n" for i, name in enumerate(names)))
    common = [f"--spk2utt=ark:{tmp_path}/spk2utt", MODEL, FEATS, POST]
    kev("adapt", "--output=mdl", *common, tmp_path / "out")
    kev("adapt", *common, f"ark:{tmp_path}/table")
    assert sorted(set(os.listdir(tmp_path)) - {".kev-record"}) == ["out", "spk2utt", "table"]
    assert sorted(name for name in os.listdir(tmp_path / "out") if name[0] != ".") == [
        "%2E.%2Fx",
        "%73pk2mdl",
        "a%3Bb",
        "spk2mdl",
        "说话人",
    ]
    for name, path in map(str.split, (tmp_path / "out/spk2mdl").read_text().splitlines()):
        assert_array_equal(open_model(path).means, models(tmp_path / "table")[name].means)


def test_copy_models_fills_in_missing_speakers(kev, tmp_path):
    (tmp_path / "spk2utt").write_text("spkY u1\nnobody u2\n")
    run = kev(
        "copy-models",
        f"--spk2utt=ark:{tmp_path}/spk2utt",
        MODEL,
        "ark:expected/tri1.map_tau10.ark",
        f"ark:{tmp_path}/out",
    )
    expected = {"nobody": open_model(MODEL).gmm, "spkY": models("expected/tri1.map_tau10.ark")["spkY"]}
    assert_same_models(models(tmp_path / "out"), expected, 0)
    assert "nobody" in run.lines("WARNING")[0]


def test_copy_models_takes_any_means_of_the_right_shape(kev, tmp_path):
    model = open_model(MODEL)
    far = model.with_means(model.means[::-1]).gmm
    kev("copy-models", MODEL, write_table(f"ark:{tmp_path}/far", write_gmm, {"ann": far}), f"ark:{tmp_path}/out")
    assert_same_models(models(tmp_path / "out"), {"ann": far}, 0)


def test_exact_kev_is_near_its_pre_image(kev, tmp_path, training):
    kev("train", "--method=kev", "--beta=0.001", *training, space := tmp_path / "space")
    kev(
        "adapt",
        f"--space={space}",
        f"--write-weights=ark:{tmp_path}/w",
        SPK2UTT,
        MODEL,
        FEATS,
        POST,
        f"ark:{tmp_path}/out",
    )
    kev(
        "compute-likes",
        "--utt2spk=ark:data/test/utt2spk",
        MODEL,
        space,
        f"ark:{tmp_path}/w",
        FEATS,
        f"ark:{tmp_path}/likes",
    )
    exact, features = matrices(f"ark:{tmp_path}/likes")["spkY-1"], matrices(FEATS)["spkY-1"]
    near, far = (
        np.abs(exact - gmm.log_likelihoods(features)).mean()
        for gmm in (models(tmp_path / "out")["spkY"], open_model(MODEL).gmm)
    )
    assert near < 0.1 * far


def test_a_space_survives_the_models_trip_through_text(kev, tmp_path, training):
    kev("train", "--method=ev", *training, tmp_path / "space")
    for name, model in (("binary", MODEL), ("text", "formats/tri1.txt.mdl")):
        kev("adapt", f"--space={tmp_path}/space", SPK2UTT, model, FEATS, POST, f"ark:{tmp_path / name}")
    assert_same_models(models(tmp_path / "text"), models(tmp_path / "binary"))


@pytest.mark.parametrize(
    ("source", "facts"),
    [
        *((path, ["GMM-HMM model", "pdfs: 8", "dimension: 8"]) for path in (MODEL, "formats/tri1.txt.mdl")),
        *((path, ["tree", "pdfs: 8"]) for path in ("exp/tri1/tree", "formats/tri1.txt.tree")),
        *((f"formats/{name}.acc", ["accumulators", "frames: 566"]) for name in ("from_ali", "from_ali.txt")),
        *((f"formats/ali.{form}", ["table of alignments\n", "frames: 566"]) for form in ("ark", "txt")),
        *((f"ark:formats/post.{form}", ["table of posteriors\n", "frames: 566"]) for form in ("ark", "txt")),
        *((f"formats/gpost.{form}", ["table of Gaussian posteriors\n", "entries: 8"]) for form in ("ark", "txt")),
        *((path, ["table of matrix\n", "rows: 566"]) for path in ("scp:data/test/feats.scp", "formats/feats.txt")),
        *((f"expected/tri1.map_tau10.{form}", ["table of adapted model\n", "entries: 2"]) for form in ("ark", "txt")),
        ("exp/tri1/ali.1.gz", ["table of alignments"]),
        ("exp/tri1/graph/HCLG.fst", ["FST", "states: 51"]),
        ("exp/tri2/final.mat", ["matrix"]),
        ("exp/tri1/final.occs", ["vector", "dimension: 8"]),
        ("data/lang/topo", ["topology", "phones: 17"]),
        ("data/test/spk2utt", ["table of text", "words: 8"]),
        ("../released/v1.stats", ["table of speaker statistics"]),
        ("../released/v1.ekev.space", ["speaker space", "method: ekev"]),
    ],
)
def test_info(kev, source, facts):
    out = kev("info", source).out
    assert [fact for fact in facts if fact not in out] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_help_and_wrong_usage(kev, command):
    assert f"Usage: kaldi-kev {command}" in kev(command, "--help").err
    assert len(kev(command, "--no-such-option=1", status=1).lines("ERROR")) == 1


def test_option_conventions(kev, tmp_path):
    (tmp_path / "conf").write_bytes(
        b"\xef\xbb\xbf# MAP\r\n--method=map\t\r\n\r\n--mean_tau=99 # lost\r\n--update-flags=m"
    )
    arguments = [SPK2UTT, MODEL, FEATS, POST, f"ark:{tmp_path}/out"]
    quiet = kev("adapt", "--mean-tau=10", f"--config={tmp_path}/conf", "--print-args=F", "--verbose=-1", *arguments)
    assert quiet.err == quiet.out == ""
    assert_same_models(models(tmp_path / "out"), models("expected/tri1.map_tau10.ark"))
    assert kev("adapt", "--binary", *arguments).err.startswith("kaldi-kev adapt --binary --spk2utt=")
    for wrong in (
        ["--method=best"],
        ["--num-iters=0"],
        ["--robust"],
        ["--binary=maybe"],
        ["--method=ev"],
        ["--silence-phones=a"],
    ):
        assert wrong[0].split("=")[0] in kev("adapt", *wrong, *arguments, status=1).lines("ERROR")[0]
    assert "Usage" in kev("adapt", MODEL, status=1).err


PROGRAM = [sys.executable, "-m", "kaldi_kev", "adapt", SILENCE, SPK2UTT, MODEL]


def test_standard_streams_and_threads_give_the_same_bytes(kev, tmp_path):
    kev(*PROGRAM[3:], FEATS, POST, f"ark:{tmp_path}/out")
    command = [*PROGRAM[:4], "--num-threads=3", *PROGRAM[4:], "ark,s,cs:-", POST, "ark:-"]
    run = subprocess.run(command, input=Path(FEATS[4:]).read_bytes(), capture_output=True, check=True)
    assert run.stdout == (tmp_path / "out").read_bytes()
    assert b"\r" not in run.stderr and b"%|" not in run.stderr
    with open(FEATS[4:], "rb") as file:  # Workers share its position with their parent.
        assert subprocess.run(command, stdin=file, capture_output=True, check=True).stdout == run.stdout


def test_progress_bars_on_a_terminal():
    terminal, other_end = pty.openpty()
    fcntl.ioctl(other_end, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run([*PROGRAM, FEATS, POST, "ark:/dev/null"], stderr=other_end, check=True)
    assert b"speakers:" in os.read(terminal, 1 << 16).replace(b"speakers by", b"")


def test_link_keeps_a_users_own_files(kev, tmp_path):
    for _ in range(2):
        kev("link", tmp_path)
    assert all(
        os.access(tmp_path / "kev" / name, os.X_OK) for name in ("train.sh", "adapt.sh", "decode.sh", "train_edt.sh")
    )
    assert b"kaldi-kev" in subprocess.check_output([tmp_path / "kev/kaldi-kev", "--version"], env={})
    (tmp_path / "kev/train.sh").unlink()
    shutil.copy(FILES / "README.md", tmp_path / "kev/train.sh")
    assert "train.sh" in kev("link", tmp_path, status=255).lines("ERROR")[0]
    assert (tmp_path / "kev/train.sh").read_text().startswith("# Files")
