"""The jobs that give Kaldi's decoder its log-likelihoods."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from kaldi_kev.adapt import left_out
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

Runs = Iterable[tuple[Sequence[str], Scorer]]


class ScoringWorker(Worker):
    """Scores a job's features with each speaker's latest model."""

    def _scorers(self, share: Share, enrolled: EnrolledModels | None) -> tuple[Array | None, Runs]:
        """Give a speaker's transform, and their utterances in runs that each have a scorer."""
        if enrolled:
            scorer, transform = enrolled.take(share.name, self._findings.account)
            return transform, [(share.keys, scorer)]
        if profile := self._profile(share):
            speaker = profile.speaker(self._findings.account)
            return speaker.transform, [(share.keys, speaker.model_scorer())]
        if self._request.store:
            Unadapted.NOT_ENROLLED.report(share.name, self._findings.account)
        speaker = self._adapted(share)
        if self._round < self._system.settings.last_pass:
            return None, [(share.keys, label_scorer(graph_states(self._request), speaker.scorer, self._round))]
        if not speaker.gains_from_transform:
            return speaker.transform, [(share.keys, speaker.scorer)]
        runs = (left_out.scorers(speaker, self._decoded_piece(speaker, share, keys), keys) for keys in share.pieces)
        return speaker.transform, itertools.chain.from_iterable(runs)

    def score(self) -> None:
        """Write log-likelihoods, for Kaldi to decode with. The last pass also leaves its transforms."""
        request, system = self._request, self._system
        has_models = request.models_dir and not request.store
        enrolled = self.enter_context(EnrolledModels(Path(request.models_dir), system)) if has_models else None
        table, transforms = self.enter_context(TableWriter("ark:-")), self._transform_table()
        threads = request.num_threads if request.exact else 1
        for share in self._shares():
            transform, runs = self._scorers(share, enrolled)
            if self._round == system.settings.last_pass:
                transforms.write(share.name, Writer.matrix, system.identity if transform is None else transform)
            for keys, scorer in runs:
                features = map(share.features.__getitem__, keys)
                for key, scores in zip(keys, ordered_map(scorer, features, threads), strict=True):
                    table.write(key, Writer.matrix, scores)
                del scorer  # Its model's memory serves the next one.
            del runs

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
