from types import SimpleNamespace

import numpy as np
import pytest

from kaldi_kev.adapt import suspects
from kaldi_kev.adapt.speaker_model import UtteranceScores
from kaldi_kev.adapt.suspects import MISMATCH, Fit
from tests.support import World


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


@pytest.mark.parametrize(("phones", "is_judged"), [(5, False), (6, True)])
def test_six_phones_are_judged_even_if_the_tree_ties_their_states(phones, is_judged):
    world = World(phones=7, mixtures=1)
    pdfs = np.arange(3, 3 + 3 * phones)
    of_pdf = np.arange(21) // 3
    tied = SimpleNamespace(silent=of_pdf == 0, phone=of_pdf, phone_state=of_pdf)
    scores = UtteranceScores(world.gmm.log_likelihoods, world.gmm.means[pdfs])
    fit = suspects.measure(2 * pdfs + 2, scores, world.model.transitions, tied, 1)
    assert bool(fit.reason) == is_judged and fit.score < 0.1
