"""kev/align_lats.sh, judged by Kaldi's own programs."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict
from tests.real_kaldi import sh
from tests.support import edit

pytestmark = pytest.mark.usefixtures("recipe")

ARGUMENTS = "data/test data/lang exp/tri3"
LATTICES = "'ark:gunzip -c exp/lats/lat.*.gz |'"


def alignments(folder):
    return {key: ids.tolist() for key, ids in read_dict(f"ark:gunzip -c {folder}/ali.*.gz |", read_alignment).items()}


def graph_costs(change):
    """Those of the best paths, after a command has changed them."""
    best = f"lattice-1best --acoustic-scale=0.1 {LATTICES} ark:-"
    sh(f"{best} | {change} | nbest-to-linear ark:- ark:/dev/null '' ark,t:costs")
    return np.loadtxt("costs", usecols=1)


def test_a_chain_recipe_takes_the_lattices_and_their_best_paths_are_the_alignment():
    sh(f"kev/align_lats.sh --nj 2 --boost-silence 1.25 --generate-ali-from-lats true {ARGUMENTS} exp/lats")
    sh(f"kev/align.sh --nj 1 --boost-silence 1.25 --refine false {ARGUMENTS} exp/ali")
    assert alignments("exp/lats") == alignments("exp/ali") and len(alignments("exp/ali")) == 8
    assert {path.name for path in Path("exp/ali").iterdir()} < {path.name for path in Path("exp/lats").iterdir()}
    said = sh(
        f"lattice-align-phones --replace-output-symbols=true exp/lats/final.mdl {LATTICES} ark:- | "
        "chain-get-supervision --lattice-input=true exp/lats/tree exp/lats/final.mdl ark:- ark:/dev/null"
    )
    assert "for 8 utterances, errors on 0" in said
    assert re.search(r"^\S+-2 ", sh(f"lattice-to-nbest --n=2 {LATTICES} ark,t:- | grep -e '-.-2'"), re.MULTILINE)
    # A path's graph cost is that of its transitions, once, and an even chance of a pause around each word.
    transitions = "lattice-add-trans-probs --transition-scale=1 --self-loop-scale=0.1 exp/lats/final.mdl ark:- ark:-"
    lexicon = graph_costs("cat") - graph_costs(f"lattice-scale --lm-scale=0 ark:- ark:- | {transitions}")
    places = [len(line.split()) for line in Path("data/test/text").read_text().splitlines()]
    assert_allclose(lexicon, np.log(2) * np.array(places), atol=0.02)


def test_only_an_utterance_that_is_too_short_is_lost_and_a_resumption_changes_nothing():
    edit("data/test/text", "^spkY-1 .*", "spkY-1" + " ab" * 60)
    edit("data/test/text", "^spkX-1 .*", "spkX-1 ab ba ab ba ab")
    command = f"kev/align_lats.sh --nj 2 --beam 0.1 --final-beam 0.1 --max-active 2 {{}} {ARGUMENTS} exp/lats"
    said = sh(command.format(""))
    assert "Left out 1 (spkY-1): it could not be aligned" in said and "lattices needed --retry-beam" in said
    assert not list(Path("exp/lats").glob("ali.*"))
    before = sh(f"lattice-copy {LATTICES} ark,t:- 2>/dev/null")
    assert re.findall(r"^spk\S+", before, re.MULTILINE) == [
        f"spk{s}-{n}" for s in "XY" for n in range(4) if f"{s}{n}" != "Y1"
    ]
    assert "pass 1" not in sh(command.format("--stage 4 --generate-ali-from-lats true"))
    assert sh(f"lattice-copy {LATTICES} ark,t:- 2>/dev/null") == before and len(alignments("exp/lats")) == 7
