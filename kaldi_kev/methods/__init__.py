"""Adaptation methods: arrays in, arrays out, no files and no Kaldi."""

from __future__ import annotations

import importlib
import re
from typing import TYPE_CHECKING, Any

from kaldi_kev.core.errors import UsageError
from kaldi_kev.methods.method import DEFINED, Method

if TYPE_CHECKING:
    from kaldi_kev.methods.base import EngineMethod

DEFAULT = "gp"

# Name: module and class. They are imported on demand, since some of them need SciPy.
REGISTRY = {
    "gp": "gp.method.GaussianProcess",
    "ev": "ev.Eigenvoices",
    "ev-map": "ev.EigenvoicesThenMap",
    "ev-mllr": "ev.EigenvoicesThenMllr",
    "kev": "kev.KernelEigenvoices",
    "ekev": "ekev.EmbeddedKernelEigenvoices",
    "ppca": "ppca.Ppca",
    "rsw": "rsw.ReferenceSpeakerWeighting",
    "map": "map.Map",
    "mllr": "mllr.Mllr",
    "mllr-map": "mllr.MllrThenMap",
    "krr": "krr.KernelRidgeRegression",
}


def _installed() -> Any:
    from importlib.metadata import entry_points

    return entry_points(group="kaldi_kev.methods")


def is_known(name: str) -> bool:
    """Tell whether there is a method of this name, without importing it."""
    return name in REGISTRY or name in DEFINED or name in _installed().names


def name_of(method: str | type[Method]) -> str:
    """Name a method's class: as it is installed, or else as it is called. From now on that name means this class."""
    if isinstance(method, str):
        return method
    names = (entry.name for entry in _installed() if entry.value == f"{method.__module__}:{method.__qualname__}")
    name = next(names, method.__name__)
    if name in REGISTRY or not re.fullmatch(r"[\w.-]+", name):
        raise UsageError(f"{name}: a method of your own cannot have this name; rename it")
    DEFINED[name] = method
    return name


def find(name: str) -> type[EngineMethod[Any]]:
    """Look a method up: among ours, the classes that this process has, and those that are installed."""
    if name in REGISTRY:
        module, _, cls = REGISTRY[name].rpartition(".")
        return getattr(importlib.import_module(f"{__name__}.{module}"), cls)
    if not is_known(name):
        known = ", ".join(dict.fromkeys([*REGISTRY, *sorted(_installed().names), *DEFINED]))
        raise UsageError(f"--method={name}: there is no such method; install it, or choose one of {known}")
    from kaldi_kev.methods.outside import blaming, for_engine

    with blaming(name, "import"):
        own: Any = DEFINED.get(name) or _installed()[name].load()
        if not issubclass(own, Method):
            raise TypeError("it is no subclass of kaldi_kev.Method")
        DEFINED[name] = own
    return for_engine(own, name)
