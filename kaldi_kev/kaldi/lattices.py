"""Reads just enough of Kaldi's binary lattices to tell which model they came from."""

from __future__ import annotations

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.kaldi.fst import read_header
from kaldi_kev.kaldi.reader import Reader


def read_some_path(reader: Reader) -> Array:
    """Read a lattice, compact or not, and return the transition-ids along one of its paths."""
    header = read_header(reader)
    compact = header.arc_type == b"compactlattice44"
    if header.kind != b"vector" or not (compact or header.arc_type == b"lattice4"):
        reader.fail("this is not a lattice", "give the folder of a decode")

    def weight() -> list[int]:
        reader.array("<f4", 2)
        return reader.array("<i4", int(reader.array("<i4", 1)[0])).tolist() if compact else []

    steps: list[tuple[list[int], int]] = []  # for each state, its first arc's ids and target, or its final ids
    for _ in range(reader.checked(header.num_states)):
        steps.append((weight(), -1))
        for arc in range(reader.checked(int(reader.array("<i8", 1)[0]))):
            label, ids, target = int(reader.array("<i4", 2)[0]), weight(), int(reader.array("<i4", 1)[0])
            if not arc:
                steps[-1] = (ids if compact else [label] if label else [], target)
    path, state = [], header.start
    for _ in steps:
        if not 0 <= state < len(steps):
            break
        ids, state = steps[state]
        path += ids
    return np.array(path, np.int64)
