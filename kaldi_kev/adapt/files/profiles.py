"""Profiles as files, and the store: a folder with `SPEAKER.profile` for each speaker."""

from __future__ import annotations

import dataclasses
import itertools
import logging
import os
import unicodedata
import urllib.parse
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.files.container import Format, container_size, read_container, write_container
from kaldi_kev.adapt.profile import NO_FILE, FoldedSpeech, Profile, ProfileContents, RoundedStats
from kaldi_kev.adapt.repeats import MOST_ROWS, SPAN, WIDTH, Heard, newest, sketch_of
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.account import counted
from kaldi_kev.core.arrays import Array, spans
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import fields_of
from kaldi_kev.core.outputs import file_name
from kaldi_kev.core.record import checksum
from kaldi_kev.core.stats import Speech
from kaldi_kev.kaldi.models import AcousticModel, Fingerprint
from kaldi_kev.kaldi.streams import PathName

logger = logging.getLogger(__name__)

SUFFIX = ".profile"
FORMAT = Format(b"KEVVOICE", 2, "profile", "kaldi-kev enrol --output=profile", "restore a copy, or enrol them again")

_MOST_RECENT = 1_950_000  # bytes of features and labels: about five minutes
_SPEECH = ("features", "frames", "pdfs", "weights")
_ROUNDED = ("index", "counts", "offsets")
# The types of those arrays that must have one.
_TYPES = {
    "cmvn": "<f8",
    "sounds": "<i8",
    "heard": "<i8",
    "sketches": "<f2",
    "utterances": "<i8",
    "features": "<f4",
    "frames": "<i4",
    "pdfs": "<i4",
    "weights": "<f4",
    "means_index": "<i4",
    "means_counts": "<f4",
    "fmllr_index": "<i4",
    "fmllr_counts": "<f4",
}


def profile_path(store: Path, speaker: str) -> Path:
    """Find a speaker's file in a store, or name a new one. A Mac may have spelt their accents in another way."""
    spellings = speaker, unicodedata.normalize("NFC", speaker), unicodedata.normalize("NFD", speaker)
    paths = [store / file_name(name, SUFFIX) for name in spellings]
    return next(filter(Path.exists, paths), paths[0])


def stored_speakers(store: Path) -> dict[str, Path]:
    """List the profiles of a store by speaker, as their files are named."""
    paths = sorted(path for path in store.glob(f"[!.]*{SUFFIX}") if path.is_file())
    return {urllib.parse.unquote(path.stem, errors="surrogateescape"): path for path in paths}


def _contents(profile: Profile) -> tuple[dict[str, Any], dict[str, Array]]:
    """Lay a profile out as a header and arrays."""
    system, folded, recent = profile.system, profile.folded, profile.recent
    header: dict[str, Any] = {
        "speaker": str(profile.name),
        "model": dataclasses.asdict(system.si_model.fingerprint),
        "silence_phones": system.silence_phones,
        "features": profile.feature_kind,
    }
    arrays = {"cmvn": profile.cmvn, "sounds": np.array(list(profile.heard), np.int64)}
    described = list(itertools.dropwhile(lambda one: not one.frames, profile.heard.values()))
    if described:
        rows = [(one.source, one.first, one.frames, one.transcript, one.is_learnt) for one in described]
        arrays |= {"heard": np.array(rows, np.int64), "sketches": np.concatenate([one.sketch for one in described])}
    if recent:
        sizes = [
            (sound, profile.heard[sound].transcript, len(one.features), len(one.pdfs)) for sound, one in recent.items()
        ]
        arrays["utterances"] = np.array(sizes, np.int64)
        arrays |= {name: np.concatenate([getattr(one, name) for one in recent.values()]) for name in _SPEECH}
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


