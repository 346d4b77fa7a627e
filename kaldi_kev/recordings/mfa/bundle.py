"""MFA's newer form of model, a folder with `acoustic/` and `dictionary/`; and its lists of dictionaries."""

from __future__ import annotations

import contextlib
import logging
import shutil
from collections.abc import Mapping
from pathlib import Path

from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.extras import require
from kaldi_kev.core.output_file import make_folder
from kaldi_kev.corpus.formats.plaintext import read_text
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.recordings.mfa.model import MfaModel

logger = logging.getLogger(__name__)

_COPIED = ("dictionary", "g2p", "README.md", "LICENSE")


class MfaBundle:
    """An acoustic model together with its dictionaries, as MFA 3.4 and later keep them."""

    def __init__(self, path: Path) -> None:
        self.path, self.acoustic = path, path / "acoustic"

    @staticmethod
    def is_one(path: Path) -> bool:
        return (path / "acoustic").is_dir()

    def dictionary(self, dialect: str, model: MfaModel) -> str:
        """The path of the dialect's dictionary, or of the model's default one; empty if there is none."""
        paths = {path.stem: path for path in sorted((self.path / "dictionary").glob("*.dict"))}
        wanted = dialect or model.default_dialect
        fitting = [name for name in paths if name.startswith((wanted, f"{model.language}_{wanted}"))]
        if dialect and not fitting:
            raise UsageError(
                f"--dialect={dialect}: {self.path} has no such dictionary; choose among {', '.join(paths)}"
            )
        if not paths:
            return ""
        name = wanted if wanted in paths else (fitting or list(paths))[0]
        others = f"; --dialect chooses among {', '.join(paths)}" if len(paths) > 1 else ""
        logger.info("Using the model's dictionary %s%s", paths[name], others)
        return str(paths[name])

    def _copied(self) -> list[Path]:
        tops = [self.path / name for name in _COPIED]
        return [path for top in tops for path in (top, *sorted(top.rglob("*"))) if path.is_file()]

    @property
    def size_of_copies(self) -> int:
        """The bytes that `write` copies."""
        return sum(path.stat().st_size for path in self._copied())

    def write(self, folder: Path, acoustic: Mapping[str, bytes]) -> None:
        """This model in `folder`, with other files in `acoustic/`."""
        make_folder(folder / "acoustic")
        for name, content in acoustic.items():
            write_file(folder / "acoustic" / name, content)
        for path in self._copied():
            make_folder((copy := folder / path.relative_to(self.path)).parent)
            shutil.copyfile(path, copy)


def dictionary_named_by(path: str) -> str:
    """MFA also takes a YAML file that gives each speaker a dictionary. That will do if it names only one."""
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
