"""Seeded properties: what we write we read, in both forms, and no prefix of it passes for the whole."""

import dataclasses
import io
import struct

import kaldi_io
import kaldi_native_io
import numpy as np
import pytest

from kaldi_kev import KevError
from kaldi_kev.adapt.files.speech import StoredStats, read_stats, write_stats
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi import fst, posteriors
from kaldi_kev.kaldi.accumulators import Accumulators, read_accumulators
from kaldi_kev.kaldi.models import Fingerprint, read_gmm, read_model, write_gmm, write_model
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup, read_dict, serialise
from kaldi_kev.kaldi.transitions import State, Topology, Transitions, read_topology, write_topology
from kaldi_kev.kaldi.tree import Split, Table, Tree, read_tree, write_tree
from kaldi_kev.kaldi.writer import Writer
from tests.support import floats, matrices, write_table


def a_gmm(random):
    sizes, dim = random.integers(1, 4, random.integers(1, 5)), random.integers(1, 5)
    count = sizes.sum()
    return Gmm(
        np.append(0, sizes.cumsum()),
        abs(floats(random, count)),
        floats(random, count, dim),
        abs(floats(random, count, dim)),
    )


def a_topology(random):
    def entry():
        size, split = int(random.integers(1, 4)), int(random.integers(2))
        arcs = [tuple((int(to), 0.25) for to in random.permutation(size + 1)[:2]) for _ in range(size)]
        return (*(State(i, i + split, arcs[i]) for i in range(size)), State(-1, -1, ()))

    return Topology(
        (entry(), entry()), {int(phone): i % 2 for i, phone in enumerate(sorted(1 + random.permutation(9)[:4]))}
    )


def a_model(random):
    gmm, topology = a_gmm(random), a_topology(random)
    return Transitions.initial(
        topology, [(phone, 0, int(random.integers(gmm.num_pdfs))) for phone in topology.entry_of]
    ), gmm


def a_node(random, depth=3):
    kind = random.integers(4) if depth else 0
    if kind < 2:
        return int(random.integers(50))
    if kind == 2:
        return Split(
            -1, frozenset(random.integers(9, size=3).tolist()), a_node(random, depth - 1), a_node(random, depth - 1)
        )
    return Table(1, (None, *(a_node(random, depth - 1) for _ in range(2))))


def a_posterior(random):
    weights = [0.0, 1.0, 1e-42, -0.5, 0.25][random.integers(4) :]
    frames = [
        [(random.integers(1, 10 ** random.integers(1, 9)), random.choice(weights)) for _ in range(random.integers(3))]
        for _ in range(6)
    ]
    return posteriors.Posterior.from_pairs(frames)


def a_gauss_posterior(random):
    sizes, frames = random.integers(1, 4, 5), np.sort(random.integers(4, size=5))
    return posteriors.Posterior(4, frames, random.integers(9, size=5), floats(random, sizes.sum()), sizes)


def write_gauss_posterior(writer, posterior):
    vectors = np.split(posterior.weights, posterior.sizes.cumsum())
    writer.put(posterior.num_frames)
    for frame in range(posterior.num_frames):
        writer.put((posterior.frames == frame).sum())
        for entry in np.flatnonzero(posterior.frames == frame):
            writer.put(posterior.ids[entry])
            writer.vector(vectors[entry])


def some_accumulators(random):
    return Accumulators(np.array([3]), floats(random, 3), floats(random, 3, 2), None)


def write_accumulators(writer, found):
    writer.vector(np.ones(4))  # the transitions' counts
    for tag, number in (("<NUMPDFS>", 1), ("<GMMACCS> <VECSIZE>", 2), ("<NUMCOMPONENTS>", 3), ("<FLAGS>", 5)):
        writer.put(tag)
        writer.put(number)
    writer.put("<OCCUPANCY>")
    writer.vector(found.counts)
    for tag, matrix in (("<MEANACCS>", found.sums), ("<DIAGVARACCS>", np.zeros((0, 0)))):
        writer.put(tag)
        writer.matrix(matrix)
    writer.put("</GMMACCS>")


def some_stats(random):
    part = Stats(np.sort(random.permutation(9)[:3]), abs(floats(random, 3)), floats(random, 3, 2), floats(random, 3, 2))
    return StoredStats(
        Fingerprint(9, 2, 77, (0.5,) * 7), [part, Stats.empty(2), dataclasses.replace(part, squares=None), part, part]
    )


def an_fst(random):
    arcs = np.array([(*random.integers(5, size=2), 0.5, random.integers(4)) for _ in range(6)], fst.ARC)
    return fst.Fst(1, np.array([np.inf, 0, 2, np.inf], np.float32), np.sort(random.integers(4, size=6)), arcs)


