"""Kaldi's GMM-HMM models, as `.mdl` files and as bare GMMs in tables, and the fingerprint that ties files to one."""

from __future__ import annotations

import functools
import itertools
import os
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import PathName, read_object, write_file
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.transitions import Transitions, read_transitions, write_transitions
from kaldi_kev.kaldi.writer import Writer

NOTE = "features.txt"  # in a speaker's folder
MAX_PDFS = 2**20
MAX_DIM = 2**12

_END = b"</DiagGMM> "
_REMEDY = "give the final.mdl of a GMM-HMM system"
_NOT_MODELS = {
    "<DiagGMM>": "a single GMM (a UBM)",
    "<FullGMM>": "a single full-covariance GMM (a UBM)",
    "ContextDependency": "a decision tree",
    "<Nnet3>": "an nnet3 model",
    "<Nnet>": "a neural network model",
    "<SGMM>": "an SGMM",
    "<SGMM2>": "an SGMM",
    "<DIMENSION>": "a set of GMMs without a transition model",
}


def _expect_model_part(reader: Reader, tag: str) -> None:
    found = reader.token()
    if found == tag:
        return
    if found in _NOT_MODELS:
        reader.fail(f"this is {_NOT_MODELS[found]}, not a GMM-HMM model", _REMEDY)
    if tag.startswith(found) and reader.at_end():
        reader.truncated()
    reader.fail(f"expected {tag}, found {found[:30]!r}, so this is not a GMM-HMM model", _REMEDY)


def _read_pdf(reader: Reader) -> tuple[Array, ...]:
    reader.expect("<DiagGMM>", "<DiagGMMBegin>")
    if reader.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        reader.vector()
        reader.expect("<WEIGHTS>")
    parameters = reader.vector(), reader.after("<MEANS_INVVARS>").matrix(), reader.after("<INV_VARS>").matrix()
    reader.expect("</DiagGMM>", "<DiagGMMEnd>")
    return parameters


def _read_usual_pdfs(reader: Reader, dim: int, most: int, parts: list[bytearray]) -> list[int]:
    """Read quickly a run of pdfs laid out exactly as Kaldi writes them in binary, and append them to `parts`.

    Returns their sizes, and none if the next pdf has any other form. It does not wait for bytes far beyond the model.
    """
    size = int.from_bytes(reader.peek(28)[24:], "little")
    if not (reader.binary and 0 < size * dim <= 2**20):
        return []
    raw, done, sizes = reader.peek(200 + 8 * (1 + dim) * max(size, min(most, 4096))), 0, list[int]()
    view, (weights, means_invvars, inv_vars) = memoryview(raw), parts
    while len(sizes) < most:
        size = int.from_bytes(raw[done + 24 : done + 28], "little")
        if not 0 < size * dim <= 2**20:
            break
        first, second, third, fourth = _binary_tags(size, dim)
        a = done + len(first) + 4 * size
        b = a + len(second) + 4 * size
        c = b + len(third) + 4 * size * dim
        d = c + len(fourth) + 4 * size * dim
        if not all(map(raw.startswith, (first, second, third, fourth, _END), (done, a, b, c, d))):
            break
        weights += view[a + len(second) : b]
        means_invvars += view[b + len(third) : c]
        inv_vars += view[c + len(fourth) : d]
        done = d + len(_END)
        sizes.append(size)
    reader.skip(done)
    return sizes


def read_gmm(reader: Reader) -> Gmm:
    _expect_model_part(reader, "<DIMENSION>")
    dim = reader.count(MAX_DIM, "dimensions")
    count = reader.after("<NUMPDFS>").count(MAX_PDFS, "pdfs")
    sizes, parts = list[int](), [bytearray() for _ in range(3)]
    if not count:
        reader.fail("the model has no pdfs", _REMEDY)
    with np.errstate(all="ignore"):
        while len(sizes) < count:
            if usual := _read_usual_pdfs(reader, dim, count - len(sizes), parts):
                sizes += usual
                continue
            own = weights, means_invvars, inv_vars = _read_pdf(reader)
            if not inv_vars.size or not means_invvars.shape == inv_vars.shape == (len(weights), dim):
                reader.fail(f"the weights, means and variances of pdf {len(sizes)} do not agree in size")
            for part, values in zip(parts, own, strict=True):
                part += values.astype("<f4").tobytes()
            sizes.append(len(weights))
        weights, means_invvars, inv_vars = (np.frombuffer(part, "<f4") for part in parts)
        gmm = Gmm(np.cumsum([0, *sizes]), weights, means_invvars.reshape(-1, dim), inv_vars.reshape(-1, dim))
        if not is_sound(gmm):
            reader.fail("the model has a NaN, an infinity, or a negative weight or variance", "train it again")
    return gmm


