"""Rapid speaker adaptation for Kaldi GMM-HMM systems.

The names in `__all__` are the whole public API. Every submodule is private, and so is every
attribute that starts with an underscore.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kaldi_kev.api.corpora import align, enrol, enroll, export_cuts, train_space
    from kaldi_kev.api.evaluation import evaluate
    from kaldi_kev.api.models import (
        Adaptation,
        Adapter,
        Model,
        Space,
        Speaker,
        align_speakers,
        load_model,
        load_space,
        read_speakers,
        read_statistics,
        save_models,
        train,
    )
    from kaldi_kev.api.recordings import AdaptedSpeaker, Alignment, System, load_system
    from kaldi_kev.audio.enrol import Enrolled
    from kaldi_kev.audio.table import UtteranceCheck
    from kaldi_kev.core.errors import KevError
    from kaldi_kev.methods.method import Method

__version__ = "0.5.0"
__all__ = [
    "Adaptation",
    "AdaptedSpeaker",
    "Adapter",
    "Alignment",
    "Enrolled",
    "KevError",
    "Method",
    "Model",
    "Space",
    "Speaker",
    "System",
    "UtteranceCheck",
    "align",
    "align_speakers",
    "enrol",
    "enroll",
    "evaluate",
    "export_cuts",
    "load_model",
    "load_space",
    "load_system",
    "read_speakers",
    "read_statistics",
    "save_models",
    "train",
    "train_space",
]

_HOMES = {  # The others are in `api.models`.
    "KevError": "core.errors",
    "Method": "methods.method",
    "evaluate": "api.evaluation",
    "Enrolled": "audio.enrol",
    "UtteranceCheck": "audio.table",
    **dict.fromkeys(("align", "enrol", "enroll", "export_cuts", "train_space"), "api.corpora"),
    **dict.fromkeys(("AdaptedSpeaker", "Alignment", "System", "load_system"), "api.recordings"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import a public name on first use, since the command line must limit BLAS threads before NumPy loads."""
        if name in __all__:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'api.models')}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
