"""Bad input gets one ERROR line and no output, or a warning where it cannot be proved bad."""

import gzip
import json
import resource
import struct
import subprocess
import zlib
from pathlib import Path

import numpy as np
import pytest

from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.posteriors import read_alignment, write_alignment
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from tests.support import ALI, FEATS, MODEL, POST, PROGRAM, SPACE, SPK2UTT, capped, matrices, write_table

pytestmark = pytest.mark.usefixtures("files")


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_truncated_files(refused, tmp_path, which, compress):
    arguments = [MODEL, FEATS, POST]
    prefix, _, path = arguments[which].rpartition(":")
    (tmp_path / "cut").write_bytes(compress(Path(path).read_bytes())[:-30])
    arguments[which] = f"{prefix}:{tmp_path}/cut".lstrip(":")
    line = refused("adapt", SPK2UTT, *arguments)
    assert f"{tmp_path}/cut" in line and "truncated" in line


def test_truncation_after_the_last_wanted_entry(refused, tmp_path):
    (tmp_path / "s").write_text("spkX spkX-0\n")
    assert "truncated" in refused(
        "adapt", f"--spk2utt=ark:{tmp_path}/s", MODEL, FEATS, "ark:head -c -9 formats/post.ark |"
    )


@pytest.mark.parametrize(
    "command",
    ["cat formats/post.ark; exit 3", "(cat formats/post.ark; exit 3) | cat", "head -c 99 formats/post.ark; exit 3"],
)
def test_failing_input_pipes(refused, command):
    assert "status 3" in refused("adapt", SPK2UTT, MODEL, FEATS, f"ark:{command} |")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda model: model[: model.index(b"<DIMENSION>")] + b"<Nnet3> \ninput-node", "an nnet3 model"),
        (lambda model: b"\0B" + model[model.index(b"<DiagGMM>") :], "a UBM"),
        (lambda _: Path("exp/tri1/tree").read_bytes(), "a decision tree"),
        (lambda _: b"", "empty"),
        (lambda model: model[:-15] + struct.pack("<f", -1) + model[-11:], "negative"),
    ],
)
def test_other_things_as_the_model(refused, tmp_path, content, cause):
    (tmp_path / "final.mdl").write_bytes(content(Path(MODEL).read_bytes()))
    line = refused("adapt", tmp_path / "final.mdl", FEATS, POST)
    assert cause in line and f"{tmp_path}/final.mdl" in line


@pytest.mark.parametrize("form", ["ark", "ark,t"])
def test_vectors_as_features(refused, tmp_path, form):
    table = write_table(f"{form}:{tmp_path}/v", Writer.vector, {"spkX-0": np.ones(8)})
    assert "found a vector" in refused("adapt", SPK2UTT, MODEL, table, POST)


@pytest.mark.parametrize("form", ["ark", "txt"])
@pytest.mark.parametrize(
    ("said", "given"), [(a, b) for a in ("post", "ali", "gpost") for b in ("post", "ali", "gpost") if a != b]
)
def test_one_kind_of_labels_as_another(refused, said, given, form):
    line = refused("adapt", f"--input={said}", SPK2UTT, MODEL, FEATS, f"ark:formats/{given}.{form}")
    assert f"formats/{given}.{form}" in line and "--input" in line


def test_features_of_another_dimension(refused):
    assert "dimension 4, and exp/tri1/final.mdl has 8" in refused("adapt", MODEL, "scp:data/test/feats.scp", POST)


def test_features_that_lack_their_normalisation(adapt, tmp_path):
    raw = {key: 3 * features + 20 for key, features in matrices(FEATS).items()}
    warnings = adapt(feats=write_table(f"ark:{tmp_path}/f", Writer.matrix, raw)).lines("WARNING")
    assert ["own CMVN" in line for line in warnings] == [True, True]


@pytest.mark.parametrize("bad", [0, -4, 99999])
def test_transition_ids_out_of_range(refused, tmp_path, bad):
    alignments = read_dict(ALI, read_alignment)
    alignments["spkY-3"][5] = bad
    table = write_table(f"ark:{tmp_path}/a", write_alignment, alignments)
    assert f"transition-id {bad} is out of range" in refused("adapt", "--input=ali", SPK2UTT, MODEL, FEATS, table)


@pytest.mark.parametrize("other", [False, True])
def test_another_models_alignments_with_ids_in_range(adapt, tmp_path, other):
    """A model with one more transition state at the start has all its ids two higher."""
    top = open_model(MODEL).transitions.num_ids
    alignments = {key: (ids + 2 * other - 1) % top + 1 for key, ids in read_dict(ALI, read_alignment).items()}
    warnings = adapt(ali=write_table(f"ark:{tmp_path}/a", write_alignment, alignments)).lines("WARNING")
    assert ["not paths through" in line for line in warnings] == [True] * other


