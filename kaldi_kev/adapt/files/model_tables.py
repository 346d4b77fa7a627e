"""Adapted models, written as a Kaldi table or as one `final.mdl` a speaker."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.core.encoding import decode
from kaldi_kev.core.output_file import file_name, make_folder
from kaldi_kev.core.output_folder import OutputFolder, claim, files_under
from kaldi_kev.core.record import taking_turns
from kaldi_kev.kaldi.acoustic_model import AcousticModel
from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.kaldi.tables import TableWriter, serialise
from kaldi_kev.kaldi.texts import pairs_as_text

INDEX = "spk2mdl"


@dataclass(frozen=True)
class Sink:
    """Writes speakers' models. Serialising is apart from putting, so that a worker process can do it."""

    serialise: Callable[[AcousticModel], bytes]
    put: Callable[[str, bytes], object]

    def __call__(self, speaker: str, model: AcousticModel) -> None:
        self.put(speaker, self.serialise(model))


@contextlib.contextmanager
def model_table(wspecifier: str) -> Iterator[Sink]:
    with TableWriter(wspecifier) as table:
        yield Sink(lambda model: serialise(write_gmm, model.gmm, binary=table.binary), table.put)


def folder_name(speaker: str, *taken: str) -> str:
    """Name a speaker's folder, avoiding the names that files beside it have `taken`."""
    name = file_name(speaker).replace("spk2mdl", "%73pk2mdl")
    return f"%{ord(name[0]):02X}{name[1:]}" if name in taken else name


def update_index(folder: OutputFolder, models: Mapping[str, str]) -> dict[str, str]:
    """Add `models` to `spk2mdl`, drop the speakers whose models are gone, and return all that it lists.

    Other jobs may be doing the same.
    """
    index = folder.path / INDEX
    with taking_turns(folder.path):
        for _ in range(10):  # On a file system with no locks, look again to see that no other job replaced ours.
            lines = index.read_bytes().splitlines() if index.is_file() else []  # Not as an input, which must stay.
            listed = dict(decode(line).partition(" ")[::2] for line in lines)
            # The index may have been written from another working folder, or before its folder was moved.
            places = ((name, folder.path.joinpath(*Path(path).parts[-2:])) for name, path in listed.items())
            wanted = {name: str(path) for name, path in places if os.path.isfile(path)} | dict(models)
            if wanted == listed:
                break
            folder.write(INDEX, pairs_as_text(wanted))
    return wanted


@contextlib.contextmanager
def model_folder(path: PathName, binary: bool) -> Iterator[Sink]:
    """Write each speaker's model as `SPEAKER/final.mdl`, and list them all in `spk2mdl`."""
    models = {}
    with claim(path, shared=True) as folder, folder.stage() as stage:
        folder.check(INDEX)

        def put(speaker: str, content: bytes) -> None:
            make_folder(own := stage / folder_name(speaker))
            write_file(own / "final.mdl", content)
            models[speaker] = os.path.join(path, own.name, "final.mdl")

        yield Sink(lambda model: model.serialise(binary=binary), put)
        for name in files_under(stage):
            folder.publish(stage, name)
        update_index(folder, models)
