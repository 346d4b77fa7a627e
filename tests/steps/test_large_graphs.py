"""Decoding in a large graph, which here is a tiny one with many states that no path reaches."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from kaldi_kev.adapt.searches import strided
from kaldi_kev.audio.aligner.decoder import DecodingGraph
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.posteriors import read_alignment, read_posterior
from kaldi_kev.kaldi.tables import read_dict
from tests.real_kaldi import sh
from tests.support import edit, enlarge, matrices

GRAPH = Path("exp/tri1/graph")


def test_only_the_passes_for_labels_skip_frames(plan, work):
    enlarge(GRAPH)
    plan("decode")
    ours = matrices(work("score", 1, 0))
    for key, theirs in matrices("ark:expected/tri1.loglikes.ark").items():
        assert ours[key] == pytest.approx(strided(lambda scores, _: scores, 3)(theirs), abs=2e-3, rel=1e-5)
    plan("decode", num_iters=1)
    Path("exp/out/split/post_1.scp").touch()
    assert all(np.diff(scores, axis=0).any(axis=1).all() for scores in matrices(work("score", 1, 1)).values())


@pytest.mark.usefixtures("recipe")
def test_the_steps_label_by_best_paths_as_our_own_decoder_does():
    enlarge(GRAPH)
    decode = f"kev/decode.sh --nj 1 {{}} {GRAPH} data/test exp/tri1/{{}}"
    assert "--acoustic-scale=0.05 --beam=9.0" in sh(decode.format("--profiles true", "d"))
    assert "Scored 8 sentences, 0 not present" in Path("exp/tri1/d/wer_10").read_text()
    sh("gunzip -c exp/tri1/d/split/pass0.1.gz | lattice-best-path --acoustic-scale=0.04 ark:- ark:/dev/null ark:best")
    sh("gunzip -c exp/tri1/d/split/pass0.1.gz | lattice-to-post --acoustic-scale=0.04 ark:- ark:post")
    assert all(one.weights == pytest.approx(1, abs=1e-3) for one in read_dict("ark:post", read_posterior).values())
    folder, theirs = ExperimentFolder("exp/tri1"), read_dict("ark:best", read_alignment)
    graph, scorer = DecodingGraph(GRAPH, folder), folder.si_model.gmm.log_likelihoods
    features = dict(DataFolder("data/test").features(folder.pipeline))
    assert (
        np.mean(np.concatenate([graph.label(strided(scorer, 3), features[key]) == theirs[key] for key in features]))
        > 0.95
    )

    sh(decode.format("--si-dir exp/tri1/d", "again"))
    assert gzip.decompress(Path("exp/tri1/again/lat.1.gz").read_bytes())
    edit("data/test/text", "^spkY.*\n", "")
    sh(f"kev/adapt.sh --nj 1 --num-iters 1 --graph {GRAPH} data/test data/lang exp/tri1 exp/enrolled")
    assert "spkY" in Path("exp/enrolled/models.scp").read_text()
    assert "lattice-1best" in Path("exp/enrolled/log/decode_1.1.log").read_text()
