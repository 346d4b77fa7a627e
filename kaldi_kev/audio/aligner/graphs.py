"""Compiling a transcript's graph of phones into one of transition-ids, as `compile-train-graphs` does.

The libraries' compilers do not serve. kalpy has no wheels. That of kaldi-hmm-gmm takes only word numbers and an
`L.fst`, so it cannot follow a corrected phone tier, or hold one occurrence of a phone to the times that a user marked.

Kaldi's FSTs and decoder come from the wheels of the `host` extra. Like every optional package, they are imported when
they are first used, so that any module of ours can be imported without them, and `--help` works.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from kaldi_kev.adapt.settings import SELF_LOOP_SCALE
from kaldi_kev.audio.aligner.lexicon import Arc, PhoneGraph
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError, require
from kaldi_kev.core.memo import Memo
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.kaldi.tree import Tree

_UNLIMITED = 2**31 - 1  # active states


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
    add_arc = fst.add_arc  # This and the next are looked up once, since the loop is long.
    make_arc = kaldifst.StdArc
    weight = functools.cache(kaldifst.TropicalWeight)  # A plain number is tried as a weight first, which is slow.
    for source, label, output, cost, target in arcs:
        add_arc(source, make_arc(label, output, weight(cost), target))
    return fst


def viterbi(
    fst: Any, scores: Iterable[Array], beam: float, most_active: int, least_active: int = 0
) -> tuple[bool, list[int], list[int]]:
    """Search `fst` with Kaldi's `FasterDecoder`. Return whether the best path is whole, its inputs and its outputs.

    `scores` are blocks of frames, whose column j belongs to input label j + 1. The decoder checks no bounds.
    """
    kaldifst, kaldi_decoder = load_wheels()
    # A limit on the number of active states costs a partial sort at every frame, which doubles the time on
    # small graphs.
    most = most_active if fst.num_states > most_active else _UNLIMITED
    options = kaldi_decoder.FasterDecoderOptions(beam=beam, max_active=most, min_active=least_active)
    decoder = kaldi_decoder.FasterDecoder(fst, options)
    decoder.init_decoding()
    for block in scores:
        decoder.advance_decoding(kaldi_decoder.DecodableCtc(block, decoder.num_frames_decoded()))
    _, inputs, outputs, _ = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
    return decoder.reached_final(), inputs, outputs


_MOST_EPSILONS = 50  # in a row
_EDGE = Arc(-1, 0, 0.0, 0)  # pads the end of a graph, to give the last phone its right context

Hmm = tuple[int, tuple[tuple[int, int, int, float], ...]]  # its states; each arc's source, target, id and cost


@dataclass(frozen=True)
class SearchGraph:
    """The HMM states that a transcript allows, ready to be aligned any number of times."""

    fst: Any
    ids: Array  # Input label i stands for the transition-id `ids[i - 1]`, so that only those need scores.
    # Output label j enters a phone of the word at the place `words[j - 1]`. In a graph that has these, a state's
    # self-loops come before the arc that leaves it.
    words: Array | None = None
    spans: Array | None = None  # (len(ids), 2): the frames that each input is held to


def _choices(graph: PhoneGraph, state: int, cost: float = 0.0, depth: int = 0) -> Iterator[tuple[Arc, float]]:
    """Yield the phones that may come next after `state`, past any epsilons, each with its cost."""
    if depth > _MOST_EPSILONS:
        raise KevError("L.fst: it has a cycle of epsilons; run utils/prepare_lang.sh again")
    yield from ((arc, cost + arc.cost) for arc in graph.arcs[state] if arc.phone)
    if state in graph.finals:
        yield _EDGE, cost + graph.finals[state]
    for arc in graph.arcs[state]:
        if not arc.phone:
            yield from _choices(graph, arc.target, cost + arc.cost, depth + 1)


class GraphCompiler:
    """Expands phones into the HMM states that the tree gives them in their context."""

    def __init__(self, tree: Tree, transitions: Transitions) -> None:
        load_wheels()  # now, so that forked workers share them
        self._tree = tree
        self._transitions = transitions
        self._delay = tree.width - 1 - tree.centre  # the phones of right context
        owners = transitions.tuple_of
        firsts = 1 + np.searchsorted(owners[1:], np.arange(len(transitions.tuples)))
        self._first_id = dict(zip(map(tuple, transitions.tuples.tolist()), firsts.tolist(), strict=True))
        # As in Kaldi, the scale of self-loops applies to the choice between staying and leaving.
        log_probs = transitions.log_probs.astype(np.float64)
        loops = transitions.is_loop
        staying = np.bincount(owners[1:], (np.exp(log_probs) * loops)[1:])[owners]
        leaving = np.log(np.maximum(1 - staying, 1e-10))
        self._costs = (
            -np.where(loops, SELF_LOOP_SCALE * log_probs, log_probs + (SELF_LOOP_SCALE - 1) * leaving)
        ).tolist()
        self._hmm = Memo(self._make_hmm, 1 << 13)

    def _make_hmm(self, window: tuple[int, ...]) -> Hmm:
        phone = window[self._tree.centre]
        arcs = []
        states = self._transitions.topology.states(phone)
        for index, state in enumerate(states):
            first = 0
            if state.forward_class >= 0:
                pdf = self._tree.pdf_in(window, state.forward_class)
                loop = pdf if state.loop_class == state.forward_class else self._tree.pdf_in(window, state.loop_class)
                first = self._first_id.get((phone, index, pdf, loop), 0)
                if not first:
                    raise KevError(f"tree: it gives phone {phone} a pdf that the model lacks; use the model's own tree")
            for number, (target, probability) in enumerate(state.arcs):
                cost = self._costs[first + number] if first else -math.log(max(probability, 1e-30))
                arcs.append((index, target, first + number if first else 0, cost))
        return len(states), tuple(arcs)

    def pdfs(self, phones: Sequence[int], before: int, after: int) -> tuple[int, ...]:
        """List the pdf of each HMM state of some `phones`, which come between the phones `before` and `after`."""
        padded = (*[before] * self._tree.centre, *phones, *[after] * self._delay)
        hmms = (self._hmm(padded[first : first + self._tree.width])[1] for first in range(len(phones)))
        states = ({state: identifier for state, _, identifier, _ in arcs if identifier} for arcs in hmms)
        return tuple(self._transitions.pdf_of[[one for ids in states for one in ids.values()]].tolist())

    def compile(self, graph: PhoneGraph, frames_of: Callable[[Arc], Sequence[float]] | None = None) -> SearchGraph:
        """Make the graph that `align` searches. `frames_of` holds each phone between two frames, if its HMM fits."""
        shared = frames_of is None  # Otherwise each occurrence of a phone needs input labels of its own.
        # A junction is a state of `graph`, the phones before, and those read but waiting for their context.
        pending: list[tuple[int, tuple[int, ...], tuple[Arc, ...]]] = [(0, (0,) * self._tree.centre, ())]
        junctions = {pending[0]: 0}
        size = 1
        arcs: list[tuple[int, int, int, float, int]] = []  # as `make_fst` takes them
        finals: dict[int, float] = {}
        phones: list[Arc] = []  # by output label, less 1
        inputs: dict[tuple[int, int], int] = {}  # input labels, by transition-id and output label (0 if shared)
        copies: dict[object, int] = {}
        for state, before, waiting in pending:
            here = junctions[state, before, waiting]
            for arc, cost in _choices(graph, state) if state >= 0 else [(_EDGE, 0.0)]:
                if arc is _EDGE and not any(one.phone for one in waiting):
                    finals[here] = min(cost, finals.get(here, math.inf))
                    continue
                queue = (*waiting, arc)
                window = (*before, *(one.phone for one in queue))
                ready = len(queue) > self._delay
                after = (arc.target, window[1 : 1 + len(before)], queue[1:]) if ready else (arc.target, before, queue)
                if after not in junctions:
                    junctions[after] = size
                    size += 1
                    pending.append(after)
                if not ready:
                    arcs.append((here, 0, 0, cost, junctions[after]))
                    continue
                count, inner = self._hmm(window)
                phones.append(queue[0])
                # Many contexts give the same HMM, and one copy serves those that lead to the same place.
                first = copies.setdefault((inner, after), size) if shared else size
                arcs.append((here, 0, len(phones), cost, first))
                if first < size:
                    continue
                for source, target, identifier, own in inner:
                    key = (identifier, 0 if shared else len(phones))
                    label = inputs.setdefault(key, len(inputs) + 1) if identifier else 0
                    end = junctions[after] if target == count - 1 else size + target
                    arcs.append((size + source, label, 0, own, end))
                size += count - 1
        if not inputs:
            raise BadUtteranceError("its words have no pronunciation; check the lexicon")
        ids, outputs = np.array(list(inputs), int).T
        spans = np.array(list(map(frames_of, phones)))[outputs - 1] if frames_of else None
        return SearchGraph(make_fst(size, 0, finals, arcs), ids, np.array([arc.word for arc in phones]), spans)
