"""How a step's options become a way to adapt."""

from __future__ import annotations

from typing import Any

from kaldi_kev import methods
from kaldi_kev.adaptation.adapter import Estimator, choose_method
from kaldi_kev.adaptation.personal import Personaliser
from kaldi_kev.adaptation.space import SpeakerSpace, open_space, trainable
from kaldi_kev.core.options import build, fields_of
from kaldi_kev.experiment.lang import Lang
from kaldi_kev.experiment.personalising import personaliser
from kaldi_kev.experiment.system import ExperimentFolder
from kaldi_kev.kaldi.options import convert, read_options, split_options
from kaldi_kev.methods.base import SpaceMethod
from kaldi_kev.planning.request import Request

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


class MethodConfig:
    """The method, its options and its spaces. Making one checks them, and costs little."""

    def __init__(self, request: Request, system: ExperimentFolder) -> None:
        self._request, self._system, given = request, system, _given(request)
        path, named = given.pop("space", None), given.pop("method", None)
        name = request.method or named
        self._uses_space = request.use_space and issubclass(methods.find(name or methods.DEFAULT), SpaceMethod)
        self.space: SpeakerSpace | None = system.space(False) if self._uses_space else None
        if request.step == "align" and self.space and self.space.method != methods.DEFAULT:
            self.space = None  # Only the default method gives the transforms that the next stage expects.
        self.space = self.space or (open_space(path) if path else None)
        self.method = choose_method(self.space, name)
        # A speaker's own alignments are a first pass too, as far as boundaries go.
        first_pass = request.step in ("decode", "align") and not request.models_dir
        self.options = {"unsupervised": first_pass, **_typed(methods.find(self.method).Options, given, self.method)}

    @property
    def lacks_space(self) -> bool:
        return self._uses_space and self.space is None

    @property
    def is_divisible(self) -> bool:
        """Whether sums over pieces of a speaker give what the whole would."""
        return self.method == methods.DEFAULT and self.options.get("num_iters", 1) == 1

    def personaliser(self) -> Personaliser:
        request, system, silence = self._request, self._system, Lang(self._request.lang).silence_phones
        if self.method != methods.DEFAULT:
            return Personaliser(
                Estimator(system.si_model, self.space, method=self.method, silence_phones=silence, **self.options)
            )
        final = system.space(True) if self._uses_space and system.has_two_models else None
        transform: dict[str, Any] = {"silence_weight": request.silence_weight, "form": request.fmllr_update_type}
        return personaliser(system, self.space, final, silence, self.options, request.step == "align", **transform)
