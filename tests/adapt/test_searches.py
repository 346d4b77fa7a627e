"""The rule by which speech without a transcript is searched."""

import numpy as np
import pytest

from kaldi_kev.adapt.searches import label_search, last_search, strided
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.adapt.tuning import Search
from tests.support import World

LARGE_GRAPH = 150_000
SMALL = LARGE_GRAPH - 1


@pytest.mark.parametrize(
    ("states", "given", "wanted"),
    [
        (SMALL, Search(), (0.083333, 13, 7000, 6)),
        (LARGE_GRAPH, Search(), (0.05, 9, 3000, 4)),
        (LARGE_GRAPH, Search(max_active=9000, lattice_beam=8), (0.05, 9, 9000, 8)),
        (LARGE_GRAPH, Search(scale=0.1), (0.1, 13, 7000, 6)),
        (LARGE_GRAPH, Search(beam=20), (0.083333, 20, 7000, 6)),
    ],
)
def test_given_options_hold_and_a_scale_or_a_beam_brings_kaldis_defaults(states, given, wanted):
    assert last_search(states, given) == wanted


def test_labels_are_lattices_in_a_small_graph_and_best_paths_in_a_large_one():
    assert label_search(SMALL) == pytest.approx((0.06, 9.36, 500, 3), rel=1e-4)
    assert label_search(LARGE_GRAPH) == pytest.approx((0.04, 7.2, 3000, 0.1))
    assert label_search(LARGE_GRAPH, given=Search(0.1, 5, 99)) == pytest.approx((0.1, 10, 99, 0.1))


@pytest.mark.parametrize(
    ("stride", "scored"), [(1, [0, 1, 2]), (2, [0, 0, 2, 2, 4]), (3, [1, 1, 1, 4, 4, 4, 6]), (3, [0]), (3, [])]
)
def test_a_run_of_frames_shares_the_scores_of_its_middle(stride, scored):
    frames = np.arange(len(scored))[:, None]
    assert strided(lambda features, pdfs: features + pdfs, stride)(frames, np.array([0, 10])).tolist() == [
        [frame, frame + 10] for frame in scored
    ]


@pytest.mark.parametrize(("states", "round", "count"), [(SMALL, 0, 12), (LARGE_GRAPH, 0, 4), (LARGE_GRAPH, 1, 6)])
def test_only_a_large_graph_skips_frames(states, round, count):
    world = World()
    system = AdaptableSystem(world.model, None, [1], MethodConfig(), Settings(Task.DECODE, 2))
    scores = AdaptingSpeaker(system, "new", round).labelling_scorer(states)(world.gmm.means[:12])
    assert len(np.unique(scores, axis=0)) == count
