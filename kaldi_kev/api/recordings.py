"""The public API on recordings in memory: load a system once, then adapt to speakers and align their speech."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.adapt.labelled_speech import Labels
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.api.arguments import Name
from kaldi_kev.api.checking import checked, checked_class
from kaldi_kev.api.models import Model
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.options import build
from kaldi_kev.corpus.formats.audio import samples_of
from kaldi_kev.corpus.formats.textgrid import Interval
from kaldi_kev.corpus.options import AUTO, BRACKETS, ReadingOptions
from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.recordings.live import LiveSpeaker
from kaldi_kev.recordings.loaded_system import LoadedSystem
from kaldi_kev.recordings.pretrained import PretrainedModel

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Alignment:
    """The words and phones of one recording. Each is a named tuple of `start`, `end` (seconds) and `text`.

    >>> for start, end, word in alice.align("hello.wav", "one two").words:
    ...     assert start < end
    """

    words: list[Interval]
    """In the lexicon's spelling. Pauses are the gaps between them."""
    phones: list[Interval]


@checked_class("System.speaker")
class AdaptedSpeaker:
    """One speaker of a `System`, adapted to all the speech added so far. Get one from `System.speaker`.

    Wherever `audio` is taken, it is a file, or samples with their `rate`: one for each instant, or a row of
    channels; floats between -1 and 1, or integers. Adaptation is done when a result is asked for, and goes
    over all of the speech again after an addition.

    >>> alice = system.speaker("alice").add("hello.wav", "one two")
    >>> alice.save("alice")
    """

    def __init__(self, _inner: LiveSpeaker) -> None:
        self._inner = _inner

    @contextlib.contextmanager
    def _reading(self, audio: Array | PathName, rate: float | None) -> Iterator[tuple[Array, int]]:
        source = audio if isinstance(audio, str | os.PathLike) else f"the audio of speaker {self.name!r}"
        try:
            samples, found = samples_of(audio, rate)
            if rate is not None and int(rate) != found:
                logger.warning("%s has %d samples a second, so rate=%s is not used", source, found, rate)
            yield samples, found
        except BadUtteranceError as error:
            raise KevError(f"{error.detail or source}: {error}") from None

    @property
    def name(self) -> str:
        return self._inner.name

    def add(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> AdaptedSpeaker:
        """Add a recording with its transcript, and return this speaker."""
        with self._reading(audio, rate) as sound:
            self._inner.add(*sound, text)
        return self

    def add_features(self, features: Array, labels: Labels) -> AdaptedSpeaker:
        """Add an utterance that is already aligned, as `Speaker.add` takes it, and return this speaker."""
        self._inner.add_features(features, labels)
        return self

    def align(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> Alignment:
        """The times of a recording's words and phones. It is not added.

        If no recording has been added, the alignment is adapted to this one alone.
        """
        with self._reading(audio, rate) as sound:
            return Alignment(*self._inner.align(*sound, text))

    def features(self, audio: Array | PathName, *, rate: float | None = None) -> Array:
        """(frames, dimensions): the system's features, normalised by the speaker's mean and not yet transformed."""
        with self._reading(audio, rate) as sound:
            return self._inner.features(*sound)

    def log_likelihoods(self, features: Array) -> Array:
        """(frames, pdfs): what `model` gives for `features` once `transform` has been applied to them."""
        return self._inner.log_likelihoods(features)

    @property
    def transform(self) -> Array:
        """(dimensions, dimensions + 1), as Kaldi's `transform-feats` takes it; the identity if `model` needs none."""
        transform = self._inner.adapted.model.transform
        return self._inner.system.adaptable.identity if transform is None else transform.copy()

    @property
    def model(self) -> Model:
        """The adapted model, for features behind `transform`."""
        return Model(self._inner.system.adaptable.si_model.with_gmm(self._inner.adapted.model.gmm))

    def save(self, path: PathName, *, transform: bool = True, overwrite: bool = False) -> None:
        """Write an experiment folder for Kaldi, or an MFA model if `path` ends in `.zip`.

        The transform is folded into its feature matrix. With `transform=False` only the means are adapted, and
        the model takes the system's own features.
        """
        self._inner.save(Path(path), transform, overwrite)


@checked_class("load_system")
class System:
    """A model with its features, lexicon and space, which serves any number of speakers. See `load_system`.

    It can be pickled, and so sent to a worker process.

    >>> alice, bob = system.speaker("alice"), system.speaker("bob")
    """

    def __init__(self, _inner: LoadedSystem) -> None:
        self._inner = _inner

    def speaker(self, name: Name = "speaker") -> AdaptedSpeaker:
        """A new speaker, with no speech yet."""
        return AdaptedSpeaker(LiveSpeaker(self._inner, name))


@checked
def load_system(
    model: PathName,
    *,
    lexicon: PathName | None = None,
    lang: PathName | None = None,
    mfcc_config: PathName | None = None,
    space: PathName | None = None,
    dialect: str | None = "",
    channel: int | str = AUTO,
    notes: str = BRACKETS,
    keep_suspects: bool = False,
) -> System:
    """Load an experiment folder or an MFA model, with the options of `kaldi-kev enrol` (`host` extra).

    >>> system = load_system("english.zip", lexicon="english.dict")
    """
    lang, lexicon, mfcc_config, space = (os.fspath(path or "") for path in (lang, lexicon, mfcc_config, space))
    pretrained, account = PretrainedModel(Path(model), lang, lexicon, mfcc_config, dialect or ""), Account()
    reading = build(ReadingOptions, {"channel": str(channel), "notes": notes}, "load_system")
    loaded = LoadedSystem(pretrained, space, Settings.usual(Task.ENROL, keep_suspects), reading, account)
    pretrained.hold()
    for line in account.warnings():
        logger.warning("%s", line)
    return System(loaded)
