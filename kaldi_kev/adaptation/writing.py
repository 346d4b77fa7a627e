"""Adapted models, written as a Kaldi table or as one `final.mdl` a speaker."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from kaldi_kev.adaptation.model import AcousticModel
from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.outputs import file_name, make_folder, staged_folder, write_file
from kaldi_kev.kaldi.tables import TableWriter, serialise


@dataclass(frozen=True)
class Sink:
    """Takes a speaker's name and model. The two halves are apart so that a worker can do the first."""

    serialise: Callable[[AcousticModel], bytes]
    put: Callable[[str, bytes], object]

    def __call__(self, speaker: str, model: AcousticModel) -> None:
        self.put(speaker, self.serialise(model))


@contextlib.contextmanager
def model_table(wspecifier: str) -> Iterator[Sink]:
    with TableWriter(wspecifier) as table:
        yield Sink(lambda model: serialise(write_gmm, model.gmm, table.binary), table.put)


@contextlib.contextmanager
def model_folder(folder: PathName, binary: bool) -> Iterator[Sink]:
    """`SPEAKER/final.mdl` for each speaker, and `spk2mdl`, which says where each one is."""
    lines = []
    with staged_folder(folder) as stage:

        def put(speaker: str, content: bytes) -> None:
            name = file_name(speaker).replace("spk2mdl", "%73pk2mdl")
            make_folder(os.path.join(stage, name))
            write_file(os.path.join(stage, name, "final.mdl"), content)
            lines.append(f"{speaker} {os.path.join(folder, name, 'final.mdl')}\n")

        yield Sink(lambda model: model.serialise(binary), put)
        write_file(os.path.join(stage, "spk2mdl"), "".join(lines))