@pytest.mark.parametrize("output", ["ark:{}/x", "ark,scp:{0}/x,{0}/y", "ark:| cat >{}/x"])
@pytest.mark.parametrize("options", [[], [SPK2UTT]])
def test_no_key_in_common(refused, output, options):
    line = refused("adapt", "--input=ali", *options, MODEL, FEATS, "ark:exp/tri1/ali.1.gz", status=1, output=output)
    assert "no usable utterance in common" in line


def test_a_repeated_key(refused):
    assert "appears twice" in refused("adapt", SPK2UTT, MODEL, FEATS, "ark:cat formats/post.ark formats/post.ark |")


def test_spaces_and_statistics_of_another_model(refused, tmp_path):
    model = open_model(MODEL)
    means = model.means
    means[17, 2] += 0.02
    model.with_means(means).save(tmp_path / "other.mdl")
    for other in (tmp_path / "other.mdl", "exp/mono/final.mdl"):
        assert f"{SPACE}: it belongs to another model" in refused("adapt", f"--space={SPACE}", other, FEATS, POST)
        assert "another model" in refused("adapt", "--input=stats", other, "ark:../released/v1.stats")


def rewritten(space, change):
    """The space with its header changed, and a checksum to match."""
    length = struct.unpack("<I", space[12:16])[0]
    header = json.loads(space[20 : 20 + length])
    change(header)
    text = json.dumps(header, separators=",:").encode().ljust(length)
    return space[:16] + struct.pack("<I", zlib.crc32(text)) + text + space[20 + length :]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda space: space[:8] + b"\x03" + space[9:], "newer"),
        (lambda space: rewritten(space, lambda header: header["options"].update(novel=1)), "newer"),
        (lambda space: space[:-8], "truncated"),
        (lambda space: space[:-1] + bytes([space[-1] ^ 1]), "checksum"),
        (lambda space: space.replace(b'"ev"', b'"gp"'), "damaged"),
        (lambda space: rewritten(space, lambda header: header["arrays"][1].update(type="|O")), "damaged"),
        (lambda space: rewritten(space, lambda header: header["arrays"][1]["shape"].reverse()), "does not fit"),
        (lambda _: b"\x80\x04cos\nsystem\n", "not a speaker space"),
    ],
)
def test_bad_spaces(refused, tmp_path, change, cause):
    (tmp_path / "space").write_bytes(change(Path(SPACE).read_bytes()))
    line = refused("adapt", f"--space={tmp_path}/space", MODEL, FEATS, POST)
    assert cause in line and f"{tmp_path}/space" in line


def test_training_options_cannot_change_later(refused):
    assert "train again" in refused("adapt", f"--space={SPACE}", "--tie=phone-state", MODEL, FEATS, POST, status=1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"u \0BFM " + struct.pack("<bibi", 4, 2**31 - 1, 4, 2**31 - 1), "the limit is"),
        (b"u \0BFM " + struct.pack("<bibi", 4, 2**14, 4, 2**14) + bytes(99), "more than the file holds"),
        (b"u \0BCM " + struct.pack("<ffii", 0, 1, 2**28, 1) + bytes(99), "more than the file holds"),
        (b"u \0B" + struct.pack("<bibi", 4, 2**28, 4, 0), "more than the file holds"),
        (b"u \0B" + struct.pack("<bibi", 4, 2**31 - 1, 4, 0), "the limit is"),
        (b"\0B<DIMENSION> " + struct.pack("<bi", 4, 8) + b"<NUMPDFS> " + struct.pack("<bi", 4, 2**30), "the limit is"),
        (b"KEVSPACE" + struct.pack("<III", 1, 2**32 - 1, 0), "the limit is"),
        (b"ContextDependency 3 1 ToPdf " + b"SE 0 [ 1 ] { " * 100000, "nested deeper than 400"),
    ],
    ids=range(8),
)
def test_lying_headers_under_a_cap(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    command = [*PROGRAM, "info", "--print-args=false", tmp_path / "file"]
    run = subprocess.run(
        command, capture_output=True, text=True, timeout=60, preexec_fn=capped(resource.RLIMIT_AS, 2**29)
    )
    (line,) = run.stderr.splitlines()
    assert run.returncode == 255 and line.startswith("ERROR") and cause in line
