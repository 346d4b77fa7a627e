"""Training chooses the settings that suit the speakers, here in worlds whose truth is known."""

import logging

import numpy as np
import pytest

import kaldi_kev
from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import NUM_PARTS, LabelledSpeech
from kaldi_kev.adapt.space import open_space, train
from kaldi_kev.core.stats import Stats, total
from tests.support import World

CHOSEN = {
    "ev": {"num_eigenvoices", "weight_prior", "robust"},
    "kev": {"num_eigenvoices", "weight_prior", "robust", "beta"},
    "ekev": {"num_eigenvoices", "weight_prior", "robust", "beta", "num_references"},
    "ppca": {"num_eigenvoices", "weight_prior"},
    "rsw": {"num_references", "weight_prior"},
}


def trained(world, references, method, **options):
    return train(world.model, references, method=method, silence_phones=[1], supervectors="map", **options)


def left(world, space, frames):
    """The share of new speakers' squared offsets that adaptation leaves."""
    world.random, estimator = np.random.default_rng(5), Estimator(world.model, space)
    offsets = [world.offsets() for _ in range(12)]
    return np.mean([world.miss(estimator.adapt(world.speaker(one, frames)).model.gmm, one) for one in offsets])


@pytest.fixture(scope="module")
def rich():
    """Speakers who differ in more ways than the papers' few eigenvoices and references can follow."""
    world = World(rank=14)
    return world, world.references(32, 1500)


@pytest.mark.parametrize("method", CHOSEN)
def test_what_the_user_did_not_give_is_chosen_and_kept(rich, method, tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        space = trained(*rich, method, weight_prior=3.0)
    assert set(space.chosen) == CHOSEN[method] - {"weight_prior"}
    assert space.options["weight_prior"] == 3.0
    assert caplog.text.count("Chose --num-") == 1 and "WARNING" not in caplog.text
    space.save(tmp_path / "space")
    assert kaldi_kev.load_space(tmp_path / "space").chosen == open_space(tmp_path / "space").choices == space.choices


def test_chosen_settings_follow_new_speakers_better_than_the_papers(rich):
    papers = trained(*rich, "ekev", num_eigenvoices=7, num_references=5, weight_prior=0.0, robust=True, beta=0.0005)
    assert not papers.chosen
    assert left(rich[0], trained(*rich, "ekev"), 300) < 0.5 * left(rich[0], papers, 300)


def test_the_prior_is_stronger_where_frames_tell_less():
    """Each utterance of the second world has offsets of its own, which look like a speaker's."""
    priors = []
    for wander in (0, 2):
        world, references = World(rank=6), []
        for number in range(24):
            references.append(speaker := LabelledSpeech(world.model, f"s{number:02}"))
            own = world.offsets()
            for _ in range(40):
                speaker.add(*world.utterance(own + wander * world.offsets(), 30))
        priors.append(trained(world, references, "ev").options["weight_prior"])
    assert priors[1] >= 4 * priors[0]


def test_accumulators_choose_too(rich):
    world, references = rich
    summed = [LabelledSpeech(world.model, one.name) for one in references]
    for whole, one in zip(summed, references, strict=True):
        whole.add_parts([Stats.empty(world.gmm.dim)] * (NUM_PARTS - 1) + [total(one.parts())])
    space = trained(world, summed, "ev")
    assert set(space.chosen) == CHOSEN["ev"] and space.options["num_eigenvoices"] >= 14


def test_a_few_speakers_keep_the_defaults(rich, caplog):
    with caplog.at_level(logging.INFO):
        assert not trained(rich[0], rich[1][:5], "ev").chosen
    assert "Keeping the default of --num-eigenvoices, --weight-prior, --robust" in caplog.text


@pytest.mark.parametrize(("beta", "is_linear"), [(0.0001, True), (0.05, False)])
def test_the_log_says_when_the_kernel_is_linear_in_effect(rich, beta, is_linear, caplog):
    with caplog.at_level(logging.INFO):
        kernel = trained(rich[0], rich[1][:7], "kev", beta=beta, num_eigenvoices=3)
    linear = trained(rich[0], rich[1][:7], "ev", num_eigenvoices=3)
    assert ("linear in effect" in caplog.text) == is_linear
    assert np.allclose(kernel.coordinates, linear.coordinates, atol=0.02) == is_linear
