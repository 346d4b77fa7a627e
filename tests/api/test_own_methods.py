"""A researcher's own method, models and comparisons, without editing the package."""

import os
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldi_kev as kk
from kaldi_kev import methods
from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.methods.method import DEFINED
from tests.real_kaldi import sh
from tests.support import ALI, FEATS, MODEL, ROOT, SILENCE, SPK2UTT, PublicWorld, World

MANUAL = (ROOT / "docs/research.md").read_text()
EXAMPLE = re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1]


class OwnMap(kk.Method):
    @dataclass
    class Options:
        tau: float = 10

    def adapt(self, counts, sums):
        return (sums + self.options.tau * self.means) / (counts + self.options.tau)[:, None]


class Shrinking(kk.Method):
    """MAP towards the reference speakers' mean."""

    @dataclass
    class Options:
        tau: float = field(default=1.0, metadata={"training": False, "tried": (1.0, 10.0, 100.0)})

    def train(self, speakers):
        return {"mean": sum(sums for _, sums in speakers) / sum(counts for counts, _ in speakers)[:, None]}

    def adapt(self, counts, sums):
        return (sums + self.options.tau * self.space["mean"]) / (counts + self.options.tau)[:, None]


@pytest.fixture(scope="module")
def world():
    return PublicWorld(noise=0.1)


def test_map_from_outside_is_kaldis_map_and_can_be_pickled(world):
    speaker = world.speaker(world.offsets(), 300)
    own = pickle.loads(pickle.dumps(kk.Adapter(world.model, method=OwnMap, tau=2.5)))
    built_in = kk.Adapter(world.model, method="map", mean_tau=2.5, update_flags="m")
    assert_allclose(own.adapt(speaker).model.means, built_in.adapt(speaker).model.means, atol=1e-4)


def test_a_method_sees_the_model_and_cannot_change_it(world):
    seen = {}

    class Looking(kk.Method):
        def adapt(self, counts, sums):
            seen.update({name: getattr(self, name) for name in ("variances", "weights", "pdfs", "is_silence")})
            self.means[0] = 0

    with pytest.raises(kk.KevError, match=r"Looking failed in its adapt .*read-only"):
        kk.Adapter(world.model, method=Looking, silence_phones=[1]).adapt(world.speaker(world.offsets(), 50))
    assert_allclose(seen["variances"], world.deviations**2, rtol=1e-5)
    assert (seen["weights"] == 0.5).all() and np.array_equal(seen["pdfs"], np.arange(36) // 2)
    assert np.array_equal(seen["is_silence"], ~world.speech)


@pytest.mark.parametrize("name", methods.REGISTRY)
def test_our_methods_are_written_on_the_same_class(name):
    from kaldi_kev.adapt.space import takes_space, train

    world = World()
    space = train(world.model, world.references(5, 400), method=name) if takes_space(name) else None
    method, stats = Estimator(world.model, space, method=name).method, world.speaker(world.offsets(), 400).stats()
    assert isinstance(method, kk.Method)
    assert_allclose(method.adapt(*stats.dense(world.gmm)), method.means + method.update(stats, None).offsets, atol=2e-2)


def test_training_chooses_its_options_and_the_space_opens_only_where_the_method_is(world, tmp_path, monkeypatch):
    space = kk.train(world.model, world.references(12, 400), method=Shrinking)
    assert space.method == "Shrinking" and space.chosen.keys() == {"tau"}
    space.save(tmp_path / "space")
    offsets = world.offsets()
    adapted = kk.Adapter(world.model, kk.load_space(tmp_path / "space"), tau=2).adapt(world.speaker(offsets, 3000))
    assert world.miss(adapted.model, offsets) < 0.3
    monkeypatch.delitem(DEFINED, "Shrinking")
    with pytest.raises(kk.KevError, match="its method, 'Shrinking', is not installed"):
        kk.load_space(tmp_path / "space")


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({}, "in its adapt .*must have a method adapt"),
        ({"adapt": lambda *_: 1 / 0}, "in its adapt .ZeroDivisionError"),
        ({"adapt": lambda self, *_: self.means[1:]}, r"shape \(35, 5\), not \(36, 5\)"),
        ({"adapt": lambda self, *_: self.means * np.nan}, "not finite"),
        ({"adapt": lambda self, *_: self.means.astype(float) * 1e200}, "not finite"),
        ({"adapt": lambda *_: None}, "not finite real numbers"),
        ({"prepare": lambda _: {}["x"]}, "in its prepare .KeyError"),
        ({"train": lambda *_: {"a": [np.inf]}}, "in its train .*not finite"),
        ({"train": lambda *_: {"a": [print]}}, "in its train .*real numbers"),
        ({"Options": dataclass(type("Options", (), {"__annotations__": {"x": int}}))}, "x needs a default"),
    ],
)
def test_a_faulty_method_is_named(world, members, complaint):
    faulty = type("Faulty", (kk.Method,), members)
    with pytest.raises(kk.KevError, match=f"the method Faulty failed.*{complaint}"):
        space = kk.train(world.model, world.references(3, 200), method=faulty) if "train" in members else None
        kk.Adapter(world.model, space, method=faulty).adapt(world.speaker(world.offsets(), 50))


