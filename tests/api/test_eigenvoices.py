"""A space's eigenvalues, coordinates and eigenvoices, and models from weights."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA

import kaldi_kev as kev
from kaldi_kev.adapt.files.container import read_container, write_container
from kaldi_kev.cli.main import main
from tests.support import ALI, FEATS, FILES, MODEL, RELEASED, ROOT, SILENCE, SPK2UTT
from tests.support import PublicWorld as World

ALL = ["ev", "ev-tied", "ev-map", "ev-mllr", "ppca", "gp", "kev", "ekev", "rsw"]


@pytest.fixture(scope="module")
def model():
    return kev.load_model(FILES / MODEL)


@pytest.fixture(scope="module")
def speaker(model):
    return next(kev.read_statistics(model, f"ark:{RELEASED}/v1.stats"))


def released(name):
    return kev.load_space(RELEASED / f"v1.{name}.space")


def means_at(space, model, weights):
    return space.mean(model) + np.tensordot(weights, space.eigenvoices(model), 1)


def exact_references(world, count=8):
    """Speakers whose frames lie exactly on their means, and those means."""
    means = np.array([world.model.means + world.offsets() for _ in range(count)])
    labels = np.repeat(1 + 2 * world.gmm.pdf_of, 50)
    return [kev.Speaker(world.model, f"s{i}").add(np.repeat(one, 50, 0), labels) for i, one in enumerate(means)], means


def test_the_space_is_scikit_learns_pca():
    world = World(mixtures=1, noise=0.3, scale=3.0)
    speakers, means = exact_references(world)
    space = kev.train(world.model, speakers, method="ev", supervectors="ml", num_eigenvoices=3, silence_phones=[1])
    pca = PCA().fit(rows := (means / world.deviations).reshape(8, -1))
    variances = pca.explained_variance_[:7] * 7 / 8  # scikit-learn divides by N - 1.
    places = pca.transform(rows)[:, :3] / np.sqrt(variances[:3])
    signs = np.sign((places * space.coordinates).sum(axis=0))
    voices = (pca.components_[:3] * (signs * np.sqrt(variances[:3]))[:, None]).reshape(3, *means.shape[1:])
    assert_allclose(space.eigenvalues, variances, rtol=1e-3)
    assert_allclose(space.coordinates, places * signs, atol=1e-3)
    assert_allclose(space.mean(world.model), means.mean(axis=0), atol=1e-3)
    assert_allclose(space.eigenvoices(world.model), voices * world.deviations, atol=1e-3)


@pytest.mark.parametrize("method", ["ev", "ev-map", "ev-mllr", "ppca", "kev", "ekev", "rsw"])
def test_a_reference_speakers_weights_are_their_coordinates(method):
    is_linear = method not in ("kev", "ekev", "rsw")
    world = World(mixtures=1, noise=0 if is_linear else 0.3)  # Either way the space holds each speaker, in one place.
    speakers, means = exact_references(world)
    size = {"num_eigenvoices": 2} if is_linear else {}
    space = kev.train(world.model, speakers, method=method, supervectors="ml", silence_phones=[1], **size)
    options = {"kev": {"robust": False}, "ekev": {"robust": False, "num_references": 8}}.get(method, {})
    adapter = kev.Adapter(world.model, space, weight_prior=0, **options)
    weights = np.array([adapter.adapt(one).weights for one in speakers])
    assert_allclose(weights, space.coordinates, atol=0.05)
    if not is_linear:
        assert_allclose([adapter.model_at(row).means for row in space.coordinates], means, atol=0.01)
    else:
        assert_allclose(means_at(space, world.model, space.coordinates), means, atol=0.01)


def test_gp_has_the_eigenvoices_of_ev_and_its_prior_mean():
    world = World(noise=0.1)
    references, options = world.references(8, 400), {"num_eigenvoices": 2, "adapt_silence": True}
    ev = kev.train(world.model, references, method="ev", **options)
    gp = kev.train(world.model, references, fit_steps=0, **options)
    assert_allclose(gp.eigenvoices(world.model), ev.eigenvoices(world.model), atol=1e-5)
    assert_allclose(gp.coordinates, ev.coordinates, atol=1e-5)
    others = "linear/smooth/silence/correlated/voices_local/bias/stretch/gaussian/pdf/neighbours/nearby"
    found = kev.Adapter(world.model, gp, without=others).adapt(world.speaker(world.offsets(), 500))
    assert_allclose(means_at(gp, world.model, found.weights), found.model.means, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"robust": robust}) for name in ("ev", "ev-tied", "kev") for robust in (False, True)),
        *(("ekev", {"robust": robust, "num_references": 8}) for robust in (False, True)),
        ("ev", {"num_iters": 3}),
        ("ev-mllr", {"method": "ev"}),
        ("kev", {"objective": "printed"}),
        ("rsw", {}),
        ("rsw", {"num_references": 3}),
    ],
)
def test_the_weights_give_the_model_back(model, speaker, name, options):
    adapter = kev.Adapter(model, released(name), **options)
    found = adapter.adapt(speaker)
    assert np.abs(found.model.means - model.means).max() > 0.01
    assert_array_equal(pickle.loads(pickle.dumps(adapter)).model_at(found.weights.tolist()).means, found.model.means)


@pytest.mark.parametrize("name", ["ev", "ev-tied", "kev", "ekev"])
def test_the_last_weight_of_a_robust_form_is_the_si_models(model, name):
    space = released(name)
    adapter, row = kev.Adapter(model, space, robust=True, **{"num_references": 8} if name == "ekev" else {}), [1, -1, 2]
    assert_allclose(adapter.model_at([*row, 1]).means, model.means, atol=1e-5)
    assert_array_equal(adapter.model_at([*row, 0]).means, adapter.model_at(row).means)


@pytest.mark.parametrize("name", ["ev", "ev-tied", "ev-map", "ev-mllr"])
def test_mean_and_eigenvoices_add_up_to_the_adapted_means(model, speaker, name):
    found = kev.Adapter(model, space := released(name), method="ev").adapt(speaker)
    assert_allclose(means_at(space, model, found.weights), found.model.means, atol=1e-4)


def test_a_space_of_edt(files, tmp_path):
    small = "--num-leaves=12 --num-gaussians=24 --min-count=5 --mles-iters=1 --num-iters=1 --iters-per-split=2"
    assert main(["train-edt", *small.split(), SILENCE, SPK2UTT, MODEL, FEATS, ALI, f"{tmp_path}/edt"]) == 0
    model, space = kev.load_model(tmp_path / "edt/final.mdl"), kev.load_space(tmp_path / "edt/final.space")
    labels, adapter = f"ark:gunzip -c {tmp_path}/edt/ali.1.gz |", kev.Adapter(model, space, weight_prior=0)
    for row, one in enumerate(kev.read_speakers(model, FEATS, labels, spk2utt="ark:data/test/spk2utt", input="ali")):
        found = adapter.adapt(one)
        assert_allclose(found.weights, space.coordinates[row], atol=0.2)
        assert_allclose(means_at(space, model, found.weights), found.model.means, atol=1e-4)
        assert_array_equal(adapter.model_at(found.weights).means, found.model.means)
    assert row == 1 and len(space.eigenvalues) == 1


@pytest.mark.parametrize("name", ALL)
def test_every_released_space_describes_itself(model, speaker, name):
    space = released(name)
    space.eigenvalues[:] = space.coordinates[:] = 0  # These are copies.
    assert len(space.eigenvalues) == 7 and (np.diff(space.eigenvalues) < 0).all()
    size = len(kev.Adapter(model, space).adapt(speaker).weights) - ("kev" in name)
    assert space.coordinates.shape == (len(space.speakers), size) and space.coordinates.any()
    if name in ("kev", "ekev", "rsw"):
        for member in (space.mean, space.eigenvoices):
            with pytest.raises(kev.KevError, match=f"v1.{name}.space: .*eigenvoice.*; train a space for ev"):
                member(model)
    else:
        assert space.eigenvoices(model).shape == (size, *space.mean(model).shape) == (3, *model.means.shape)
        with pytest.raises(kev.KevError, match="another model"):
            space.eigenvoices(model.with_means(model.means + 1))


@pytest.mark.parametrize("name", ["ev-map", "ev-mllr", "ppca", "gp", "ekev"])
def test_weights_that_determine_no_model(model, name):
    with pytest.raises(kev.KevError, match=f"v1.{name}.space: .*{name}.*, so the weights do not determine a model; "):
        kev.Adapter(model, released(name)).model_at([0, 0, 0])


@pytest.mark.parametrize("method", ["gp", "map", "mllr", "mllr-map", "krr"])
def test_no_space_no_weights(model, method):
    with pytest.raises(kev.KevError, match="no weights; give a space"):
        kev.Adapter(model, method=method).model_at([0])


@pytest.mark.parametrize(("name", "size"), [("ev", 3), ("kev", 3), ("rsw", 8)])
def test_bad_weights(model, name, size):
    adapter = kev.Adapter(model, released(name))
    for weights in ([], [0] * (size - 1), [0] * (size + 2), np.zeros((1, size))):
        with pytest.raises(kev.KevError, match=f"; give {size} numbers"):
            adapter.model_at(weights)
    for value in (np.nan, np.inf, 1e200):
        with pytest.raises(kev.KevError, match="not finite, or far too large"):
            adapter.model_at([value] * size)


def test_a_space_without_its_description(tmp_path):
    header, arrays = read_container(RELEASED / "v1.ev.space")
    del arrays["eigenvalues"]
    write_container(tmp_path / "space", header, arrays | {"coordinates": arrays["coordinates"][1:]})
    for name in ("eigenvalues", "coordinates"):
        with pytest.raises(kev.KevError, match=f"{name}.*; train the space again"):
            getattr(kev.load_space(tmp_path / "space"), name)


def test_the_examples_in_the_manual(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("exp").symlink_to(FILES / "exp")
    Path("ev.space").symlink_to(RELEASED / "v1.ev.space")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/eigenvoices.md").read_text(), re.DOTALL):
        exec(code, names)
    assert_allclose(kev.load_model("between.mdl").means, names["means"], atol=1e-4)
