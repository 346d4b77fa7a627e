"""Adapt on listed utterances, decode other ones, and count each speaker's errors."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from kaldi_kev.adapt import left_out
from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.labelled_speech import usable_speech
from kaldi_kev.adapt.labelling import KnownLabels, Labelled, Labeller, learnable
from kaldi_kev.adapt.searches import beam_at, label_search
from kaldi_kev.adapt.settings import ROUNDS, Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.adapt.tuning import Search
from kaldi_kev.audio.aligner.decoder import options_for
from kaldi_kev.audio.aligner.transcribed import Transcribed, align_utterance
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, require
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.stats import Speech
from kaldi_kev.evaluation.contenders import STEPS, TWO_PASS, Contender
from kaldi_kev.evaluation.protocol import Draw, Trial
from kaldi_kev.kaldi.folders.data import apply_transform
from kaldi_kev.kaldi.folders.experiment import job_files, read_transforms
from kaldi_kev.kaldi.folders.pipeline import Pipeline
from kaldi_kev.kaldi.posteriors import Posterior
from kaldi_kev.methods.fmllr import NO_PRIOR

_LEAST_FRAMES = 500  # This and the next are gmm-est-fmllr's defaults.
_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class KaldiFmllr(AdaptingSpeaker):
    """A speaker adapted as `decode_fmllr.sh` does it, by a transform alone."""

    gains_from_transform = False  # so that its last pass has no left-out models

    def accumulate(self, utterances: Sequence[Speech], is_unsupervised: bool = False) -> SpeakerStats:
        system = self.system
        if not utterances:
            return system.no_stats
        scorer = system.fmllr_model.gmm if self.round else system.counterpart(system.si_model.gmm)
        sums = system.fmllr.accumulate(Speech.join(utterances), scorer, self.transform)
        return SpeakerStats(sums.stats, sums)

    @cached_property
    def transform(self) -> Array | None:
        sums, fmllr = self.stats.fmllr, self.system.fmllr
        return fmllr.estimate(sums, NO_PRIOR, sweeps=_SWEEPS) if sums and fmllr.frames(sums) > _LEAST_FRAMES else None

    def model_scorer(self) -> Scorer:
        return SpeakerModel(self.system.fmllr_model.gmm, self.transform).log_likelihoods


class _Listed(Labeller[str]):
    """Those of a speaker's listed utterances that have `features`, with the function that labels one."""

    def __init__(self, keys: Iterable[str], features: Mapping[str, Array], label: Callable[..., Labelled]) -> None:
        super().__init__({key: len(features[key]) for key in keys if key in features})
        self._label, self._features = label, features

    def label(self, speaker: AdaptingSpeaker, key: str, fit: Fit | None) -> Labelled:
        return self._label(speaker, key, self._features[key], fit)


R = TypeVar("R")
kaldialign = require("kaldialign", "host")


class Decoded(NamedTuple):
    """The last pass over one scored utterance."""

    errors: Array  # at each acoustic scale
    path: Posterior | None = None  # at the trial's own scale; None if the features are unusable


