"""Runs shell commands as streams, and raises an error if one fails."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

from kaldi_kev.core.errors import KevError

if TYPE_CHECKING:
    import subprocess

_BROKEN_PIPE = (128 + signal.SIGPIPE, -signal.SIGPIPE)


def _start(command: str, *, write: bool) -> subprocess.Popen[bytes]:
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
        ended = isinstance(error, KevError) and process.poll() is not None
        if not ended:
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
