"""Kaldi's extended output names: a file, `-` or `| command`."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import IO

from kaldi_kev.core.encoding import encode
from kaldi_kev.core.output_file import cannot_write, check_file, writing_file
from kaldi_kev.kaldi import pipes
from kaldi_kev.kaldi.inputs import PathName


def check_output(name: PathName) -> None:
    """Refuse now an output that would be refused after the work is done."""
    path = os.fspath(name)
    if path not in ("-", "") and not path.lstrip().startswith("|"):
        check_file(path)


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
def open_output(target: PathName, loaded: str | None = None) -> Iterator[Output]:
    name = os.fspath(target)
    with contextlib.ExitStack() as stack:
        if name in ("-", ""):
            output = Output(sys.stdout.buffer, "standard output")
        elif isinstance(target, str) and name.lstrip().startswith("|"):
            output = Output(stack.enter_context(pipes.writing(name.lstrip()[1:])), f"'{name}'")
        else:
            output = Output(stack.enter_context(writing_file(name, loaded)), name)
        yield output
        output.flush()


def write_file(target: PathName, content: bytes | str) -> None:
    with open_output(target) as output:
        output.write(encode(content) if isinstance(content, str) else content)
