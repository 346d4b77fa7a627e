"""What runs in a job of a step that adapts, between Kaldi's programs. Features come on standard input."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import logging
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.files.profiles import read_profile
from kaldi_kev.adapt.labelled_speech import usable_speech
from kaldi_kev.adapt.labelling import UNJUDGED, Labelled, Labeller, Outcomes
from kaldi_kev.adapt.profile import KNOWN, Profile
from kaldi_kev.adapt.repeats import UNTRANSCRIBED, RawSpeech, checksum
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import UtteranceScores
from kaldi_kev.adapt.speaker_stats import SpeakerStats, Start
from kaldi_kev.adapt.suspects import Fit, measure
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.memo import Memo, cached_property
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.data import apply_transform
from kaldi_kev.kaldi.folders.experiment import read_transforms
from kaldi_kev.kaldi.posteriors import READERS, Posterior
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_pairs, write_pairs
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.step import Plan

logger = logging.getLogger(__name__)

_FAINT_POSTERIOR = 0.01  # A smaller posterior of a pdf costs as much time as any, and tells nothing.


def _passed_on(path: Path) -> Iterator[Any]:
    """Read the objects that earlier jobs of this run have pickled. Such files are scratch: no other run reads them."""
    with path.open("rb") as stream:
        while stream.peek(1):
            yield pickle.load(stream)


def read_suspects(work: Path) -> dict[str, float]:
    """Read the scores of the utterances that round 1 found suspect."""
    return {key: float(score) for path in sorted(work.glob("suspects.*")) for key, score in read_pairs(path).items()}


class KaldiLabels(Labeller[str]):
    """Some of a speaker's utterances, each with the job that has it, as Kaldi's programs have labelled them."""

    def __init__(self, job: Job, name: str, jobs: Mapping[str, int], features: Callable[[str], Array]) -> None:
        decodes = job.step.task is Task.DECODE
        super().__init__({key: len(features(key)) for key in jobs}, jobs if decodes else job.untranscribed)
        self._job, self.name, self._jobs, self.features = job, name, jobs, features

    def raw(self, key: str) -> tuple[RawSpeech, int]:
        speech = RawSpeech.stored(self._job.raw_features(key))
        if key in self.untranscribed:
            return speech, UNTRANSCRIBED
        return speech, checksum(encode(" ".join(self._job.step.data_folder.text[key])))

    def label(self, speaker: AdaptingSpeaker, key: str, fit: Fit | None) -> Labelled:
        job = self._job
        system = speaker.system
        is_decoded = key in self.untranscribed
        model = system.si_model
        features = self.features(key)
        labels = (job.posteriors if is_decoded else job.alignments(self._jobs[key])).take(key)
        if labels is None and job.round == 1 and job.step.task is Task.DECODE and job.step.si_dir:
            logger.warning("No lattice in --si-dir for %s, which is decoded but not adapted on", key)
        if labels is None or key in job.unlearnt:
            raise BadUtteranceError("it has no labels")  # Kaldi's logs say why.
        if is_decoded and labels.ids.max(initial=0) <= model.transitions.num_ids:  # If not, the next call says so.
            labels = labels.merged(model.transitions.pdf_of, _FAINT_POSTERIOR)
        speech = usable_speech(model, key, features, labels, "the features", f"the labels in {job.step.work}")
        if not (fit or is_decoded):
            scores = UtteranceScores(system.unadapted.log_likelihoods, features)
            fit = measure(labels.ids, scores, model.transitions, system.acoustics, job.step.pause)
        return Labelled(speech, fit or UNJUDGED)

    def label_chunk(
        self, speaker: AdaptingSpeaker, keys: Iterable[str], fits: Mapping[str, Fit] | None = None
    ) -> Outcomes[str]:
        """Label some utterances. Round 1 finds the suspects, and later rounds have its verdicts."""
        outcomes = super().label_chunk(speaker, keys, self._job.verdicts)
        for key, one in outcomes.items():
            if isinstance(one, Labelled) and one.fit.is_suspect:
                self._job.suspects[key] = f"{one.fit.score:.3f}"
        return outcomes


class Job(contextlib.ExitStack):
    """One process of job `number`, which works with the labels of one `round`. Round 0 has none."""

    def __init__(self, work: Path, number: int, round: int) -> None:
        super().__init__()
        self.plan = Plan.load(work)
        self.work = work
        self.number = number
        self.round = round
        self.step = self.plan.step
        self.account = Account()
        self.suspects = dict[str, str]()
        self.unlearnt = set(self.plan.unlearnt)
        self.untranscribed = set(self.plan.untranscribed)
        self.verdicts = None
        if round > 1:
            self.verdicts = {key: Fit(score, is_suspect=True) for key, score in read_suspects(work).items()}
        self.alignments = Memo(self._alignments, 1)  # by job

    def _alignments(self, job: int) -> Lookup[Posterior]:
        name = "ali" if self.round > self.step.settings.last_pass else f"ali_{self.round}"  # "ali" is refined.
        return Lookup(f"ark:{self.work}/{name}.{job}.gz", READERS["ali"])

    @cached_property
    def posteriors(self) -> Lookup[Posterior]:
        """The labels of decoded speech that this round learns from."""
        return self.enter_context(Lookup(f"scp:{self.work}/post_{self.round}.scp", READERS["post"]))

    @cached_property
    def _raw(self) -> Lookup[Array]:
        return self.enter_context(Lookup(f"scp:{Path(self.step.data, 'feats.scp')}", read_features))

    def raw_features(self, key: str) -> Array:
        return _required(self._raw, key)

    @cached_property
    def _given_transforms(self) -> dict[str, Array]:
        return read_transforms(self.plan.files("{}/trans.ark"))

    def speakers(self) -> Iterator[KaldiLabels]:
        """Yield what this job has of each speaker, with the features that come through the pipe."""
        pipe = self.enter_context(Lookup("ark:-", read_features))
        for name, keys in self.plan.speakers(self.number).items():
            with contextlib.closing(Shelf[Array]()) as features:
                for key in keys:
                    features[key] = _required(pipe, key)
                yield KaldiLabels(self, name, dict.fromkeys(keys, self.number), features.__getitem__)

    def whole_speaker(self, name: str) -> KaldiLabels:
        """Supply all of a speaker's utterances that may be learnt from, with features that are computed here."""

        def features(key: str) -> Array:
            matrix = self.step.folder.pipeline.apply(self.raw_features(key), self.step.cmvn.get(name))
            return apply_transform(matrix, self._given_transforms, name, key) if self.plan.transformed else matrix

        jobs = {key: job for key, job in self.plan.utterances[name].items() if key not in self.unlearnt}
        return KaldiLabels(self, name, jobs, features)

    def _start(self, name: str) -> Start | None:
        """Read a speaker's start, if the cohort's job left one for this round. Only theirs takes memory."""
        path = self.work / f"cohort_{self.round}"
        if not (self.step.has_cohort and path.exists()):
            return None
        return next(_passed_on(Path(f"{path}.{Cohort(*_passed_on(path)).fold(name)}")))

    def profile(self, own: KaldiLabels) -> Profile:
        """Read a speaker's profile from --models-dir, or make an empty one."""
        name = own.name
        path = self.plan.profiles.get(name)
        profile = read_profile(path, self.step.system, name) if path else Profile(self.step.system, name)
        if path and self.step.task is Task.ALIGN:  # An alignment adds no speech twice.
            whole = self.whole_speaker(name)
            cmvn = profile.cmvn
            for remark in profile.receive(whole, self.step.data_folder.feature_kind):
                self.account.remark(name, remark)
            for key in own.frames.keys() - whole.frames.keys() - self.unlearnt:
                self.account.remark(key, KNOWN)
            own.new_frames = {key: np.zeros(frames, bool) for key, frames in own.frames.items()} | whole.new_frames
            profile.cmvn = cmvn  # The data is normalised by its own mean.
        profile.start = self._start(name)
        return profile

    def _sums(self, name: str) -> Iterator[SpeakerStats]:
        for job in self.plan.jobs_of_shared[name]:
            yield from (stats for owner, stats in _passed_on(self.work / f"sums_{self.round}.{job}") if owner == name)

    def adapted(self, own: KaldiLabels) -> AdaptingSpeaker:
        """Do this round for a speaker."""
        speaker = self.profile(own).listener(max(self.round - 1, 0), self.account)
        if not self.round:
            return speaker
        return speaker.learn(self._sums(own.name) if own.name in self.plan.jobs_of_shared else own.accumulated(speaker))

    def table(self, name: str, flags: str = "ark") -> TableWriter:
        """Open one of this job's tables, `NAME.JOB`. If it gets no entry, there is no such file."""
        path = self.work / f"{name}.{self.number}"
        files = [f"{path}.ark", f"{path}.scp"] if "scp" in flags else [str(path)]
        for file in files:
            Path(file).unlink(missing_ok=True)
        return self.enter_context(TableWriter(f"{flags}:{','.join(files)}"))

    def write_transform(self, table: TableWriter, name: str, transform: Array | None) -> None:
        table.write(name, Writer.matrix, self.step.system.identity if transform is None else transform)

    def write_findings(self, kind: str = "own") -> None:
        """Leave the suspects for later rounds, and the account for the last stage."""
        if self.round == 1:
            write_pairs(self.work / f"suspects.{self.number}.{kind}", self.suspects)
        write_file(self.work / f"account.{self.round}.{self.number}", json.dumps(dataclasses.asdict(self.account)))


def _required(features: Lookup[Array], key: str) -> Array:
    matrix = features.take(key)
    if matrix is None:
        raise KevError(f"{key}: its features did not come through the pipe; see the lines above")
    return matrix
