"""What stands beside an adapted `final.mdl`, to make a folder that Kaldi's steps take."""

from __future__ import annotations

from pathlib import Path

from kaldi_kev.experiment.system import SET_UP, TREE_FILES, ExperimentFolder

NOTE = "features.txt"

_PLAIN = """\
final.mdl is {model}, adapted to this speaker.
It wants this folder's features without fMLLR, as steps/decode.sh and steps/align_si.sh give them.
Scripts that add fMLLR, such as steps/decode_fmllr.sh, may be used too: they estimate it for this model.
"""
_TRANSFORMED = """\
final.mdl is {model}, adapted to this speaker. It wants features after the fMLLR transforms
in {transforms}, so give that folder as --transform-dir.
final.alimdl is the unadapted model, and wants features without fMLLR.
"""


def set_up_files(system: ExperimentFolder, lang: Path | None, *more: str) -> dict[str, bytes]:
    """The system's set-up files and `more`, by name. If it has no phones.txt, that of `lang` stands in."""
    files = system.files([*SET_UP, *more])
    if "phones.txt" not in files and lang and (lang / "phones.txt").exists():
        files["phones.txt"] = (lang / "phones.txt").read_bytes()
    return files


def model_side_files(
    system: ExperimentFolder, lang: Path | None, transform_dir: str = "", name: object = None
) -> dict[str, bytes]:
    """The files, by name. `name` is what the note calls the model."""
    files = set_up_files(system, lang, *TREE_FILES)
    files.setdefault("cmvn_opts", b"")
    if transform_dir:
        files["final.alimdl"] = system.si_path.read_bytes()
    note = (_TRANSFORMED if transform_dir else _PLAIN).format(model=name or system.si_path, transforms=transform_dir)
    return files | {NOTE: note.encode(errors="replace")}