def test_the_manuals_example_learns_the_speakers_directions(world):
    exec(EXAMPLE, names := {"__name__": __name__})
    space = kk.train(world.model, world.references(), method=names["LaplaceVoices"], silence_phones=[1], voices=2)
    offsets = world.offsets()
    assert world.miss(kk.Adapter(world.model, space).adapt(world.speaker(offsets, 100)).model, offsets) < 0.3


@pytest.mark.slow
def test_the_manuals_example_installed_as_a_package_serves_the_steps(recipe, tmp_path, monkeypatch):
    (package := tmp_path / "package").mkdir()
    (package / "laplace.py").write_text(EXAMPLE)
    (package / "pyproject.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    install = ["-m", "pip", "install", "-q", "--no-build-isolation", "--no-index", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, *install, package], check=True)
    without = os.environ.get("PYTHONPATH", "")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    assert "--width=1.0" in sh("kev/kaldi-kev train --method=laplace --help")
    sh("kev/train.sh --nj 1 --method laplace --train-opts --voices=3 data/train data/lang exp/tri3 exp/own")
    sh("kev/decode.sh --nj 1 exp/tri3/graph data/test exp/own/decode")
    assert "Scored 8 sentences" in Path("exp/own/decode/wer_10").read_text()
    assert "array voices: 3 x" in sh("kev/kaldi-kev info exp/own/final.alispace")
    monkeypatch.setenv("PYTHONPATH", without)
    assert "'laplace', is not installed" in sh("kev/decode.sh exp/tri3/graph data/test exp/own/again", ok=False)


@pytest.fixture
def lists(files, tmp_path):
    for name, numbers in {"eval": "23", "few": "0", "more": "01"}.items():
        (tmp_path / name).write_text("".join(f"spk{who}-{number}\n" for who in "XY" for number in numbers))
    return "exp/tri1", "data/test", tmp_path / "eval", [tmp_path / "few", tmp_path / "more"]


def test_evaluate_gives_flat_rows_against_a_baseline_and_reads_the_references_once(lists, kev, tmp_path, monkeypatch):
    readings, read = [], Recogniser.speakers
    monkeypatch.setattr(Recogniser, "speakers", lambda *given: readings.append(1) or read(*given))
    options = {"baseline": "ev", "eigenvoices": [1, 2], "train_data": "data/train", "beam": 20}
    rows = kk.evaluate(*lists, methods=[Shrinking, "Shrinking:tau=3", "ekev"], output_dir=tmp_path / "out", **options)
    assert len(readings) == 1 and len({tuple(row) for row in rows}) == 1 and (tmp_path / "out/report.html").exists()
    assert not any(isinstance(value, list | dict) for row in rows for value in row.values())
    found = {row["system"]: row for row in rows if row["condition"] == "more"}
    assert {"unadapted", "ev", "Shrinking", "Shrinking:tau=3", "ekev:num-eigenvoices=2"} <= found.keys()
    for row in found.values():
        assert row["baseline"] == "ev"
        assert row["baseline_difference"] == pytest.approx(row["error"] - found["ev"]["error"], abs=1e-3)
    flags = ["--methods=ekev", "--baseline=ev", "--train-data=data/train", "--beam=20"]
    shown = kev("evaluate", *flags, *lists[:3], *lists[3]).out
    assert "vs ev" in shown and re.search(rf"more .* ekev +{found['ekev']['error']:.2f}", shown)


def test_a_given_space_is_swept(lists, kev, training, tmp_path):
    kev("train", "--method=ekev", *training, tmp_path / "space")
    rows = kk.evaluate(*lists, space=tmp_path / "space", eigenvoices=[1, 3])
    assert {row["system"] for row in rows} == {"unadapted", "ekev", *(f"ekev:num-eigenvoices={n}" for n in (1, 3))}
    with pytest.raises(kk.KevError, match=r"give train_data=, or a space= with .* at least so many eigenvoices"):
        kk.evaluate(*lists, space=tmp_path / "space", eigenvoices=[50])


@pytest.mark.parametrize("method", ["ev", "ev-map", "kev", "ekev", "ppca", "gp"])
def test_fewer_eigenvoices_are_as_if_trained_so(method):
    world = PublicWorld(rank=5, noise=0.1)
    references, speaker = world.references(7, 600), world.speaker(world.offsets(), 200)
    more = {"fit_steps": 0} if method == "gp" else {}
    whole, few = (kk.train(world.model, references, method=method, num_eigenvoices=n, **more) for n in (0, 2))
    cut, trained = (kk.Adapter(world.model, space, num_eigenvoices=2).adapt(speaker) for space in (whole, few))
    assert_allclose(cut.model.means, trained.model.means, atol=2e-3)
    kk.Adapter(world.model, whole, num_eigenvoices=6)
    with pytest.raises(kk.KevError, match="trained with num_eigenvoices=6;"):
        kk.Adapter(world.model, whole, num_eigenvoices=7)


def test_speaker_dependent_models_are_the_supervectors(world):
    offsets = {name: world.offsets() for name in "abcdefghi"}
    models = {name: world.model.with_means(world.model.means + one) for name, one in offsets.items()}
    space = kk.train(world.model, models, method="ev", silence_phones=[1])
    assert space.speakers == tuple(offsets) and not space.chosen
    for weights, model in zip(space.coordinates, models.values(), strict=True):
        assert_allclose(kk.Adapter(world.model, space).model_at(weights).means, model.means, atol=1e-3)
    assert kk.train(world.model, list(models.values())).speakers == tuple("012345678")
    shuffled = world.model.with_means(world.model.means[::-1])
    for other, cause in ((PublicWorld(mixtures=3).model, "54 Gaussians"), (shuffled, "another order")):
        with pytest.raises(kk.KevError, match=f"speaker 'z' .* not adapted from .*{cause}"):
            kk.train(world.model, models | {"z": other})
    with pytest.raises(kk.KevError, match="some are models"):
        kk.train(world.model, [models["a"], *world.references(2)])


def test_train_takes_a_list_of_model_files(files, kev, tmp_path):
    kev("adapt", "--method=map", "--input=ali", "--output=mdl", MODEL, FEATS, ALI, tmp_path / "sd")
    table, space = f"scp:{tmp_path}/sd/spk2mdl", tmp_path / "space"
    kev("train", "--input=mdl", "--method=ekev", SILENCE, MODEL, table, space)
    assert len(kk.load_space(space).speakers) == 8
    assert "--input=mdl" in kev("train", "--input=accs", MODEL, table, space, status=255).lines("ERROR")[0]
    refusal = kev("train", "--input=mdl", "exp/mono/final.mdl", table, space, status=255).lines("ERROR")[0]
    assert "spkX-0/final.mdl: it was not adapted from exp/mono/final.mdl" in refusal


@pytest.mark.slow
def test_decode_takes_any_table_of_models(recipe, kev):
    adapt = ["adapt", "--method=map", "--input=ali", SPK2UTT]
    for name in ("indexed", "archive"):
        Path(name).mkdir()
    kev(*adapt, MODEL, FEATS, ALI, "ark,scp:indexed/a.ark,indexed/models.scp")
    kev(*adapt, MODEL, FEATS, ALI, "ark:archive/models.ark")
    kev(*adapt, "--output=mdl", MODEL, FEATS, ALI, "whole")
    decode, lattices = (
        "kev/decode.sh --nj 1 --skip-scoring true --models-dir {} exp/tri1/graph data/test exp/tri1/d",
        set(),
    )
    for given in ("indexed", "archive", "whole", "indexed/a.ark"):
        sh(decode.format(given))
        lattices.add(Path("exp/tri1/d/lat.1.gz").read_bytes())
    assert len(lattices) == 1
    sh("kev/adapt.sh --nj 1 --transform true data/test data/lang exp/tri1 folded")
    assert "features of its own final.mat" in sh(decode.format("folded/speakers"), ok=False)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "novel"}, "method='novel': there is no such method"),
        ({"method": "ev"}, "give it as space="),
        ({"method": "krr", "degree": 0}, "degree=0: not allowed"),
        ({"method": "krr", "kernel": "--x"}, "kernel='--x': not allowed"),
    ],
)
def test_errors_spell_arguments_as_python_does(world, options, said):
    with pytest.raises(kk.KevError, match=said):
        kk.Adapter(world.model, **options)
