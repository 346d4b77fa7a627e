"""The errors that bad input, or a missing optional package, raises."""

import importlib
from types import ModuleType


class KevError(Exception):
    """Bad input or a failed read or write. The message names the file, the cause and the remedy."""


class UsageError(KevError):
    """An unknown option, or a value that an option cannot take."""


class NothingDoneError(KevError):
    """Every input was readable, but not one utterance could be used."""


class BadUtteranceError(KevError):
    """One utterance is unusable, so readers count it and go on. `detail` adds to the cause for this one alone."""

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(cause)
        self.detail = detail


def without_remedy(error: Exception) -> str:
    """Give an error's file and cause alone, for a caller who has a better remedy. Ours end in "; remedy"."""
    return str(error).rsplit("; ", 1)[0] if isinstance(error, KevError) else str(error)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise KevError(
            f"{module}: cannot be imported ({error}); install it: pip install 'kaldi_kev[{extra}]'"
        ) from None
