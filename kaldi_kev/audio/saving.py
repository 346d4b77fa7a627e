"""Saving an adapted speaker in the forms that their model came in: Kaldi's experiment folder, and MFA's."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from kaldi_kev.adapt.files.models import NOTE, earlier_speaker_files, speaker_files
from kaldi_kev.adapt.files.profiles import write_profile
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.audio.mfa import bundled_files, write_zip
from kaldi_kev.audio.online import online_files
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.outputs import claim, make_folder
from kaldi_kev.core.record import PREFIX
from kaldi_kev.kaldi.folders.experiment import SET_UP, TREE_FILES
from kaldi_kev.kaldi.streams import check_output, write_file

_WITH_PITCH = b"""\
Its features have pitch. Compute them with steps/make_mfcc_pitch.sh, and give it this folder's files:
--mfcc-config mfcc.conf --pitch-config pitch.conf --pitch-postprocess-config pitch_postprocess.conf
"""


def _write_files(folder: Path, files: dict[str, bytes]) -> None:
    make_folder(folder)
    for name, content in files.items():
        write_file(folder / name, content)


def mfa_holds_transform(model: PretrainedModel) -> bool:
    """Tell whether MFA's form can carry a transform. That takes an LDA: MFA splices too few frames to make deltas."""
    return model.folder.pipeline.matrix is not None


def size_on_disk(model: PretrainedModel, *, as_kaldi: bool, as_mfa: bool) -> int:
    """Estimate how many bytes one speaker's model takes, in either form or both."""
    gmm = model.folder.si_model.gmm
    size = 0
    mdl = 8 * gmm.num_gaussians * (gmm.dim + 1) + 120 * gmm.num_pdfs
    if as_kaldi:
        size += mdl + sum(map(len, model.folder.files([*SET_UP, *TREE_FILES]).values()))
    if as_mfa and model.mfa:
        size += mdl * len(model.mfa.model_names) + sum(map(len, model.mfa.packed.values()))
        size += sum(path.stat().st_size for path in bundled_files(model.path)) if model.is_bundle else 0
    return size


def write_for_kaldi(
    model: PretrainedModel,
    speaker: AdaptingSpeaker,
    folder: Path,
    raw_dim: int,
    *,
    transform: bool,
    as_matrix: bool = False,
) -> None:
    """Write the speaker's experiment folder, with their `transform` folded in or with adapted means alone.

    The folder of an MFA model is also an unpacked MFA model.
    """
    own = speaker.model if transform else SpeakerModel(speaker.estimate.model.gmm)
    if as_matrix and own.transform is None:  # The folder then splices frames, whatever the system.
        own = SpeakerModel(own.gmm, speaker.system.identity)
    files = speaker_files(model.folder, model.lang, own, raw_dim)
    if model.knows_front_end:
        files |= model.front_end.config_files()
        files[NOTE] += _WITH_PITCH if "pitch.conf" in files else b""
    if model.mfa and not model.is_bundle and (mfa_holds_transform(model) or own.transform is None):
        files |= {name: data for name, data in model.mfa.packed.items() if name in ("meta.json", "meta.yaml")}
        if mfa_holds_transform(model):
            files["lda.mat"] = files["final.mat"]
    _write_files(folder, files)


def _mfa_files(model: PretrainedModel, speaker: AdaptingSpeaker, *, transform: bool) -> dict[str, bytes]:
    """Put the speaker's model in the place of both of MFA's own, so that both of its passes use it."""
    assert model.mfa
    own = speaker.model if transform and mfa_holds_transform(model) else SpeakerModel(speaker.estimate.model.gmm)
    files = speaker_files(model.folder, None, own, model.front_end.dim)
    changed = dict.fromkeys(model.mfa.model_names, files["final.mdl"])
    if own.transform is not None:
        changed["lda.mat"] = files["final.mat"]
    return model.mfa.packed | changed


def write_for_mfa(model: PretrainedModel, speaker: AdaptingSpeaker, folder: Path, *, transform: bool) -> None:
    """Write the speaker's MFA model into their `folder`, as it came: as a zip, or as a bundle."""
    files = _mfa_files(model, speaker, transform=transform)
    make_folder(folder)
    if not model.is_bundle:
        return write_zip(folder / f"{folder.name}.zip", files)
    _write_files(folder / "acoustic", files)
    for path in bundled_files(model.path):
        copy = folder / path.relative_to(model.path)
        make_folder(copy.parent)
        shutil.copyfile(path, copy)


def _require_free(path: Path, *, is_file: bool, overwrite: bool, flag: str) -> None:
    is_taken = path.is_file() or (path.is_dir() and any(not name.startswith(PREFIX) for name in os.listdir(path)))
    if is_taken and not (overwrite and path.is_file() == is_file):
        raise KevError(f"{path}: it exists; give a new name, or {flag}")
    if is_file:
        make_folder(path.parent)
        check_output(path)


def save_profile(profile: Profile, path: Path, loaded: str | None, *, overwrite: bool) -> None:
    """Write a profile to a file of the caller's choice. `loaded` is as for `write_profile`."""
    _require_free(path, is_file=True, overwrite=overwrite, flag="overwrite=True")
    write_profile(path, profile, loaded)


def save_model(
    model: PretrainedModel,
    adapt: Callable[[], AdaptingSpeaker],
    path: Path,
    raw_dim: int,
    *,
    transform: bool,
    overwrite: bool,
    flag: str,
    online: Profile | None = None,
) -> None:
    """Write one speaker's experiment folder, or their MFA model if `path` ends in .zip.

    The speaker comes from `adapt`, once the place has been checked. `flag` is how the caller would ask to `overwrite`.
    Given their profile as `online`, the folder is one for Kaldi's online decoder too.
    """
    if path.resolve() == model.path.resolve():
        raise KevError(f"{path}: it is the model that is being adapted; give a new name")
    is_zip = path.suffix.lower() == ".zip"
    if is_zip or path.is_file():
        _require_free(path, is_file=is_zip, overwrite=overwrite, flag=flag)
        if model.mfa is None:
            raise UsageError(
                f"{path}: only an MFA model can be saved as a zip, and {model.path} is none; give a folder",
            )
        return write_zip(path, _mfa_files(model, adapt(), transform=transform))
    with claim(path) as out, out.stage() as stage:
        _require_free(path, is_file=False, overwrite=overwrite, flag=flag)
        speaker = adapt()
        write_for_kaldi(model, speaker, stage, raw_dim, transform=transform, as_matrix=bool(online))
        if online:
            _write_files(stage / "conf", online_files(model, online, (stage / "splice_opts").read_bytes(), path))
        if model.is_bundle:
            write_for_mfa(model, speaker, stage, transform=transform)
        out.publish(
            stage,
            stale=[*earlier_speaker_files(out), *(name for name in out.record.names() if name.startswith("conf/"))],
        )
