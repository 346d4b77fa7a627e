"""Each option of each method, taken from the code, changes the model or is reported as unused."""

import functools
import logging

import pytest

from kaldi_kev import methods
from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.space import train
from kaldi_kev.core.options import fields_of, report_unused
from kaldi_kev.methods.base import SpaceMethod
from tests.options import Seen, other_value, verdict
from tests.support import World

WORLD = World(phones=4, dim=6, rank=3, noise=0.5)
REFERENCES = WORLD.references(count=6, frames=400)
SPEAKER = WORLD.speaker(3 * WORLD.offsets(), 900)

USUAL = {"gp": {"fit_steps": 0}, "krr": {"max_regressors": 20}}
USUAL |= {method: {"frames_per_parameter": 10.0, "form": "block"} for method in ("mllr", "mllr-map", "ev-mllr")}
VALUES = {"without": "bias", "update_flags": "mv", "fit_steps": 2, "num_references": 3, "num_blocks": 2}
VALUES |= {"frames_per_parameter": 400.0, "max_regressors": 9, "frames_per_regressor": 200.0}
# What else an option needs before it does anything.
NEEDS = {
    "supervector_tau": {"supervectors": "map"},
    "mles_tau": {"mles_iters": 1},
    "num_eigenvoices": {"mles_iters": 1},
    "num_steps": {"objective": "printed"},
    "learning_rate": {"objective": "printed"},
    "degree": {"kernel": "polynomial"},
    "variance_tau": {"update_flags": "mv"},
}


def fields(method):
    return fields_of(methods.find(method).Options)


@functools.cache
def space(method, options):
    return train(WORLD.model, REFERENCES, method=method, silence_phones=[1], **dict(options))


@pytest.fixture
def adapt(caplog):
    def run(method, options, *, has_space, has_frames=True):
        training = tuple(item for item in options.items() if fields(method)[item[0]].metadata["training"])
        learnt, speaker = space(method, training) if has_space else None, SPEAKER
        if not has_frames:
            (speaker := LabelledSpeech(WORLD.model)).add_parts(SPEAKER.parts(squares=True))
        estimator = Estimator(WORLD.model, learnt, method=method, silence_phones=[1], **options)
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            report_unused(options, estimator.unused(has_frames=has_frames))
        return Seen(estimator.adapt(speaker).model.serialise(binary=True), caplog.text)

    return run


@pytest.mark.parametrize("method", methods.REGISTRY)
def test_every_option_of_a_method(adapt, method):
    has_space, usual = issubclass(methods.find(method), SpaceMethod), USUAL.get(method, {})

    def outcome(name, others, **situation):
        value = VALUES.get(name, other_value(fields(method)[name]))
        before, after = (adapt(method, usual | others | more, **situation) for more in ({}, {name: value}))
        return verdict(name, before, after)

    for name in fields(method):
        outcome(name, {}, has_space=has_space, has_frames=False)
        if has_space and not methods.find(method).needs_space:
            outcome(name, {}, has_space=False)
        if outcome(name, {}, has_space=has_space) != "used" and name != "unsupervised":
            assert outcome(name, NEEDS[name], has_space=has_space) == "used"


def test_training_reports_too(caplog):
    train(WORLD.model, REFERENCES, method="ev", silence_phones=[1], mles_tau=3.0)
    assert "Ignoring --mles-tau: " in caplog.text
