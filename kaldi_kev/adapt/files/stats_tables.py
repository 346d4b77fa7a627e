"""Speaker statistics as entries of a Kaldi table, and Kaldi's accumulators as statistics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.labelled_speech import NUM_PARTS
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi.accumulators import Accumulators
from kaldi_kev.kaldi.acoustic_model import SKETCH_SIZE, AcousticModel, Fingerprint
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.writer import Writer

VERSION = 1


@dataclass(frozen=True)
class StoredStats:
    """One entry of a statistics table: a speaker's sums in parts, and the model that they belong to."""

    model: Fingerprint
    parts: list[Stats]


def write_stats(writer: Writer, stored: StoredStats) -> None:
    writer.token("<KevStats>")
    writer.integer(VERSION)
    writer.token("<Model>")
    writer.integer(stored.model.gaussians, stored.model.dim, stored.model.structure)
    writer.vector(np.array(stored.model.sketch))
    for part in stored.parts:
        writer.token("<Gaussians>")
        writer.integers(part.index)
        writer.token("<Counts>")
        writer.vector(part.counts)
        writer.token("<Sums>")
        writer.matrix(part.sums)
        writer.token("<Squares>")
        writer.matrix(np.zeros((0, 0)) if part.squares is None else part.squares)
    writer.token("</KevStats>")
    writer.line()


def _read_part(reader: Reader, model: Fingerprint) -> Stats:
    reader.expect("<Gaussians>")
    index = reader.integers().astype(np.int64)
    values = []
    for tag, read in (("<Counts>", reader.vector), ("<Sums>", reader.matrix), ("<Squares>", reader.matrix)):
        reader.expect(tag)
        with np.errstate(all="ignore"):
            values.append(read().astype(np.float32, copy=False))
    if not len(index):
        return Stats.empty(model.dim)
    counts, sums, squares = values
    shape = (len(index), model.dim)
    ordered = index[0] >= 0 and index[-1] < model.gaussians and (np.diff(index) > 0).all()
    fitting = counts.shape == shape[:1] and sums.shape == shape and (squares.shape == shape or not squares.size)
    if not (ordered and fitting and all(np.isfinite(part).all() for part in values) and counts.min() > 0):
        reader.fail("the statistics are damaged", "run 'kaldi-kev acc-stats' again")
    return Stats(index, counts, sums, squares if squares.size else None)


def read_stats(reader: Reader) -> StoredStats:
    if not b"<KevStats>".startswith(reader.peek(32).lstrip()[:10]):
        reader.fail("this does not hold speaker statistics", "give what acc-stats wrote, or use --input=accs")
    reader.expect("<KevStats>")
    if (version := reader.count()) > VERSION:
        reader.fail(f"the statistics have format version {version}, newer than {VERSION}", "upgrade kaldi_kev")
    reader.expect("<Model>")
    model = Fingerprint(reader.count(), reader.count(), reader.integer(), tuple(reader.vector().tolist()))
    if len(model.sketch) != SKETCH_SIZE:
        reader.fail("the statistics are damaged", "run 'kaldi-kev acc-stats' again")
    parts = [_read_part(reader, model) for _ in range(NUM_PARTS)]
    reader.expect("</KevStats>")
    return StoredStats(model, parts)


def from_accumulators(model: AcousticModel, accumulators: Accumulators, source: str) -> list[Stats]:
    gmm, counts, sums, squares = model.gmm, accumulators.counts, accumulators.sums, accumulators.squares
    if sums is None:
        raise KevError(f"{source}: the accumulators hold no sums for the means; accumulate with m in --update-flags")
    if not np.array_equal(accumulators.sizes, gmm.sizes) or sums.shape[1] != gmm.dim:
        raise KevError(f"{source}: the accumulators do not have the shape of {model.name}; accumulate with that model")
    with np.errstate(all="ignore"):
        whole = Stats.centred(gmm, np.arange(len(counts)), counts.astype(np.float64), sums, squares)
        values = (counts, whole.counts, whole.sums, whole.squares)
        if not all((np.abs(part) < 1e35).all() for part in values if part is not None) or counts.min() < 0:
            raise KevError(f"{source}: the accumulators hold a NaN, a huge sum or a negative count; accumulate again")
    return [Stats.empty(gmm.dim)] * (NUM_PARTS - 1) + [whole]
