"""A method that needs the frames gets them all, however the speaker is cut into chunks."""

import pytest
from numpy.testing import assert_allclose

from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.space import train
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from tests.support import Supplied, World


@pytest.mark.parametrize(
    ("method", "stored"),
    [("kev", {}), ("krr", None), ("ev", {"num_iters": 3}), ("gp", {"num_iters": 3, "fit_steps": 0})],
)
def test_chunks_give_what_the_whole_does(method, stored):
    world = World(noise=0.5)
    references = world.references(6, 400)
    space = None if stored is None else train(world.model, references, method=method, silence_phones=[1], **stored)
    system = AdaptableSystem(world.model, None, [1], MethodConfig(method, {}, space), Settings(Task.ENROL, 1))
    whole = world.speaker(3 * world.offsets(), 41 * 20, utterances=41)
    speaker, _ = Supplied(whole.utterances).adapt(AdaptingSpeaker(system, "new"))
    expected, from_sums = system.si_estimator.adapt(whole), system.si_estimator.adapt_to("new", whole.stats())
    assert_allclose(speaker.estimate.model.means, expected.model.means, atol=1e-4)
    assert abs(from_sums.model.means - expected.model.means).max() > 1e-3
