"""Adapted models, written as a Kaldi table or as one `final.mdl` a speaker."""

from __future__ import annotations

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from kaldi_kev.adaptation.model import AcousticModel
from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.outputs import check_output, file_name, make_folder, staged_folder, write_file
from kaldi_kev.kaldi.reader import decode
from kaldi_kev.kaldi.tables import TableWriter, serialise
from kaldi_kev.kaldi.texts import write_pairs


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


def folder_name(speaker: str, *taken: str) -> str:
    """A name for the speaker's folder that is none of those `taken` by files beside it."""
    name = file_name(speaker).replace("spk2mdl", "%73pk2mdl")
    return f"%{ord(name[0]):02X}{name[1:]}" if name in taken else name


def _update_index(folder: PathName, models: dict[str, str]) -> None:
    """Add to `spk2mdl`, which other jobs may be doing too."""
    index, lock = os.path.join(folder, "spk2mdl"), os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
        for _ in range(10):  # There, look again to see that no other job's index has replaced ours.
            listed = {}
            if os.path.isfile(index):
                with open(index, "rb") as lines:  # Not as an input, which may not be replaced.
                    listed = dict(decode(line).rstrip("\n").partition(" ")[::2] for line in lines)
            kept = {
                name: path for name, path in listed.items() if os.path.isdir(os.path.join(folder, folder_name(name)))
            }
            if kept | models == listed:
                return
            write_pairs(index, kept | models)
    finally:
        os.close(lock)


@contextlib.contextmanager
def speaker_folders(folder: PathName) -> Iterator[Callable[[str, Mapping[str, bytes]], None]]:
    """Writes each speaker's files into `SPEAKER/`, and then `spk2mdl`, which says where each final.mdl is."""
    models = {}
    with staged_folder(folder) as stage:

        def put(speaker: str, files: Mapping[str, bytes]) -> None:
            make_folder(own := os.path.join(stage, name := folder_name(speaker)))
            for file, content in files.items():
                write_file(os.path.join(own, file), content)
            models[speaker] = os.path.join(folder, name, "final.mdl")

        yield put
        check_output(os.path.join(folder, "spk2mdl"))
    if models:
        _update_index(folder, models)


@contextlib.contextmanager
def model_folder(folder: PathName, binary: bool) -> Iterator[Sink]:
    """`SPEAKER/final.mdl`, with nothing beside it."""
    with speaker_folders(folder) as put:
        yield Sink(lambda model: model.serialise(binary), lambda name, content: put(name, {"final.mdl": content}))