def _shrunk(profile: Profile) -> Profile:
    """Copy a profile into one that is no larger than its model, giving up as little as that allows.

    First the features are folded into statistics, and then the oldest sketches go. Only a model of a few hundred
    Gaussians needs more: then the statistics of the transform go, and last the checksums of the oldest utterances.
    """
    profile = profile.copy()

    def excess() -> int:
        return container_size(*_contents(profile)) - _least_size(profile.system.si_model)

    recent = sum(getattr(one, name).nbytes for one in profile.recent.values() for name in _SPEECH)
    if profile.recent and (recent > _MOST_RECENT or excess() > 0):
        profile.fold()
    described = newest(profile.heard, MOST_ROWS)
    while True:
        for sound in profile.heard.keys() - described.keys() - profile.recent.keys():
            profile.heard[sound] = Heard(sound)
        if not described or excess() <= 0:
            break
        described = dict(itertools.islice(described.items(), len(described) * 3 // 4))
    if profile.folded and excess() > 0:
        profile.folded = dataclasses.replace(profile.folded, fmllr=None)
    surplus = -(-excess() // 8)  # checksums
    if surplus > 0:
        forgotten = min(surplus + 8, len(profile.heard) // 2)
        profile.heard = dict(list(profile.heard.items())[forgotten:])
        if forgotten:
            logger.warning(
                "To stay smaller than its model, the profile of %s forgets that it has learnt from its oldest %s; "
                "do not add that speech again, or it will count twice",
                profile.name,
                counted(forgotten, "utterance"),
            )
    return profile


def write_profile(path: PathName, profile: Profile, loaded: str | None = None) -> None:
    """Write a profile. If it grew from the file at `path`, give the checksum that this had as `loaded`."""
    write_container(path, *_contents(_shrunk(profile)), FORMAT, loaded)


def _check(*conditions: object) -> None:
    if not all(conditions):
        raise ValueError


def _within(array: Array, least: float, bound: Array | float) -> bool:
    return bool(np.all((array >= least) & (array < bound)))


def _check_array(name: str, array: Array) -> None:
    """Check an array's type, and that its numbers are small enough to be squared or summed in single precision."""
    _check(array.dtype == _TYPES.get(name, array.dtype))
    with np.errstate(invalid="ignore"):
        _check(np.all(np.abs(array.astype(float)) < (1e9 if name == "features" else 1e30)))


def _recent(arrays: Mapping[str, Array]) -> dict[int, Speech]:
    if "utterances" not in arrays:
        return {}
    sounds, _, lengths, sizes = arrays["utterances"].T
    features, frames, pdfs, weights = (arrays[name] for name in _SPEECH)
    _check(lengths.ndim == 1, len(lengths), _within(lengths, 1, 2**31), _within(sizes, 0, 2**31))
    _check(features.shape == (lengths.sum(), arrays["cmvn"].shape[1] - 1), arrays["cmvn"][0, -1] >= 1)
    _check(frames.shape == pdfs.shape == weights.shape == (sizes.sum(),))
    _check(_within(frames, 0, np.repeat(lengths, sizes)), np.all(pdfs >= 0), _within(weights, 0, 1e6))
    return {
        sound: Speech(features[rows], frames[entries], pdfs[entries], weights[entries])
        for sound, rows, entries in zip(sounds.tolist(), spans(lengths), spans(sizes), strict=True)
    }


def _heard(arrays: Mapping[str, Array], recent: Mapping[int, Speech]) -> dict[int, Heard]:
    """Describe all the speech. Format 1 had no descriptions, but those of its recent speech can be made."""
    sounds = arrays["sounds"].tolist()
    heard = {sound: Heard(sound) for sound in sounds}
    if "heard" in arrays:
        table, sketches = arrays["heard"], arrays["sketches"]
        sizes = table[:, 2] // SPAN
        _check(len(table), _within(table[:, 1:3], 0, 2**31), sketches.shape == (sizes.sum(), WIDTH))
        for sound, row, own in zip(sounds[-len(table) :], table.tolist(), spans(sizes), strict=True):
            source, first, frames, transcript, is_learnt = row
            heard[sound] = Heard(source, first, frames, transcript, bool(is_learnt), sketches[own])
    if not recent:
        return heard
    for sound, transcript, frames, labels in arrays["utterances"].tolist():
        if sound not in heard or not heard[sound].frames:
            heard[sound] = Heard(sound, 0, frames, transcript, labels > 0, sketch_of(recent[sound].features))
    return heard


def _rounded(arrays: Mapping[str, Array], kind: str, dim: int) -> RoundedStats:
    index, counts, offsets = (arrays[f"{kind}_{name}"] for name in _ROUNDED)
    _check(index.shape == counts.shape == offsets.shape[:1], offsets.shape[1:] == (dim,))
    _check(np.all(np.diff(index.astype(np.int64), prepend=-1) > 0), np.all(counts > 0))
    return RoundedStats(index, counts, offsets)


def _folded(header: Mapping[str, Any], arrays: Mapping[str, Array], dim: int) -> FoldedSpeech | None:
    if "folded_cmvn" not in arrays:
        return None
    cmvn, fmllr = arrays["folded_cmvn"], None
    _check(cmvn.shape in ((2, 1), arrays["cmvn"].shape))
    quadratics = arrays.get("fmllr_quadratics")
    if quadratics is not None:
        fmllr = _rounded(arrays, "fmllr", dim)
        _check(quadratics.shape == (dim, (dim + 1) * (dim + 2) // 2) and type(header["fmllr_gaussians"]) is int)
    return FoldedSpeech(cmvn, _rounded(arrays, "means", dim), bool(header["unsupervised"]), fmllr, quadratics)


@dataclasses.dataclass(eq=False, repr=False)
class StoredProfile(ProfileContents):
    """The checked contents of a profile's file, which can be described without the model."""

    path: str
    name: str
    model: Fingerprint
    silence_phones: tuple[int, ...]
    fmllr_gaussians: int | None  # a checksum of the sizes of final.mdl's pdfs, if statistics depend on those

    @classmethod
    def read(cls, path: PathName) -> StoredProfile:
        loaded = checksum(Path(path)) if os.path.isfile(path) else NO_FILE  # First, since the file may be replaced.
        header, mapped = read_container(path, FORMAT, verify=True)
        arrays = {name: np.array(array) for name, array in mapped.items()}  # Copies, since the file may be replaced.
        try:
            model = Fingerprint.from_header(header["model"])
            cmvn = arrays["cmvn"]
            sounds = arrays["sounds"]
            for name, array in arrays.items():
                _check_array(name, array)
            _check(type(header["speaker"]) is str, sounds.ndim == 1, cmvn.ndim == len(cmvn) == 2, cmvn[0, -1] >= 0)
            recent = _recent(arrays)
            return cls(
                str(path),
                header["speaker"],
                model,
                tuple(map(int, header["silence_phones"])),
                header.get("fmllr_gaussians"),
                cmvn=cmvn,
                feature_kind=dict(header.get("features", {})),
                heard=_heard(arrays, recent),
                recent=recent,
                folded=_folded(header, arrays, model.dim),
                loaded=loaded,
            )
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            raise KevError(f"{path}: the profile is damaged; {FORMAT.remedy}") from None

    def _fits(self, system: AdaptableSystem) -> bool:
        """Tell whether the features, the labels and the Gaussians are within those of the system."""
        gmm = system.si_model.gmm
        folded = self.folded
        width = self.cmvn.shape[1] - 1
        if folded and folded.fmllr:
            final = system.fmllr_model.fingerprint
            if self.fmllr_gaussians != final.structure or np.any(folded.fmllr.index >= final.gaussians):
                return False
        return not (
            any(np.any(one.pdfs >= gmm.num_pdfs) for one in self.recent.values())
            or (folded and np.any(folded.means.index >= gmm.num_gaussians))
            or (width and system.pipeline.misfit(width, gmm.dim))
        )

    def for_system(self, system: AdaptableSystem, name: str = "") -> Profile:
        """Make the profile ready for use, under its own name or another. It is refused unless it is of this system."""
        remedy = "give the model that the speaker was enrolled with, or enrol them again"
        system.si_model.require(self.model, self.path, remedy)
        if not self._fits(system):
            raise KevError(
                f"{self.path}: it does not fit the features or final.mdl beside {system.si_model.name}; {remedy}"
            )
        contents = {field: getattr(self, field) for field in fields_of(ProfileContents)}
        return Profile(system, name or self.name, **contents).copy()


def read_profile(path: PathName, system: AdaptableSystem, name: str = "") -> Profile:
    """Read a profile for use with `system`. The speaker keeps the name in the file, unless `name` is another."""
    return StoredProfile.read(path).for_system(system, name)


def check_store(
    store: Path, system: AdaptableSystem, speakers: Collection[str], kind: Mapping[str, Any]
) -> dict[str, KevError]:
    """Check the profiles of `speakers`, for features of this `kind`, and say why each unusable one is so.

    One bad profile harms no other speaker. But if the store has profiles of another model and none of this one, or
    of another kind of features, then the run itself is wrong, and is refused.
    """
    own = [(name, profile_path(store, name)) for name in speakers]
    faults, foreign, any_fits = {}, None, False
    for name, path in [*own, *((None, path) for path in stored_speakers(store).values())]:
        if name is None and any_fits:
            break
        if not path.exists():
            continue
        stored = None
        try:
            stored = StoredProfile.read(path)
            profile = stored.for_system(system)
        except KevError as error:
            faults[name], foreign = error, foreign or (stored and error)
            continue
        any_fits = True
        profile.require_kind(kind if name else {}, path)
    if foreign and not any_fits:
        raise foreign
    return {name: error for name, error in faults.items() if name}


def cohort_of_store(store: Path, system: AdaptableSystem, wanted: Iterable[str]) -> Cohort:
    """Learn where the `wanted` speakers start, from the profiles of a store. Unusable ones are counted and left out."""
    paths = stored_speakers(store)
    refused = []

    def sample(name: str, members: int) -> SpeakerStats:
        try:
            return read_profile(paths[name], system).sample(members)
        except KevError as error:
            refused.append(error)
            return system.no_stats

    cohort = Cohort.learn(system, paths, sample, wanted)
    if refused:
        logger.warning("Not learning from %s in %s. The first: %s", counted(len(refused), "profile"), store, refused[0])
    return cohort
