"""What all jobs of a step share, between Kaldi's programs. Features come on standard input, in the job's order."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.files.container import Format, read_container, write_container
from kaldi_kev.adapt.files.profiles import read_profile
from kaldi_kev.adapt.files.speech import Tally
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.labelling import AlignedFrames, label_piece
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import UtteranceScores
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.start import Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.posteriors import READERS, Posterior
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_table
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.methods.fmllr import FmllrStats
from kaldi_kev.steps.before import shares
from kaldi_kev.steps.before.methods import adaptable_system
from kaldi_kev.steps.before.plan import Plan
from kaldi_kev.steps.before.store import offered, raw_features
from kaldi_kev.steps.during.findings import Findings

logger = logging.getLogger(__name__)

FAINT_POSTERIOR = 0.01  # A smaller posterior of a pdf costs as much time as any, and tells nothing.
_COHORT = Format(b"KEVSHARE", 1, "cohort", "kev/adapt.sh", "run the step from --stage 0")


def write_cohort(work: Path, round: int, cohort: Cohort) -> None:
    """Leave the speakers' starts for the jobs of a round."""
    write_container(work / f"cohort_{round}", {"folds": cohort.folds, "starts": list(cohort.starts)}, {}, _COHORT)
    for fold, start in cohort.starts.items():
        write_container(work / f"cohort_{round}.{fold}", {}, start.arrays(), _COHORT)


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
class Share:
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
        self._new_frames: dict[str, Array | slice] = {}  # of the present speaker: those that their profile lacks
        self._findings = self.enter_context(Findings(work, job, round))

    @cached_property
    def _features(self) -> Lookup[Array]:
        return self.enter_context(Lookup("ark:-", read_features))

    @cached_property
    def _system(self) -> AdaptableSystem:
        return adaptable_system(self._request, self._request.folder())

    @cached_property
    def _posteriors(self) -> Lookup[Posterior]:
        """The labels of decoded speech that this round learns from."""
        return self.enter_context(Lookup(f"scp:{self._work}/post_{self._round}.scp", READERS["post"]))

    @cached_property
    def _alignments(self) -> Lookup[Posterior]:
        """Those of transcribed speech."""
        name = "ali" if self._round > self._system.settings.last_pass else f"ali_{self._round}"  # "ali" is refined.
        return self.enter_context(Lookup(f"ark:{self._work}/{name}.{self._job}.gz", READERS["ali"]))

    def _shares(self) -> Iterator[Share]:
        for name, pieces in shares.read(self._work, self._job):
            with contextlib.closing(Shelf[Array]()) as features:
                share = Share(name, pieces, features)
                for key in share.keys:
                    if (matrix := self._features.take(key)) is None:
                        raise KevError(f"{key}: its features did not come through the pipe; see the lines above")
                    features[key] = matrix
                yield share

    @cached_property
    def _pause(self) -> int:
        return (*Lang(self._request.lang).phone_list("optional_silence"), 0)[0]

    def _start(self, name: str) -> Start | None:
        """Read a speaker's start, if `write_cohort` left one for this round. Only theirs takes memory."""
        if not (self._request.cohort and (path := self._work / f"cohort_{self._round}").exists()):
            return None
        header = read_container(path, _COHORT)[0]
        fold = Cohort(header["folds"]).fold(name)
        return Start.of(read_container(f"{path}.{fold}", _COHORT)[1]) if fold in header["starts"] else None

    def _speaker(self, name: str, round: int) -> AdaptingSpeaker:
        return AdaptingSpeaker(self._system, name, round, self._findings.account, start=self._start(name))

    def _aligned_piece(self, speaker: AdaptingSpeaker, share: Share, keys: Sequence[str]) -> LabelledSpeech:
        """Label a piece by Kaldi's alignments of its transcripts."""
        utterances, is_first_pass = {}, self._round == 1
        for key in keys:
            if (labels := self._alignments.take(key)) is not None and key not in self._unlearnt:
                features, fit = share.features[key], self._findings.fit_of(key)
                if is_first_pass:
                    scores = UtteranceScores(self._system.unadapted.log_likelihoods, features)
                    fit = speaker.score_transcript(labels.ids, scores, self._pause)
                new = self._new_frames.get(key, slice(None))
                utterances[key] = AlignedFrames(features[new], labels.ids[new], fit)
        piece, fits = label_piece(speaker, utterances, is_first_pass=is_first_pass)
        if is_first_pass:
            self._findings.add_suspects(fits, is_shared=share.name in self._plan.jobs_of_shared)
        return piece

    def _decoded_piece(self, speaker: AdaptingSpeaker, share: Share, keys: Sequence[str]) -> LabelledSpeech:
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

    def _labelled(self, speaker: AdaptingSpeaker, share: Share) -> Iterator[LabelledSpeech]:
        for keys in share.pieces:
            if aligned := [key for key in keys if not self._is_decoded(key)]:
                yield self._aligned_piece(speaker, share, aligned)
            if decoded := list(filter(self._is_decoded, keys)):
                yield self._decoded_piece(speaker, share, decoded)

    def _accumulated(self, share: Share) -> Iterator[SpeakerStats]:
        speaker = self._speaker(share.name, self._round - 1)
        return map(speaker.accumulate, self._labelled(speaker, share))

    def accumulate(self) -> None:
        """Write the sums over this job's pieces of the speakers who are spread over several jobs."""
        with TableWriter(f"ark:{self._work}/sums_{self._round}.{self._job}") as table:
            for share in self._shares():
                if share.name in self._plan.jobs_of_shared:
                    self._profile(share)
                    for stats in self._accumulated(share):
                        table.write(share.name, _write_stats, stats)

    @cached_property
    def _data(self) -> DataFolder:
        return DataFolder(self._request.data)

    @cached_property
    def _raw(self) -> Lookup[Array]:
        return self.enter_context(raw_features(self._data))

    def _utterances_of(self, share: Share) -> dict[str, int]:
        """List all of a speaker's utterances, each with its job."""
        jobs = self._plan.jobs_of_shared.get(share.name)
        if not jobs:
            return dict.fromkeys(share.keys, self._job)
        return {key: job for job in jobs for piece in dict(shares.read(self._work, job))[share.name] for key in piece}

    def _profile(self, share: Share) -> Profile | None:
        """Read a speaker's profile from --models-dir. For an alignment, see that no speech is in both."""
        if not (self._request.store and share.name in self._plan.profiles):
            return None
        profile = read_profile(self._request.store / self._plan.profiles[share.name], self._system, share.name)
        profile.start = self._start(share.name)
        if self._request.aligns:
            keys, cmvn = [key for key in self._utterances_of(share) if key not in self._unlearnt], profile.cmvn
            frames = profile.receive(offered(self._raw, self._data.text, keys), {}).frames
            self._new_frames = {key: frames.get(key, slice(0)) for key in keys}
            profile.cmvn = cmvn  # The data is normalised by its own mean.
        return profile

    def _adapted(self, share: Share) -> AdaptingSpeaker:
        if not self._round:
            return self._speaker(share.name, 0)
        profile, before = self._profile(share), self._round - 1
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
