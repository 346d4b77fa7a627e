"""k2's posteriors against a plain forward-backward. tools/dev/test_k2.sh runs these."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kaldi_kev.kaldi.fst import ARC, Fst, fst_bytes, read_fst
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.posteriors import read_posterior
from kaldi_kev.kaldi.streams import read_object
from kaldi_kev.kaldi.tables import read_dict
from tests.support import FEATS, MODEL, matrices, models

pytest.importorskip("k2", reason="k2 needs its own environment: run tools/dev/test_k2.sh")


def plain(graph, scores):
    """Dense and rescaled, with epsilons summed by a matrix inverse."""
    size, arcs, emits = len(graph.finals), graph.arcs, graph.arcs["input"] > 0
    weights, free = np.exp(-arcs["cost"].astype(float)), np.zeros((size, size))
    np.add.at(free, (graph.sources[~emits], arcs["target"][~emits]), weights[~emits])
    closure, sources, targets = np.linalg.inv(np.eye(size) - free), graph.sources[emits], arcs["target"][emits]
    steps = weights[emits] * np.exp(scores - scores.max(axis=1, keepdims=True))[:, arcs["input"][emits]]
    alphas, beta, gammas = [closure[graph.start]], closure @ np.exp(-graph.finals), np.zeros(scores.shape)
    for step in steps:
        alpha = np.bincount(targets, alphas[-1][sources] * step, size) @ closure
        alphas.append(alpha / alpha.sum())
    for t in reversed(range(len(steps))):
        np.add.at(gammas[t], arcs["input"][emits], alphas[t][sources] * steps[t] * beta[targets])
        beta = closure @ np.bincount(sources, steps[t] * beta[targets], size)
        beta /= beta.sum()
    return gammas / gammas.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("scale", [1.0, 0.1])
def test_posteriors_feed_adaptation(files, kev, tmp_path, scale):
    graph, model, features = read_object("exp/tri1/graph/HCLG.fst", read_fst), open_model(MODEL), matrices(FEATS)
    too_short = Fst(0, np.array([np.inf, 0], np.float32), np.array([0]), np.array([(1, 0, 0, 1)], ARC))
    graphs = dict.fromkeys(features, graph) | {"spkY-3": too_short}
    (tmp_path / "graphs").write_bytes(b"".join(key.encode() + b" " + fst_bytes(one) for key, one in graphs.items()))
    run = kev(
        "forward-backward", f"--acoustic-scale={scale}", MODEL, f"ark:{tmp_path}/graphs", FEATS, f"ark:{tmp_path}/post"
    )
    assert "7 utterances, and skipped 1" in run.err
    for key, posterior in read_dict(f"ark:{tmp_path}/post", read_posterior).items():
        scores = scale * model.gmm.log_likelihoods(features[key]).astype(float)[:, model.transitions.pdf_of]
        ours = np.zeros(scores.shape)
        ours[posterior.frames, posterior.ids] = posterior.weights
        assert_allclose(ours, plain(graph, scores), atol=1e-3)
    kev("adapt", MODEL, FEATS, f"ark:{tmp_path}/post", f"ark:{tmp_path}/models")
    assert len(models(tmp_path / "models")) == 8
