"""Our readers and writers against what Kaldi 5.5 wrote."""

import re
from pathlib import Path

import kaldi_native_io
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev.kaldi.accumulators import read_accumulators
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, job_files, read_transforms
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.posteriors import read_alignment, read_gauss_posterior, read_posterior
from kaldi_kev.kaldi.streams import read_object
from kaldi_kev.kaldi.tables import read_dict, read_symbols, serialise
from kaldi_kev.kaldi.tree import read_tree, write_tree
from tests.support import FEATS, MODEL, matrices

pytestmark = pytest.mark.usefixtures("files")


def assert_same_tables(ours, theirs, **tolerance):
    assert list(ours) == list(theirs)
    for key in theirs:
        assert_allclose(ours[key], theirs[key], **tolerance)


@pytest.mark.parametrize(
    ("source", "answer"),
    [
        *((f"ark:formats/feats.{form}.ark", f"ark:expected/feats.{form}.ark") for form in ("cm", "cm2", "cm3")),
        ("ark,t:formats/feats.txt", "ark:formats/feats.ark"),
        ("scp:data/test/feats.scp", "ark:formats/feats.ark"),
        ("scp:formats/range.scp", "ark:expected/range.txt"),
        ("ark,s,cs:gzip -c 'formats/feats.ark' | gunzip |", "ark:formats/feats.ark"),
        ("ark:gzip -c formats/feats.ark |", "ark:formats/feats.ark"),
    ],
)
def test_matrices_as_copy_feats(source, answer):
    assert_same_tables(matrices(source), matrices(answer), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", range(1, 6))
def test_short_compressed_matrices_as_kaldis_own_code(tmp_path, method):
    random, table = np.random.default_rng(method), f"ark:{tmp_path}/short.ark"
    with kaldi_native_io.CompressedMatrixWriter(table) as writer:
        for rows in range(1, 11):
            writer.write(
                f"u{rows}", random.normal(0, 9, (rows, 3)).astype(np.float32), kaldi_native_io.CompressionMethod(method)
            )
    with kaldi_native_io.SequentialFloatMatrixReader(table) as reader:
        theirs = {key: matrix.copy() for key, matrix in reader}
    assert_same_tables(matrices(table), theirs, atol=1e-5)


@pytest.mark.parametrize(("system", "data"), [("mono", "test"), ("tri1", "test"), ("tri2", "test"), ("tri3", "train")])
def test_feature_pipelines(system, data):
    exp = Path("exp", system)
    transforms = read_transforms(job_files(exp, "trans.{}")) or None
    answer = matrices(f"ark:expected/{system}.{'train_' * (data == 'train')}feats.ark")
    assert_same_tables(
        dict(DataFolder(f"data/{data}").features(ExperimentFolder(exp).pipeline, None, transforms)), answer, atol=2e-5
    )


def test_log_likelihoods_as_gmm_compute_likes():
    gmm = open_model(MODEL).gmm
    ours = {key: gmm.log_likelihoods(features) for key, features in matrices(FEATS).items()}
    assert_same_tables(ours, matrices("ark:expected/tri1.loglikes.ark"), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["ali.ark", "ali.txt"])
def test_alignments_as_ali_to_pdf_and_phones(name):
    transitions, alignments = open_model(MODEL).transitions, read_dict(f"ark:formats/{name}", read_alignment)
    for lookup, answer in ((transitions.pdf_of, "pdfs"), (transitions.phone_of, "phones")):
        theirs = read_dict(f"ark:expected/tri1.{answer}.txt", read_alignment)
        assert_same_tables({key: lookup[ids] for key, ids in alignments.items()}, theirs)


@pytest.mark.parametrize(
    ("path", "answer"),
    [
        (MODEL, "tri1"),
        ("formats/tri1.txt.mdl", "tri1"),
        ("formats/tuples.mdl", "tuples"),
        ("formats/tuples.txt.mdl", "tuples"),
    ],
)
def test_transition_ids_as_show_transitions(path, answer):
    transitions, seen = open_model(path).transitions, 0
    for line in Path(f"expected/{answer}.transitions.txt").read_text().splitlines():
        numbers = dict(re.findall(r"([\w-]+) = (\S+)", line))
        if line.startswith("Transition-state"):
            state = numbers
            continue
        i, loop, seen = int(numbers["Transition-id"]), "self-loop" in line, seen + 1
        assert transitions.pdf_of[i] == int(state.get("pdf") or state["self-loop-pdf" if loop else "forward-pdf"])
        assert (transitions.state_of[i], transitions.is_loop[i]) == (int(state["hmm-state"]), loop)
        assert np.exp(transitions.log_probs[i]) == pytest.approx(float(numbers["p"]), rel=1e-4)
        assert answer != "tri1" or read_symbols("exp/tri1/phones.txt")[transitions.phone_of[i]] == state["phone"]
    assert seen == transitions.num_ids


def without(tags, content):
    """A model's bytes with the values after these tags blanked."""
    return re.sub(rb"<(%s)> .*?(?=<(WEIGHTS|INV_VARS)> )" % tags, b"", content, flags=re.DOTALL)


@pytest.mark.parametrize(
    "path",
    [
        MODEL,
        "exp/mono/final.mdl",
        "exp/tri3/final.alimdl",
        "formats/tuples.mdl",
        "formats/tri1.txt.mdl",
        "formats/tuples.txt.mdl",
    ],
)
def test_rewritten_model_differs_only_in_means_and_gconsts(tmp_path, path):
    model, original, binary = open_model(path), Path(path).read_bytes(), ".txt" not in path
    model.with_means(model.means).save(tmp_path / "same", binary=binary)
    assert without(b"GCONSTS", (tmp_path / "same").read_bytes()) == without(b"GCONSTS", original)
    model.with_means(model.means + 1).save(tmp_path / "moved", binary=binary)
    tags = b"GCONSTS|MEANS_INVVARS"
    assert without(tags, (tmp_path / "moved").read_bytes()) == without(tags, original)
    assert_allclose(open_model(tmp_path / "moved").means, model.means + 1, atol=1e-5)


def test_gconsts_are_kaldis_and_optional(tmp_path):
    text = Path("formats/tri1.txt.mdl").read_text()
    theirs = np.array(" ".join(re.findall(r"<GCONSTS>\s+\[(.*?)\]", text)).split(), float)
    (tmp_path / "bare.mdl").write_text(re.sub(r"<GCONSTS>.*\n", "", text))
    assert_allclose(open_model(tmp_path / "bare.mdl").gmm.gconsts, theirs, atol=1e-4)


def test_posteriors_as_kaldis_own_code():
    with kaldi_native_io.SequentialPosteriorReader("ark:formats/post.ark") as reader:
        theirs = {key: [(t, i, w) for t, frame in enumerate(post) for i, w in frame] for key, post in reader}
    for name in ("post.ark", "post.txt"):
        ours = read_dict(f"ark:formats/{name}", read_posterior)
        assert_same_tables(
            {k: np.column_stack([p.frames, p.ids, p.weights]) for k, p in ours.items()}, theirs, rtol=1e-6
        )


def test_gaussian_posteriors_in_both_forms():
    binary, text = (read_dict(f"ark:formats/gpost.{form}", read_gauss_posterior) for form in ("ark", "txt"))
    for key, soft in read_dict("ark:formats/post.ark", read_posterior).items():
        assert_array_equal(binary[key].ids, text[key].ids)
        assert_allclose(binary[key].weights, text[key].weights, rtol=1e-5, atol=1e-30)
        assert binary[key].weights.sum() == pytest.approx(soft.weights.sum(), rel=1e-4)


def test_accumulators_in_every_form(tmp_path):
    binary, text = (read_object(f"formats/from_ali{form}.acc", read_accumulators) for form in ("", ".txt"))
    assert_allclose(text.squares, binary.squares, rtol=1e-5)
    assert binary.counts.sum() == pytest.approx(566)
    assert read_object("formats/from_post.means_only.acc", read_accumulators).squares is None
    (tmp_path / "old").write_bytes(Path("formats/from_ali.acc").read_bytes().partition(b"<total_like>")[0])
    assert_array_equal(read_object(tmp_path / "old", read_accumulators).sums, binary.sums)


@pytest.mark.parametrize("path", ["exp/tri1/tree", "exp/mono/tree", "formats/tuples.tree", "formats/tri1.txt.tree"])
def test_trees_are_rewritten_byte_for_byte(path):
    assert serialise(write_tree, read_object(path, read_tree), binary=".txt" not in path) == Path(path).read_bytes()
