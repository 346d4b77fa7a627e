"""MFA's dictionaries: those in a bundle, and those in a YAML list.

A bundle is how MFA 3.4 and later keep a model: a folder with `acoustic/` and `dictionary/`.
"""

from __future__ import annotations

import contextlib
import logging
from pathlib import Path

from kaldi_kev.audio.corpus.formats.plaintext import read_text
from kaldi_kev.audio.mfa.model import MfaModel
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.extras import require

logger = logging.getLogger(__name__)

_COPIED = ("dictionary", "g2p", "README.md", "LICENSE")


def bundled_dictionary(bundle: Path, dialect: str, model: MfaModel) -> str:
    """Find the dialect's dictionary, or else the model's default one; empty if there is none."""
    paths = {path.stem: path for path in sorted((bundle / "dictionary").glob("*.dict"))}
    wanted = dialect or model.default_dialect
    fitting = [name for name in paths if name.startswith((wanted, f"{model.language}_{wanted}"))]
    if dialect and not fitting:
        raise UsageError(f"--dialect={dialect}: {bundle} has no such dictionary; choose among {', '.join(paths)}")
    if not paths:
        return ""
    name = wanted if wanted in paths else (fitting or list(paths))[0]
    others = f"; --dialect chooses among {', '.join(paths)}" if len(paths) > 1 else ""
    logger.info("Using the model's dictionary %s%s", paths[name], others)
    return str(paths[name])


def bundled_files(bundle: Path) -> list[Path]:
    """List the files beside the acoustic model, which each speaker's bundle gets a copy of."""
    tops = [bundle / name for name in _COPIED]
    return [path for top in tops for path in (top, *sorted(top.rglob("*"))) if path.is_file()]


def dictionary_named_by(path: str) -> str:
    """Resolve MFA's YAML list of speakers' dictionaries to the only one that it names. Any other path stays."""
    if not path.lower().endswith((".yaml", ".yml")):
        return path
    yaml, listed = require("yaml", "host"), None
    with contextlib.suppress(yaml.YAMLError, RecursionError):
        listed = yaml.load(read_text(Path(path), Account()), yaml.BaseLoader)
    if not (isinstance(listed, dict) and listed and all(isinstance(name, str) for name in listed.values())):
        raise KevError(f"{path}: it is YAML, but no list of speakers' dictionaries; give a dictionary as plain text")
    names = sorted(set(listed.values()))
    if len(names) > 1:
        raise KevError(
            f"{path}: it is MFA's YAML list of a dictionary for each speaker, and a run takes only one; "
            f"give --lexicon one of {', '.join(names[:5])}, with the speakers who use it"
        )
    for place in (Path(path).parent / names[0], Path(names[0])):
        with contextlib.suppress(OSError, ValueError):
            if place.is_file():
                return str(place)
    raise KevError(
        f"{path}: it is MFA's YAML list of dictionaries, and {names[0]} is no file here; give that file's path"
    )
