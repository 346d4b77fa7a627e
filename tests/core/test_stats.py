import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

from kaldi_kev.adapt.files.speech import stream_speakers
from kaldi_kev.core.arrays import sum_by
from kaldi_kev.core.stats import accumulate, total
from kaldi_kev.kaldi.accumulators import read_accumulators
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.streams import read_object
from tests.support import FEATS, MODEL, World


@pytest.mark.parametrize(
    ("kind", "name", "answer"),
    [("ali", "ali.ark", "from_ali"), ("post", "post.txt", "from_post"), ("gpost", "gpost.ark", "from_post")],
)
def test_as_gmm_acc_stats(files, kind, name, answer):
    model = open_model(MODEL)
    ours = total([one.stats(squares=True) for one in stream_speakers(model, FEATS, f"ark:formats/{name}", input=kind)])
    theirs = read_object(f"formats/{answer}.acc", read_accumulators)
    raw = ours.about(-model.means[ours.index])
    assert np.delete(theirs.counts, ours.index).sum() < 1e-4
    for mine, kaldis in ((raw.counts, theirs.counts), (raw.sums, theirs.sums), (raw.squares, theirs.squares)):
        assert_allclose(mine, kaldis[ours.index], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("mixtures", "frames"), [(1, 50), (3, 50), (5, 40000), (18, 3000)])
def test_as_the_equations_written_naively(mixtures, frames):
    world = World(mixtures=mixtures, dim=2)
    gmm, speech = world.gmm, world.speaker(world.offsets(), frames).speech()
    members = gmm.bounds[speech.pdfs, None] + np.arange(mixtures)
    offsets = speech.features[:, None] - gmm.means[members]
    logs = norm.logpdf(offsets, 0, world.deviations[members]).sum(axis=2) - np.log(mixtures)
    gammas, sums, scores = np.exp(logs - logsumexp(logs, axis=1, keepdims=True)), np.zeros(gmm.means.shape), []
    np.add.at(sums, members, gammas[:, :, None] * offsets)
    stats = accumulate(gmm, speech, scores=scores)
    assert_allclose(stats.sums, sums[stats.index], rtol=1e-3, atol=1e-2)
    assert stats.frames == pytest.approx(frames, rel=1e-5)
    assert sum(scores) == pytest.approx(logsumexp(logs, axis=1).sum(), rel=1e-5)


def test_parts_add_up_to_the_whole():
    world = World()
    speaker = world.speaker(world.offsets(), 3000, utterances=150)
    parts = speaker.parts()
    assert sum(part.frames > 0 for part in parts) >= 4
    assert_allclose(total(parts).sums, speaker.stats().sums, atol=2e-3)


def test_sums_of_weighted_rows_equal_those_of_the_whole_product():
    random = np.random.default_rng(0)
    labels, table, rows, weights = (
        random.integers(9, size=99),
        random.random((20, 3)),
        np.arange(99) % 20,
        random.random(99),
    )
    found, sums = sum_by(labels, table, rows, weights)
    assert_allclose(sums, (labels == found[:, None]) @ (weights[:, None] * table[rows]))
