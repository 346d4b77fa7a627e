"""The default way to adapt a system: the steps, `enrol` and `evaluate` all build it here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from kaldi_kev import methods
from kaldi_kev.adaptation.adapter import Estimator
from kaldi_kev.adaptation.personal import Personaliser
from kaldi_kev.adaptation.space import SpeakerSpace
from kaldi_kev.core.options import fields_of
from kaldi_kev.experiment.system import ExperimentFolder

_LABEL_SCALE, _NARROWEST = 0.06, 0.5
_FIRST_BEAM = 10 / 13  # of the last one, as in Kaldi


def personaliser(
    system: ExperimentFolder,
    plain_space: SpeakerSpace | None,
    final_space: SpeakerSpace | None,
    silence: Iterable[int],
    options: Mapping[str, Any],
    aligning: bool = False,
    **transform: Any,
) -> Personaliser:
    """`options` are the default method's, and `transform` those of the feature transform.

    For `aligning`, the final model's means stay as they are.
    """
    plain = final = Estimator(system.si_model, plain_space, silence_phones=silence, **options)
    if aligning:
        return Personaliser(plain, system.final_model, **transform)
    if system.has_two_models:
        fields = fields_of(methods.find(methods.DEFAULT).Options)
        free = {name: value for name, value in options.items() if not fields[name].metadata["training"]}
        space = final_space if final_space and final_space.method == methods.DEFAULT else None
        final = Estimator(system.final_model, space, silence_phones=silence, **free)
    return Personaliser(plain, system.final_model, final, **transform)


def label_search(scale: float, beam: float, first_beam: float = 0.0, label_scale: float = 0.0) -> tuple[float, float]:
    """The acoustic scale and the beam of the passes that only give labels, from those of the last pass.

    Labels are better where the grammar counts for as much as it does in scoring, whatever the lattices need.
    A beam is in scaled units, so it shrinks with the scale; but not in full, since the grammar's costs stay.
    """
    own = label_scale or min(scale, _LABEL_SCALE)
    return own, (first_beam or _FIRST_BEAM * beam) * max(own / scale, _NARROWEST)
