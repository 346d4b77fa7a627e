"""Imports optional dependencies."""

import importlib
from types import ModuleType

from kaldi_kev.core.errors import KevError


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise KevError(
            f"{module}: cannot be imported ({error}); install it: pip install 'kaldi_kev[{extra}]'"
        ) from None
