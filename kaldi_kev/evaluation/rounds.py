"""Kaldi's two passes with fMLLR, as a contender that goes through the same rounds as ours."""

from __future__ import annotations

from collections.abc import Iterable

from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.stats import Stats
from kaldi_kev.methods.fmllr import NO_PRIOR

_LEAST_FRAMES, _SWEEPS = 500, 40  # gmm-est-fmllr's defaults


class KaldiFmllr(AdaptingSpeaker):
    """A speaker adapted as `decode_fmllr.sh` does it, by a transform alone."""

    _transform: Array | None = None  # None while there is too little speech

    def accumulate(self, piece: LabelledSpeech) -> SpeakerStats:
        system, speech = self.system, piece.speech()
        if speech is None:
            return SpeakerStats(Stats.empty(system.si_model.gmm.dim))
        scorer = system.fmllr_model.gmm if self.round else system.counterpart(system.si_model.gmm)
        sums = system.fmllr.accumulate(speech, scorer, self._transform)
        return SpeakerStats(sums.stats, sums)

    def learn(self, parts: Iterable[SpeakerStats]) -> None:
        sums, fmllr = sum(parts, SpeakerStats(Stats.empty(self.system.si_model.gmm.dim))).fmllr, self.system.fmllr
        self.round, self._transform = self.round + 1, None
        if sums and fmllr.frames(sums) > _LEAST_FRAMES:
            self._transform = fmllr.estimate(sums, NO_PRIOR, sweeps=_SWEEPS)

    def model_scorer(self) -> Scorer:
        return SpeakerModel(self.system.fmllr_model.gmm, self._transform).log_likelihoods
