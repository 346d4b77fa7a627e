"""Whatever a public function is given, it works or raises KevError. The functions are found from `__all__`."""

import dataclasses
import inspect
import os
import pathlib
import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kaldi_kev as kev
from kaldi_kev.api.checking import checked
from tests.recording_fixtures import RATE
from tests.support import PublicWorld as World

pytestmark = pytest.mark.slow


def public():
    """Every function, constructor, method and setter. Results and errors only hold what they are given."""
    for name in kev.__all__:
        found = getattr(kev, name)
        if not inspect.isclass(found):
            yield name, found
        elif not issubclass(found, Exception | kev.Method):  # We call the methods of the second.
            if not dataclasses.is_dataclass(found):
                yield name, found
            for member, value in inspect.getmembers(found):
                value = value.fset if isinstance(value, property) else value
                if callable(value) and not member.startswith("_"):
                    yield f"{name}.{member}", value


PUBLIC = dict(public())
LABELS_ONLY = {("Speaker", "name"), ("Speaker.name", "name"), ("System.speaker", "name")}  # Any id will do.


class NoPath:
    def __fspath__(self):
        return 3


def never_right():
    return [object(), float("nan"), float("inf"), 1j, 10**5000, b"a\0b", "\ud800", NoPath(), (x for x in [None])]


def seldom_right(model):
    arrays = [np.array(1), np.zeros(0), np.zeros((0, 13)), np.zeros((2, 2, 2)), np.zeros(2, "M8[s]"), np.array(["a"])]
    arrays += [np.full((9, 13), value) for value in (1j, np.nan, 1e300, None, True)]
    lists = [[], [None], [[1], [1, 2]], ["a", "b"], [10**400], [[(1, 1j)]], [[(10**30, 1)]], [[(np.inf, 1)]], [[[]]]]
    paths = ["a\0b", Path("a\0b"), "ark:a\0b", "x" * 5000, Path("loop"), "exp/tree/x"]
    return [None, -1, 1.5, {1: 2}, {"a": None}, {1}, model, kev.Model, [model], [("a", 1)], *arrays, *lists, *paths]


