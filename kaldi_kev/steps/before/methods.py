"""How a step's options become a way to adapt."""

from __future__ import annotations

import dataclasses
from typing import Any

from kaldi_kev import methods
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.space import open_space, trainable
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.core.options import build, convert, parse_values
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.steps.before.request import Request

# Options of the commands that --adapt-opts and its like may hold, but that are no method's.
OF_COMMANDS = (
    *("verbose", "print_args", "num_threads", "allow_empty"),
    *("silence_phones", "spk2utt", "input", "write_weights"),
)


def _given(request: Request) -> dict[str, str | None]:
    return {name: text for name, text in request.inner_options().items() if name not in OF_COMMANDS}


def training_options(request: Request) -> Any:
    """Read the options of what train.sh or train_edt.sh trains, refusing now what the last stage would."""
    given = _given(request)
    if request.step == "train":
        kind, owner, foreign = trainable(request.method).Options, request.method, ["write_weights"]
        given.pop("method", None)
    else:
        from kaldi_kev.adapt.edt.training import EdtOptions

        kind, owner, foreign = EdtOptions, "train-edt", ["write_weights", "input", "allow_empty"]
    given |= {name: text for name, text in request.inner_options().items() if name in foreign}
    return build(kind, parse_values(kind, given), owner)


def adaptable_system(request: Request, folder: ExperimentFolder) -> AdaptableSystem:
    """Make the system that a step adapts. That checks the method's options, and costs little."""
    given = _given(request)
    path, named = (convert(name, given.pop(name, ""), str) for name in ("space", "method"))
    space = open_space(path) if path else None
    method = MethodConfig.of(folder, request.method or named, space, request.use_space)
    kind = methods.find(method.name).Options
    method = dataclasses.replace(method, options=parse_values(kind, given))
    build(kind, method.options, method.name)
    settings = request.settings
    if request.decodes_enrolled and request.store:  # A profile is labelled speech, from which one round makes a model.
        settings = dataclasses.replace(settings, task=Task.ENROL, rounds=1)
    return AdaptableSystem.of(folder, Lang(request.lang).silence_phones, method, settings)
