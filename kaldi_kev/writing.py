"""Adapted models, written as a Kaldi table or as one `final.mdl` a speaker. Private module."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.outputs import file_name, make_folder, staged_folder, write_file
from kaldi_kev.kaldi.tables import TableWriter, serialise
from kaldi_kev.model import Model


@dataclass(frozen=True)
class Sink:
    """Takes a speaker's name and model. The two halves are apart so that a worker can do the first."""

    serialise: Callable[[Model], bytes]
    put: Callable[[str, bytes], object]

    def __call__(self, speaker: str, model: Model) -> None:
        self.put(speaker, self.serialise(model))


@contextlib.contextmanager
def model_table(wspecifier: str) -> Iterator[Sink]:
    with TableWriter(wspecifier) as table:
        yield Sink(lambda model: serialise(write_gmm, model._gmm, table.binary), table.put)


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

        yield Sink(lambda model: model._serialise(binary), put)
        write_file(os.path.join(stage, "spk2mdl"), "".join(lines))


def save_models(wspecifier: str, models: Mapping[str, Model] | Iterable[tuple[str, Model]]) -> None:
    """Write the table that `gmm-latgen-map` reads, such as "ark:models.ark", in the order given."""
    with model_table(wspecifier) as write:
        for speaker, model in models.items() if isinstance(models, Mapping) else models:
            write(speaker, model)
