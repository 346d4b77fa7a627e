"""Kaldi's `--name=value` options, on command lines and in files."""

from __future__ import annotations

import re
from collections.abc import Iterable

from kaldi_kev.core.errors import UsageError
from kaldi_kev.kaldi.streams import PathName, fields, read_lines


def split_options(words: Iterable[str], source: PathName = "the command line") -> dict[str, str | None]:
    """Split `--name=value` words into texts by name, in lower case with `_` for `-`. A bare flag has None."""
    options: dict[str, str | None] = {}
    for word in words:
        name, equals, value = word[2:].partition("=")
        if not word.startswith("--") or not name:
            raise UsageError(f"{source}: {word!r} is not an option; write --name=value")
        options[name.strip().lower().replace("-", "_")] = value.strip() if equals else None
    return options


def read_options(path: PathName) -> dict[str, str | None]:
    """Read a `--config` file, or one such as `cmvn_opts`: options on one or many lines, with `#` comments."""
    words: list[str] = []
    for line in read_lines(path):
        if line := line.partition("#")[0].strip():
            words += re.split(r"\s+(?=--)", line) if line.startswith("--") else fields(line)
    return split_options(words, path)


def parse_phones(text: str) -> tuple[int, ...]:
    """Parse a list of phone numbers such as `1:2:3`, as `silence.csl` holds."""
    if not re.fullmatch(r"([0-9]{1,9}(:[0-9]{1,9})*)?", text):
        raise UsageError(f"--silence-phones={text}: not a list of phone numbers; write them as 1:2:3")
    return tuple(sorted({int(phone) for phone in text.split(":") if phone}))
