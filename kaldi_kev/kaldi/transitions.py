"""Transition models, which say what each transition-id means, and their HMM topologies.

The text and binary forms of a topology have different grammars.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.features import single
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.writer import Writer

MAX_PHONE = 2**20
MAX_STATES = 2**12  # in one HMM, and arcs from one state
MAX_TUPLES = 2**22


@dataclass(frozen=True)
class State:
    """One state of an HMM. Classes are -1 if it emits nothing. Arcs are (next state, probability)."""

    forward_class: int
    loop_class: int
    arcs: tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Topology:
    """The shape of each phone's HMM."""

    entries: tuple[tuple[State, ...], ...]
    entry_of: dict[int, int]  # by phone

    @classmethod
    def left_to_right(cls, lengths: Mapping[int, int]) -> Topology:
        """Make HMMs that are chains with self-loops and no skips, given each phone's number of states."""
        sizes = sorted(set(lengths.values()))
        chains = tuple(
            (*(State(i, i, ((i, 0.75), (i + 1, 0.25))) for i in range(size)), State(-1, -1, ())) for size in sizes
        )
        return cls(chains, {phone: sizes.index(length) for phone, length in lengths.items()})

    def states(self, phone: int) -> tuple[State, ...]:
        return self.entries[self.entry_of[phone]]

    def emitting_from(self, phone: int, state: int) -> set[int]:
        """Find the states that entering one leads to: itself, or else those past the states that emit nothing."""
        states, reached = self.states(phone), [state]
        for here in reached:
            if states[here].forward_class < 0:
                reached += [target for target, _ in states[here].arcs if target not in reached]
        return {here for here in reached if states[here].forward_class >= 0}

    @property
    def is_hmm(self) -> bool:
        """Whether every state has one pdf class for all its arcs."""
        return all(state.forward_class == state.loop_class for entry in self.entries for state in entry)


def read_topology(reader: Reader) -> Topology:
    reader.expect("<Topology>")
    topology = _read_binary(reader) if reader.binary else _read_text(reader)
    phones_fit = all(0 < p <= MAX_PHONE and 0 <= e < len(topology.entries) for p, e in topology.entry_of.items())
    arcs_fit = all(
        len(entry) <= MAX_STATES and len(state.arcs) <= MAX_STATES and 0 <= target < len(entry)
        for entry in topology.entries
        for state in entry
        for target, _ in state.arcs
    )
    if not (topology.entry_of and phones_fit and arcs_fit):
        reader.fail("the topology refers to phones or states that it does not have")
    return topology


def _read_binary(reader: Reader) -> Topology:
    phones, entry_of = reader.integers().tolist(), reader.integers().tolist()
    count = reader.integer()
    is_hmm = count != -1
    entries = []
    for _ in range(reader.checked(count if is_hmm else reader.integer(), MAX_PHONE, "topology entries")):
        states = []
        for _ in range(reader.count(MAX_STATES, "HMM states")):
            forward = reader.integer()
            loop = forward if is_hmm else reader.integer()
            arcs = tuple((reader.integer(), reader.real()) for _ in range(reader.count(MAX_STATES, "arcs")))
            states.append(State(forward, loop, arcs))
        entries.append(tuple(states))
    reader.expect("</Topology>")
    return Topology(tuple(entries), {p: entry_of[p] if 0 <= p < len(entry_of) else -1 for p in phones})


def _read_text(reader: Reader) -> Topology:
    entries: list[tuple[State, ...]] = []
    entry_of = {}
    while reader.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        reader.expect("<ForPhones>")
        while (word := reader.token()) != "</ForPhones>":
            entry_of[reader.parse(word, np.int32)] = len(entries)
        states: list[State] = []
        while reader.expect("<State>", "</TopologyEntry>") == "<State>":
            if reader.integer() != len(states):
                reader.fail("the states of an HMM are not numbered in order from 0")
            states.append(_read_text_state(reader))
        entries.append(tuple(states))
    return Topology(tuple(entries), entry_of)


def _read_text_state(reader: Reader) -> State:
    forward = loop = -1
    arcs = []
    tags = ("<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>", "<Transition>", "</State>")
    while (tag := reader.expect(*tags)) != "</State>":
        if tag == "<Transition>":
            arcs.append((reader.integer(), reader.real()))
        elif tag == "<SelfLoopPdfClass>":
            loop = reader.integer()
        else:
            forward = loop = reader.integer()
    return State(forward, loop, tuple(arcs))


def write_topology(writer: Writer, topology: Topology) -> None:
    writer.line("<Topology>")
    (_write_binary if writer.binary else _write_text)(writer, topology)
    writer.line("</Topology>")


def _write_binary(writer: Writer, topology: Topology) -> None:
    phones, is_hmm = sorted(topology.entry_of), topology.is_hmm
    writer.integers(phones)
    writer.integers([topology.entry_of.get(phone, -1) for phone in range(phones[-1] + 1)])
    if not is_hmm:
        writer.put(-1)
    writer.put(len(topology.entries))
    for entry in topology.entries:
        writer.put(len(entry))
        for state in entry:
            writer.put(state.forward_class)
            if not is_hmm:
                writer.put(state.loop_class)
            writer.put(len(state.arcs), *itertools.chain(*state.arcs))


def _write_text(writer: Writer, topology: Topology) -> None:
    is_hmm = topology.is_hmm
    for index, entry in enumerate(topology.entries):
        writer.line("<TopologyEntry>")
        writer.line("<ForPhones>")
        writer.line(*sorted(phone for phone, its in topology.entry_of.items() if its == index))
        writer.line("</ForPhones>")
        for number, state in enumerate(entry):
            writer.put("<State>", number)
            if state.forward_class >= 0 and is_hmm:
                writer.put("<PdfClass>", state.forward_class)
            elif state.forward_class >= 0:
                writer.put("<ForwardPdfClass>", state.forward_class, "<SelfLoopPdfClass>", state.loop_class)
            for arc in state.arcs:
                writer.put("<Transition>", *arc)
            writer.line("</State>")
        writer.line("</TopologyEntry>")


