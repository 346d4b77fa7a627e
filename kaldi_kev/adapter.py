"""Adapting a model to speakers, by any method. Private module."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev import methods
from kaldi_kev.arrays import Array
from kaldi_kev.errors import KevError, UsageError
from kaldi_kev.kaldi.models import is_sound
from kaldi_kev.kaldi.options import flag
from kaldi_kev.methods.base import Method
from kaldi_kev.methods.options import build, fields_of
from kaldi_kev.model import Model
from kaldi_kev.space import Space, acoustics_of, phone_numbers
from kaldi_kev.speaker import Speaker

logger = logging.getLogger(__name__)

_LEAST_FRAMES = 0.5


@dataclass(frozen=True)
class Adaptation:
    """The result for one speaker."""

    model: Model
    """The adapted model; the unadapted one if there was no speech to adapt on."""
    frames: float
    """The frames used, silence included; 0 if the model is the unadapted one."""
    gain: float
    """The rise in log-likelihood per frame, as EM's auxiliary function measures it."""
    weights: Array | None
    """The speaker's place in the space; None if the method has none, or nothing was adapted."""


def choose_method(space: Space | None, method: str | None) -> str:
    """The space's method, unless `method` is another that can use the same space."""
    if space is None:
        return method or methods.DEFAULT
    if method and method != space.method and not {method, space.method} <= {"ev", "ev-map", "ev-mllr"}:
        raise UsageError(f"{space._name}: it was trained for {space.method}, not {method}; leave out --method")
    return method or space.method


def _settings(kind: type[Method[Any]], name: str, space: Space | None, options: dict[str, object]) -> Any:
    fields = fields_of(kind.Options)
    stored = {key: value for key, value in (space._header.options if space else {}).items() if key in fields}
    settings = build(kind.Options, stored | options, name)
    for key, value in options.items():
        if space and fields[key].metadata["training"] and value != stored.get(key, fields[key].default):
            raise UsageError(
                f"{space._name}: it was trained with {flag(key)}={stored.get(key)}; train again to change that"
            )
    return settings


class Adapter:
    """Adapts `model` to any number of speakers. `options` are the method's flags, with `_` for `-`.

    With a `space`, the method and the silence phones are those that it was trained with.

    >>> adapter = Adapter(model, space)  # doctest: +SKIP
    >>> speaker = Speaker(model)  # doctest: +SKIP
    >>> adapter.adapt(speaker.add(features, alignment)).model.save("alice.mdl")  # doctest: +SKIP
    """

    def __init__(
        self,
        model: Model,
        space: Space | None = None,
        *,
        method: str | None = None,
        silence_phones: Iterable[int] | str = (),
        **options: object,
    ) -> None:
        name, silence = choose_method(space, method), phone_numbers(silence_phones)
        kind = methods.find(name)
        if space is None and kind.needs_space:
            raise UsageError(f"--method={name}: it needs a speaker space; make one with 'train', and give --space")
        if space is not None:
            model._require(space._header.model, space._name, "train a space for this model")
            if silence and silence != space._header.silence_phones:
                logger.warning("%s was trained with other silence phones; using its own", space._name)
            silence = space._header.silence_phones
        settings, acoustics = _settings(kind, name, space, options), acoustics_of(model, silence)
        self._model = model
        try:
            self._method = kind(acoustics, settings, space._arrays if space else {})
        except UsageError:
            raise
        except KevError as error:
            raise KevError(f"{space._name if space else name}: {error}") from None

    def _exact_scorer(self) -> Callable[[Array, Array], Array]:
        """Log-likelihoods from a speaker's weights and features, for a method whose model is implicit."""
        if not hasattr(self._method, "log_likelihoods"):
            raise UsageError("only kev has an implicit model to decode exactly; use a kev space, or decode as usual")
        return self._method.log_likelihoods

    def _scorer(self, speaker: Speaker, exact: bool = False) -> Callable[[Array], Array]:
        """Log-likelihoods of features, as adapted to `speaker`."""
        result = self.adapt(speaker)
        if exact and result.weights is not None:
            return functools.partial(self._exact_scorer(), result.weights)
        return result.model._gmm.log_likelihoods

    def adapt(self, speaker: Speaker) -> Adaptation:
        """The model for all that `speaker` has said so far. Call it again after adding more."""
        model, method = self._model, self._method
        speaker._require(model)
        stats = speaker._stats(method.needs_squares)
        if method.needs_squares and stats.squares is None:
            raise KevError(
                f"speaker {speaker.name!r}: the statistics hold no variances; accumulate them with --update-flags=mv"
            )
        if (stats.frames if method.uses_silence else method.acoustics.speech_frames(stats)) < _LEAST_FRAMES:
            logger.warning("No speech for speaker %s: keeping the unadapted model", speaker.name)
            return Adaptation(model, 0.0, 0.0, None)
        with np.errstate(all="ignore"):
            try:
                update = method.adapt(stats, speaker._speech())
            except np.linalg.LinAlgError:
                update = None
            if update is None or not is_sound(update.gmm):
                logger.warning("The update for speaker %s is not finite: keeping the unadapted model", speaker.name)
                return Adaptation(model, 0.0, 0.0, None)
        gain = stats.gain(model._gmm, update.gmm) / stats.frames
        logger.info(
            "Speaker %s gains %.4f in log-likelihood per frame over %.0f frames", speaker.name, gain, stats.frames
        )
        # New speakers gain 0.1 to 0.3 for each dimension, and features that lack their CMVN about 2.
        if gain > model._gmm.dim and stats.frames >= 100:
            logger.warning(
                "Speaker %s is very far from %s; check that the features have the system's own CMVN and deltas or LDA",
                *(speaker.name, model._name),
            )
        return Adaptation(model._with_gmm(update.gmm), stats.frames, gain, update.weights)
