"""The jobs that give Kaldi's decoder its log-likelihoods."""

from __future__ import annotations

from pathlib import Path

from kaldi_kev.adapt.estimator import Unadapted
from kaldi_kev.adapt.searches import label_scorer
from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.kaldi.tables import TableWriter
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.before.search import graph_states
from kaldi_kev.steps.during.enrolled import EnrolledModels
from kaldi_kev.steps.during.worker import Share, Worker


class ScoringWorker(Worker):
    """Scores a job's features with each speaker's latest model."""

    def _scorer(self, share: Share, enrolled: EnrolledModels | None) -> tuple[Scorer, Array | None]:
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
            else:
                scorer = label_scorer(graph_states(request), scorer, self._round)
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
                scorer = label_scorer(graph_states(self._request), scorer, self._round)
                for key in keys:
                    table.write(key, Writer.matrix, scorer(share.features[key]))
                del scorer
        self._findings.discard()  # `transforms` has done this round for all the speakers.
