"""Adaptation methods: arrays in, arrays out, no files and no Kaldi."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from kaldi_kev.core.errors import UsageError

if TYPE_CHECKING:
    from kaldi_kev.methods.base import Method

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


def find(name: str) -> type[Method[Any]]:
    if name not in REGISTRY:
        raise UsageError(f"--method={name}: there is no such method; choose one of {', '.join(REGISTRY)}")
    module, _, cls = REGISTRY[name].rpartition(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), cls)
