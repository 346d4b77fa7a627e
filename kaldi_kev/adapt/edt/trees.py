"""Grows delta trees (section 3.1): one for each phone set, with questions on context and on state.

Alignments give each frame's triphone and state to grow them on, and are then converted to the new model.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.kaldi.tree import PDF_CLASS, Node, Split, Table, Tree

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
        if sorted(phone for phones in sets for phone in phones) != sorted(self.topology.entry_of):
            raise KevError(f"{source}: the phone sets do not hold each phone once; give the model's phones/sets.int")
        self.set_of = np.zeros(max(self.topology.entry_of) + 1, np.int64)
        for index, phones in enumerate(self.sets):
            self.set_of[phones] = index
        self.num_classes = np.array(
            [
                1 + max(state.forward_class for phone in phones for state in self.topology.states(phone))
                for phones in sets
            ]
        )
        self.first_unit = np.cumsum(self.num_classes) - self.num_classes
        self.silent_sets = np.array([set(phones) <= set(silence) for phones in sets])
        self.silent_units = np.repeat(self.silent_sets, self.num_classes)

        classes = [
            self.topology.states(phone)[state].forward_class for phone, state in transitions.tuples[:, :2].tolist()
        ]
        self._class_of = np.array(classes)[transitions.tuple_of]

    def units(self, events: Array) -> Array:
        return self.first_unit[self.set_of[events[:, CENTRE]]] + events[:, PDF_CLASS]

    def events(self, alignment: Array) -> Array:
        """Find each frame's triphone and pdf class, as (T, 4). Phone 0 stands for the edge of the utterance."""
        loops, states = self.transitions.is_loop[alignment], self.transitions.tuple_of[alignment]
        ends = self.transitions.ends_phone[alignment]
        frames = np.arange(len(alignment))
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


Question = tuple[int, frozenset[int]]  # a key, and the values that answer yes

_MAX_DEPTH = 100


