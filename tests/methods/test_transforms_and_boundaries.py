import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev.adapt.files.speech import stream_speakers
from kaldi_kev.adapt.space import acoustics_of
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.methods import boundaries, fmllr
from kaldi_kev.methods.boundaries import best_starts, best_totals, expected_ends
from tests.support import ALI, FEATS, MODEL, World, matrices


@pytest.mark.parametrize("form", ["full", "diag", "offset"])
def test_without_a_prior_as_gmm_est_fmllr(files, form, monkeypatch):
    monkeypatch.setattr(fmllr, "_LEAST_POSTERIOR", 0)
    model, theirs = open_model(MODEL), matrices(f"ark:expected/fmllr.{form}.ark")
    estimator = fmllr.Fmllr(model.gmm, np.where(acoustics_of(model, range(1, 6)).is_speech, 1, 0.01))
    for speaker in stream_speakers(model, FEATS, ALI, spk2utt="ark:data/test/spk2utt", input="ali"):
        sums = estimator.accumulate(speaker.speech(), model.gmm)
        assert_allclose(estimator.estimate(sums, fmllr.NO_PRIOR, form, sweeps=40), theirs[speaker.name], atol=2e-3)


@pytest.mark.parametrize("sample", [4000, 12])
def test_the_prior_alone_gives_the_transform_that_the_means_imply(monkeypatch, sample):
    monkeypatch.setattr(fmllr, "_SAMPLE", sample)
    world, shift = World(), np.array([1, -2, 0, 0.5, 3])
    estimator = fmllr.Fmllr(world.gmm, np.ones(world.gmm.num_gaussians))
    sums = estimator.accumulate(world.speaker(0 * world.gmm.means + shift, 1).speech(), world.gmm)
    found = estimator.estimate(sums, estimator.prior(world.gmm.shifted(0 * world.gmm.means + shift), 1e6))
    assert_allclose(found, np.column_stack([np.eye(5), -shift]), atol=1e-3)


def every_path(scores):
    frames, count = scores.shape
    edges = np.array([(0, *cuts, frames) for cuts in itertools.combinations(range(1, frames), count - 1)])
    return edges, np.array(
        [scores[np.arange(frames), np.repeat(np.arange(count), np.diff(one))].sum() for one in edges]
    )


@pytest.mark.parametrize("seed", range(5))
def test_boundaries_against_every_path(seed):
    scores = np.random.default_rng(seed).normal(size=(10, 4))
    edges, totals = every_path(scores)
    assert_allclose(expected_ends(scores), np.exp(totals) @ edges[:, 1:] / np.exp(totals).sum())
    assert_array_equal(best_starts(scores, np.ones(4, bool)), edges[totals.argmax(), :-1])
    single = np.diff(edges)[:, 1] == 1
    assert_array_equal(best_starts(scores, np.arange(4) != 1), edges[single][totals[single].argmax(), :-1])


def test_templates_find_a_change_that_the_model_blurs():
    static = np.repeat([[0.0, 0], [4, 4], [0, 8]], [20, 14, 26], axis=0) + np.random.default_rng(0).normal(
        0, 0.3, (60, 2)
    )
    starts, phones = np.array([0, 17, 37, 50]), np.array([0, 1, 2, 2])
    found = boundaries.refine(starts, phones, np.arange(4) != 2, np.zeros(4, int), np.zeros((60, 1)), static)
    assert found.tolist() == [0, 20, 34, 35]


def test_the_total_of_a_chain_against_every_path():
    scores, chains = np.random.default_rng(0).normal(size=(9, 3)), np.array([[0, 1, 2, 1], [2, 2, 0, 1]])
    lengths = [np.diff([0, *cuts, 9]) for cuts in itertools.combinations(range(1, 9), 3)]
    best = [max(scores[np.arange(9), np.repeat(chain, own)].sum() for own in lengths) for chain in chains]
    assert best_totals(scores, chains) == pytest.approx(best)
