"""Profiles as files, and the store: a folder with `SPEAKER.profile` for each speaker."""

from __future__ import annotations

import dataclasses
import logging
import urllib.parse
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.adapt import cohort
from kaldi_kev.adapt.files.container import Format, container_size, read_container, write_container
from kaldi_kev.adapt.profile import FoldedSpeech, KeptUtterance, Profile, RoundedStats
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.account import counted
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.output_file import file_name
from kaldi_kev.core.stats import Speech
from kaldi_kev.kaldi.acoustic_model import AcousticModel, Fingerprint
from kaldi_kev.kaldi.inputs import PathName

logger = logging.getLogger(__name__)

SUFFIX = ".profile"
FORMAT = Format(b"KEVVOICE", 1, "profile", "kaldi-kev enrol --output=profile", "restore a copy, or enrol them again")

_MOST_RECENT = 1_950_000  # bytes of features and labels: about five minutes
_SPEECH = ("features", "frames", "pdfs", "weights")
_ROUNDED = ("index", "counts", "offsets")


def profile_name(speaker: str) -> str:
    """Name a speaker's file in a store."""
    return file_name(speaker, SUFFIX)


def stored_speakers(store: Path) -> dict[str, Path]:
    """List the profiles of a store by speaker, as their files are named."""
    paths = sorted(path for path in store.glob(f"[!.]*{SUFFIX}") if path.is_file())
    return {urllib.parse.unquote(path.stem, errors="surrogateescape"): path for path in paths}


def _contents(profile: Profile) -> tuple[dict[str, Any], dict[str, Array]]:
    """Lay a profile out as a header and arrays."""
    system, folded, recent = profile.system, profile.folded, list(profile.recent.values())
    header: dict[str, Any] = {"speaker": str(profile.name), "model": dataclasses.asdict(system.si_model.fingerprint)}
    header["silence_phones"] = system.silence_phones
    arrays = {"cmvn": profile.cmvn, "sounds": np.array(list(profile.sounds), np.int64)}
    if recent:
        rows = [(one.sound, one.transcript, len(one.speech.features), len(one.speech.pdfs)) for one in recent]
        arrays["utterances"] = np.array(rows, np.int64)
        arrays |= {name: np.concatenate([getattr(one.speech, name) for one in recent]) for name in _SPEECH}
    if folded:
        header["unsupervised"], arrays["folded_cmvn"] = folded.is_unsupervised, folded.cmvn
        arrays |= {f"means_{name}": getattr(folded.means, name) for name in _ROUNDED}
    if folded and folded.fmllr:
        arrays |= {f"fmllr_{name}": getattr(folded.fmllr, name) for name in _ROUNDED}
        arrays["fmllr_quadratics"] = folded.quadratics
        header["fmllr_gaussians"] = system.fmllr_model.fingerprint.structure
    return header, arrays


def _least_size(model: AcousticModel) -> int:
    """Count the bytes that a model's file has at least."""
    gmm, transitions = model.gmm, model.transitions
    return (
        8 * gmm.num_gaussians * (gmm.dim + 1)
        + 110 * gmm.num_pdfs
        + 15 * len(transitions.tuples)
        + 4 * transitions.num_ids
    )


