"""A Kaldi GMM-HMM model, and the fingerprint that ties other files to it."""

from __future__ import annotations

import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.inputs import PathName, read_object
from kaldi_kev.kaldi.models import is_sound, read_model, write_model
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.kaldi.tables import serialise
from kaldi_kev.kaldi.transitions import Transitions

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
        if len(sketch := tuple(map(float, fields["sketch"]))) != SKETCH_SIZE:
            raise ValueError(sketch)
        return cls(int(fields["gaussians"]), int(fields["dim"]), int(fields["structure"]), sketch)

    def difference(self, other: Fingerprint) -> str | None:
        """Say in words how `other` differs from this fingerprint. Return None if both are of the same model."""
        if (self.gaussians, self.dim) != (other.gaussians, other.dim):
            return f"{self.gaussians} Gaussians of dimension {self.dim}, not {other.gaussians} of {other.dim}"
        if self.structure != other.structure or not np.allclose(self.sketch, other.sketch, rtol=0, atol=2e-6):
            return "the same size, but other parameters"
        return None


class AcousticModel:
    """A GMM-HMM model, which never changes. `name` is for messages."""

    def __init__(self, transitions: Transitions, gmm: Gmm, name: str = "the model") -> None:
        self.transitions = transitions
        self.gmm = gmm
        self.name = name

    @property
    def means(self) -> Array:
        """A copy of the Gaussians' means, pdf after pdf, as (Gaussians, dimensions)."""
        return self.gmm.means.copy()

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.gmm)

    def require(self, fingerprint: Fingerprint, source: str, remedy: str) -> None:
        if fingerprint is not self.fingerprint and (difference := fingerprint.difference(self.fingerprint)):
            raise KevError(f"{source}: it belongs to another model than {self.name} ({difference}); {remedy}")

    def shares_tree(self, other: AcousticModel) -> bool:
        """Tell whether transition-ids and pdfs mean the same in both models, and their dimensions agree."""
        return self.gmm.dim == other.gmm.dim and np.array_equal(self.transitions.tuples, other.transitions.tuples)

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
