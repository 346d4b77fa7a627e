"""The accumulator files of `gmm-acc-stats` and its relatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.kaldi.models import MAX_DIM, MAX_PDFS
from kaldi_kev.kaldi.reader import Reader


@dataclass(frozen=True)
class Accumulators:
    """Kaldi's uncentred sums by Gaussian. Those that `--update-flags` left out are None."""

    sizes: Array  # (P,) Gaussians in each pdf
    counts: Array  # (G,)
    sums: Array | None  # (G, D)
    squares: Array | None  # (G, D)


def read_accumulators(reader: Reader, transition_counts: Array | None = None) -> Accumulators:
    """Read an accumulator file. `transition_counts` is its opening vector, if the caller has read that already."""
    if transition_counts is None:
        reader.vector()
    counts, sums, squares, dims = [], [], [], set()
    for pdf in range(reader.after("<NUMPDFS>").count(MAX_PDFS, "pdfs")):
        reader.expect("<GMMACCS>")
        dim = reader.after("<VECSIZE>").count(MAX_DIM, "dimensions")
        size = reader.after("<NUMCOMPONENTS>").count()
        reader.after("<FLAGS>").integer()
        counts.append(reader.after("<OCCUPANCY>").vector())
        sums.append(reader.after("<MEANACCS>").matrix())
        squares.append(reader.after("<DIAGVARACCS>").matrix())
        reader.expect("</GMMACCS>")
        dims.add(dim)
        shapes = {part.shape for part in (sums[-1], squares[-1]) if part.size}
        if len(counts[-1]) != size or shapes - {(size, dim)} or len(dims) > 1:
            reader.fail(f"the counts and sums of pdf {pdf} do not agree in size")
    if not counts:
        reader.fail("the accumulators have no pdfs")
    if reader.peek(16).lstrip().startswith(b"<t"):  # Old files lack the totals.
        reader.after("<total_like>").real()
        reader.after("<total_frames>").real()
    with np.errstate(invalid="ignore"):
        first, second = (np.concatenate(rows) if all(r.size for r in rows) else None for rows in (sums, squares))
        return Accumulators(np.array([len(own) for own in counts]), np.concatenate(counts), first, second)