def is_sound(gmm: Gmm) -> bool:
    """Tell whether Kaldi can decode with a GMM. A bad mean or variance always shows in its gconst."""
    is_unused = (gmm.weights == 0) & np.isneginf(gmm.gconsts)
    return bool((np.isfinite(gmm.gconsts) | is_unused).all())


@functools.lru_cache(1024)
def _binary_tags(size: int, dim: int) -> tuple[bytes, ...]:
    vector, matrix = struct.pack("<3sbi", b"FV ", 4, size), struct.pack("<3sbibi", b"FM ", 4, size, 4, dim)
    return (
        b"<DiagGMM> <GCONSTS> " + vector,
        b"<WEIGHTS> " + vector,
        b"<MEANS_INVVARS> " + matrix,
        b"<INV_VARS> " + matrix,
    )


def write_gmm(writer: Writer, gmm: Gmm) -> None:
    writer.put("<DIMENSION>", gmm.dim, "<NUMPDFS>", gmm.num_pdfs)
    parts = (gmm.gconsts, gmm.weights, gmm.means_invvars, gmm.inv_vars)
    spans = itertools.pairwise(gmm.bounds.tolist())
    if writer.binary:  # This runs for every speaker, so it copies nothing and makes few calls.
        g, w, m, v = (np.ascontiguousarray(part, "<f4").data for part in parts)
        for a, b in spans:
            tags = _binary_tags(b - a, gmm.dim)
            writer.raw(tags[0], g[a:b], tags[1], w[a:b], tags[2], m[a:b], tags[3], v[a:b], _END)
        return
    for a, b in spans:
        writer.line("<DiagGMM>")
        for tag, part in zip(("<GCONSTS>", "<WEIGHTS>", "<MEANS_INVVARS>", "<INV_VARS>"), parts, strict=True):
            writer.put(tag, part[a:b])
        writer.line("</DiagGMM>")


def read_model(reader: Reader) -> tuple[Transitions, Gmm]:
    _expect_model_part(reader, "<TransitionModel>")
    transitions = read_transitions(reader)
    gmm = read_gmm(reader)
    pdfs = transitions.tuples[:, 2:]
    if pdfs.min() < 0 or pdfs.max() >= gmm.num_pdfs:
        reader.fail(f"the transitions use pdfs {pdfs.min()} to {pdfs.max()}, and the model has {gmm.num_pdfs}")
    return transitions, gmm


def read_whole_or_bare(reader: Reader) -> tuple[Transitions | None, Gmm]:
    """Read a model as a `.mdl` file has it, or as the bare GMM of a table."""
    refuse_folded(reader.name)
    is_whole = reader.peek(32).lstrip().startswith(b"<TransitionModel>")
    return read_model(reader) if is_whole else (None, read_gmm(reader))


def refuse_folded(path: str) -> None:
    """Refuse the model of a speaker's folder of ours that has their transform, and so features of its own."""
    note = Path(path).parent / NOTE
    if path.endswith("final.mdl") and os.path.isfile(note) and b"belong together" in note.read_bytes():
        raise KevError(f"{path}: it takes the features of its own final.mat, as {note} says; enrol without a transform")


def write_model(writer: Writer, model: tuple[Transitions, Gmm]) -> None:
    write_transitions(writer, model[0])
    write_gmm(writer, model[1])


SKETCH_SIZE = 7


