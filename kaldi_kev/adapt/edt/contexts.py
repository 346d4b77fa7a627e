"""Converts alignments to each frame's triphone and state, and to another model's alignments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.kaldi.tree import PDF_CLASS

# An event is a row (left phone, phone, right phone, pdf class): a tree's key indexes it directly.
LEFT, CENTRE, RIGHT = range(3)
KEYS = (PDF_CLASS, LEFT, CENTRE, RIGHT)


class Inventory:
    """The phones in sets, each of which gets one delta tree, and the sets' states ("units")."""

    def __init__(
        self, transitions: Transitions, sets: Sequence[Sequence[int]], silence: Sequence[int], source: str
    ) -> None:
        self.transitions, self.topology = transitions, transitions.topology
        self.sets = [sorted(phones) for phones in sets]
        if not self.topology.is_hmm:
            raise KevError(f"{source}: self-loops have pdfs of their own; give a system with an ordinary HMM topology")
        if sorted(phone for phones in sets for phone in phones) != sorted(self.topology.entry_of):
            raise KevError(f"{source}: the phone sets do not hold each phone once; give the model's phones/sets.int")
        self.set_of = np.zeros(max(self.topology.entry_of) + 1, np.int64)
        for index, phones in enumerate(self.sets):
            self.set_of[phones] = index
        states = [[state for phone in phones for state in self.topology.states(phone)] for phones in sets]
        self.num_classes = np.array([1 + max(state.forward_class for state in own) for own in states])
        self.first_unit = np.cumsum(self.num_classes) - self.num_classes
        self.silent_sets = np.array([set(phones) <= set(silence) for phones in sets])
        self.silent_units = np.repeat(self.silent_sets, self.num_classes)

        entries = [self.topology.states(phone) for phone in transitions.tuples[:, 0].tolist()]
        classes = [entry[state].forward_class for entry, state in zip(entries, transitions.tuples[:, 1], strict=True)]
        self._class_of = np.array(classes)[transitions.tuple_of]

    def units(self, events: Array) -> Array:
        return self.first_unit[self.set_of[events[:, CENTRE]]] + events[:, PDF_CLASS]

    def events(self, alignment: Array) -> Array:
        """Find each frame's triphone and pdf class, as (T, 4). Phone 0 stands for the edge of the utterance."""
        loops, states = self.transitions.is_loop[alignment], self.transitions.tuple_of[alignment]
        ends, frames = self.transitions.ends_phone[alignment], np.arange(len(alignment))
        changes = states[1:] != states[:-1]
        if not (changes & loops[1:]).any() and not loops[0]:
            # Kaldi's usual order: a state's self-loops follow the arc that leaves it.
            ends = ends[np.maximum.accumulate(np.where(loops, 0, frames))] & np.append(~loops[1:], True)
        segment = np.cumsum(ends) - ends
        phones = self.transitions.phone_of[alignment]
        sequence = np.pad(phones[ends], 1)
        if not ends[-1] or (sequence[segment + 1] != phones).any():
            raise BadUtteranceError("its alignment does not consist of whole phones; align it again")
        return np.column_stack([sequence[segment], phones, sequence[segment + 2], self._class_of[alignment]])


def convert(alignment: Array, pdfs: Array, old: Transitions, new: Transitions) -> Array:
    """Convert an alignment to a new model of the same topology, in which its frames have these `pdfs`."""

    def codes(phones: Array, states: Array, pdfs: Array) -> Array:
        return (phones << 40) + (states << 24) + pdfs

    tuples = np.searchsorted(codes(*new.tuples[:, :3].T), codes(old.phone_of[alignment], old.state_of[alignment], pdfs))
    arcs = alignment - 1 - np.searchsorted(old.tuple_of[1:], old.tuple_of[alignment])
    return 1 + np.searchsorted(new.tuple_of[1:], tuples) + arcs
