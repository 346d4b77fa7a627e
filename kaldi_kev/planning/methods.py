"""How a step's options become a way to adapt."""

from __future__ import annotations

import dataclasses
from typing import Any

from kaldi_kev import methods
from kaldi_kev.adaptation.space import open_space, trainable
from kaldi_kev.core.options import build, fields_of
from kaldi_kev.experiment.lang import Lang
from kaldi_kev.experiment.system import ExperimentFolder
from kaldi_kev.kaldi.options import convert, read_options, split_options
from kaldi_kev.planning.request import Request
from kaldi_kev.procedure.system import AdaptableSystem, MethodConfig

_OF_COMMANDS = (
    "verbose",
    "print_args",
    "num_threads",
    "allow_empty",
    "silence_phones",
    "spk2utt",
    "input",
    "write_weights",
)


def _given(request: Request) -> dict[str, str | None]:
    given = split_options(request.method_opts.split())
    if config := given.pop("config", None):
        given = read_options(config) | given
    return {name: text for name, text in given.items() if name not in _OF_COMMANDS}


def _typed(kind: Any, given: dict[str, str | None], owner: str) -> dict[str, Any]:
    fields = fields_of(kind)
    values = {
        name: convert(name, text, type(fields[name].default)) if name in fields else text
        for name, text in given.items()
    }
    build(kind, values, owner)
    return values


def check_training_options(request: Request) -> None:
    given = _given(request)
    given.pop("method", None)
    if request.step == "train":
        _typed(trainable(request.method).Options, given, request.method)
    else:
        from kaldi_kev.edt.training import EdtOptions

        _typed(EdtOptions, given, "train-edt")


def adaptable_system(request: Request, folder: ExperimentFolder) -> AdaptableSystem:
    """For adapt.sh, align.sh and decode.sh. Making it checks the method's options, and costs little."""
    given = _given(request)
    path, named = given.pop("space", None), given.pop("method", None)
    space = open_space(path) if path and not (request.use_space and folder.space(False)) else None
    method = MethodConfig.of(folder, request.method or named, space, request.use_space)
    method = dataclasses.replace(method, options=_typed(methods.find(method.name).Options, given, method.name))
    return AdaptableSystem.of(folder, Lang(request.lang).silence_phones, method, request.settings)
