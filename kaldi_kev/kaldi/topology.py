"""Reads and writes HMM topologies, whose text and binary forms have different grammars."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.writer import Writer

MAX_PHONE = 2**20
MAX_STATES = 2**12  # in one HMM, and arcs from one state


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
            entry_of[reader.parse_integer(word)] = len(entries)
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
    writer.integers(np.array(phones))
    writer.integers(np.array([topology.entry_of.get(phone, -1) for phone in range(phones[-1] + 1)]))
    writer.integer(*([] if is_hmm else [-1]), len(topology.entries))
    for entry in topology.entries:
        writer.integer(len(entry))
        for state in entry:
            writer.integer(state.forward_class, *([] if is_hmm else [state.loop_class]), len(state.arcs))
            for target, probability in state.arcs:
                writer.integer(target)
                writer.real(probability)


def _write_text(writer: Writer, topology: Topology) -> None:
    is_hmm = topology.is_hmm
    for index, entry in enumerate(topology.entries):
        phones = sorted(phone for phone, its in topology.entry_of.items() if its == index)
        for line in (["<TopologyEntry>"], ["<ForPhones>"], map(str, phones), ["</ForPhones>"]):
            writer.line(*line)
        for number, state in enumerate(entry):
            writer.token("<State>", str(number))
            if state.forward_class >= 0 and is_hmm:
                writer.token("<PdfClass>", str(state.forward_class))
            elif state.forward_class >= 0:
                writer.token("<ForwardPdfClass>", str(state.forward_class), "<SelfLoopPdfClass>", str(state.loop_class))
            for target, probability in state.arcs:
                writer.token("<Transition>", str(target))
                writer.real(probability)
            writer.line("</State>")
        writer.line("</TopologyEntry>")
