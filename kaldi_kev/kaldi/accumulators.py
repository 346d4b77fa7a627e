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

    transition_counts: Array
    sizes: Array  # (P,) Gaussians in each pdf
    counts: Array  # (G,)
    sums: Array | None  # (G, D)
    squares: Array | None  # (G, D)


def read_accumulators(reader: Reader, transition_counts: Array | None = None) -> Accumulators:
    """Read an accumulator file. `transition_counts` is its opening vector, if the caller has read that already."""
    if transition_counts is None:
        transition_counts = reader.vector()
    reader.expect("<NUMPDFS>")
    counts, sums, squares, dims = [], [], [], set()
    for pdf in range(reader.count(MAX_PDFS, "pdfs")):
        reader.expect("<GMMACCS>")
        reader.expect("<VECSIZE>")
        dim = reader.count(MAX_DIM, "dimensions")
        reader.expect("<NUMCOMPONENTS>")
        size = reader.count()
        reader.expect("<FLAGS>")
        reader.integer()
        reader.expect("<OCCUPANCY>")
        counts.append(reader.vector())
        reader.expect("<MEANACCS>")
        sums.append(reader.matrix())
        reader.expect("<DIAGVARACCS>")
        squares.append(reader.matrix())
        reader.expect("</GMMACCS>")
        dims.add(dim)
        shapes = {part.shape for part in (sums[-1], squares[-1]) if part.size}
        if len(counts[-1]) != size or shapes - {(size, dim)} or len(dims) > 1:
            reader.fail(f"the counts and sums of pdf {pdf} do not agree in size")
    if not counts:
        reader.fail("the accumulators have no pdfs")
    if reader.peek(16).lstrip().startswith(b"<t"):  # Old files lack the totals.
        for tag in ("<total_like>", "<total_frames>"):
            reader.expect(tag)
            reader.real()
    with np.errstate(invalid="ignore"):
        first, second = (np.concatenate(rows) if all(r.size for r in rows) else None for rows in (sums, squares))
        sizes = np.array([len(own) for own in counts])
        return Accumulators(transition_counts, sizes, np.concatenate(counts), first, second)
