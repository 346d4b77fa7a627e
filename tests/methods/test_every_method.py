"""What every method must do."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev import methods
from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.space import acoustics_of, train
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.methods.base import SpaceMethod
from tests.support import FILES, World

EVERY = list(methods.REGISTRY)
WITH_SPACE = [name for name in EVERY if issubclass(methods.find(name), SpaceMethod)]


def adapter_for(world, name, references=None, **options):
    if name not in WITH_SPACE:
        return Estimator(world.model, method=name, silence_phones=[1], **options)
    options |= {"fit_steps": 30} if name == "gp" else {}
    return Estimator(
        world.model, train(world.model, references or world.references(), method=name, silence_phones=[1], **options)
    )


@functools.cache
def prepared(name, scale=1.0):
    world = World(scale=scale)
    adapter, offsets = adapter_for(world, name), world.offsets()
    return world, adapter, offsets, world.speaker(offsets, 400)


@pytest.mark.parametrize("name", WITH_SPACE)
def test_planted_speakers_are_recovered(name):
    world, adapter, offsets, speaker = prepared(name)
    assert world.miss(adapter.adapt(speaker).model, offsets) < 0.25


@pytest.mark.parametrize("name", EVERY)
def test_the_scale_of_the_features_does_not_matter(name):
    small, large = (adapter.adapt(speaker) for _, adapter, _, speaker in (prepared(name), prepared(name, 1024.0)))
    assert small.gain > 0
    assert_allclose(large.model.means / 1024, small.model.means, atol=0.02)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("frames", [0, 1, 80])
def test_little_speech_gives_a_finite_model_nearby(name, frames, caplog):
    world, adapter, offsets, _ = prepared(name)
    speaker = LabelledSpeech(world.model)
    if frames:
        features, labels = world.utterance(offsets, 500)
        speaker.add(features[labels > 6][:frames], labels[labels > 6][:frames])
    result = adapter.adapt(speaker)
    assert np.abs((result.model.means - world.gmm.means) / world.deviations).max() < 5
    assert ("unadapted" in caplog.text) == (result.model is world.model) == (frames == 0)


@pytest.mark.parametrize("name", [name for name in EVERY if name != "map"])
def test_silence_alone_keeps_the_unadapted_model(name, caplog):
    world, adapter, offsets, _ = prepared(name)
    features, labels = world.utterance(offsets, 500)
    assert adapter.adapt(LabelledSpeech(world.model).add(features[labels < 6], labels[labels < 6])).model is world.model
    assert "No speech" in caplog.text


@pytest.mark.parametrize("name", [name for name in EVERY if name != "map"])
def test_only_means_change_and_eigenvoices_leave_silence_alone(name):
    world, adapter, _, speaker = prepared(name)
    gmm = adapter.adapt(speaker).model.gmm
    assert gmm.weights is world.gmm.weights and gmm.inv_vars is world.gmm.inv_vars
    if name in WITH_SPACE and name != "gp":
        assert_array_equal(gmm.means_invvars[~world.speech], world.gmm.means_invvars[~world.speech])


@pytest.mark.parametrize("name", WITH_SPACE)
def test_silence_can_join_the_supervector(name):
    world = World(rank=1)
    world.directions[:, ~world.speech] = 0.5
    adapter, offsets = adapter_for(world, name, adapt_silence=True), -world.directions[0]
    moves = adapter.adapt(world.speaker(offsets, 1000)).model.means - world.gmm.means
    assert moves[~world.speech].mean() == pytest.approx(-0.5, abs=0.15)


@pytest.mark.parametrize("name", ["map", "ev", "mllr"])
def test_em_over_gaussian_posteriors_never_lowers_the_likelihood(name):
    world, totals = World(dim=2, mixtures=4), []
    references, speaker = world.references(), world.speaker(3 * world.offsets() + 1, 900)
    options = {"map": {"mean_tau": 0, "weight_tau": 0}, "ev": {"weight_prior": 0}, "mllr": {}}[name]
    for iterations in range(1, 5):
        gmm = adapter_for(world, name, references, num_iters=iterations, **options).adapt(speaker).model.gmm
        totals.append(
            gmm.log_likelihoods(speaker.speech().features)[np.arange(900), speaker.speech().pdfs].sum(dtype=float)
        )
    assert (np.diff(totals) > 0).all()


@pytest.mark.parametrize("name", WITH_SPACE)
def test_tied_offsets_move_a_whole_phone_state(name):
    world = World(mixtures=3)
    world.directions = np.repeat(world.directions[:, ::3], 3, axis=1)
    adapter, offsets = adapter_for(world, name, tie="phone-state"), world.offsets()
    model = adapter.adapt(world.speaker(offsets, 1500)).model
    moves = (model.means - world.gmm.means).reshape(-1, 3, 5)
    assert np.ptp(moves, axis=1).max() < 1e-5
    assert world.miss(model, offsets) < 0.25


def test_phone_states_merge_where_the_tree_shares_pdfs():
    mono, tri1 = (acoustics_of(open_model(FILES / f"exp/{name}/final.mdl"), range(1, 6)) for name in ("mono", "tri1"))
    assert len(set(mono.phone)) == len(set(tri1.phone)) == 4  # not 17 word-position variants
    assert len(set(mono.phone_state[~mono.silent])) == 9
    assert len(set(tri1.phone_state[~tri1.silent])) == 6  # The last two states of each phone share a pdf.


@pytest.mark.parametrize("name", ["ev", "ekev", "gp"])
def test_a_tiny_reference_speaker_changes_nothing(name, caplog):
    world = World()
    references, speaker = world.references(), world.speaker(world.offsets(), 200)
    tiny = world.speaker(9 * world.offsets(), 6, "tiny")
    clean, mixed = (
        adapter_for(world, name, some, supervectors="ml").adapt(speaker) for some in (references, [*references, tiny])
    )
    assert_array_equal(mixed.model.means, clean.model.means)
    assert "Leaving out reference speaker tiny" in caplog.text


@pytest.mark.parametrize("name", WITH_SPACE)
@pytest.mark.parametrize("count", [2, 4])
def test_more_eigenvoices_than_speakers_are_reduced(name, count, caplog):
    world = World()
    adapter = adapter_for(world, name, world.references(count), num_eigenvoices=30)
    assert f"Keeping {count - 1} eigenvoices, not 30" in caplog.text
    assert adapter.adapt(world.speaker(world.offsets(), 500)).gain > 0


@pytest.mark.parametrize("name", ["ekev", "gp"])
def test_streaming_through_the_disk_and_threads_change_no_byte(name, tmp_path, monkeypatch):
    world = World()
    references, options = world.references(6), {"fit_steps": 10} if name == "gp" else {}
    train(world.model, references, method=name, **options).save(tmp_path / "memory")
    monkeypatch.setattr("kaldi_kev.core.scratch.SHELF_BYTES", 0)
    monkeypatch.setattr("kaldi_kev.core.scratch.STACK_BYTES", 0)
    space = train(world.model, references[::-1], method=name, num_threads=3, **options)
    space.save(tmp_path / "disk")
    assert (tmp_path / "disk").read_bytes() == (tmp_path / "memory").read_bytes()
    assert Estimator(world.model, space).adapt(references[0]).gain > 0
