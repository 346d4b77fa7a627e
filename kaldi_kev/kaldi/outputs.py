"""Kaldi's extended output names: a file, `-` or `| command`. A file appears whole or not at all."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi import pipes
from kaldi_kev.kaldi.inputs import PathName, is_protected
from kaldi_kev.kaldi.reader import encode

_LONGEST_NAME = 250  # bytes: file systems allow 255, and an ending may follow
_unfinished: set[str] = set()  # the files being written


def cannot_write(name: PathName, error: OSError) -> KevError:
    remedy = "check the folder, its permissions and its free space"
    if isinstance(error, BrokenPipeError):
        remedy = "see why the program that reads it stopped"
    return KevError(f"{name}: cannot be written ({error.strerror or error}); {remedy}")


def check_output(name: PathName) -> None:
    """Refuse now an output that would be refused after the work is done."""
    path = os.fspath(name)
    if path in ("-", "") or path.lstrip().startswith("|"):
        return
    if is_protected(path):
        raise KevError(f"{path}: the output would overwrite an input; choose another name")
    if os.path.isdir(path):
        raise KevError(f"{path}: it is a folder; give the name of a file")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise KevError(f"{path}: its folder does not exist; make the folder first")


class Output:
    """A stream whose write errors carry its name."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.name = name
        self.position = 0
        self._stream = stream

    def write(self, data: bytes | memoryview) -> None:
        try:
            self.position += self._stream.write(data)
        except OSError as error:
            raise cannot_write(self.name, error) from None

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            raise cannot_write(self.name, error) from None


@contextlib.contextmanager
def _file(path: str) -> Iterator[IO[bytes]]:
    check_output(path)
    is_device = os.path.exists(path) and (not os.path.isfile(path) or path.startswith(("/dev/std", "/dev/fd/")))
    target = path if is_device else os.path.realpath(path)
    partial = path if is_device else os.path.join(os.path.dirname(target), f".kev-{os.urandom(6).hex()}.part")
    if target in _unfinished:
        raise KevError(f"{path}: two outputs have this name; give each its own")
    try:
        stream = open(partial, "wb")  # noqa: SIM115
    except OSError as error:
        raise cannot_write(path, error) from None
    try:
        if not is_device:
            _unfinished.add(target)
        yield stream
        check_output(path)
        try:
            stream.close()
            if not is_device:
                os.replace(partial, target)
        except OSError as error:
            raise cannot_write(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            stream.close()
        if not is_device:
            _unfinished.discard(target)
            with contextlib.suppress(OSError):
                os.unlink(partial)


@contextlib.contextmanager
def open_output(target: PathName) -> Iterator[Output]:
    name = os.fspath(target)
    with contextlib.ExitStack() as stack:
        if name in ("-", ""):
            output = Output(sys.stdout.buffer, "standard output")
        elif isinstance(target, str) and name.lstrip().startswith("|"):
            output = Output(stack.enter_context(pipes.writing(name.lstrip()[1:])), f"'{name}'")
        else:
            output = Output(stack.enter_context(_file(name)), name)
        yield output
        output.flush()


def write_file(target: PathName, content: bytes | str) -> None:
    with open_output(target) as output:
        output.write(encode(content) if isinstance(content, str) else content)


def make_folder(path: PathName) -> None:
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


@contextlib.contextmanager
def staged_folder(folder: PathName) -> Iterator[str]:
    """A scratch folder whose files move into `folder` once all of them are written."""
    import shutil

    existed = os.path.isdir(folder)
    stage = os.path.join(folder, f".kev-{os.urandom(6).hex()}.part")
    make_folder(stage)
    try:
        yield stage
        # Subfolders first, so that an index at the top never names a file that is not there yet.
        sources = [os.path.join(root, name) for root, _, names in os.walk(stage, topdown=False) for name in names]
        targets = [os.path.join(folder, os.path.relpath(source, stage)) for source in sources]
        for target in targets:
            make_folder(os.path.dirname(target))
            check_output(target)
        for source, target in zip(sources, targets, strict=True):
            os.replace(source, target)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if not existed:
            with contextlib.suppress(OSError):  # Only if it is empty: another job may have written there.
                os.rmdir(folder)


@contextlib.contextmanager
def whole_folder(folder: Path) -> Iterator[Path]:
    """A scratch folder that becomes `folder` at once. If that exists, each entry replaces its namesake there."""
    import shutil

    existed = folder.is_dir()
    stage = (folder if existed else folder.parent) / f".kev-{os.urandom(6).hex()}.part"
    make_folder(stage / "new")
    try:
        yield stage / "new"
        if not existed:
            os.rename(stage / "new", folder)
            return
        for entry in sorted((stage / "new").iterdir(), key=Path.is_file):  # An index comes after what it lists.
            if os.path.lexists(folder / entry.name):
                os.rename(folder / entry.name, stage / f"old{os.urandom(6).hex()}")
            os.rename(entry, folder / entry.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def file_name(key: str) -> str:
    """A distinct name for each key that neither a path nor a shell takes for anything else."""
    unsafe = r"^[.-]|[^\w.-]"
    name = re.sub(unsafe, lambda match: "".join(f"%{byte:02X}" for byte in encode(match[0])), key)
    if len(encode(name)) <= _LONGEST_NAME:
        return name
    import hashlib

    return f"{encode(name)[:200].decode(errors='ignore')}%-{hashlib.sha256(encode(key)).hexdigest()[:16]}"
