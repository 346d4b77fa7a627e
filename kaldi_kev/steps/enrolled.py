"""The models that `kev/decode.sh --models-dir` reads: the folder of `kev/adapt.sh`, or anybody's table."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldi_kev.adapt.estimator import Unadapted
from kaldi_kev.adapt.files.models import INDEX
from kaldi_kev.adapt.speaker import exact_scorer
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.folders.experiment import read_transforms
from kaldi_kev.kaldi.models import read_gmm, read_whole_or_bare, write_gmm
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import open_input, split_offset
from kaldi_kev.kaldi.tables import Lookup, read_pairs, read_table
from kaldi_kev.kaldi.writer import Writer

VERSION = 1
Model = TypeVar("Model", bound=SpeakerModel)


@dataclass(frozen=True)
class WeightedModel(SpeakerModel):
    """An entry of `transformed.scp`. Its scores count by `weight`, and those of `models.scp` by the rest."""

    weight: float = 1.0

    def mixed_with(self, other: SpeakerModel, features: Array, pdfs: Array | None = None) -> Array:
        """Add up the log-likelihoods of this model and of the `other`, each by its weight."""
        own = np.float32(self.weight) * self.log_likelihoods(features, pdfs)
        return own + np.float32(1 - self.weight) * other.log_likelihoods(features, pdfs)


def read_means(reader: Reader) -> SpeakerModel:
    """Read an entry of `models.scp`, or a whole model in its place."""
    return SpeakerModel(read_whole_or_bare(reader)[1])


def write_transformed(writer: Writer, entry: WeightedModel) -> None:
    writer.put("<KevTransformed>", VERSION, float(entry.weight), entry.transform)
    write_gmm(writer, entry.gmm)


def read_transformed(reader: Reader) -> WeightedModel:
    version = reader.after("<KevTransformed>").count()
    if version > VERSION:
        reader.fail(f"the entry has format version {version}, newer than {VERSION}", "upgrade kaldi_kev")
    weight = reader.real()
    transform = reader.matrix()
    gmm = read_gmm(reader)
    if not (0 <= weight <= 1 and transform.shape == (gmm.dim, gmm.dim + 1) and (np.abs(transform) < 1e30).all()):
        reader.fail("the transformed model is damaged", "run kev/adapt.sh again")
    return WeightedModel(gmm, transform.astype(np.float32), weight)


def locations(folder: Path, table: str) -> dict[str, str]:
    """Read where the entries of such a folder's `models` or `transformed` are. A missing table has none.

    The index names the archives by where they were written. If the folder has been moved or copied since, that may be
    another enrolment's place, so the folder's own archives count. Lines that the user has added stay as they are.
    """
    index = folder / f"{table}.scp"
    found = read_pairs(index) if index.exists() else {}
    for script in folder.glob(f"{table}.[0-9]*.scp"):
        for key, written in read_pairs(script).items():
            if found.get(key) == written:
                found[key] = str(folder / written.rpartition("/")[2])
    return found


def table_of_means(path: Path) -> str | dict[str, str]:
    """Find the models that --models-dir is or has, as an rspecifier or as their locations. There may be none."""
    if (path / "models.scp").exists():
        return locations(path, "models")
    for file in filter(Path.is_file, (path, path / INDEX, path / "models.ark")):
        with open_input(file) as reader:
            is_archive = re.match(rb"\s*\S+\s+(\0B)?<", reader.peek(4096))
        return f"ark:{file}" if is_archive else read_pairs(file)
    return {}


def archives(script: Mapping[str, str]) -> list[Path]:
    """List the files that the lines of an scp file point into."""
    return sorted({Path(split_offset(place.partition("[")[0])[0]) for place in script.values()})


def files(folder: Path) -> list[Path]:
    """List the files of such a folder that a decode reads."""
    own = sorted(path for pattern in ("*.scp", "weights.*", "transforms.*") for path in folder.glob(pattern))
    means = table_of_means(folder)
    own += [Path(means.removeprefix("ark:"))] if isinstance(means, str) else archives(means)
    return [*archives(locations(folder, "transformed")), *own]


class EnrolledModels(contextlib.ExitStack):
    """Reads each speaker's models from such a folder, once."""

    def __init__(self, folder: Path, system: AdaptableSystem) -> None:
        super().__init__()
        self._folder, self._system = folder, system
        self._means = self.enter_context(Lookup(table_of_means(folder), read_means))
        self._transformed = self.enter_context(Lookup(locations(folder, "transformed"), read_transformed))

    @cached_property
    def _weights(self) -> dict[str, Array]:
        paths = self._folder.glob("weights.*")
        return {key: one for path in paths for key, one in read_table(f"ark:{path}", Reader.vector)}

    @cached_property
    def _transforms(self) -> dict[str, Array]:
        """Each speaker's whole transform towards final.mdl. A merged model's own goes only part of that way."""
        return read_transforms(self._folder.glob("transforms.*"))

    def _take(self, table: Lookup[Model], name: str) -> Model | None:
        own = table.take(name)
        model = self._system.si_model
        if own and (own.gmm.dim, own.gmm.num_pdfs) != (model.gmm.dim, model.gmm.num_pdfs):
            raise KevError(f"{self._folder}: the model of {name} was not adapted from {model.name}; enrol again")
        return own

    def take(self, name: str, account: Account) -> tuple[Scorer, Array | None]:
        """Read a speaker's scorer, and their transform towards final.mdl if they have one."""
        system = self._system
        transform = self._transforms.get(name)
        if system.settings.exact and name in self._weights:
            return exact_scorer(system, self._weights[name]), transform
        entry = self._take(self._transformed, name) if system.has_transforms else None
        if entry and entry.weight == 1:
            return entry.log_likelihoods, self._transforms.get(name, entry.transform)
        means = self._take(self._means, name)
        if means is None:
            Unadapted.NOT_ENROLLED.report(name, account)
            return system.unadapted.log_likelihoods, None
        if entry:
            return functools.partial(entry.mixed_with, means), entry.transform
        if transform is None and np.array_equal(means.gmm.bounds, system.si_model.gmm.bounds):
            transform = system.implied_transform(means.gmm)
        return means.log_likelihoods, transform if system.has_transforms else None
