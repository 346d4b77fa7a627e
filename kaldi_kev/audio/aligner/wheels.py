"""Kaldi's FSTs and decoder, from the wheels of the `host` extra.

Like every optional package, they are imported when they are first used. So any module of ours can be imported
without them, and `--help` works.
"""

import functools
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

from kaldi_kev.core.extras import require

UNLIMITED = 2**31 - 1  # active states


def load_wheels() -> tuple[ModuleType, ModuleType]:
    """Import `kaldifst` and `kaldi_decoder`, in that order, as the decoder needs."""
    return require("kaldifst", "host"), require("kaldi_decoder", "host")


def make_fst(size: int, start: int, finals: Mapping[int, float], arcs: Iterable[tuple[Any, ...]]) -> Any:
    """Build an FST of `size` states for the decoder. An arc is (source, input, output, cost, target)."""
    kaldifst, _ = load_wheels()
    fst = kaldifst.StdVectorFst()
    for _ in range(size):
        fst.add_state()
    fst.start = start
    for state, cost in finals.items():
        fst.set_final(state, cost)
    add_arc, make_arc = fst.add_arc, kaldifst.StdArc  # Looked up once, since the loop is long.
    weight = functools.cache(kaldifst.TropicalWeight)  # A plain number is tried as a weight first, which is slow.
    for source, label, output, cost, target in arcs:
        add_arc(source, make_arc(label, output, weight(cost), target))
    return fst
