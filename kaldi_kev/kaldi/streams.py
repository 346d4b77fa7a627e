"""Opens Kaldi's extended file names: a file, `-`, `command |`, `| command` or `file:offset`.

Input that is gzipped is unpacked, and a command that fails raises an error.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import signal
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, TypeVar

from kaldi_kev.core.encoding import decode, encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import check_file, naming_failure, protect, protect_named, writing_file
from kaldi_kev.kaldi.reader import BOM, Reader

if TYPE_CHECKING:
    import subprocess

_BROKEN_PIPE = (128 + signal.SIGPIPE, -signal.SIGPIPE)


def _start(command: str, *, write: bool) -> subprocess.Popen[bytes]:
    """Start a command with a pipe to its input if we `write`, and else with one from its output."""
    import shutil
    import subprocess

    bash = shutil.which("bash")
    shell = [bash, "-o", "pipefail", "-c"] if bash else ["/bin/sh", "-c"]
    try:
        if write:
            return subprocess.Popen([*shell, command], stdin=subprocess.PIPE)
        return subprocess.Popen([*shell, command], stdout=subprocess.PIPE, bufsize=0)
    except (OSError, ValueError) as error:
        raise KevError(f"'{command}': cannot be started ({error}); check the command") from None


def _failure(command: str, status: int) -> KevError:
    return KevError(f"'{command.strip()}': the command exited with status {status}; run it by hand and fix it")


def _stop(process: subprocess.Popen[bytes]) -> int | None:
    """End a command. Return its status if it was ending by itself, and None if it had to be killed."""
    import subprocess

    try:
        return process.wait(0.5)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
        return None


@contextlib.contextmanager
def reading(command: str) -> Iterator[IO[bytes]]:
    process = _start(command, write=False)
    assert process.stdout
    try:
        yield process.stdout
        while process.stdout.read(1 << 16):
            pass
    except BaseException as error:
        # A command that died is the cause of whatever we then found wrong with its output.
        process.stdout.close()
        status = _stop(process)
        if isinstance(error, KevError) and status and status not in _BROKEN_PIPE:
            raise _failure(command, status) from None
        raise
    finally:
        process.stdout.close()
    # In `a | head`, `a` ends by SIGPIPE and nothing is wrong.
    if process.wait() not in (0, *_BROKEN_PIPE):
        raise _failure(command, process.returncode)


@contextlib.contextmanager
def writing(command: str) -> Iterator[IO[bytes]]:
    process = _start(command, write=True)
    assert process.stdin
    try:
        yield process.stdin
        process.stdin.close()
    except BaseException:
        # Kill before closing, so that the command does not take what it has for the whole.
        status = _stop(process)
        with contextlib.suppress(OSError):
            process.stdin.close()
        if status:
            raise _failure(command, status) from None
        raise
    if process.wait():
        raise _failure(command, process.returncode)


T = TypeVar("T")
PathName = str | os.PathLike[str]

_PLACEHOLDERS = {
    rb"version https://(git-lfs|hawser)": ("a Git LFS pointer", "run git lfs pull"),
    rb"[./]*(git/)?annex/objects/": ("a git-annex pointer", "run git annex get"),
    rb"\s*<(!doctype html|html[ >])": ("a web page", "download the raw file"),
    rb"[\w./-]+\.(mdl|alimdl|mat|fst)\Z": ("a link that became a text file", "copy the file that it names"),
}
_OFFSET = re.compile(r"(.+):([0-9]{1,19})", re.DOTALL)


@dataclass(frozen=True)
class InMemory:
    """A file's content, which can be read wherever a path can. `name` is for messages."""

    name: str
    content: bytes

    def __fspath__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name


def split_offset(name: str) -> tuple[str, int | None]:
    match = _OFFSET.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


def present(path: PathName) -> bool:
    """Tell whether an optional file is there. A dead link says that it should be, and so is an error."""
    if os.path.islink(path) and not os.path.exists(path):
        raise KevError(f"{path}: it is a link to {os.readlink(path)}, which is not there; copy that file too")
    return os.path.exists(path)


def placeholder(head: bytes) -> tuple[str, str] | None:
    """Tell from its first bytes whether a file only stands for the one that was wanted, as a cause and a remedy."""
    for pattern, (what, remedy) in _PLACEHOLDERS.items():
        if re.match(pattern, head, re.IGNORECASE):
            return f"it is {what}, and not the file itself", remedy
    return None