@dataclass(frozen=True, eq=False)
class Transitions:
    """Kaldi's transition model. Ids count from 1, by tuple and then by arc; arrays over them have a dummy at 0."""

    topology: Topology
    tuples: Array  # (n, 4): phone, HMM state, forward pdf, self-loop pdf
    log_probs: Array  # by transition-id

    @classmethod
    def initial(cls, topology: Topology, triples: Iterable[tuple[int, int, int]]) -> Transitions:
        """Make an untrained model for each (phone, HMM state, pdf), with the topology's own probabilities."""
        ordered = sorted(set(triples))
        probabilities = [p for phone, state, _ in ordered for _, p in topology.states(phone)[state].arcs]
        return cls(topology, np.array(ordered)[:, [0, 1, 2, 2]], np.log([1.0, *probabilities]).astype(np.float32))

    def trained(self, counts: Array) -> Transitions:
        """Re-estimate the probabilities from counts by transition-id. Each state's old ones count as five frames."""
        weights = (counts + 5 * np.exp(self.log_probs.astype(np.float64)))[1:]
        state = self.tuple_of[1:]
        floored = np.maximum(weights / np.bincount(state, weights)[state], 0.01)
        log_probs = np.log(floored / np.bincount(state, floored)[state])
        return Transitions(self.topology, self.tuples, np.append(0, log_probs).astype(np.float32))

    @property
    def num_ids(self) -> int:
        return len(self.log_probs) - 1

    @cached_property
    def _arcs(self) -> Array:
        rows = [(0, -1)]
        for index, (phone, state) in enumerate(self.tuples[:, :2].tolist()):
            rows += [(index, target) for target, _ in self.topology.states(phone)[state].arcs]
        return np.array(rows)

    @property
    def tuple_of(self) -> Array:
        return self._arcs[:, 0]

    @property
    def target_of(self) -> Array:
        """The HMM state that each transition enters."""
        return self._arcs[:, 1]

    @cached_property
    def phone_of(self) -> Array:
        return self.tuples[self.tuple_of, 0]

    @cached_property
    def state_of(self) -> Array:
        return self.tuples[self.tuple_of, 1]

    @cached_property
    def is_loop(self) -> Array:
        return self.target_of == self.state_of

    @cached_property
    def loop_of(self) -> Array:
        """The self-loop of the state that each transition leaves; 0 if it has none."""
        loops = np.zeros(len(self.tuples), np.int64)
        loops[self.tuple_of[self.is_loop]] = np.flatnonzero(self.is_loop)
        return loops[self.tuple_of]

    @cached_property
    def pdf_of(self) -> Array:
        return self.tuples[self.tuple_of, 2 + self.is_loop]

    @cached_property
    def ends_phone(self) -> Array:
        last_states = np.array([len(self.topology.states(phone)) - 1 for phone in self.tuples[:, 0].tolist()])
        return self.target_of == last_states[self.tuple_of]

    def phone_edges(self, alignment: Array) -> Array:
        """Find each phone's first frame, and append the length. Self-loops must follow the arc that leaves a state."""
        entered = np.flatnonzero(~self.is_loop[alignment])
        return np.append(0, np.append(entered[1:], len(alignment))[self.ends_phone[alignment[entered]]])

    def legal_steps(self, alignment: Array) -> Array:
        """Tell for each change of state whether the HMMs allow it. Self-loops may come in either order."""
        arcs = alignment[~self.is_loop[alignment]]
        legal = []
        for here, there in itertools.pairwise(arcs.tolist()):
            phone, ends = self.phone_of[there], self.ends_phone[here]
            entered = 0 if ends else self.target_of[here]
            is_same = ends or phone == self.phone_of[here]
            legal.append(is_same and self.state_of[there] in self.topology.emitting_from(phone, entered))
        return np.array(legal, bool)


def read_transitions(reader: Reader) -> Transitions:
    """Read a transition model, whose opening `<TransitionModel>` has been read already."""
    topology = read_topology(reader)
    tag = reader.expect("<Triples>", "<Tuples>")
    width = 3 if tag == "<Triples>" else 4
    count = reader.count(MAX_TUPLES, "transition states")
    tuples = np.array([reader.integer() for _ in range(count * width)], np.int64).reshape(count, width)
    reader.expect(tag.replace("<", "</"))
    log_probs = reader.after("<LogProbs>").vector()
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    num_ids = 0
    for phone, state in tuples[:, :2].tolist():
        if phone not in topology.entry_of or not 0 <= state < len(topology.states(phone)):
            reader.fail(f"the topology has no state {state} for phone {phone}")
        num_ids += len(topology.states(phone)[state].arcs)
    if not num_ids or num_ids != len(log_probs) - 1:
        reader.fail(f"there are {num_ids} transitions and {len(log_probs) - 1} probabilities")
    return Transitions(topology, tuples[:, [0, 1, 2, -1]], single(log_probs))


def write_transitions(writer: Writer, transitions: Transitions) -> None:
    name, width = ("Triples", 3) if transitions.topology.is_hmm else ("Tuples", 4)
    writer.line("<TransitionModel>")
    write_topology(writer, transitions.topology)
    writer.line(f"<{name}>", len(transitions.tuples))
    for row in transitions.tuples[:, :width].tolist():
        writer.line(*row)
    writer.line(f"</{name}>")
    writer.line("<LogProbs>")
    writer.line(transitions.log_probs, "</LogProbs>")
    writer.line("</TransitionModel>")