class Runner:
    """Runs contenders on a trial. Their last pass is searched at the trial's own acoustic scale, and at `scales`."""

    def __init__(self, trial: Trial, scales: Sequence[float] = ()) -> None:
        self._trial, own = trial, trial.experiment.search
        self.scales = list(dict.fromkeys([own.acoustic_scale, *scales]))
        self._searches = [
            dataclasses.replace(own, acoustic_scale=scale, beam=beam_at(scale, own.acoustic_scale, own.beam))
            for scale in self.scales
        ]
        self._first_passes: dict[str | None, dict[str, Decoded]] = {}  # by transform

    def _decode(self, key: str, features: Mapping[str, Array], scorer: Scorer) -> Decoded:
        """Decode a scored utterance at each scale, and count its errors. Without features, all its words are errors."""
        experiment, reference = self._trial.experiment, self._trial.references[key]
        if key not in features:
            return Decoded(np.full(len(self.scales), len(reference)))
        scores = scorer(features[key])
        hypotheses = [experiment.decoder.decode(scores, search) for search in self._searches]
        spelt = [experiment.spell(one.words) for one in hypotheses]
        errors = [kaldialign.edit_distance(reference, words)["total"] if reference else len(words) for words in spelt]
        return Decoded(np.array(errors), Posterior.from_alignment(hypotheses[0].alignment))

    def _adaptable(self, contender: Contender, unsupervised: bool) -> AdaptableSystem:
        folder, silence = self._trial.experiment.system, self._trial.experiment.silence_phones
        realigns = contender.procedure == STEPS and not self._trial.options.ali
        task, rounds = (
            (Task.DECODE, self._trial.options.num_passes)
            if unsupervised
            else (Task.ENROL, ROUNDS[Task.ENROL] if realigns else 1)
        )
        settings = Settings(task, rounds, exact=contender.exact)
        if contender.method is None:
            return AdaptableSystem.of(folder, silence, MethodConfig(), settings)
        has_fmllr_space = (
            contender.procedure
            and folder.has_two_models
            and not contender.space
            and job_files(self._trial.ali_dir or folder.path, "trans.{}")
        )
        spaces = self._trial.space(contender), self._trial.space(contender, True) if has_fmllr_space else None
        method = MethodConfig(contender.method, contender.options, *spaces)
        if contender.procedure:
            return AdaptableSystem.of(folder, silence, method, settings)
        return AdaptableSystem(self._trial.experiment.model(bool(contender.transform)), None, silence, method, settings)

    def _given(self, key: str, features: Array, labels: Posterior | None, speaker: AdaptingSpeaker) -> Labelled:
        """Join an utterance with labels that are at hand. One that has none, or unusable ones, is passed over."""
        if labels is None:
            raise BadUtteranceError("it has no alignment")  # The trial has said so.
        sources = str(self._trial.data.path), self._trial.options.ali or "the decoder"
        return Labelled(usable_speech(speaker.system.si_model, key, features, labels, *sources))

    def _decoded(
        self, contender: Contender, speaker: AdaptingSpeaker, key: str, features: Array, _: object
    ) -> Labelled:
        """Label scored speech: by the steps' quick search, or else by the trial's own."""
        experiment = self._trial.experiment
        search, states = experiment.search, experiment.graph_states
        if contender.procedure == STEPS:
            quick = label_search(states, Search(search.acoustic_scale, search.beam))
            search = options_for(Search(quick.scale, quick.beam, min(quick.max_active, search.max_active)))
            scorer = speaker.labelling_scorer(states)
        elif speaker.round:
            scorer = speaker.labelling_scorer()
        else:
            return self._given(key, features, self._first_passes[contender.transform][key].path, speaker)
        best = experiment.decoder.decode(scorer(features), search)
        return self._given(key, features, Posterior.from_alignment(best.alignment), speaker)

    @cached_property
    def _static(self) -> dict[str, Array]:
        return dict(self._trial.data.features(Pipeline(norm_means=False, delta_order=0), self._trial.alignments))

    def _aligned(self, speaker: AdaptingSpeaker, key: str, features: Array, fit: Fit | None) -> Labelled:
        """Label transcribed speech: by the trial's alignment, unless the speaker is aligned anew in each round."""
        trial = self._trial
        if speaker.system.settings.rounds == 1 or key not in trial.alignments:
            return self._given(key, features, trial.alignments.get(key), speaker)
        utterance = Transcribed(self._static[key], features, trial.experiment.graph_of(trial.transcripts[key]))
        return align_utterance(speaker, utterance, trial.experiment.pause, fit)

    def _features(self, contender: Contender, draw: Draw) -> Mapping[str, Array]:
        """Give the features, behind the contender's stored transforms if it has any."""
        if not contender.transform:
            return self._trial.features
        transforms = read_transforms([self._trial.transform_path(contender.transform, draw)])
        listed = draw.utterances or {}
        return {
            key: apply_transform(self._trial.features[key], transforms, name, key)
            for name, keys in self._trial.scored.items()
            for key in (*keys, *listed.get(name, ()))
            if key in self._trial.features
        }

    def _each_speaker(self, contender: Contender, draw: Draw, function: Callable[[str], R]) -> Iterator[R]:
        scored = self._trial.scored
        return tracked(
            f"{contender.label} {draw.name}", ordered_map(function, scored, self._trial.options.nj), len(scored)
        )

    def unadapted(self, contender: Contender, draw: Draw) -> dict[str, Decoded]:
        """Decode with no adaptation of ours. A decode of the scored speech itself is kept, as a first pass."""
        if draw.utterances is None and contender.transform in self._first_passes:
            return self._first_passes[contender.transform]
        features = self._features(contender, draw)
        scorer = SpeakerModel(self._trial.experiment.model(bool(contender.transform)).gmm).log_likelihoods

        def one(name: str) -> dict[str, Decoded]:
            return {key: self._decode(key, features, scorer) for key in self._trial.scored[name]}

        whole = {key: own[key] for own in self._each_speaker(contender, draw, one) for key in own}
        if draw.utterances is None:
            self._first_passes[contender.transform] = whole
        return whole

    def errors(self, contender: Contender, draw: Draw) -> Array:
        """Count a contender's errors on the scored speech, as an array (speakers, scales)."""
        if not (contender.method or contender.procedure):
            decoded = self.unadapted(contender, draw)
            return np.array([sum(decoded[key].errors for key in keys) for keys in self._trial.scored.values()])
        system, features = self._adaptable(contender, draw.utterances is None), self._features(contender, draw)
        if contender.method:
            system.prepare()
        if draw.utterances is None and contender.procedure != STEPS:
            self.unadapted(contender, draw)

        scored, kind = self._trial.scored, KaldiFmllr if contender.procedure == TWO_PASS else AdaptingSpeaker

        def listed(name: str) -> _Listed:
            if draw.utterances is None:
                return _Listed(scored[name], features, functools.partial(self._decoded, contender))
            return _Listed(draw.utterances.get(name, []), features, self._aligned)

        def sample(name: str, members: int) -> SpeakerStats:
            """Pool the labels that the steps pool: a decode's last ones, and an enrolment's first."""
            labeller: Labeller[str] = listed(name)
            if draw.utterances is None:
                speech = learnable(labeller.adapt(kind(system, name))[1])
                labeller = KnownLabels({key: labeller.frames[key] for key in speech}, (), speech.__getitem__)
            return labeller.sample(kind(system, name), members)

        cohort = Cohort()
        if contender.procedure == STEPS and not system.why_no_cohort:
            mapper = functools.partial(ordered_map, workers=self._trial.options.nj)
            cohort = Cohort.learn(system, draw.utterances or scored, sample, mapper=mapper)

        def one(name: str) -> Array:
            labeller = listed(name)
            speaker, outcomes = labeller.adapt(kind(system, name, start=cohort.start(name)))
            errors = {}
            if draw.utterances is None:
                speech = learnable(outcomes)
                for keys in labeller.chunks(speaker):
                    for key, scorer in left_out.scorers(speaker, keys, speech):
                        errors[key] = self._decode(key, features, scorer).errors
            if rest := [key for key in scored[name] if key not in errors]:
                scorer = speaker.model_scorer()
                errors |= {key: self._decode(key, features, scorer).errors for key in rest}
            return np.sum(list(errors.values()), axis=0)

        return np.array(list(self._each_speaker(contender, draw, one)))
