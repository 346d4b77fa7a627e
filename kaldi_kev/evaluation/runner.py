"""Adapt on listed utterances, decode other ones, and count each speaker's errors.

Kaldi's two passes with fMLLR, as a contender that goes through the same rounds as ours.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from kaldi_kev.adapt import left_out
from kaldi_kev.adapt.files.speech import Tally
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.searches import Search, beam_at, label_scorer, label_search
from kaldi_kev.adapt.settings import ROUNDS, Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel
from kaldi_kev.adapt.speaker_stats import SpeakerStats, pieces
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.audio.aligner.decoder import SearchOptions, options_for
from kaldi_kev.audio.aligner.transcribed import Transcribed, align_piece
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import require
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import report
from kaldi_kev.core.stats import Stats
from kaldi_kev.evaluation.contenders import STEPS, TWO_PASS, Contender
from kaldi_kev.evaluation.protocol import Draw, Trial
from kaldi_kev.kaldi.folders.data import apply_transform
from kaldi_kev.kaldi.folders.experiment import job_files, read_transforms
from kaldi_kev.kaldi.folders.pipeline import Pipeline
from kaldi_kev.kaldi.posteriors import Posterior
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

    def _labelled(
        self,
        speaker: AdaptingSpeaker,
        keys: Sequence[str],
        features: Mapping[str, Array],
        paths: Mapping[str, Posterior],
    ) -> LabelledSpeech:
        piece = LabelledSpeech(speaker.system.si_model, speaker.name)
        tally = Tally(str(self._trial.data.path), self._trial.plan.alignments or "the decoder")
        for key in keys:
            if key in features and key in paths:
                tally.add(piece, key, features[key], paths[key])
        return piece

    def _unsupervised(self, contender: Contender, speaker: AdaptingSpeaker, features: Mapping[str, Array]) -> Array:
        """Adapt on the scored speech itself, and count the errors of the last pass."""
        keys, experiment = self._trial.scored[speaker.name], self._trial.experiment
        as_steps, states, own = contender.procedure == STEPS, experiment.graph_states, experiment.search
        quick = label_search(states, Search(own.acoustic_scale, own.beam))
        quick = Search(quick.scale, quick.beam, min(quick.max_active, own.max_active))

        def label(piece: Sequence[str], earlier: Pass | None) -> tuple[LabelledSpeech, Pass]:
            if speaker.is_last_pass and as_steps and earlier:
                found, learnt = Pass({}, {}), self._labelled(speaker, piece, features, earlier.paths)
                for run, scorer in left_out.scorers(speaker, learnt, piece):
                    found.add(self._decode(run, features, scorer))
            elif speaker.is_last_pass:
                found = self._decode(piece, features, speaker.scorer)
            elif as_steps:
                scorer = label_scorer(states, speaker.scorer, speaker.round)
                found = self._decode(piece, features, scorer, options_for(quick))
            elif speaker.round:
                found = self._decode(piece, features, speaker.scorer, own)
            else:
                found = self._first_passes[contender.transform]
            return self._labelled(speaker, piece, features, found.paths), found

        frames = {key: len(features.get(key, ())) for key in keys}
        every = list(pieces(keys, frames)) if as_steps else [keys]
        passes = zip(every, speaker.run(every, label), strict=True)
        return np.sum([found.errors[key] for piece, found in passes for key in piece], axis=0)

    @cached_property
    def _static(self) -> dict[str, Array]:
        return dict(self._trial.data.features(Pipeline(norm_means=False, delta_order=0), self._trial.alignments))

    def _supervised(
        self, contender: Contender, speaker: AdaptingSpeaker, features: Mapping[str, Array], keys: Sequence[str]
    ) -> Array:
        """Enrol on the utterances `keys`, and count the errors on the scored speech."""

        def prepare(key: str) -> Transcribed:
            return Transcribed(
                self._static[key], features[key], self._trial.experiment.graph_of(self._trial.transcripts[key])
            )

        def label(piece: Sequence[str], earlier: Any) -> tuple[LabelledSpeech, Any]:
            if speaker.system.settings.rounds == 1:
                return self._labelled(speaker, piece, features, self._trial.alignments), None
            return align_piece(speaker, prepare, self._trial.experiment.pause, piece, earlier)

        frames = {key: len(features[key]) for key in keys if key in features and key in self._trial.alignments}
        speaker.run(list(pieces(frames, frames)) if contender.procedure == STEPS else [list(frames)], label)
        found = self._decode(self._trial.scored[speaker.name], features, speaker.model_scorer())
        return np.sum(list(found.errors.values()), axis=0)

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
        for done, result in enumerate(ordered_map(function, list(self._trial.scored), self._trial.plan.jobs), 1):
            report(task, done, len(self._trial.scored))
            yield result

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

        def one(name: str) -> Array:
            speaker = (KaldiFmllr if contender.procedure == TWO_PASS else AdaptingSpeaker)(system, name)
            if draw.utterances is None:
                return self._unsupervised(contender, speaker, features)
            return self._supervised(contender, speaker, features, draw.utterances.get(name, []))

        return np.array(list(self._each_speaker(f"{contender.label} {draw.name}", one)))
