"""Rapid speaker adaptation for Kaldi GMM-HMM systems.

The names in `__all__` are the whole public API. Every submodule is private, and so is every
attribute that starts with an underscore.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kaldi_kev.api import (
        Adaptation,
        Adapter,
        Model,
        Space,
        Speaker,
        align_speakers,
        enrol,
        enroll,
        load_model,
        load_space,
        read_speakers,
        read_statistics,
        save_models,
        train,
        train_space,
    )
    from kaldi_kev.core.errors import KevError
    from kaldi_kev.enrolment.run import Enrolled
    from kaldi_kev.interop.cuts import export_cuts

__version__ = "0.1.0"
__all__ = [
    "Adaptation",
    "Adapter",
    "Enrolled",
    "KevError",
    "Model",
    "Space",
    "Speaker",
    "align_speakers",
    "enrol",
    "enroll",
    "export_cuts",
    "load_model",
    "load_space",
    "read_speakers",
    "read_statistics",
    "save_models",
    "train",
    "train_space",
]

_HOMES = {"KevError": "core.errors", "export_cuts": "interop.cuts"}  # The others are in `api`.

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import on first use: the command line must limit BLAS threads before NumPy loads."""
        if name in __all__:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
