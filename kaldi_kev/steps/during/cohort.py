"""The single job that learns what the speakers of a step share, before the other jobs adapt each of them."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from pathlib import Path

from kaldi_kev.adapt.cohort import Cohort, members, sample, sums_of
from kaldi_kev.adapt.files.profiles import cohort_of_store
from kaldi_kev.adapt.speaker_stats import SpeakerStats, combined
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import read_transforms
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.steps.before import shares
from kaldi_kev.steps.before.methods import adaptable_system
from kaldi_kev.steps.before.plan import Plan
from kaldi_kev.steps.during.worker import Share, Worker, write_cohort


class _Sampler(Worker):
    """Accumulates, from one job's files, the speech that the cohort learns from."""

    def _start(self, name: str) -> None:
        """Start everybody unadapted, whatever an interrupted run has left."""

    def samples(self, system: AdaptableSystem, names: Collection[str]) -> Iterator[tuple[str, SpeakerStats]]:
        """Yield the sums of those members whose first piece is in this job."""
        self._system, folder = system, self._work / str(self._job)
        data = DataFolder(folder)
        transforms = read_transforms([folder / "trans.ark"]) if self._plan.transformed else None
        for name, pieces in shares.read(self._work, self._job):
            if name in names and self._plan.is_first_job(self._job, name):
                features = Shelf[Array]()
                for key, matrix in data.features(system.pipeline, pieces[0], transforms):
                    features[key] = matrix
                keys = list(sample(((key, len(features[key])) for key in pieces[0]), len(names)))
                labelled = self._labelled(self._speaker(name, self._round - 1), Share(name, [keys], features))
                yield name, combined(map(sums_of, labelled), system.acoustics)
        self._findings.discard()


def learn_cohort(work: Path, round: int) -> None:
    """Write where each speaker starts in `round`, and a line about that for the console."""
    plan = Plan.load(work)
    system = adaptable_system(plan.request, plan.request.folder())
    jobs = {job: dict(shares.read(work, job)).keys() for job in plan.jobs}
    speakers = {name for own in jobs.values() for name in own}
    if store := plan.request.store:
        cohort = cohort_of_store(store, system, speakers)
    else:
        names, speech = set(members(speakers)), dict[str, SpeakerStats]()
        for job in (job for job, own in jobs.items() if own & names):
            # An enrolment pools the labels of its first pass, as `enrol` does.
            with _Sampler(work, job, 1 if plan.request.aligns else round) as sampler:
                speech.update(sampler.samples(system, names))
        cohort = Cohort.learn(system, speech)
    write_cohort(work, round, cohort)
    write_file(work / "cohort_said", cohort.describe(speakers, "--cohort false"))