def shrink(profile: Profile) -> None:
    """Make a profile no larger than its model, giving up as little as that allows.

    First the features are folded into statistics. Only a model of a few hundred Gaussians needs more: then the
    statistics of the transform go, and last the checksums of the oldest utterances.
    """

    def excess() -> int:
        return container_size(*_contents(profile)) - _least_size(profile.system.si_model)

    recent = sum(getattr(one.speech, name).nbytes for one in profile.recent.values() for name in _SPEECH)
    if profile.recent and (recent > _MOST_RECENT or excess() > 0):
        profile.fold()
    if profile.folded and excess() > 0:
        profile.folded = dataclasses.replace(profile.folded, fmllr=None)
    if (surplus := -(-excess() // 8)) > 0:
        forgotten = min(surplus + 8, len(profile.sounds) // 2)
        profile.sounds = dict.fromkeys(list(profile.sounds)[forgotten:])
        if forgotten:
            logger.warning(
                "To stay smaller than its model, the profile of %s forgets that it has learnt from its oldest %s; "
                "do not add that speech again, or it will count twice",
                *(profile.name, counted(forgotten, "utterance")),
            )


def write_profile(path: PathName, profile: Profile) -> None:
    """Write a profile, which `shrink` may change first."""
    shrink(profile)
    write_container(path, *_contents(profile), FORMAT)


def _check(condition: object) -> None:
    if not condition:
        raise ValueError


def _is_bounded(name: str, array: Array) -> bool:
    """Tell whether an array's numbers are small enough to be squared or summed in single precision."""
    with np.errstate(invalid="ignore"):
        return bool(np.all(np.abs(array.astype(float)) < (1e9 if name == "features" else 1e30)))


def _recent(arrays: Mapping[str, Array]) -> dict[int, KeptUtterance]:
    if "utterances" not in arrays:
        return {}
    table, (features, frames, pdfs, weights) = arrays["utterances"], (arrays[name] for name in _SPEECH)
    _check(
        table.dtype == np.int64 and table.shape[1:] == (4,) and 0 <= table[:, 2:].min() <= table[:, 2:].max() < 2**31
    )
    _check(features.shape == (table[:, 2].sum(), arrays["cmvn"].shape[1] - 1) and arrays["cmvn"][0, -1] >= 1)
    _check(
        frames.shape == pdfs.shape == weights.shape == (table[:, 3].sum(),) and frames.dtype == pdfs.dtype == np.int32
    )
    _check(np.all((frames >= 0) & (frames < np.repeat(table[:, 2], table[:, 3])) & (pdfs >= 0)))
    _check(
        features.dtype == weights.dtype == np.float32 and np.all((weights >= 0) & (weights < 1e6)) and table[:, 2].all()
    )
    labels = (np.split(array, np.cumsum(table[:-1, 3])) for array in (frames, pdfs, weights))
    speech = map(Speech, np.split(features, np.cumsum(table[:-1, 2])), *labels)
    return {
        sound: KeptUtterance(sound, text, one) for (sound, text, _, _), one in zip(table.tolist(), speech, strict=True)
    }


def _rounded(arrays: Mapping[str, Array], kind: str, dim: int) -> RoundedStats:
    index, counts, offsets = (arrays[f"{kind}_{name}"] for name in _ROUNDED)
    _check(index.dtype == np.int32 and index.shape == counts.shape == offsets.shape[:1] and offsets.shape[1:] == (dim,))
    _check(
        counts.dtype == np.float32 and np.all(np.diff(index.astype(np.int64), prepend=-1) > 0) and np.all(counts > 0)
    )
    return RoundedStats(index, counts, offsets)


def _folded(header: Mapping[str, Any], arrays: Mapping[str, Array], dim: int) -> FoldedSpeech | None:
    if "folded_cmvn" not in arrays:
        return None
    fmllr, quadratics, cmvn = None, np.zeros((0, 0), np.float32), arrays["folded_cmvn"]
    _check(cmvn.shape in ((2, 1), arrays["cmvn"].shape))
    if "fmllr_quadratics" in arrays:
        fmllr, quadratics = _rounded(arrays, "fmllr", dim), arrays["fmllr_quadratics"]
        _check(quadratics.shape == (dim, (dim + 1) * (dim + 2) // 2) and type(header["fmllr_gaussians"]) is int)
    return FoldedSpeech(cmvn, _rounded(arrays, "means", dim), fmllr, quadratics, bool(header["unsupervised"]))


@dataclasses.dataclass(frozen=True)
class StoredProfile:
    """The checked contents of a profile's file, which can be described without the model."""

    path: str
    name: str
    model: Fingerprint
    silence_phones: tuple[int, ...]
    fmllr_gaussians: int | None  # a checksum of the sizes of final.mdl's pdfs, if statistics depend on those
    cmvn: Array
    sounds: list[int]
    recent: dict[int, KeptUtterance]
    folded: FoldedSpeech | None

    @classmethod
    def read(cls, path: PathName) -> StoredProfile:
        header, mapped = read_container(path, FORMAT, verify=True)
        arrays = {name: np.array(array) for name, array in mapped.items()}  # Copies, since the file may be replaced.
        try:
            model, cmvn, sounds = Fingerprint.from_header(header["model"]), arrays["cmvn"], arrays["sounds"]
            _check(all(_is_bounded(name, array) for name, array in arrays.items()))
            _check(type(header["speaker"]) is str and sounds.ndim == 1 and sounds.dtype == np.int64)
            _check(cmvn.ndim == 2 and len(cmvn) == 2 and cmvn.dtype == np.float64 and cmvn[0, -1] >= 0)
            silence = tuple(map(int, header["silence_phones"]))
            speech = _recent(arrays), _folded(header, arrays, model.dim)
            return cls(
                str(path),
                header["speaker"],
                model,
                silence,
                header.get("fmllr_gaussians"),
                cmvn,
                sounds.tolist(),
                *speech,
            )
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            raise KevError(f"{path}: the profile is damaged; {FORMAT.remedy}") from None

    def _fits(self, system: AdaptableSystem) -> bool:
        """Tell whether the features, the labels and the Gaussians are within those of the system."""
        gmm, folded, width = system.si_model.gmm, self.folded, self.cmvn.shape[1] - 1
        limits = [(one.speech.pdfs, gmm.num_pdfs) for one in self.recent.values()]
        if folded:
            limits.append((folded.means.index, gmm.num_gaussians))
        if folded and folded.fmllr:
            if self.fmllr_gaussians != system.fmllr_model.fingerprint.structure:
                return False
            limits.append((folded.fmllr.index, system.fmllr_model.gmm.num_gaussians))
        return all(np.all(array < limit) for array, limit in limits) and not (
            width and system.pipeline.misfit(width, gmm.dim)
        )

    def for_system(self, system: AdaptableSystem, name: str = "") -> Profile:
        """Make the profile ready for use, under its own name or another. It is refused unless it is of this system."""
        remedy = "give the model that the speaker was enrolled with, or enrol them again"
        system.si_model.require(self.model, self.path, remedy)
        if not self._fits(system):
            raise KevError(
                f"{self.path}: it does not fit the features or final.mdl beside {system.si_model.name}; {remedy}"
            )
        profile = Profile(system, name or self.name)
        profile.cmvn, profile.sounds = self.cmvn, dict.fromkeys(self.sounds)
        profile.recent, profile.folded = dict(self.recent), self.folded
        return profile


def read_profile(path: PathName, system: AdaptableSystem, name: str = "") -> Profile:
    """Read a profile for use with `system`. The speaker keeps the name in the file, unless `name` is another."""
    return StoredProfile.read(path).for_system(system, name)


def cohort_of_store(store: Path, system: AdaptableSystem, wanted: Iterable[str]) -> cohort.Cohort:
    """Learn where the `wanted` speakers start, from the profiles of a store. Unusable ones are counted and left out."""
    paths, speech, refused = stored_speakers(store), {}, []
    names = cohort.members(paths)
    for name in names if len(names) > 1 else ():
        try:
            speech[name] = read_profile(paths[name], system).sample(len(names))
        except KevError as error:
            refused.append(error)
    if refused:
        logger.warning("Not learning from %s in %s. The first: %s", counted(len(refused), "profile"), store, refused[0])
    return cohort.Cohort.learn(system, speech, wanted)