@dataclass(frozen=True)
class Fingerprint:
    """Identifies a model even after a trip through Kaldi's text form, which rounds to 7 digits.

    Stored files depend on how this is computed: it must never change.
    """

    gaussians: int
    dim: int
    structure: int  # a checksum of the pdfs' sizes
    sketch: tuple[float, ...]  # sums of the parameters with scrambled signs, over their norm

    @classmethod
    def of(cls, gmm: Gmm) -> Fingerprint:
        sums, energy = np.zeros(SKETCH_SIZE), 1.0
        for block in blocks(gmm.num_gaussians, 512 * SKETCH_SIZE):
            inv_vars = gmm.inv_vars[block]
            for part in (gmm.means_of(block) * np.sqrt(inv_vars), np.log(inv_vars), gmm.weights[block]):
                values = np.zeros(-(-part.size // SKETCH_SIZE) * SKETCH_SIZE)
                values[: part.size] = part.ravel()
                first = block.start * part[0].size // SKETCH_SIZE
                rows = np.arange(first, first + len(values) // SKETCH_SIZE, dtype=np.uint32)
                signs = 1.0 - 2.0 * ((rows * rows * np.uint32(2654435761)) >> 31)
                sums += signs @ values.reshape(-1, SKETCH_SIZE)
                energy += float(values @ values)
        structure = zlib.crc32(gmm.sizes.astype("<i4").tobytes()) >> 1
        return cls(gmm.num_gaussians, gmm.dim, structure, tuple((sums / np.sqrt(energy)).round(8).tolist()))

    @classmethod
    def from_header(cls, fields: Mapping[str, Any]) -> Fingerprint:
        """Restore a fingerprint that was stored as a dictionary. If that is damaged, Python's own errors say so."""
        sketch = tuple(map(float, fields["sketch"]))
        if len(sketch) != SKETCH_SIZE:
            raise ValueError(sketch)
        return cls(int(fields["gaussians"]), int(fields["dim"]), int(fields["structure"]), sketch)

    def difference(self, other: Fingerprint) -> str | None:
        """Say in words how `other` differs from this fingerprint. Return None if both are of the same model."""
        if (self.gaussians, self.dim) != (other.gaussians, other.dim):
            return f"{self.gaussians} Gaussians of dimension {self.dim}, not {other.gaussians} of {other.dim}"
        if self.structure != other.structure or not np.allclose(self.sketch, other.sketch, rtol=0, atol=2e-6):
            return "the same size, but other parameters"
        return None


@dataclass(eq=False, repr=False)
class AcousticModel:
    """A GMM-HMM model, which never changes. `name` is for messages."""

    transitions: Transitions
    gmm: Gmm
    name: str = "the model"

    @property
    def means(self) -> Array:
        """A copy of the Gaussians' means, pdf after pdf, as (Gaussians, dimensions)."""
        return self.gmm.means.copy()

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.gmm)

    def require(self, fingerprint: Fingerprint, source: str, remedy: str) -> None:
        if fingerprint is self.fingerprint:
            return
        if difference := fingerprint.difference(self.fingerprint):
            raise KevError(f"{source}: it belongs to another model than {self.name} ({difference}); {remedy}")

    def shares_tree(self, other: AcousticModel) -> bool:
        """Tell whether transition-ids and pdfs mean the same in both models, and their dimensions agree."""
        return self.gmm.dim == other.gmm.dim and np.array_equal(self.transitions.tuples, other.transitions.tuples)

    def require_adapted(self, gmm: Gmm, transitions: Transitions | None, source: str, any_means: bool = False) -> None:
        """Refuse a model whose Gaussians are not these, each moved a little or, with `any_means`, however far."""
        own = self.gmm
        if gmm.dim != own.dim or not np.array_equal(gmm.bounds, own.bounds):
            cause = f"it has {gmm.num_gaussians} Gaussians of dimension {gmm.dim}, or other sizes of mixtures"
        elif transitions and not np.array_equal(transitions.tuples, self.transitions.tuples):
            cause = "it has another tree"
        else:
            # A shift of them all, as by a channel, is fine. Otherwise each must stay nearer to itself than to others.
            rows = slice(None, None, 1 + own.num_gaussians // 4000)
            before, after = (one.means_of(rows) * np.sqrt(own.inv_vars[rows].mean(axis=0)) for one in (own, gmm))
            if any_means or (after - before).var(axis=0).sum() <= 0.8 * (before.var(axis=0) + after.var(axis=0)).sum():
                return
            cause = "its means are unrelated to those, as if in another order or for other features"
        raise KevError(f"{source}: it was not adapted from {self.name}, since {cause}; adapt that model")

    def read_adapted(self, reader: Reader, any_means: bool = False) -> Gmm:
        """Read a speaker's copy of this model, which may be a whole model or a bare GMM."""
        transitions, gmm = read_whole_or_bare(reader)
        self.require_adapted(gmm, transitions, reader.source, any_means)
        return gmm

    def with_gmm(self, gmm: Gmm) -> AcousticModel:
        return AcousticModel(self.transitions, gmm, f"{self.name} as adapted")

    def with_means(self, means: Array) -> AcousticModel:
        """Make a model that differs from this one only in its means, and so in its gconsts."""
        means = np.asarray(means)
        if means.shape != self.gmm.means.shape:
            raise KevError(f"{self.name}: the means have shape {means.shape}; give {self.gmm.means.shape}")
        with np.errstate(all="ignore"):
            gmm = self.gmm.shifted(means - self.gmm.means)
            if not is_sound(gmm):
                raise KevError(f"{self.name}: the new means hold a NaN or an infinity; give finite ones")
        return self.with_gmm(gmm)

    def save(self, path: PathName, *, binary: bool = True) -> None:
        """Write a whole `.mdl` file, as `steps/decode.sh --model` takes."""
        write_file(path, self.serialise(binary=binary))

    def serialise(self, *, binary: bool) -> bytes:
        return serialise(write_model, (self.transitions, self.gmm), binary=binary)


def open_model(path: PathName) -> AcousticModel:
    """Read a Kaldi `.mdl` file, binary or text. A string may also be `-` or `command |`."""
    return AcousticModel(*read_object(path, read_model), os.fspath(path))
