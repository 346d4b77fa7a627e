"""Forward-backward state posteriors, the papers' soft occupancies, computed by k2."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.kaldi.fst import Fst
from kaldi_kev.kaldi.posteriors import Posterior

try:
    import k2
    import torch
except ImportError as error:
    raise KevError(
        f"k2: cannot be imported ({error}); it needs an environment of its own, see docs/ecosystem.md"
    ) from None

_MAX_EPSILONS = 500  # in a row


def _arcs(fst: Fst) -> list[tuple[int, int, int, float]]:
    """List a graph's arcs for k2, as (source, target, label, score): no epsilons, start 0, -1 into one last state."""
    end = len(fst.finals)
    leaving = defaultdict(list)
    for source, (label, _, cost, target) in zip(fst.sources.tolist(), fst.arcs.tolist(), strict=True):
        leaving[source].append((target, label, -cost))
    for state in np.flatnonzero(np.isfinite(fst.finals)).tolist():
        leaving[state].append((end, -1, -float(fst.finals[state])))
    closed: dict[int, dict[tuple[int, int], float]] = {}

    def close(state: int, depth: int) -> dict[tuple[int, int], float]:
        if depth > _MAX_EPSILONS:
            raise BadUtteranceError("its graph has a cycle of epsilons; give graphs from compile-train-graphs")
        if state not in closed:
            scores: dict[tuple[int, int], float] = {}
            for target, label, score in leaving[state]:
                for arc, rest in (close(target, depth + 1) if label == 0 else {(target, label): 0.0}).items():
                    scores[arc] = float(np.logaddexp(scores.get(arc, -math.inf), score + rest))
            closed[state] = scores
        return closed[state]

    number = {fst.start: 0, 0: fst.start}
    arcs = [
        (number.get(state, state), number.get(target, target), label, score)
        for state in range(end)
        for (target, label), score in close(state, 0).items()
    ]
    return sorted(arcs)


def forward_backward(fst: Fst, scores: Array, floor: float) -> Posterior:
    """Compute the posteriors of transition-ids, dropping those under `floor`. Column j of `scores` is for id j."""
    arcs = _arcs(fst)
    if not any(label == -1 for _, _, label, _ in arcs):
        raise BadUtteranceError("its graph has no final state; check its transcript")
    graph = k2.Fsa.from_str(
        "\n".join([*(" ".join(map(str, arc)) for arc in arcs), str(len(fst.finals))]), acceptor=True
    )
    # Posteriors ignore a constant on a frame, and k2's single precision needs small numbers.
    table = torch.tensor(scores - scores.max(axis=1, keepdims=True), dtype=torch.float32, requires_grad=True)
    dense = k2.DenseFsaVec(table[None], torch.tensor([[0, 0, len(scores)]], dtype=torch.int32))
    lattice = k2.intersect_dense(k2.create_fsa_vec([k2.arc_sort(graph)]), dense, output_beam=60.0)
    total = lattice.get_tot_scores(log_semiring=True, use_double_scores=True)
    if not torch.isfinite(total).all():
        raise BadUtteranceError("it is too short for its graph; check its transcript")
    total.sum().backward()  # The derivative of the log of the total by a score is its posterior.
    assert table.grad is not None
    gammas = table.grad.numpy()
    frames, ids = np.nonzero(gammas > floor)
    return Posterior(len(scores), frames, ids, gammas[frames, ids])
