"""Speaker spaces: learning, saving and loading them."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.files.container import read_container, write_container
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, add_parts, map_speakers
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError, NothingDoneError, UsageError
from kaldi_kev.core.options import build, flag, report_unused, spelt
from kaldi_kev.core.scratch import Shelf, Stack
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi.folders.experiment import SPACES, ExperimentFolder
from kaldi_kev.kaldi.models import AcousticModel, Fingerprint
from kaldi_kev.kaldi.options import parse_phones
from kaldi_kev.kaldi.streams import PathName
from kaldi_kev.methods.base import EngineMethod, References, Situation, SpaceMethod, SpaceOptions
from kaldi_kev.methods.layout import Acoustics, Layout
from kaldi_kev.methods.subspace import choosing, supervectors

logger = logging.getLogger(__name__)

_TOO_LITTLE = 0.1  # of the median reference speaker's speech
_OF_MODELS = {"supervectors": "ml", "fit_steps": 0}  # Models are taken as they are, and have no speech to test on.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpeakerSpace:
    """What a method learned from the reference speakers; how it was trained; and for which model."""

    method: str
    options: dict[str, Any]
    silence_phones: tuple[int, ...]
    speakers: tuple[str, ...]  # the names of the reference speakers
    model: Fingerprint
    chosen: tuple[str, ...]  # the options that training chose
    stored: Mapping[str, Array | Stack]
    name: str = "the space"

    @property
    def choices(self) -> dict[str, Any]:
        return {name: self.options[name] for name in self.chosen}

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: array.as_array() if isinstance(array, Stack) else array for name, array in self.stored.items()}

    def _described(self, name: str, ndim: int) -> Array:
        """Copy a small array that adapting does not need, and so has not checked."""
        found = self.stored.get(name)
        if not (isinstance(found, np.ndarray) and found.ndim == ndim and found.size and np.isfinite(found).all()):
            raise KevError(
                f"{self.name}: its array {name!r} is missing or damaged; train the space again, if its method has one"
            )
        return found.astype(np.float64)

    @property
    def eigenvalues(self) -> Array:
        """The reference speakers' variance along every principal direction, descending."""
        return self._described("eigenvalues", 1)

    @property
    def coordinates(self) -> Array:
        """The reference speakers' places along the eigenvoices that were kept, in standard deviations, (N, K)."""
        if len(found := self._described("coordinates", 2)) != len(self.speakers):
            raise KevError(f"{self.name}: its coordinates do not fit its speakers; train the space again")
        return found

    @property
    def speaker_weights(self) -> Array:
        """The weights that stand for each reference speaker. Unless those are of speakers, they are the coordinates."""
        return np.eye(len(self.speakers)) if trainable(self.method).weights_speakers else self.coordinates

    @property
    def may_keep_fewer(self) -> bool:
        """Whether it can be used with only its first eigenvoices."""
        kind = methods.find(self.method)
        return issubclass(kind, SpaceMethod) and kind.may_keep_fewer(self.options)

    def save(self, path: PathName) -> None:
        header = vars(self) | {"model": dataclasses.asdict(self.model)}
        del header["stored"], header["name"]
        write_container(path, header, self.stored)


