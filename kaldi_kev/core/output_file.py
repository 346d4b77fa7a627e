"""Writes one file safely.

The file appears whole or not at all. One that is in its way is set aside first, unless we wrote it ourselves.
"""

from __future__ import annotations

import contextlib
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.protection import is_protected
from kaldi_kev.core.record import PREFIX, Record

logger = logging.getLogger(__name__)

_LONGEST_NAME = 250  # bytes: file systems allow 255, and an ending may follow
_unfinished: set[str] = set()  # the files being written


def scratch_name(middle: str = "") -> str:
    """Make a new name for an unfinished file or folder. With `middle` as *, it is the glob of all such names."""
    return f"{PREFIX}{middle or os.urandom(6).hex()}.part"


def _replace(partial: Path, target: Path) -> None:
    """Put a finished file in place. A file in a stage is recorded later, when its folder publishes it."""
    if not any(part.startswith(PREFIX) for part in target.parent.parts):
        record = Record(target.parent)
        if place := record.make_room(target.name, partial):
            logger.warning("Set aside %s as %s: we did not write it, or it changed since", target, place)
        record.add_lone(target.name, partial)
    os.replace(partial, target)


def cannot_write(name: object, error: OSError) -> KevError:
    remedy = "check the folder, its permissions and its free space"
    if isinstance(error, BrokenPipeError):
        remedy = "see why the program that reads it stopped"
    return KevError(f"{name}: cannot be written ({error.strerror or error}); {remedy}")


def _is_device(path: str) -> bool:
    return os.path.exists(path) and (not os.path.isfile(path) or path.startswith(("/dev/std", "/dev/fd/")))


def check_file(path: str) -> None:
    """Refuse now a file that would be refused after the work is done."""
    if is_protected(path):
        raise KevError(f"{path}: the output would overwrite an input; choose another name")
    if os.path.isdir(path):
        raise KevError(f"{path}: it is a folder; give the name of a file")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise KevError(f"{path}: its folder does not exist; make the folder first")
    if not _is_device(path) and not os.access(os.path.dirname(os.path.realpath(path)), os.W_OK | os.X_OK):
        raise KevError(f"{path}: its folder cannot be written; check its permissions, or choose another")


@contextlib.contextmanager
def writing_file(path: str) -> Iterator[IO[bytes]]:
    check_file(path)
    is_device = _is_device(path)
    target = path if is_device else os.path.realpath(path)
    partial = path if is_device else os.path.join(os.path.dirname(target), scratch_name())
    if target in _unfinished:
        raise KevError(f"{path}: two outputs have this name; give each its own")
    stream = None
    try:  # A signal may come while the file is being made.
        try:
            stream = open(partial, "wb")  # noqa: SIM115
        except OSError as error:
            raise cannot_write(path, error) from None
        if not is_device:
            _unfinished.add(target)
        yield stream
        check_file(path)
        try:
            stream.close()
            if not is_device:
                _replace(Path(partial), Path(target))
        except OSError as error:
            raise cannot_write(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            if stream:
                stream.close()
        if not is_device:
            _unfinished.discard(target)
            with contextlib.suppress(OSError):
                os.unlink(partial)


def make_folder(path: str | os.PathLike[str]) -> None:
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


def file_name(key: str, suffix: str = "") -> str:
    """Turn a speaker's or utterance's id into a file name of its own, safe in paths and in a shell."""
    unsafe = r"^[.-]|[^\w.-]"
    name = re.sub(unsafe, lambda match: "".join(f"%{byte:02X}" for byte in encode(match[0])), key)
    if len(encode(name + suffix)) <= _LONGEST_NAME:
        return name + suffix
    import hashlib

    return f"{encode(name)[:200].decode(errors='ignore')}%-{hashlib.sha256(encode(key)).hexdigest()[:16]}{suffix}"
