"""Writing the profiles that `--profiles true` asks for, from the labels of a step's last pass."""

from __future__ import annotations

import contextlib
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.files.profiles import SUFFIX, write_profile
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.core.outputs import file_name
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.posteriors import READERS, Posterior
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup
from kaldi_kev.steps.before import shares
from kaldi_kev.steps.before.methods import adaptable_system
from kaldi_kev.steps.before.plan import Plan
from kaldi_kev.steps.before.request import STORE
from kaldi_kev.steps.before.store import offered
from kaldi_kev.steps.during.findings import read_scores
from kaldi_kev.steps.during.worker import FAINT_POSTERIOR

_NO_LABELS = Posterior.from_alignment(np.zeros(0, np.int64))


class ProfileWriter(contextlib.ExitStack):
    """Writes one job's profiles. A speaker who is shared among jobs belongs to the first of them."""

    def __init__(self, work: Path, job: int, round: int) -> None:
        """The labels are the refined alignments, and for speech without a transcript the posteriors of `round`."""
        super().__init__()
        self._plan = plan = Plan.load(work)
        self._work, self._job, request = work, job, plan.request
        self._system = adaptable_system(request, request.folder())
        self._text = DataFolder(request.data).text if request.aligns and Path(request.data, "text").exists() else {}
        self._suspects = {} if request.keep_suspects else read_scores(work)
        self._features = self.enter_context(Lookup(f"scp:{Path(request.data, 'feats.scp')}", read_features))
        self._alignments: dict[int, Lookup[Posterior]] = {}
        if plan.untranscribed or not request.aligns:
            self._posteriors = self.enter_context(Lookup(f"scp:{work}/post_{round}.scp", READERS["post"]))

    def _labels(self, key: str, job: int) -> Posterior:
        if key in self._suspects:
            return _NO_LABELS
        if key not in self._text:
            decoded = self._posteriors.take(key)
            return decoded.merged(self._system.si_model.transitions.pdf_of, FAINT_POSTERIOR) if decoded else _NO_LABELS
        if job not in self._alignments:
            self._alignments[job] = self.enter_context(Lookup(f"ark:{self._work}/ali.{job}.gz", READERS["ali"]))
        return self._alignments[job].take(key) or _NO_LABELS

    def _jobs_of(self, name: str, own: list[list[str]]) -> dict[str, int]:
        """List a speaker's utterances, each with its job. `own` are their pieces in this job."""
        return {
            key: job
            for job in self._plan.jobs_of_shared.get(name, [self._job])
            for piece in (own if job == self._job else dict(shares.read(self._work, job))[name])
            for key in piece
        }

    def write(self) -> None:
        cmvn = self.enter_context(Lookup(f"scp:{self._work}/{self._job}/cmvn.scp", Reader.matrix))
        pdf_of, kind = self._system.si_model.transitions.pdf_of, DataFolder(self._plan.request.data).feature_kind
        for name, pieces in shares.read(self._work, self._job):
            if not self._plan.is_first_job(self._job, name):
                continue
            profile, jobs = Profile(self._system, name), self._jobs_of(name, pieces)
            used = cmvn.take(name) if self._system.pipeline.norm_means else None
            frames = profile.receive(offered(self._features, self._text, jobs), kind, used).frames
            for key, speech, _ in offered(self._features, self._text, frames):
                labels = self._labels(key, jobs[key])
                new = frames[key][labels.frames]
                profile.keep(speech, labels.frames[new], pdf_of[labels.ids[new]], labels.weights[new])
            write_profile(self._work / STORE / file_name(name, SUFFIX), profile)