def phone_questions(inventory: Inventory, centroids: Array) -> list[frozenset[int]]:
    """Make questions by clustering the phone sets on their first, middle and last states' means."""
    from scipy.cluster.hierarchy import linkage

    first, size = inventory.first_unit, inventory.num_classes
    points = np.hstack([centroids[first], centroids[first + size // 2], centroids[first + size - 1]])
    clusters = [frozenset(phones) for phones in inventory.sets]
    if len(points) > 1:
        for a, b in linkage(points, "ward")[:-1, :2].astype(int).tolist():
            clusters.append(clusters[a] | clusters[b])
    # The edge of an utterance is much like silence.
    silence = {phone for phones in itertools.compress(inventory.sets, inventory.silent_sets) for phone in phones}
    return [cluster | {0} if cluster & silence else cluster for cluster in clusters]


@dataclass
class _Node:
    """A node of a delta tree while it grows."""

    rows: Array  # the events that reach it
    depth: int = 0
    question: Question | None = None
    children: tuple[_Node, ...] = ()


def _log_likelihood(sums: Array, floor: Array) -> Array:
    """Score each row of [count, sums, squares] under a Gaussian fitted to it, up to a constant for each frame."""
    counts = np.maximum(sums[..., :1], 1e-10)
    means, squares = np.split(sums[..., 1:] / counts, 2, axis=-1)
    variances = squares - means**2
    floored = np.maximum(variances, floor)
    return -0.5 * sums[..., 0] * (np.log(floored) + variances / floored).sum(axis=-1)


class Forest:
    """The trees, and the pdfs that they give: one for each leaf and each state that can reach it."""

    def __init__(self, inventory: Inventory, roots: Sequence[_Node], num_events: int) -> None:
        self.inventory = inventory
        self.leaf_of_event = np.zeros(num_events, np.int64)
        self.num_leaves = 0
        self._pdfs: list[tuple[int, int]] = []  # (leaf, unit)
        self._triples: list[tuple[int, int, int]] = []
        nodes = []
        for index, root in enumerate(roots):
            phones = frozenset(inventory.sets[index])
            classes = frozenset(range(inventory.num_classes[index]))
            nodes.append(self._number(root, index, {CENTRE: phones, PDF_CLASS: classes}))
        self.leaf_of_pdf, self.unit_of_pdf = np.array(self._pdfs).T
        self.tree = Tree(3, CENTRE, _choose(list(zip(inventory.sets, nodes, strict=True))))
        self.transitions = Transitions.initial(inventory.topology, self._triples)

    def _number(self, node: _Node, index: int, possible: dict[int, frozenset[int]]) -> Node:
        """Number a subtree's leaves and pdfs. `possible` has the central phones and pdf classes that can reach it."""
        if node.question:
            key, values = node.question
            before = possible.get(key, values)
            yes = self._number(node.children[0], index, possible | {key: before & values})
            no = self._number(node.children[1], index, possible | {key: before - values})
            return Split(key, values, yes, no)
        leaf, pdfs = self.num_leaves, {}
        self.num_leaves += 1
        self.leaf_of_event[node.rows] = leaf
        states = [
            (state.forward_class, phone, number)
            for phone in possible[CENTRE]
            for number, state in enumerate(self.inventory.topology.states(phone))
            if state.forward_class in possible[PDF_CLASS]
        ]
        for pdf_class, phone, number in sorted(states):
            if pdf_class not in pdfs:
                pdfs[pdf_class] = len(self._pdfs)
                self._pdfs.append((leaf, self.inventory.first_unit[index] + pdf_class))
            self._triples.append((phone, number, pdfs[pdf_class]))
        return pdfs.popitem()[1] if len(pdfs) == 1 else Table(PDF_CLASS, tuple(map(pdfs.get, range(max(pdfs) + 1))))

    def pdfs(self, events: Array) -> Array:
        """Look up the pdf of each of the events that the trees were grown on."""
        scale = len(self.inventory.silent_units)
        wanted = self.leaf_of_event * scale + self.inventory.units(events)
        return np.searchsorted(self.leaf_of_pdf * scale + self.unit_of_pdf, wanted)

    def shared_leaves(self) -> float:
        """Measure the fraction of speech leaves that two or more states have in common."""
        states = np.bincount(self.leaf_of_pdf[~self.inventory.silent_units[self.unit_of_pdf]])
        return float((states > 1).sum() / (states > 0).sum())


def _choose(trees: Sequence[tuple[Sequence[int], Node]]) -> Node:
    """Join the phone sets' trees under a balanced search for the central phone."""
    if len(trees) == 1:
        return trees[0][1]
    first = trees[: len(trees) // 2]
    second = trees[len(trees) // 2 :]
    return Split(CENTRE, frozenset(phone for phones, _ in first for phone in phones), _choose(first), _choose(second))


def grow(
    inventory: Inventory,
    events: Array,
    sums: Array,
    questions: Iterable[frozenset[int]],
    num_leaves: int,
    min_count: float,
    floor: Array,
) -> Forest:
    """Grow trees to `num_leaves`, the best split first. `sums` holds each event's [count, sums, squares]."""
    classes = range(int(inventory.num_classes.max()))
    on_state = [frozenset(values) for k in classes for values in ([k], classes[: k + 1])]
    on_phones = list(dict.fromkeys(questions))
    asked = [(key, values) for key in KEYS for values in (on_state if key == PDF_CLASS else on_phones)]
    answers = np.array([np.isin(events[:, key], list(values)) for key, values in asked])
    queue: list[tuple[float, int, Question, Array, _Node]] = []
    arrival = itertools.count()

    def offer(node: _Node) -> None:
        """Queue a node's best split, if it has one. Silence is asked only about its state."""
        if not len(node.rows):
            return
        silent = inventory.silent_sets[sets[node.rows[0]]]
        own = sums[node.rows]
        yes = answers[: len(on_state) if silent else None, node.rows]
        whole = own.sum(axis=0)
        inside = yes @ own
        gains = _log_likelihood(inside, floor) + _log_likelihood(whole - inside, floor) - _log_likelihood(whole, floor)
        gains[np.minimum(inside[:, 0], whole[0] - inside[:, 0]) < min_count] = 0
        best = int(gains.argmax())
        if gains[best] > 1e-6 and node.depth < _MAX_DEPTH:
            heapq.heappush(queue, (-gains[best], next(arrival), asked[best], yes[best], node))

    sets = inventory.set_of[events[:, CENTRE]]
    roots = [_Node(np.flatnonzero(sets == index)) for index in range(len(inventory.sets))]
    for root in roots:
        offer(root)
    for _ in range(num_leaves - len(roots)):
        if not queue:
            break
        _, _, question, yes, node = heapq.heappop(queue)
        node.question = question
        node.children = tuple(_Node(node.rows[side], node.depth + 1) for side in (yes, ~yes))
        for child in node.children:
            offer(child)
    return Forest(inventory, roots, len(events))
