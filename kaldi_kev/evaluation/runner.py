"""Adapt on listed utterances, decode other ones, and count each speaker's errors."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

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
from kaldi_kev.audio.aligner.decoder import SearchOptions, options_for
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
from kaldi_kev.kaldi.models import AcousticModel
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


@dataclass(frozen=True)
class Pass:
    """One decode of some of the scored speech, by utterance."""

    errors: dict[str, Array]  # with each of the searches
    paths: dict[str, Posterior]  # of the first search

    def add(self, other: Pass) -> None:
        self.errors.update(other.errors)
        self.paths.update(other.paths)


class Runner:
    """Runs contenders on a trial. Their last pass is searched at the trial's own acoustic scale, and at `scales`."""

    def __init__(self, trial: Trial, scales: Sequence[float] = ()) -> None:
        self._trial, own = trial, trial.experiment.search
        self.scales = list(dict.fromkeys([own.acoustic_scale, *scales]))
        self._searches = [
            dataclasses.replace(own, acoustic_scale=scale, beam=beam_at(scale, own.acoustic_scale, own.beam))
            for scale in self.scales
        ]
        self._first_passes: dict[str | None, Pass] = {}  # by transform

    def _decode(
        self, keys: Sequence[str], features: Mapping[str, Array], scorer: Scorer, search: SearchOptions | None = None
    ) -> Pass:
        """Decode some utterances and count their errors: with the one `search`, or else as a last pass."""
        found, experiment, searches = Pass({}, {}), self._trial.experiment, [search] if search else self._searches
        for key in keys:
            reference = [word for word in self._trial.data.text[key] if word not in experiment.ignored]
            found.errors[key] = np.full(len(searches), len(reference))
            if key not in features:
                continue
            scores = scorer(features[key])
            hypotheses = [experiment.decoder.decode(scores, one) for one in searches]
            found.paths[key] = Posterior.from_alignment(hypotheses[0].alignment)
            for number, words in enumerate(experiment.spell(one.words) for one in hypotheses):
                found.errors[key][number] = (
                    kaldialign.edit_distance(reference, words)["total"] if reference else len(words)
                )
        return found

    def _adaptable(self, contender: Contender, unsupervised: bool) -> AdaptableSystem:
        folder, silence = self._trial.experiment.system, self._trial.experiment.silence_phones
        realigns = contender.procedure == STEPS and not self._trial.plan.alignments
        task, rounds = (
            (Task.DECODE, self._trial.plan.passes)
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
            and job_files(self._trial.plan.ali_dir or folder.path, "trans.{}")
        )
        spaces = self._trial.space(contender), self._trial.space(contender, True) if has_fmllr_space else None
        method = MethodConfig(contender.method, contender.options, *spaces)
        if contender.procedure:
            return AdaptableSystem.of(folder, silence, method, settings)
        return AdaptableSystem(self._trial.experiment.model(bool(contender.transform)), None, silence, method, settings)

    def _given(self, key: str, features: Array, labels: Posterior | None, model: AcousticModel) -> Labelled:
        """Join an utterance with labels that are at hand. One that has none, or unusable ones, is passed over."""
        if labels is None:
            raise BadUtteranceError("it has no alignment")  # The trial has said so.
        sources = str(self._trial.data.path), self._trial.plan.alignments or "the decoder"
        return Labelled(usable_speech(model, key, features, labels, *sources))

    def _decoded(
        self, contender: Contender, speaker: AdaptingSpeaker, key: str, features: Array, _: object
    ) -> Labelled:
        """Label scored speech: by the steps' quick search, or else by the trial's own."""
        states, search = self._trial.experiment.graph_states, self._trial.experiment.search
        if contender.procedure == STEPS:
            quick = label_search(states, Search(search.acoustic_scale, search.beam))
            search = options_for(Search(quick.scale, quick.beam, min(quick.max_active, search.max_active)))
            found = self._decode([key], {key: features}, speaker.labelling_scorer(states), search)
        elif speaker.round:
            found = self._decode([key], {key: features}, speaker.labelling_scorer(), search)
        else:
            found = self._first_passes[contender.transform]
        return self._given(key, features, found.paths[key], speaker.system.si_model)

    @cached_property
    def _static(self) -> dict[str, Array]:
        return dict(self._trial.data.features(Pipeline(norm_means=False, delta_order=0), self._trial.alignments))

    def _aligned(self, speaker: AdaptingSpeaker, key: str, features: Array, fit: Fit | None) -> Labelled:
        """Label transcribed speech: by the trial's alignment, unless the speaker is aligned anew in each round."""
        trial = self._trial
        if speaker.system.settings.rounds == 1 or key not in trial.alignments:
            return self._given(key, features, trial.alignments.get(key), speaker.system.si_model)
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

    def _each_speaker(self, task: str, function: Callable[[str], R]) -> Iterator[R]:
        scored = self._trial.scored
        return tracked(task, ordered_map(function, scored, self._trial.plan.jobs), len(scored))

    def unadapted(self, contender: Contender, draw: Draw) -> Pass:
        """Decode with no adaptation of ours. A decode of the scored speech itself is kept, as a first pass."""
        if draw.utterances is None and contender.transform in self._first_passes:
            return self._first_passes[contender.transform]
        features, whole = self._features(contender, draw), Pass({}, {})
        scorer = SpeakerModel(self._trial.experiment.model(bool(contender.transform)).gmm).log_likelihoods
        task = f"{contender.label} {draw.name}"
        for found in self._each_speaker(task, lambda name: self._decode(self._trial.scored[name], features, scorer)):
            whole.add(found)
        if draw.utterances is None:
            self._first_passes[contender.transform] = whole
        return whole

    def errors(self, contender: Contender, draw: Draw) -> Array:
        """Count a contender's errors on the scored speech, as an array (speakers, scales)."""
        if not (contender.method or contender.procedure):
            errors = self.unadapted(contender, draw).errors
            return np.array([sum(errors[key] for key in keys) for keys in self._trial.scored.values()])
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
            mapper = functools.partial(ordered_map, workers=self._trial.plan.jobs)
            cohort = Cohort.learn(system, draw.utterances or scored, sample, mapper=mapper)

        def one(name: str) -> Array:
            labeller = listed(name)
            speaker, outcomes = labeller.adapt(kind(system, name, start=cohort.start(name)))
            scorers: Iterable[tuple[str, Scorer]] = ()
            if draw.utterances is None:
                speech = learnable(outcomes)
                scorers = (
                    pair for keys in labeller.chunks(speaker) for pair in left_out.scorers(speaker, keys, speech)
                )
            errors = {key: self._decode([key], features, scorer).errors[key] for key, scorer in scorers}
            if rest := [key for key in scored[name] if key not in errors]:
                errors |= self._decode(rest, features, speaker.model_scorer()).errors
            return np.sum(list(errors.values()), axis=0)

        return np.array(list(self._each_speaker(f"{contender.label} {draw.name}", one)))
