"""The last job of `kev/adapt.sh`."""

from __future__ import annotations

from collections.abc import Iterator

from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import TableWriter
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.during.enrolled import WeightedGmm, write_transformed
from kaldi_kev.steps.during.worker import Worker


class EnrollingWorker(Worker):
    """Writes the models of a job's speakers."""

    def _own_speakers(self) -> Iterator[AdaptingSpeaker]:
        """Adapt to this job's own speakers: those whose first job it is, and in job 1 those with no speech."""
        for share in self._shares():
            if self._plan.is_first_job(self._job, share.name):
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