@pytest.fixture
def right(corpus, takes):
    """A value for each argument that has no default, by its name. With them all a call gets to its work."""
    os.symlink("loop", "loop")
    model, system = kev.load_model("exp/final.mdl"), kev.load_system("exp", lexicon="exp/lexicon.txt")
    speech = {"features": np.random.default_rng(0).normal(size=(9, 13)), "labels": [1] * 9}
    world = World()
    space = kev.train(world.model, world.references(3, 200), method="ev", num_eigenvoices=1)
    speaker = kev.Speaker(model).add(**speech)
    return {
        **speech,
        "model": model,
        "speaker": speaker,
        "speakers": [speaker],
        "means": model.means,
        "weights": [0.5],
        "models": {"a": model},
        "name": "a",
        "audio": takes[0].samples[:4000],
        "rate": RATE,
        "text": "one",
        "cuts": [],
        "_inner": None,
        "_system": None,
        "_profile": None,
        "exp": "exp",
        "data": "absent",
        "path": "saved",
        "corpus": "absent",
        "grids": "grids",
        "scored": "absent",
        "out": "out",
        "folder": "folder",
        "wspecifier": "ark:models.ark",
        "rspecifier": "ark:absent",
        "Model": model,
        "Space": space,
        "Adapter.model_at": kev.Adapter(world.model, space),
        "Speaker": speaker,
        "Adapter": kev.Adapter(model),
        "System": system,
        "AdaptedSpeaker": system.speaker(),
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_of_every_public_name(name, right):
    parameters, model = inspect.signature(PUBLIC[name]).parameters, right["model"]
    if "corpus" in parameters or name == "load_system":
        right["model"] = "exp"
    if name == "read_speakers":
        right |= {"features": "ark:absent", "labels": "ark:absent"}
    right["self"] = right.get(name) or right.get(name.split(".")[0])
    needed = [key for key, one in parameters.items() if one.default is one.empty and one.kind is not one.VAR_KEYWORD]
    usual = {key: right[key] for key in (*needed, *({"rate"} & parameters.keys()))}

    def call(key, value):
        result = PUBLIC[name](**usual | {key: value})
        return list(result) if inspect.isgenerator(result) else result

    for key, parameter in parameters.items():
        if key == "self" or (name, key) in LABELS_ONLY:
            continue
        key = {"options": "fit_steps", "reading": "notes"}[key] if parameter.kind is parameter.VAR_KEYWORD else key
        for value in never_right():
            with pytest.raises(
                kev.KevError, match=f"(?s)^{name.replace('enroll', 'enrol')}: (its argument|{key}).*; give "
            ):
                call(key, value)
        for value in seldom_right(model):
            try:
                call(key, value)
            except kev.KevError as error:
                assert ";" in str(error), (key, value)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_explained(name):
    found = PUBLIC[name]
    for parameter in inspect.signature(found).parameters.keys() - {"self"}:
        if not parameter.startswith("_") and name != "Speaker.name":  # Users make no wrappers, and call no setter.
            assert re.search(rf"^ +\**{parameter}: \w", found.__doc__, re.MULTILINE), parameter


def test_an_annotation_without_a_rule_is_found():
    def new(path: pathlib.PurePath): ...

    with pytest.raises(LookupError, match="no rule"):
        checked(new)("a")


@pytest.mark.parametrize("text", [None, float("nan"), ["one", "two"], b"one two"])
def test_a_transcript_is_a_string(right, text):
    with pytest.raises(kev.KevError, match=r"AdaptedSpeaker\.align: text is .*; give a string"):
        right["AdaptedSpeaker"].align("corpus/ann/take0.wav", text)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: kev.Adapter(model, model), "space is a Model; give a Space, from load_space"),
        (lambda model: kev.Adapter(model, silence_phones=[1.5]), r"silence_phones\[0\] is 1.5"),
        (lambda model: kev.Model("final.mdl"), "give that to load_model"),
        (lambda model: model.save("a.mdl", binary="false"), "binary is 'false' .str.; give True or False"),
        (lambda model: model.with_means(model.means + 1j), "means is an array of complex"),
        (lambda model: kev.train(model, [kev.Speaker(model), "b"]), r"speakers\[1\] is 'b'"),
        (lambda model: kev.train(model, [kev.Speaker(model, 7)]), "a name among the speakers is 7"),
        (lambda model: kev.save_models("ark:a", [("a", model), (2, model)]), r"models\[1\]\[0\] is 2"),
        (lambda model: kev.Speaker(model).add(np.zeros((1, 5)), [[(1.5, 1)]]), "not a whole number"),
    ],
)
def test_the_error_says_which_argument_and_nothing_is_written(tmp_path, monkeypatch, call, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(kev.KevError, match=message):
        call(World().model)
    assert not os.listdir()


def test_an_error_in_the_callers_own_generator_stays_theirs():
    with pytest.raises(TypeError, match="len"):
        kev.train(World().model, (len(number) for number in [1]))


def test_what_stands_for_a_type_is_taken(tmp_path):
    world = World()
    model, (features, labels), speakers = world.model, world.utterance(world.offsets(), 50), world.references(3, 200)
    for flag, start in ((1, b"\0B"), (np.True_, b"\0B"), (0, b"<T"), (None, b"<T")):
        model.save(tmp_path / "m", binary=flag)
        assert (tmp_path / "m").read_bytes().startswith(start)
    for path in (*os.scandir(tmp_path), os.fsencode(tmp_path / "m"), f"cat {tmp_path}/m |"):
        assert kev.load_model(path).means.shape == model.means.shape
    plain = kev.Adapter(model, method="map", silence_phones=[1]).adapt(kev.Speaker(model).add(features, labels))
    for phones in (np.array([1]), {1.0}, iter(["1"]), range(1, 2)):
        speaker = kev.Speaker(model, 7).add(features.astype(object), tuple(((i, Fraction(1)),) for i in labels))
        assert_array_equal(
            kev.Adapter(model, None, method="map", silence_phones=phones).adapt(speaker).model.means, plain.model.means
        )
    space = kev.train(model, iter(speakers), method=np.str_("ev"), num_threads=np.int8(1), num_eigenvoices=np.int64(1))
    assert len(space.speakers) == 3
    kev.save_models(f"ark:{tmp_path}/table", iter([["a", model]]))
    assert (tmp_path / "table").read_bytes().startswith(b"a ")


def test_a_rate_that_a_file_overrules_is_reported(right, caplog):
    right["AdaptedSpeaker"].features("corpus/ann/take0.wav", rate=16000.0)
    assert "rate=16000.0 is not used" in caplog.text
