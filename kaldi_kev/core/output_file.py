"""Writes one file safely.

The file appears whole or not at all. One that is in its way is set aside first, unless we wrote it ourselves.
"""

from __future__ import annotations

import contextlib
import logging
import os
import re
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.protection import is_protected
from kaldi_kev.core.record import PREFIX, Record, scratch_name, taking_turns

logger = logging.getLogger(__name__)

_LONGEST_NAME = 250  # bytes: file systems allow 255, and an ending may follow
_unfinished: ContextVar[frozenset[str]] = ContextVar("unfinished", default=frozenset())  # the files being written


def _put_in_place(partial: Path, target: Path, loaded: str | None) -> None:
    """Give a finished file its name, by one rename. `loaded` is as for `Record.keep_copy`.

    A file in a stage is recorded later, when its folder publishes it.
    """
    if not any(part.startswith(PREFIX) for part in target.parent.parts):
        record = Record(target.parent)
        if place := record.keep_copy(target.name, partial, is_lone=True, loaded=loaded):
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
def writing_file(path: str, loaded: str | None = None) -> Iterator[IO[bytes]]:
    """Open a file that gets the name `path` once it is whole. `loaded` is as for `Record.keep_copy`."""
    check_file(path)
    is_device = _is_device(path)
    target = path if is_device else os.path.realpath(path)
    partial = path if is_device else os.path.join(os.path.dirname(target), scratch_name())
    if target in _unfinished.get():
        raise KevError(f"{path}: two outputs have this name; give each its own")
    stream = None
    try:  # A signal may come while the file is being made.
        try:
            stream = open(partial, "wb")  # noqa: SIM115
        except OSError as error:
            raise cannot_write(path, error) from None
        if not is_device:
            _unfinished.set(_unfinished.get() | {target})
        yield stream
        check_file(path)
        try:
            stream.close()
            if not is_device:
                with taking_turns(Path(target).parent) if loaded else contextlib.nullcontext():
                    _put_in_place(Path(partial), Path(target), loaded)
        except OSError as error:
            raise cannot_write(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            if stream:
                stream.close()
        if not is_device:
            _unfinished.set(_unfinished.get() - {target})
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
