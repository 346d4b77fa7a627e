"""The folder that `kev/adapt.sh` writes, as `kev/decode.sh --models-dir` reads it."""

from __future__ import annotations

import contextlib
import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_kev.adaptation.adapter import Estimate
from kaldi_kev.adaptation.personal import Personal, Stream
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.experiment.system import ExperimentFolder
from kaldi_kev.kaldi.models import read_gmm, write_gmm
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup, read_table
from kaldi_kev.kaldi.writer import Writer

logger = logging.getLogger(__name__)

VERSION = 1


def write_second(writer: Writer, stream: Stream) -> None:
    assert stream.transform is not None
    writer.token("<KevTransformed>")
    writer.integer(VERSION)
    writer.real(stream.weight)
    writer.matrix(stream.transform)
    write_gmm(writer, stream.gmm)


def read_second(reader: Reader) -> Stream:
    reader.expect("<KevTransformed>")
    if (version := reader.count()) > VERSION:
        reader.fail(f"the entry has format version {version}, newer than {VERSION}", "upgrade kaldi_kev")
    weight, transform, gmm = reader.real(), reader.matrix(), read_gmm(reader)
    if not (0 <= weight <= 1 and transform.shape == (gmm.dim, gmm.dim + 1) and (np.abs(transform) < 1e30).all()):
        reader.fail("the transformed model is damaged", "run kev/adapt.sh again")
    return Stream(gmm, weight, transform.astype(np.float32))


class EnrolledModels(contextlib.ExitStack):
    """Reads each speaker's models from such a folder."""

    def __init__(self, folder: Path, system: ExperimentFolder) -> None:
        super().__init__()
        self._folder, self._system = folder, system
        self._models = self.enter_context(Lookup(f"scp:{folder / 'models.scp'}", read_gmm))
        second = folder / "transformed.scp"
        self._second = self.enter_context(Lookup(f"scp:{second}", read_second)) if second.exists() else None

    @cached_property
    def _weights(self) -> dict[str, Array]:
        return {
            key: one for path in self._folder.glob("weights.*") for key, one in read_table(f"ark:{path}", Reader.vector)
        }

    def take(self, name: str) -> Personal:
        model, gmm = self._system.si_model, self._models.take(name)
        if gmm is None:
            logger.warning("No model for speaker %s: using the unadapted one", name)
            return Personal(Estimate(model, 0.0, 0.0, None))
        second = self._second.take(name) if self._second else None
        for own in (gmm, second.gmm) if second else (gmm,):
            if (own.dim, own.num_pdfs) != (model.gmm.dim, model.gmm.num_pdfs):
                raise KevError(f"{self._folder}: the model of {name} was not adapted from {model.name}; enrol again")
        return Personal(Estimate(model.with_gmm(gmm), 1.0, 0.0, self._weights.get(name)), second)
