import itertools

import numpy as np
import pytest

from kaldi_kev.procedure import suspects
from kaldi_kev.procedure.suspects import MISMATCH, Fit


def test_the_total_of_a_chain_against_every_path():
    scores, chains = np.random.default_rng(0).normal(size=(9, 3)), np.array([[0, 1, 2, 1], [2, 2, 0, 1]])
    lengths = [np.diff([0, *cuts, 9]) for cuts in itertools.combinations(range(1, 9), 3)]
    best = [max(scores[np.arange(9), np.repeat(chain, own)].sum() for own in lengths) for chain in chains]
    assert suspects._chain_totals(scores, chains) == pytest.approx(best)


@pytest.mark.parametrize(
    ("scores", "blamed"),
    [
        ([0.1, 0.12, 0.08, 0.45], [0.45]),
        ([0.4, 0.45, 0.55, 0.35, 0.8], [0.8]),
        ([0.7, 0.8, 0.65, 0.9, 0.2], [0.7, 0.8, 0.65, 0.9]),
        ([0.6], []),
        ([0.8], [0.8]),
    ],
    ids=["native", "accented", "all shifted", "alone", "alone and wrong"],
)
def test_the_limit_follows_the_speaker(scores, blamed):
    fits = suspects.judge([Fit(0.99), *(Fit(score, MISMATCH) for score in scores)])  # The first is too short to judge.
    assert [fit.score for fit in fits if fit.is_suspect] == blamed
