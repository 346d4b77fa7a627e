"""The systems that are more than a method: Kaldi's two passes with fMLLR, and what the steps do."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adaptation.adapter import Estimator
from kaldi_kev.adaptation.personal import Personaliser, Stream, log_likelihoods
from kaldi_kev.adaptation.space import acoustics_of
from kaldi_kev.adaptation.speaker import SpeakerData
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.stats import Speech
from kaldi_kev.embedded.search import SearchOptions
from kaldi_kev.experiment.personalising import label_search
from kaldi_kev.experiment.system import ExperimentFolder
from kaldi_kev.methods.fmllr import NO_PRIOR, Fmllr

Scorer = Callable[[Array], Array]

_LEAST_FRAMES, _SWEEPS, _SILENCE_WEIGHT = 500, 40, 0.01  # gmm-est-fmllr's and decode_fmllr.sh's defaults


@dataclass(frozen=True)
class Procedure:
    """`adapt` takes a speaker's pieces, and the round from 1. `labels` searches all but the last pass."""

    adapt: Callable[[list[SpeakerData], int], Scorer]
    labels: SearchOptions | None = None
    in_pieces: bool = False


def of_method(estimator: Estimator, exact: bool) -> Procedure:
    return Procedure(lambda parts, _: estimator.scorer(parts[0], exact))


def of_steps(personaliser: Personaliser, search: SearchOptions, unsupervised: bool) -> Procedure:
    def adapt(parts: list[SpeakerData], round: int) -> Scorer:
        personal = personaliser.adapt(parts[0].name, parts)
        against = personaliser.plain.model.gmm if unsupervised and round == 1 else None
        return functools.partial(log_likelihoods, personal.streams(against))

    scale, beam = label_search(search.acoustic_scale, search.beam)
    return Procedure(adapt, dataclasses.replace(search, acoustic_scale=scale, beam=beam), in_pieces=True)


class KaldiFmllr:
    """`decode_fmllr.sh`: a transform from the plain model's posteriors, and in later rounds from the final one's."""

    def __init__(self, system: ExperimentFolder, silence: Iterable[int]) -> None:
        self._plain, self._final = system.si_model.gmm, system.final_model.gmm
        speech = acoustics_of(system.final_model, silence).is_speech
        self._weights = np.where(speech, 1, _SILENCE_WEIGHT)
        self._fmllr = Fmllr(self._final, self._weights)
        self._transform: Array | None = None  # of the round before

    def transform(self, speech: Speech | None, again: bool) -> Array | None:
        """None if there is too little speech."""
        if speech is None:
            return None
        later = again or not np.array_equal(self._plain.bounds, self._final.bounds)
        sums = self._fmllr.accumulate(speech, self._final if later else self._plain, self._transform if again else None)
        enough = self._weights[sums.stats.index] @ sums.stats.counts > _LEAST_FRAMES
        return self._fmllr.estimate(sums, NO_PRIOR, sweeps=_SWEEPS) if enough else None

    def adapt(self, parts: list[SpeakerData], round: int) -> Scorer:
        self._transform = self.transform(parts[0].speech(), round > 1)
        return functools.partial(log_likelihoods, [Stream(self._final, 1.0, self._transform)])
