"""Adapting a model to speakers, by any method."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import enum
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.space import SpeakerSpace, acoustics_of, phone_numbers
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import Rules, build, fields_of, spelt
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.kaldi.models import AcousticModel, is_sound
from kaldi_kev.methods.base import EngineMethod, Situation, SpaceMethod
from kaldi_kev.methods.layout import Layout

logger = logging.getLogger(__name__)

_LEAST_FRAMES = 0.5


class Unadapted(enum.Enum):
    """Why a speaker keeps the unadapted model: as a warning, and as a cause in the account."""

    NO_SPEECH = "No speech for speaker %s: keeping the unadapted model", "there is no usable speech to adapt on"
    NOT_FINITE = (
        "The update for speaker %s is not finite: keeping the unadapted model",
        "the update is not finite; check the features",
    )
    NOT_ENROLLED = (
        "No model for speaker %s: using the unadapted one",
        "they were not enrolled; use the same speaker ids in both",
    )

    def report(self, speaker: str, account: Account | None) -> None:
        """Enter the speaker in the account, or warn if there is none."""
        warning, cause = self.value
        if account is None:
            logger.warning(warning, speaker)
        elif speaker not in account.unadapted.get(cause, ()):
            account.leave_unadapted(speaker, cause)


@dataclass(frozen=True)
class Estimate:
    """The result for one speaker, as `api.Adaptation` describes it."""

    model: AcousticModel
    frames: float = 0.0
    gain: float = 0.0
    weights: Array | None = None


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    """Put the space's name before a method's errors, since a method knows no files."""
    try:
        yield
    except UsageError:
        raise
    except KevError as error:
        raise KevError(f"{source}: {error}") from None


def can_use(method: str, space: SpeakerSpace) -> bool:
    """Tell whether a space suits a method, as it does any method that inherits its training."""
    return methods.find(method).training() is methods.find(space.method).training()


def choose_method(space: SpeakerSpace | None, method: str | None) -> str:
    """Choose the method: that of the space, unless `method` is another that can use the same space."""
    if space is None:
        return method or methods.DEFAULT
    if method and not can_use(method, space):
        raise UsageError(f"{space.name}: it was trained for {space.method}, not {method}; leave out --method")
    return method or space.method


def _settings(kind: type[EngineMethod[Any]], name: str, space: SpeakerSpace | None, options: dict[str, object]) -> Any:
    fields = fields_of(kind.Options)
    stored = {key: value for key, value in (space.options if space else {}).items() if key in fields}
    settings = build(kind.Options, stored | options, name)
    for key, value in options.items():
        if not (space and fields[key].metadata["training"]) or value == stored.get(key, fields[key].default):
            continue
        trained = stored.get(key)
        if key == "num_eigenvoices" and issubclass(kind, SpaceMethod):
            trained = space.coordinates.shape[1]
            if value in (0, trained) or (settings.num_eigenvoices < trained and space.may_keep_fewer):
                continue
        raise UsageError(f"{space.name}: it was trained with {spelt(key, trained)}; train again to change that")
    return settings


class Estimator:
    """Adapts `model` to any number of speakers, by the method of `space` if there is one."""

    def __init__(
        self,
        model: AcousticModel,
        space: SpeakerSpace | None = None,
        *,
        method: str | None = None,
        silence_phones: Iterable[int] | str = (),
        **options: object,
    ) -> None:
        name = choose_method(space, method)
        silence = phone_numbers(silence_phones)
        kind = methods.find(name)
        if space is None and kind.needs_space:
            raise UsageError(f"--method={name}: it needs a speaker space; train one, and give it as --space")
        if space is not None:
            model.require(space.model, space.name, "train a space for this model")
            if silence and silence != space.silence_phones:
                logger.warning("%s was trained with other silence phones; using its own", space.name)
            silence = space.silence_phones
        settings = _settings(kind, name, space, options)
        acoustics = acoustics_of(model, silence)
        self.model = model
        self._has_space = space is not None
        self._source = space.name if space else name
        with _naming(self._source):
            self.method = kind(acoustics, settings, space.arrays if space else {})

    def model_at(self, weights: Array) -> AcousticModel:
        """Make the model of a speaker with these weights, if the method's weights determine one."""
        method = self.method
        with _naming(self._source), np.errstate(all="ignore"):
            if not (self._has_space and isinstance(method, SpaceMethod)):
                raise KevError("without a speaker space there are no weights; give a space for ev, kev or rsw")
            gmm = method.gmm.shifted(method.layout.offsets(method.supervector_at(weights.astype(np.float64))))
            if not (np.isfinite(weights).all() and is_sound(gmm)):
                raise KevError("the weights are not finite, or far too large; give numbers of about -3 to 3")
        return self.model.with_gmm(gmm)

    def _linear_space(self) -> tuple[Layout, Array, Array]:
        assert isinstance(self.method, SpaceMethod)
        with _naming(self._source):
            return self.method.layout, *self.method.eigenvoices()

    def mean(self) -> Array:
        """Compute the Gaussians' means at zero weights, (G, D)."""
        layout, mean, _ = self._linear_space()
        return self.model.gmm.means + layout.offsets(mean)

    def eigenvoices(self) -> Array:
        """Compute what each weight adds to the Gaussians' means, (K, G, D)."""
        layout, _, voices = self._linear_space()
        result = np.empty((len(voices), *self.model.gmm.inv_vars.shape), np.float32)
        for index, voice in enumerate(voices):
            result[index] = layout.offsets(voice)
        return result

    def unused(self, *, has_frames: bool = True) -> Rules:
        """List the method's options that do nothing here."""
        yield from Situation(self.method.options, self.method.acoustics, self._has_space, has_frames).unused()
        if self.method.uses_silence:
            yield "silence_phones", f"{self._source} adapts silence as it does speech"

    def exact_scorer(self) -> Callable[[Array, Array], Array]:
        """Make the function that scores features by a speaker's weights, for a method whose model is implicit."""
        if not hasattr(self.method, "log_likelihoods"):
            raise UsageError("only kev has an implicit model to decode exactly; use a kev space, or decode as usual")
        return self.method.log_likelihoods

    def with_prior(self, *, unsupervised: bool) -> Estimator:
        """Copy this estimator, for labels that come from decoding or for ones to be trusted. They share all arrays."""
        twin = copy.copy(self)
        twin.method = copy.copy(self.method)
        twin.method.options = dataclasses.replace(self.method.options, unsupervised=unsupervised)
        return twin

    def suited_to(self, sums: SpeakerStats) -> Estimator:
        """Give the estimator for the kind of labels behind `sums`: this one, or its copy for decoded speech."""
        return self.with_prior(unsupervised=True) if sums.is_unsupervised else self

    def adapt(self, speaker: LabelledSpeech) -> Estimate:
        """Adapt the means to all that `speaker` has said so far."""
        speaker.require(self.model)
        stats = speaker.stats(self.method.needs_squares)
        if self.method.needs_squares and stats.squares is None:
            raise KevError(
                f"speaker {speaker.name!r}: the statistics hold no variances; use kaldi-kev acc-stats --update-flags=mv"
            )
        found = self.adapt_to(speaker.name, stats, speaker.speech())
        if found.frames:
            logger.info(
                "Speaker %s gains %.4f in log-likelihood per frame over %.0f frames",
                speaker.name,
                found.gain,
                found.frames,
            )
        return found

    def has_speech(self, name: str, stats: Stats, account: Account | None) -> bool:
        """Tell whether there is anything to adapt on, and report it if there is not."""
        frames = stats.frames if self.method.uses_silence else self.method.acoustics.speech_frames(stats)
        if frames < _LEAST_FRAMES:
            Unadapted.NO_SPEECH.report(name, account)
        return frames >= _LEAST_FRAMES

    def adapt_to(
        self,
        name: str,
        stats: Stats,
        speech: Speech | None = None,
        account: Account | None = None,
        start: Array | None = None,
        step: float = 1.0,
    ) -> Estimate:
        """Adapt the means to statistics. Some methods do better if they also get the `speech` behind them.

        `start` and `step` are as for `EngineMethod.estimate`.
        """
        model, gmm = self.model, None
        if not self.has_speech(name, stats, account):
            return Estimate(model)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            update = self.method.estimate(stats, speech, start, step)
            base = update.gmm or model.gmm
            gmm = base.with_added(np.multiply(update.offsets, base.inv_vars, out=update.offsets))
        if gmm is None or not is_sound(gmm):
            Unadapted.NOT_FINITE.report(name, account)
            return Estimate(model)
        gain = stats.gain(model.gmm, gmm) / stats.frames
        # New speakers gain 0.1 to 0.3 for each dimension, and features that lack their CMVN about 2.
        if gain > model.gmm.dim and stats.frames >= 100:
            logger.warning(
                "Speaker %s is very far from %s; check that the features have the system's own CMVN and deltas or LDA",
                name,
                model.name,
            )
        return Estimate(model.with_gmm(gmm), stats.frames, gain, update.weights)