def _decoded(stream: IO[bytes], name: str) -> Reader:
    reader = Reader(stream, name)
    if reader.peek(3) == b"\x1f\x8b\x08":
        import gzip

        reader = Reader(gzip.GzipFile(fileobj=reader, mode="rb"), name)  # type: ignore[arg-type]
    head = reader.peek(6)
    unmarked = len(head) == 6 and b"\0\0\0" in (head[::2], head[1::2]) and head.count(0) == 3
    if head[:2] in (b"\xff\xfe", b"\xfe\xff") or (unmarked and head[:3] != b"\0B\x04"):
        reader.fail("the text is UTF-16", "convert it with: iconv -f UTF-16 -t UTF-8")
    if head.startswith(BOM):
        reader.skip(len(BOM))
    return reader


@contextlib.contextmanager
def open_input(source: PathName) -> Iterator[Reader]:
    """Open an extended input name for reading. A command that fails raises on leaving, if not before."""
    name = os.fspath(source)
    if isinstance(source, InMemory):
        if found := placeholder(source.content):
            raise KevError(f"{name}: {'; '.join(found)}")
        yield _decoded(io.BytesIO(source.content), name)
    elif name in ("-", ""):
        yield _decoded(sys.stdin.buffer, "standard input")
    elif isinstance(source, str) and name.rstrip().endswith("|"):
        command = name.rstrip()[:-1]
        protect_named(command)
        with reading(command) as stream:
            yield _decoded(stream, f"'{name}'")
    else:
        path, offset = (name, None) if present(name) else split_offset(name)
        try:
            stream = open(path, "rb", buffering=0)  # noqa: SIM115
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise KevError(f"{path}: cannot be opened ({cause}); check the path and the working folder") from None
        protect(path)
        with stream:
            reader = _decoded(stream, path)
            if found := placeholder(reader.peek(256)):
                reader.fail(*found)
            if offset is not None:
                reader.seek(offset)
            yield reader


def read_object(source: PathName, read: Callable[[Reader], T]) -> T:
    """Read the one object that `source` holds."""
    with open_input(source) as reader:
        if not reader.peek(1):
            reader.fail("it is empty", "check the program that wrote it")
        reader.begin()
        return read(reader)


def read_lines(source: PathName) -> Iterator[str]:
    """Read the lines of a text file, trimmed, and skip blank ones."""
    with open_input(source) as reader:
        while not reader.at_end():
            line = reader.line().removeprefix(BOM).strip()
            if b"\0" in line:
                reader.fail("expected lines of text, found binary data", "check the file, and ark: against scp:")
            if line:
                yield decode(line)


def fields(line: str, limit: int = 0) -> list[str]:
    """Split on ASCII blanks only, at most `limit` times: other scripts' spaces belong to ids."""
    return re.split(r"\s+", line, maxsplit=limit, flags=re.ASCII)


def check_output(name: PathName) -> None:
    """Refuse now an output that would be refused after the work is done."""
    path = os.fspath(name)
    if path not in ("-", "") and not path.lstrip().startswith("|"):
        check_file(path)


@dataclass
class Output:
    """A stream whose write errors carry its name."""

    _stream: IO[bytes]
    name: str
    position: int = 0

    def write(self, data: bytes | memoryview) -> None:
        with naming_failure(self.name):
            self.position += self._stream.write(data)

    def flush(self) -> None:
        with naming_failure(self.name):
            self._stream.flush()


@contextlib.contextmanager
def open_output(target: PathName, loaded: str | None = None) -> Iterator[Output]:
    name = os.fspath(target)
    with contextlib.ExitStack() as stack:
        if name in ("-", ""):
            output = Output(sys.stdout.buffer, "standard output")
        elif isinstance(target, str) and name.lstrip().startswith("|"):
            output = Output(stack.enter_context(writing(name.lstrip()[1:])), f"'{name}'")
        else:
            output = Output(stack.enter_context(writing_file(name, loaded)), name)
        yield output
        output.flush()


def write_file(target: PathName, content: bytes | str) -> None:
    with open_output(target) as output:
        output.write(encode(content) if isinstance(content, str) else content)
