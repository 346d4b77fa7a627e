"""What runs inside a step's jobs, between Kaldi's programs. Features come on standard input, in the job's order."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from kaldi_kev.adaptation.adapter import Estimate
from kaldi_kev.adaptation.personal import Observed, Personal, Personaliser, Stream, log_likelihoods
from kaldi_kev.adaptation.placing import place_boundaries
from kaldi_kev.adaptation.reading import Tally
from kaldi_kev.adaptation.speaker import SpeakerData
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats
from kaldi_kev.experiment.lang import Lang
from kaldi_kev.experiment.system import read_transforms
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.fst import read_fst
from kaldi_kev.kaldi.models import write_gmm
from kaldi_kev.kaldi.posteriors import READERS, write_alignment
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_table
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.methods.fmllr import FmllrStats
from kaldi_kev.planning import shares
from kaldi_kev.planning.enrolled import EnrolledModels, write_second
from kaldi_kev.planning.methods import MethodConfig
from kaldi_kev.planning.state import Plan

logger = logging.getLogger(__name__)

_FAINT = 0.01  # A smaller posterior of a pdf costs as much time as any, and tells nothing.


def _write_observed(writer: Writer, observed: Observed) -> None:
    sums = observed.sums or FmllrStats(Stats.empty(1), np.zeros((1, 0, 0)))
    for stats in (observed.stats, sums.stats):
        writer.integers(stats.index)
        writer.matrix(np.column_stack([stats.counts, stats.sums]))
    writer.matrix(sums.quadratics.reshape(len(sums.quadratics), -1))


def _read_observed(reader: Reader, dim: int) -> Observed:
    parts = [(reader.integers().astype(np.int64), reader.matrix().reshape(-1, 1 + dim)) for _ in range(2)]
    plain, final = (Stats(index, rows[:, 0], rows[:, 1:]) for index, rows in parts)
    quadratics = reader.matrix()
    return Observed(plain, FmllrStats(final, quadratics.reshape(dim, dim + 1, -1)) if quadratics.size else None)


class Worker(contextlib.ExitStack):
    """One job's work with the labels of one round. Round 0 has none."""

    def __init__(self, work: Path, job: int, round: int) -> None:
        super().__init__()
        self._plan = plan = Plan.load(work)
        self._work, self._job, self._round, self._request = work, job, round, plan.request
        self._system = self._request.system()
        self._model, self._unlearnt = self._system.si_model, set(plan.unlearnt)
        self._features = self.enter_context(Lookup("ark:-", read_features))
        if round:
            aligns = self._request.aligns
            source = f"ark:{work}/ali_{round}.{job}.gz" if aligns else f"scp:{work}/post_{round}.scp"
            self._labels = self.enter_context(Lookup(source, READERS["ali" if aligns else "post"]))
            self._tally = Tally("the features", source)

    @functools.cached_property
    def _choice(self) -> MethodConfig:
        return MethodConfig(self._request, self._system)

    @functools.cached_property
    def _personaliser(self) -> Personaliser:
        return self._choice.personaliser()

    def _speakers(self) -> Iterator[tuple[str, list[list[str]], Shelf[Array]]]:
        for name, pieces in shares.read(self._work, self._job):
            with contextlib.closing(Shelf[Array]()) as features:
                for key in (key for piece in pieces for key in piece):
                    if (matrix := self._features.take(key)) is None:
                        raise KevError(f"{key}: its features did not come through the pipe; see the lines above")
                    features[key] = matrix
                yield name, pieces, features

    def _piece(self, name: str, keys: Sequence[str], features: Shelf[Array]) -> SpeakerData:
        piece = SpeakerData(self._model, name)
        for key in keys:
            if (labels := self._labels.take(key)) is None:
                if self._request.si_dir and self._round == 1:
                    logger.warning("No lattice in --si-dir for %s, which is decoded but not adapted on", key)
                continue
            if not self._request.aligns and labels.ids.max(initial=0) <= self._model.transitions.num_ids:
                labels = labels.merged(self._model.transitions.pdf_of, _FAINT)
            if key not in self._unlearnt:
                self._tally.add(piece, key, features[key], labels)
        return piece

    def observe(self) -> None:
        with TableWriter(f"ark:{self._work}/sums_{self._round}.{self._job}") as table:
            for name, pieces, features in self._speakers():
                for keys in pieces if name in self._plan.spread else ():
                    table.write(name, _write_observed, self._personaliser.observe(self._piece(name, keys, features)))

    def _adapt(self, name: str, pieces: list[list[str]], features: Shelf[Array]) -> Personal:
        if name not in self._plan.spread:
            parts = (self._piece(name, keys, features) for keys in pieces)
            return self._personaliser.adapt(name, parts)
        observed, read = (
            Observed(Stats.empty(self._model.gmm.dim)),
            functools.partial(_read_observed, dim=self._model.gmm.dim),
        )
        for job in self._plan.spread[name]:
            for _, part in read_table(f"ark:{self._work}/sums_{self._round}.{job}", read, {name}):
                observed += part
        return self._personaliser.fit(name, observed)

    def _transform_table(self) -> Callable[[str, Personal], object]:
        table = self.enter_context(TableWriter(f"ark:{self._work}/trans.{self._job}"))
        (self._work / f"trans.{self._job}").unlink(missing_ok=True)
        dim = self._model.gmm.dim

        def write(name: str, personal: Personal) -> None:
            transform = personal.second.transform if personal.second else None
            table.write(name, Writer.matrix, np.eye(dim, dim + 1) if transform is None else transform)

        return write

    def _scorers(self) -> Iterator[tuple[list[str], Shelf[Array], Callable[..., Array]]]:
        request, gmm = self._request, self._model.gmm
        enrolled = (
            self.enter_context(EnrolledModels(Path(request.models_dir), self._system)) if request.models_dir else None
        )
        # As Kaldi's steps leave them, for whatever comes next on final.mdl's features.
        last = request.step != "adapt" and self._round == request.num_iters and not request.per_utt
        keep = self._transform_table() if last and self._personaliser.has_transforms else None
        for name, pieces, features in self._speakers():
            personal = Personal(Estimate(self._model, 0.0, 0.0, None))
            if enrolled:
                personal = enrolled.take(name)
            elif self._round:
                personal = self._adapt(name, pieces, features)
            if keep:
                keep(name, personal)
            contrast = request.step == "decode" and self._round == 1 and self._personaliser.has_transforms
            streams = (
                personal.for_alignment() if request.step == "align" else personal.streams(gmm if contrast else None)
            )
            score: Callable[..., Array] = functools.partial(log_likelihoods, streams)
            if request.exact and personal.estimate.weights is not None:
                score = functools.partial(self._exact, personal.estimate.weights)
            yield [key for piece in pieces for key in piece], features, score

    @functools.cached_property
    def _exact(self) -> Callable[[Array, Array], Array]:
        return self._personaliser.plain.exact_scorer()

    def _for_alignment(self, score: Callable[..., Array], features: Array, ids: Array, boosted: Array) -> Array:
        """Only the pdfs in an utterance's own graph are scored."""
        pdfs = np.unique(self._model.transitions.pdf_of[ids[ids > 0]])
        scores = np.zeros((len(features), self._model.gmm.num_pdfs), np.float32)
        if len(pdfs):
            scores[:, pdfs] = score(features, pdfs) + boosted[pdfs]
        return scores

    def score(self) -> None:
        """Write log-likelihoods, for Kaldi to decode or align with."""
        request, transitions = self._request, self._model.transitions
        table = self.enter_context(TableWriter("ark:-"))
        if request.aligns:
            graphs = self.enter_context(Lookup(f"ark:{self._work}/fsts.{self._job}.gz", read_fst))
            boosted = np.zeros(self._model.gmm.num_pdfs, np.float32)
            pauses = np.isin(transitions.phone_of, Lang(request.lang).phone_list("optional_silence"))
            boosted[transitions.pdf_of[pauses]] = np.log(request.boost_silence)
        for keys, features, score in self._scorers():
            if request.aligns:
                for key in keys:
                    if graph := graphs.take(key):
                        table.write(
                            key, Writer.matrix, self._for_alignment(score, features[key], graph.arcs["input"], boosted)
                        )
                continue
            results = ordered_map(score, map(features.__getitem__, keys), request.num_threads if request.exact else 1)
            for key, scores in zip(keys, results, strict=True):
                table.write(key, Writer.matrix, scores)

    def _own_speakers(self) -> Iterator[tuple[str, Personal]]:
        for name, pieces, features in self._speakers():
            if self._plan.spread.get(name, [self._job])[0] == self._job:
                yield name, self._adapt(name, pieces, features)
        for name in self._plan.unusable * (self._job == 1):
            yield name, Personal(self._personaliser.plain.adapt(SpeakerData(self._model, name)))

    def enrol(self) -> None:
        """Write each speaker's models."""
        for name in ("weights.{}", "models.{}.scp", "transformed.{}.scp"):
            (self._work / name.format(self._job)).unlink(missing_ok=True)
        models, second = (
            self.enter_context(
                TableWriter(f"ark,scp:{self._work}/{name}.{self._job}.ark,{self._work}/{name}.{self._job}.scp")
            )
            for name in ("models", "transformed")
        )
        weights = self.enter_context(TableWriter(f"ark,t:{self._work}/weights.{self._job}"))
        for name, personal in self._own_speakers():
            models.write(name, write_gmm, personal.estimate.model.gmm)
            if personal.second:
                second.write(name, write_second, personal.second)
            if self._choice.space and personal.estimate.weights is not None:
                weights.write(name, Writer.vector, personal.estimate.weights)

    def refine(self) -> None:
        """Write the last alignments, given as labels, with their boundaries placed by the transformed model."""
        table, transitions = self.enter_context(TableWriter("ark:-")), self._model.transitions
        raw = self.enter_context(Lookup(f"scp:{self._work}/{self._job}/feats.scp", read_features))
        transforms = read_transforms([self._work / f"trans.{self._job}"])
        for name, pieces, features in self._speakers():
            adapted = not np.array_equal(transforms[name], np.eye(*transforms[name].shape))
            streams = [
                Stream(self._system.final_model.gmm, 1.0, transforms[name]) if adapted else Stream(self._model.gmm)
            ]
            for key in (key for piece in pieces for key in piece):
                if (labels := self._labels.take(key)) is None:
                    continue
                ids = labels.ids
                if self._request.refine and (static := raw.take(key)) is not None:
                    ids = place_boundaries(ids, transitions, streams, features[key], static)
                table.write(key, write_alignment, ids)