FORMATS = {
    "matrix": (lambda random: floats(random, *random.integers(1, 6, 2)), Writer.matrix, Reader.matrix),
    "vector": (lambda random: floats(random, random.integers(6)), Writer.vector, Reader.vector),
    "alignment": (lambda random: random.integers(1, 2**31, 7), posteriors.write_alignment, posteriors.read_alignment),
    "posterior": (a_posterior, posteriors.write_posterior, posteriors.read_posterior),
    "gpost": (a_gauss_posterior, write_gauss_posterior, posteriors.read_gauss_posterior),
    "gmm": (a_gmm, write_gmm, read_gmm),
    "topology": (a_topology, write_topology, read_topology),
    "model": (a_model, write_model, read_model),
    "tree": (lambda random: Tree(3, 1, a_node(random)), write_tree, read_tree),
    "accumulators": (some_accumulators, write_accumulators, read_accumulators),
    "stats": (some_stats, write_stats, read_stats),
    "fst": (an_fst, lambda writer, graph: writer.raw(fst.fst_bytes(graph)), fst.read_fst),
}


def plain(value):
    if dataclasses.is_dataclass(value):
        return [plain(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, np.ndarray):
        return (value.astype(np.float32) if value.dtype.kind == "f" else value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return np.float32(value) if isinstance(value, float) else value


@pytest.mark.parametrize("flags", ["ark,scp", "ark,scp,t"])
@pytest.mark.parametrize("name", FORMATS)
def test_tables_round_trip(tmp_path, name, flags):
    make, write, read = FORMATS[name]
    entries = {f"κλειδί{seed}": make(np.random.default_rng(seed)) for seed in range(25)}
    write_table(f"{flags}:{tmp_path}/a b.ark,{tmp_path}/a b.scp", write, entries)
    for kind in ("ark", "scp"):
        found = read_dict(f"{kind}:{tmp_path}/a b.{kind}", read)
        assert {key: plain(value) for key, value in found.items()} == {
            key: plain(value) for key, value in entries.items()
        }


@pytest.mark.parametrize("name", FORMATS)
def test_every_truncation_is_refused(name):
    make, write, read = FORMATS[name]
    content = serialise(write, make(np.random.default_rng(1))).removesuffix(b"> ").removesuffix(b"y ")
    for size in range(2, len(content)):
        reader = Reader(io.BytesIO(content[:size]), "cut")
        reader.begin()
        with pytest.raises(KevError, match=r"^cut: "):
            read(reader)


def test_lookup_in_any_order_through_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("kaldi_kev.core.scratch.SHELF_BYTES", 100)
    random = np.random.default_rng(0)
    entries = {f"u{i}": a_posterior(random) for i in range(30)}
    write_table(f"ark:{tmp_path}/a", posteriors.write_posterior, entries)
    with Lookup(f"ark,s,cs:{tmp_path}/a", posteriors.read_posterior) as table:
        assert table.take("absent") is None
        for key in random.permutation(list(entries)):
            assert plain(table.take(key)) == plain(entries[key])


@pytest.mark.parametrize("flags", ["ark", "ark,t"])
def test_other_packages_read_what_we_write(tmp_path, flags):
    random = np.random.default_rng(0)
    entries = {f"u{i}": floats(random, 3, 4) for i in range(3)}
    table = write_table(f"{flags}:{tmp_path}/m", Writer.matrix, entries)
    with kaldi_native_io.SequentialFloatMatrixReader(table) as reader:
        native = {key: matrix.copy() for key, matrix in reader}
    for theirs in (native, dict(kaldi_io.read_mat_ark(f"{tmp_path}/m")), matrices(table)):
        assert plain(list(theirs.values())) == plain(list(entries.values()))


def test_gauss_posteriors_whose_weights_look_like_structure(tmp_path):
    """Long mixtures outrun the parser's first guess at the size, and "FV" is a key like any other."""
    random = np.random.default_rng(0)
    sizes = random.integers(300, 900, 6)
    tokens = random.choice([b"\x04\x01\0\0\0", b"FV \x04", b"\x04"], 4 * sizes.sum()).tobytes()
    weights = np.frombuffer(tokens, "<f4", sizes.sum())
    posterior = posteriors.Posterior(5, np.array([0, 0, 2, 3, 3, 3]), np.arange(6), weights, sizes)
    table = write_table(f"ark:{tmp_path}/g", write_gauss_posterior, dict.fromkeys(["a", "FV", "z"], posterior))
    found = read_dict(table, posteriors.read_gauss_posterior)
    assert [plain(one) for one in found.values()] == [plain(posterior)] * 3


def test_double_precision_weights(tmp_path):
    head = b"u \0B" + struct.pack("<" + "bi" * 3, 4, 1, 4, 1, 4, 7)
    for read, rest in (
        (posteriors.read_posterior, struct.pack("<bd", 8, 0.25)),
        (posteriors.read_gauss_posterior, struct.pack("<3sbid", b"DV ", 4, 1, 0.25)),
    ):
        (tmp_path / "p").write_bytes(head + rest)
        assert plain(read_dict(f"ark:{tmp_path}/p", read)["u"])[:4] == [1, [0], [7], [0.25]]
