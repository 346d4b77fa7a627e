"""Rapid speaker adaptation for Kaldi GMM-HMM systems.

The names in `__all__` are the whole public API. Every submodule is private, and so is every
attribute that starts with an underscore.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kaldi_kev.adapter import Adaptation, Adapter
    from kaldi_kev.errors import KevError
    from kaldi_kev.evaluation.experiment import align_speakers
    from kaldi_kev.host.cuts import export_cuts
    from kaldi_kev.model import Model, load_model
    from kaldi_kev.reading import read_speakers, read_statistics
    from kaldi_kev.space import Space, load_space, train
    from kaldi_kev.speaker import Speaker
    from kaldi_kev.writing import save_models

__version__ = "0.1.0"
__all__ = [
    "Adaptation",
    "Adapter",
    "KevError",
    "Model",
    "Space",
    "Speaker",
    "align_speakers",
    "export_cuts",
    "load_model",
    "load_space",
    "read_speakers",
    "read_statistics",
    "save_models",
    "train",
]

_HOMES = {
    "adapter": ("Adaptation", "Adapter"),
    "errors": ("KevError",),
    "evaluation.experiment": ("align_speakers",),
    "host.cuts": ("export_cuts",),
    "model": ("Model", "load_model"),
    "reading": ("read_speakers", "read_statistics"),
    "space": ("Space", "load_space", "train"),
    "speaker": ("Speaker",),
    "writing": ("save_models",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import on first use: the command line must limit BLAS threads before NumPy loads."""
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
