"""The jobs between and after Kaldi's alignment passes."""

from __future__ import annotations

from kaldi_kev.adapt.refining import refined_alignment
from kaldi_kev.adapt.speaker_model import SpeakerModel, UtteranceScores
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.experiment import read_transforms
from kaldi_kev.kaldi.posteriors import READERS, write_alignment
from kaldi_kev.kaldi.tables import Lookup, TableWriter
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.during.worker import Worker


class AligningWorker(Worker):
    """Estimates the transforms that Kaldi aligns behind, and refines its last alignments."""

    def transforms(self) -> None:
        """Write each speaker's transform, behind which Kaldi aligns them with final.mdl."""
        table = self._transform_table()
        for share in self._shares():
            transform = self._adapted(share).transform
            table.write(share.name, Writer.matrix, self._system.identity if transform is None else transform)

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
