"""Writes adapted models: as a Kaldi table, as one `final.mdl` a speaker, or as a folder that Kaldi's steps take."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.core.encoding import decode
from kaldi_kev.core.outputs import OutputFolder, claim, file_name, files_under, make_folder
from kaldi_kev.core.record import taking_turns
from kaldi_kev.kaldi.folders.experiment import MODELS, SET_UP, TREE_FILES, ExperimentFolder
from kaldi_kev.kaldi.models import NOTE, AcousticModel, write_gmm
from kaldi_kev.kaldi.streams import PathName, write_file
from kaldi_kev.kaldi.tables import TableWriter, pairs_as_text, serialise
from kaldi_kev.kaldi.writer import Writer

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
            own = stage / folder_name(speaker)
            make_folder(own)
            write_file(own / "final.mdl", content)
            models[speaker] = os.path.join(path, own.name, "final.mdl")

        yield Sink(lambda model: model.serialise(binary=binary), put)
        for name in files_under(stage):
            folder.publish(stage, name)
        update_index(folder, models)


TRANSFORM_HINT = "The folders of %d speakers would make fewer errors with %s, which folds a transform into final.mat"

_MEANS_ALONE = """\
final.mdl is {model}, adapted to this speaker.
It wants this folder's features without fMLLR, as steps/decode.sh and steps/align_si.sh give them.
Scripts that add fMLLR, such as steps/decode_fmllr.sh, may be used too: they estimate it for this model.
"""
_FOLDED = """\
final.mdl comes from {model}, adapted to this speaker. final.mat holds the speaker's feature transform.
The two belong together: use this whole folder, as steps/decode.sh and steps/align_si.sh do, and give no
--transform-dir. With any other final.mat, this final.mdl is wrong.
"""
_BEHIND_GIVEN_TRANSFORMS = """\
final.mdl is {model}, adapted to this speaker. It wants features after the fMLLR transforms
in {transforms}, so give that folder as --transform-dir.
final.alimdl is the unadapted model, and wants features without fMLLR.
"""


def set_up_files(folder: ExperimentFolder, lang: Path | None, *more: str) -> dict[str, bytes]:
    """Read the system's set-up files and `more`. If it has no phones.txt, that of `lang` stands in."""
    files = folder.files([*SET_UP, *more])
    if "phones.txt" not in files and lang and (lang / "phones.txt").exists():
        files["phones.txt"] = (lang / "phones.txt").read_bytes()
    return files


def speaker_files(
    folder: ExperimentFolder, lang: Path | None, model: SpeakerModel, raw_dim: int, transform_dir: str = ""
) -> dict[str, bytes]:
    """Make the files of a speaker's folder, by name. A transform in `model` is folded into final.mat.

    `raw_dim` is the dimension of a data folder's features. `transform_dir` has the transforms, if any, that the
    speaker was adapted behind.
    """
    files = {"cmvn_opts": b""} | set_up_files(folder, lang, *TREE_FILES)
    gmm = model.gmm
    note = _MEANS_ALONE
    if model.transform is not None:
        gmm, matrix = model.without_offset()
        pipeline = folder.pipeline.followed_by(matrix, raw_dim)
        note = _FOLDED
        files = {name: content for name, content in files.items() if name not in ("delta_opts", "full.mat")}
        assert pipeline.matrix is not None
        files["final.mat"] = serialise(Writer.matrix, pipeline.matrix)
        files["splice_opts"] = (
            f"--left-context={pipeline.left_context} --right-context={pipeline.right_context}\n".encode()
        )
    elif transform_dir:
        files["final.alimdl"] = folder.si_path.read_bytes()
        note = _BEHIND_GIVEN_TRANSFORMS
    files["final.mdl"] = folder.si_model.with_gmm(gmm).serialise(binary=True)
    return files | {NOTE: note.format(model=folder.si_path, transforms=transform_dir).encode(errors="replace")}


def earlier_speaker_files(out: OutputFolder, speaker: str = "") -> list[str]:
    """List the files of an earlier model in the subfolder `speaker`, which must not stay beside a new one."""
    own = Path(speaker)
    names = [*SET_UP, *MODELS, *TREE_FILES, NOTE, "meta.json", "meta.yaml", "lda.mat", f"{own.name}.zip"]
    names += ["mfcc.conf", "pitch.conf", "pitch_postprocess.conf"]
    found = [str(own / name) for name in names if (out.path / own / name).is_file()]
    of_mfa = (name for part in ("acoustic", "dictionary", "g2p") for name in files_under(out.path, str(own / part)))
    return found + [name for name in of_mfa if name in out.record.names()]
