"""The coarse copy of a large model, and which passes use it."""

import functools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig, coarse
from kaldi_kev.adapt.tuning import Tuning
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.kaldi.models import open_model
from tests.support import World

LARGE = Tuning(large_model=0)


def test_each_gaussian_has_the_moments_of_its_mixture():
    random = np.random.default_rng(0)
    bounds = np.append(0, np.cumsum(random.integers(1, 6, 70)))
    weights = np.concatenate([random.dirichlet(np.ones(size)) for size in np.diff(bounds)])
    means, variances = random.normal(300, 2, (bounds[-1], 3)), random.uniform(0.5, 2, (bounds[-1], 3))
    merged = coarse(Gmm.from_moments(bounds, weights, means, variances))
    for pdf, rows in enumerate(map(slice, bounds, bounds[1:])):
        mean = weights[rows] @ means[rows]
        assert_allclose(merged.means[pdf], mean, rtol=1e-5)
        assert_allclose(merged.variances[pdf], weights[rows] @ (means[rows] ** 2 + variances[rows]) - mean**2, 1e-3)


@pytest.mark.parametrize(("task", "rounds"), [(Task.ALIGN, 0), (Task.ENROL, 2), (Task.DECODE, 2)])
def test_labels_and_last_passes_keep_the_whole_model(task, rounds):
    world = World()
    assert (
        AdaptableSystem(world.model, None, [1], MethodConfig(), Settings(task, rounds, tuning=LARGE)).first_gmm
        is world.gmm
    )


@pytest.mark.parametrize("frames", [1000, 4000])
def test_the_second_pass_is_behind_a_transform_that_undoes_the_speaker(frames):
    world, stretch = World(phones=10), np.diag([1.6, 1, 0.7, 1, 1.3])
    system = AdaptableSystem(world.model, world.model, [1], MethodConfig(), Settings(Task.ALIGN, 1, tuning=LARGE))
    speaker, (features, labels) = AdaptingSpeaker(system, "new"), world.utterance(0 * world.gmm.means, frames)
    assert_array_equal(speaker.aligning_scorer()(features), coarse(world.gmm).log_likelihoods(features))
    speaker = speaker.learn(
        [speaker.accumulate(LabelledSpeech(world.model).add(features @ stretch, labels).utterances)]
    )
    assert_allclose(speaker.transform[:, :-1], np.linalg.inv(stretch), atol=0.2)
    moved = features @ speaker.transform[:, :-1].T + speaker.transform[:, -1]
    assert_allclose(speaker.aligning_scorer()(features), world.gmm.log_likelihoods(moved), rtol=1e-4)


def test_a_step_aligns_first_with_the_copy_only_if_the_model_is_large(plan, monkeypatch):
    variables = plan("align").variables
    assert (variables["first_model"], float(variables["first_pass_beam"])) == ("exp/tri1/final.mdl", 24)
    monkeypatch.setattr("kaldi_kev.steps.adapting.Settings", functools.partial(Settings, tuning=LARGE))
    variables = plan("align", beam=10).variables
    first = open_model(variables["first_model"])
    assert first.shares_tree(open_model("exp/tri1/final.mdl"))
    assert (first.gmm.has_mixtures, float(variables["first_pass_beam"])) == (False, 20)
    assert plan("adapt", dir="exp/enrol", plain_dir="exp/enrol").variables["first_model"] == "exp/tri1/final.mdl"
    assert not Path("exp/enrol/split/coarse.mdl").exists()