def open_space(path: PathName, *, verify: bool = False) -> SpeakerSpace:
    """Open a space, whose arrays are mapped and not copied. Only `verify` checks the largest of them too."""
    raw, arrays = read_container(path, verify=verify)
    try:
        if not arrays:
            raise ValueError
        fingerprint = Fingerprint.from_header(raw["model"])
        silence, speakers = tuple(map(int, raw["silence_phones"])), tuple(map(str, raw["speakers"]))
        chosen = tuple(name for name in raw["options"] if name in raw.get("chosen", ()))
        space = SpeakerSpace(
            str(raw["method"]), dict(raw["options"]), silence, speakers, fingerprint, chosen, arrays, str(path)
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        raise KevError(f"{path}: the header of the space is damaged; train the space again") from None
    if not methods.is_known(space.method):
        raise KevError(
            f"{path}: its method, {space.method!r}, is not installed; install the package that has it, or a newer "
            "kaldi_kev. In Python, defining the method's class first will do"
        )
    try:
        if space.method in methods.REGISTRY:  # Any other is imported only when it is used.
            build(trainable(space.method).Options, space.options, space.method)
    except UsageError as error:
        raise KevError(f"{path}: a newer version wrote this space ({error}); upgrade kaldi_kev") from None
    return space


def folder_space(folder: ExperimentFolder, *, transformed: bool) -> SpeakerSpace | None:
    """Open the folder's space for `final_model` behind fMLLR, or for `si_model` without; None if it has none."""
    model = folder.final_model if transformed else folder.si_model
    names = list(filter(folder.file, SPACES))
    usual = SPACES[(folder.has_two_models or SPACES[1] in names) and not transformed]
    if not folder.has_own_models:  # Another model was named, and either space may be for it, or neither.
        spaces = (open_space(folder.path / name) for name in sorted(names, key=usual.__ne__))
        return next((one for one in spaces if not one.model.difference(model.fingerprint)), None)
    if usual not in names:
        return None
    space = open_space(folder.path / usual)
    model.require(space.model, space.name, "run kev/train.sh again")
    return space


def phone_numbers(phones: Iterable[int] | str) -> tuple[int, ...]:
    """Make a sorted tuple of phone numbers. A string is a list such as `silence.csl` holds."""
    if isinstance(phones, str):
        return parse_phones(phones.strip())
    try:
        return tuple(sorted(set(map(int, phones))))
    except (TypeError, ValueError):
        raise UsageError(f"silence_phones={phones!r}: not phone numbers; give a list such as [1, 2]") from None


def acoustics_of(model: AcousticModel, silence_phones: Iterable[int]) -> Acoustics:
    transitions = model.transitions
    silence = list(silence_phones)
    if unknown := [phone for phone in silence if phone not in transitions.topology.entry_of]:
        raise KevError(
            f"{model.name}: it has no phone {unknown[0]!r}; take --silence-phones from its phones/silence.csl"
        )
    tuples = transitions.tuples
    phones = np.tile(tuples[:, 0], 2)
    states = np.tile(tuples[:, 1], 2)
    pdfs = tuples[:, 2:].T.ravel()
    acoustics = Acoustics.of(model.gmm, phones, states, pdfs, silence)
    if acoustics.silent.all():
        raise KevError(f"{model.name}: every phone is listed as silence; take --silence-phones from phones/silence.csl")
    return acoustics


def trainable(name: str) -> type[EngineMethod[Any]]:
    method = methods.find(name)
    if not method.takes_space:
        raise UsageError(f"--method={name}: it learns no space; use it with 'adapt' directly")
    return method


def takes_space(name: str) -> bool:
    return methods.find(name).takes_space


def collect(model: AcousticModel, acoustics: Acoustics, speakers: Iterable[LabelledSpeech], threads: int) -> References:
    """Stream the speakers' statistics to a shelf, leaving out those with too little speech."""

    def parts_of(speaker: LabelledSpeech) -> tuple[bool, list[Stats]]:
        return speaker.is_model, [dataclasses.replace(part, squares=None) for part in speaker.parts()]

    shelf: Shelf[list[Stats]] = Shelf()
    frames: dict[str, float] = {}
    kinds = set()
    for name, (is_model, parts) in map_speakers(parts_of, model, speakers, threads):
        kinds.add(is_model)
        frames[name] = frames.get(name, 0) + sum(map(acoustics.speech_frames, parts))
        shelf[name] = add_parts(shelf.pop(name), parts) if name in shelf else parts
    if len(kinds) > 1:
        raise UsageError("the reference speakers: some are models, and others speech; give only one kind")
    least = max(1.0, _TOO_LITTLE * float(np.median([count for count in frames.values() if count] or [0])))
    names = sorted((name for name in frames if frames[name] >= least), key=encode)
    for name in frames:
        if frames[name] < least:
            logger.warning("Leaving out reference speaker %s, who has only %.0f frames of speech", name, frames[name])
    if len(names) < 2:
        raise NothingDoneError(
            f"the reference speakers: {len(names)} with speech, and a space needs at least 2; "
            "check spk2utt and --silence-phones, and give each speaker a name of their own"
        )
    source = "as models" if any(kinds) else f"with {sum(map(frames.__getitem__, names)):.0f} frames of speech"
    logger.info("Learning from %d speakers, %s", len(names), source)
    return References(names, lambda index: shelf[names[index]], threads, are_models=any(kinds))


def train(
    model: AcousticModel,
    speakers: Iterable[LabelledSpeech] | References,
    *,
    method: str = methods.DEFAULT,
    silence_phones: Iterable[int] | str = (),
    num_threads: int = 1,
    **options: object,
) -> SpeakerSpace:
    """Learn a speaker space. Speakers are read once, one at a time, and those with the same name add up."""
    kind = trainable(method)
    silence = phone_numbers(silence_phones)
    settings = build(kind.Options, options, method)
    acoustics = acoustics_of(model, silence)
    report_unused(options, Situation(settings, acoustics).unused())
    references = speakers if isinstance(speakers, References) else collect(model, acoustics, speakers, num_threads)
    if references.are_models:
        fixed = {name: value for name, value in _OF_MODELS.items() if hasattr(settings, name)}
        report_unused(options, [(" ".join([*fixed, "supervector_tau"]), "the models are the supervectors")])
        settings = dataclasses.replace(settings, **fixed)
    layout, chosen = Layout(acoustics, settings.units(acoustics)), {}
    if free := choosing.free_options(settings, options):
        if isinstance(settings, SpaceOptions):
            stack = supervectors.estimate(layout, references, settings)
            references = dataclasses.replace(references, supervectors=stack)
        chosen = choosing.choose(kind, layout, references, settings, free)
        if chosen:
            logger.info("Chose %s on left-out reference speakers", " ".join(map(spelt, chosen, chosen.values())))
        else:
            logger.info("Keeping the default of %s: there is too little to choose by", ", ".join(map(flag, free)))
        settings = dataclasses.replace(settings, **chosen)
    arrays = {"units": layout.unit_of, **kind.learn(layout, references, settings)}
    return SpeakerSpace(
        method, dataclasses.asdict(settings), silence, tuple(references.names), model.fingerprint, tuple(chosen), arrays
    )
