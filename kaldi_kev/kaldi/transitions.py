"""Transition models: what each transition-id means."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.topology import Topology, read_topology, write_topology
from kaldi_kev.kaldi.writer import Writer

MAX_TUPLES = 2**22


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
        here, there = arcs[:-1], arcs[1:]
        within = (self.phone_of[here] == self.phone_of[there]) & (self.target_of[here] == self.state_of[there])
        return np.where(self.ends_phone[here], self.state_of[there] == 0, within)


def read_transitions(reader: Reader) -> Transitions:
    """Read a transition model, whose opening `<TransitionModel>` has been read already."""
    topology = read_topology(reader)
    tag = reader.expect("<Triples>", "<Tuples>")
    width = 3 if tag == "<Triples>" else 4
    count = reader.count(MAX_TUPLES, "transition states")
    tuples = np.array([reader.integer() for _ in range(count * width)], np.int64).reshape(count, width)
    reader.expect(tag.replace("<", "</"))
    reader.expect("<LogProbs>")
    log_probs = reader.vector()
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    num_ids = 0
    for phone, state in tuples[:, :2].tolist():
        if phone not in topology.entry_of or not 0 <= state < len(topology.states(phone)):
            reader.fail(f"the topology has no state {state} for phone {phone}")
        num_ids += len(topology.states(phone)[state].arcs)
    if not num_ids or num_ids != len(log_probs) - 1:
        reader.fail(f"there are {num_ids} transitions and {len(log_probs) - 1} probabilities")
    with np.errstate(all="ignore"):
        return Transitions(topology, tuples[:, [0, 1, 2, -1]], log_probs.astype(np.float32))


def write_transitions(writer: Writer, transitions: Transitions) -> None:
    name, width = ("Triples", 3) if transitions.topology.is_hmm else ("Tuples", 4)
    writer.line("<TransitionModel>")
    write_topology(writer, transitions.topology)
    writer.token(f"<{name}>")
    for row in [[len(transitions.tuples)], *transitions.tuples[:, :width].tolist()]:
        writer.integer(*row)
        writer.line()
    for tag in (f"</{name}>", "<LogProbs>"):
        writer.line(tag)
    writer.vector(transitions.log_probs)
    for tag in ("</LogProbs>", "</TransitionModel>"):
        writer.line(tag)
