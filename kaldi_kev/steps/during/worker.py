"""What runs inside a step's jobs, between Kaldi's programs. Features come on standard input, in the job's order."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.estimator import Unadapted
from kaldi_kev.adapt.files.profiles import read_profile
from kaldi_kev.adapt.files.speech_tables import Tally
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.labelling import AlignedFrames, label_piece
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.refining import refined_alignment
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel, UtteranceScores
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.experiment import read_transforms
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.kaldi.posteriors import READERS, Posterior, write_alignment
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_table
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.methods.fmllr import FmllrStats
from kaldi_kev.steps.before import shares
from kaldi_kev.steps.before.methods import adaptable_system
from kaldi_kev.steps.before.plan import Plan
from kaldi_kev.steps.before.store import profiles_of
from kaldi_kev.steps.during.enrolled import EnrolledModels, WeightedGmm, write_transformed
from kaldi_kev.steps.during.findings import Findings

logger = logging.getLogger(__name__)

FAINT_POSTERIOR = 0.01  # A smaller posterior of a pdf costs as much time as any, and tells nothing.


def _write_stats(writer: Writer, sums: SpeakerStats) -> None:
    fmllr = sums.fmllr or FmllrStats(Stats.empty(1), np.zeros((1, 0, 0)))
    for stats in (sums.means, fmllr.stats):
        writer.integers(stats.index)
        writer.matrix(np.column_stack([stats.counts, stats.sums]))
    writer.matrix(fmllr.quadratics.reshape(len(fmllr.quadratics), -1))
    writer.integer(int(sums.is_unsupervised))


def _read_stats(reader: Reader, dim: int) -> SpeakerStats:
    parts = [(reader.integers().astype(np.int64), reader.matrix().reshape(-1, 1 + dim)) for _ in range(2)]
    means, fmllr = (Stats(index, rows[:, 0], rows[:, 1:]) for index, rows in parts)
    quadratics = reader.matrix()
    sums = FmllrStats(fmllr, quadratics.reshape(dim, dim + 1, -1)) if quadratics.size else None
    return SpeakerStats(means, sums, is_unsupervised=bool(reader.count()))


@dataclass(frozen=True)
class _Share:
    """What one job has of one speaker."""

    name: str
    pieces: Sequence[Sequence[str]]
    features: Shelf[Array]

    @property
    def keys(self) -> list[str]:
        return [key for piece in self.pieces for key in piece]


class Worker(contextlib.ExitStack):
    """One job's work with the labels of one round. Round 0 has none."""

    def __init__(self, work: Path, job: int, round: int) -> None:
        super().__init__()
        self._plan = plan = Plan.load(work)
        self._work, self._job, self._round, self._request = work, job, round, plan.request
        self._unlearnt, self._untranscribed = set(plan.unlearnt), set(plan.untranscribed)
        self._findings = self.enter_context(Findings(work, job, round))
        self._features = self.enter_context(Lookup("ark:-", read_features))

    @functools.cached_property
    def _system(self) -> AdaptableSystem:
        return adaptable_system(self._request, self._request.folder())

    @functools.cached_property
    def _posteriors(self) -> Lookup[Posterior]:
        """The labels of decoded speech that this round learns from."""
        return self.enter_context(Lookup(f"scp:{self._work}/post_{self._round}.scp", READERS["post"]))

    @functools.cached_property
    def _alignments(self) -> Lookup[Posterior]:
        """Those of transcribed speech."""
        name = "ali" if self._round > self._system.settings.last_pass else f"ali_{self._round}"  # "ali" is refined.
        return self.enter_context(Lookup(f"ark:{self._work}/{name}.{self._job}.gz", READERS["ali"]))

    def _shares(self) -> Iterator[_Share]:
        for name, pieces in shares.read(self._work, self._job):
            with contextlib.closing(Shelf[Array]()) as features:
                share = _Share(name, pieces, features)
                for key in share.keys:
                    if (matrix := self._features.take(key)) is None:
                        raise KevError(f"{key}: its features did not come through the pipe; see the lines above")
                    features[key] = matrix
                yield share

    @functools.cached_property
    def _pause(self) -> int:
        return (*Lang(self._request.lang).phone_list("optional_silence"), 0)[0]

    def _speaker(self, name: str, round: int) -> AdaptingSpeaker:
        return AdaptingSpeaker(self._system, name, round, self._findings.account)

    def _aligned_piece(self, speaker: AdaptingSpeaker, share: _Share, keys: Sequence[str]) -> LabelledSpeech:
        """Label a piece by Kaldi's alignments of its transcripts."""
        utterances, is_first_pass = {}, self._round == 1
        for key in keys:
            if (labels := self._alignments.take(key)) is not None and key not in self._unlearnt:
                features, fit = share.features[key], self._findings.fit_of(key)
                if is_first_pass:
                    fit = speaker.score_transcript(labels.ids, UtteranceScores(speaker.scorer, features), self._pause)
                utterances[key] = AlignedFrames(features, labels.ids, fit)
        piece, fits = label_piece(speaker, utterances, is_first_pass=is_first_pass)
        if is_first_pass:
            self._findings.add_suspects(fits, is_shared=share.name in self._plan.jobs_of_shared)
        return piece

    def _decoded_piece(self, speaker: AdaptingSpeaker, share: _Share, keys: Sequence[str]) -> LabelledSpeech:
        """Label a piece by the posteriors of its lattices."""
        transitions = self._system.si_model.transitions
        piece = LabelledSpeech(self._system.si_model, speaker.name, is_unsupervised=self._request.aligns)
        tally = Tally("the features", f"scp:{self._work}/post_{self._round}.scp")
        for key in keys:
            if (labels := self._posteriors.take(key)) is not None:
                fits_model = labels.ids.max(initial=0) <= transitions.num_ids  # If not, the tally says so.
                merged = labels.merged(transitions.pdf_of, FAINT_POSTERIOR) if fits_model else labels
                tally.add(piece, key, share.features[key], merged)
            elif self._request.si_dir and self._round == 1:
                logger.warning("No lattice in --si-dir for %s, which is decoded but not adapted on", key)
        return piece

    def _is_decoded(self, key: str) -> bool:
        return key in self._untranscribed or not self._request.aligns

    def _accumulated(self, share: _Share) -> Iterator[SpeakerStats]:
        speaker = self._speaker(share.name, self._round - 1)
        for keys in share.pieces:
            if aligned := [key for key in keys if not self._is_decoded(key)]:
                yield speaker.accumulate(self._aligned_piece(speaker, share, aligned))
            if decoded := list(filter(self._is_decoded, keys)):
                yield speaker.accumulate(self._decoded_piece(speaker, share, decoded))

    def accumulate(self) -> None:
        """Write the sums over this job's pieces of the speakers who are spread over several jobs."""
        with TableWriter(f"ark:{self._work}/sums_{self._round}.{self._job}") as table:
            for share in self._shares():
                for stats in self._accumulated(share) if share.name in self._plan.jobs_of_shared else ():
                    table.write(share.name, _write_stats, stats)

    def _profile(self, name: str) -> Profile | None:
        """Read a speaker's profile from --models-dir, less the utterances that this run labels anew."""
        if not (self._request.store and (found := profiles_of(self._request.store, [name]))):
            return None
        profile = read_profile(found[name], self._system, name)
        for sound in self._plan.superseded.get(name, ()):
            profile.recent.pop(sound, None)
        return profile

    def _adapted(self, share: _Share) -> AdaptingSpeaker:
        if not self._round:
            return self._speaker(share.name, 0)
        profile, before = self._profile(share.name), self._round - 1
        speaker = profile.listener(before, self._findings.account) if profile else self._speaker(share.name, before)
        if jobs := self._plan.jobs_of_shared.get(share.name):
            read = functools.partial(_read_stats, dim=self._system.si_model.gmm.dim)
            tables = (read_table(f"ark:{self._work}/sums_{self._round}.{job}", read, {share.name}) for job in jobs)
            speaker.learn(stats for table in tables for _, stats in table)
        else:
            speaker.learn(self._accumulated(share))
        return speaker

    def _transform_table(self) -> TableWriter:
        (path := self._work / f"trans.{self._job}").unlink(missing_ok=True)
        return self.enter_context(TableWriter(f"ark:{path}"))

    def transforms(self) -> None:
        """Write each speaker's transform, behind which Kaldi aligns them with final.mdl."""
        table = self._transform_table()
        for share in self._shares():
            transform = self._adapted(share).transform
            table.write(share.name, Writer.matrix, self._system.identity if transform is None else transform)

    def _scorer(self, share: _Share, enrolled: EnrolledModels | None) -> tuple[Scorer, Array | None]:
        if enrolled:
            return enrolled.take(share.name, self._findings.account)
        if profile := self._profile(share.name):
            speaker = profile.speaker(self._findings.account)
            return speaker.model_scorer(), speaker.transform
        if self._request.store:
            Unadapted.NOT_ENROLLED.report(share.name, self._findings.account)
        speaker = self._adapted(share)
        return speaker.scorer, speaker.transform

    def score(self) -> None:
        """Write log-likelihoods, for Kaldi to decode with. The last pass also leaves its transforms."""
        request, system = self._request, self._system
        has_models = request.models_dir and not request.store
        enrolled = self.enter_context(EnrolledModels(Path(request.models_dir), system)) if has_models else None
        table, transforms = self.enter_context(TableWriter("ark:-")), self._transform_table()
        for share in self._shares():
            scorer, transform = self._scorer(share, enrolled)
            if self._round == system.settings.last_pass:
                transforms.write(share.name, Writer.matrix, system.identity if transform is None else transform)
            features, threads = map(share.features.__getitem__, share.keys), request.num_threads if request.exact else 1
            for key, scores in zip(share.keys, ordered_map(scorer, features, threads), strict=True):
                table.write(key, Writer.matrix, scores)
            del scorer  # Its model's memory serves the next speaker.

    def score_untranscribed(self) -> None:
        """Write the log-likelihoods of the utterances that an enrolment has to decode."""
        table = self.enter_context(TableWriter("ark:-"))
        for share in self._shares():
            if keys := list(filter(self._is_decoded, share.keys)):
                scorer = self._adapted(share).model_scorer() if self._round else self._system.unadapted.log_likelihoods
                for key in keys:
                    table.write(key, Writer.matrix, scorer(share.features[key]))
                del scorer
        self._findings.discard()  # `transforms` has done this round for all the speakers.

    def refine(self) -> None:
        """Write the alignments of the last pass, with their boundaries refined by the model that made them."""
        work, request, table = self._work, self._request, self.enter_context(TableWriter("ark:-"))
        alignments = self.enter_context(Lookup(f"ark:{work}/ali_{self._round}.{self._job}.gz", READERS["ali"]))
        raw = self.enter_context(Lookup(f"scp:{work}/{self._job}/feats.scp", read_features))
        transforms = read_transforms([work / f"trans.{self._job}"]) if self._round > 1 else {}
        model = request.folder().final_model if transforms else request.folder().si_model
        for share in self._shares():
            scorer = SpeakerModel(model.gmm, transforms.get(share.name)).log_likelihoods
            for key in share.keys:
                if (labels := alignments.take(key)) is not None and (static := raw.take(key)) is not None:
                    scores = UtteranceScores(scorer, share.features[key])
                    ids = (
                        refined_alignment(labels.ids, model.transitions, scores, static)
                        if request.refine
                        else labels.ids
                    )
                    table.write(key, write_alignment, ids)

    def _own_speakers(self) -> Iterator[AdaptingSpeaker]:
        """Adapt to this job's own speakers: those whose first job it is, and in job 1 those with no speech."""
        for share in self._shares():
            if self._plan.jobs_of_shared.get(share.name, [self._job])[0] == self._job:
                yield self._adapted(share)
        if self._job == 1:
            yield from (self._speaker(name, self._round) for name in self._plan.unusable)

    def enrol(self) -> None:
        """Write each speaker's models, and list those who gain from their transform."""
        work, job, gaining = self._work, self._job, []
        for name in (f"weights.{job}", f"transforms.{job}", f"models.{job}.scp", f"transformed.{job}.scp"):
            (work / name).unlink(missing_ok=True)
        means, transformed = (
            self.enter_context(TableWriter(f"ark,scp:{work}/{name}.{job}.ark,{work}/{name}.{job}.scp"))
            for name in ("models", "transformed")
        )
        weights = self.enter_context(TableWriter(f"ark,t:{work}/weights.{job}"))
        transforms = self.enter_context(TableWriter(f"ark:{work}/transforms.{job}"))
        for speaker in self._own_speakers():
            name, estimate, model = speaker.name, speaker.estimate, speaker.model
            means.write(name, write_gmm, estimate.model.gmm)
            if model.transform is not None:
                transformed.write(name, write_transformed, WeightedGmm(1.0, model.transform, model.gmm))
            if speaker.transform is not None:
                transforms.write(name, Writer.matrix, speaker.transform)
            if self._system.method.si_space and estimate.weights is not None:
                weights.write(name, Writer.vector, estimate.weights)
            if speaker.gains_from_transform:
                gaining.append(name)
        write_file(work / f"gaining.{job}", "".join(f"{name}\n" for name in gaining))
