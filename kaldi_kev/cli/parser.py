"""Command lines as Kaldi reads them: `--name=value` options first, then positional arguments."""

from __future__ import annotations

import inspect
import itertools
import logging
import shlex
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import build, convert, fields_of, flag, option, parse_values, report_unused, spelt
from kaldi_kev.kaldi.options import read_options, split_options

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Standard:
    """The flags that every command takes, as Kaldi's programs do."""

    config: str = option("", "A file of options, one a line; the command line overrides it")
    help: bool = option(False, "Print this text")
    print_args: bool = option(True, "Echo the command line to standard error")
    verbose: int = option(0, "-1 logs warnings and errors only", least=-1)


class HelpWantedError(Exception):
    """Ends a command that was asked for its help text, once that is printed."""


def describe(kind: type[Any]) -> str:
    """Lay out the help for a group of options."""
    lines = []
    for name, field in fields_of(kind).items():
        rules = field.metadata
        notes = f" ({'|'.join(rules['choices'])})" if rules["choices"] else ""
        if rules["training"]:
            notes += " [train]"
        if rules["tried"]:
            notes += " [chosen by train, unless given]"
        head = f"  {spelt(name, field.default):27} "
        lines.append(textwrap.fill(rules["help"] + notes, 100, initial_indent=head, subsequent_indent=" " * 30))
    return "\n".join(lines)


class Call:
    """One command line. A command takes its groups of options from it, then its arguments."""

    def __init__(self, name: str, usage: str, words: Sequence[str]) -> None:
        self._name = name
        self._usage = inspect.cleandoc(usage)
        self._help: list[str] = []  # for each group of options; the standard ones come first, and stay last
        line = shlex.join(["kaldi-kev", name, *words])
        words = ["--help" if word == "-h" else word for word in words]
        flags = list(itertools.takewhile(lambda word: word.startswith("--") and word != "--", words))
        self._arguments = words[len(flags) :]
        if self._arguments[:1] == ["--"]:
            del self._arguments[0]
        elif late := [word for word in self._arguments if word.startswith("--")]:
            raise UsageError(f"{late[0]}: it follows an argument; put options first, as --name=value")
        self._left: dict[str, str | None] = {}  # the options that no group has taken yet
        for word in flags:
            one = split_options([word])
            if "config" in one:
                path = convert("config", one["config"], str)
                stored = read_options(path)
                report_unused(stored, [("config", "one file of options cannot name another")], f"in {path}")
                self._left |= stored
        self._left |= split_options(flags)
        self.given = set(self._left)  # the names of the options
        self._standard = standard = self.options(Standard, "Standard options")
        if standard.print_args and not standard.help:
            print(line, file=sys.stderr)
        level = {-1: logging.WARNING, 0: logging.INFO}.get(standard.verbose, logging.DEBUG)
        logging.getLogger("kaldi_kev").setLevel(level)

    def values(self, kind: type[Any], title: str) -> dict[str, Any]:
        """Take the options of `kind` that were given, as values by name. `title` heads them in the help."""
        self._help.insert(-1, f"{title}:\n{describe(kind)}")
        return parse_values(kind, {name: self._left.pop(name) for name in fields_of(kind) if name in self._left})

    def options(self, kind: type[T], title: str = "Options") -> T:
        """Take the options of `kind`, checked, with the defaults of those that were not given."""
        return build(kind, self.values(kind, title), self._name)

    def arguments(self, least: int, most: int | None = None) -> list[str]:
        """Take the positional arguments, or show the help. Every group of options must have been taken by now."""
        text = "\n\n".join([self._usage, *self._help])
        if self._standard.help:
            print(text, file=sys.stderr)
            raise HelpWantedError
        for name in self._left:
            raise UsageError(
                f"{flag(name)}: no such option here; see 'kaldi-kev {self._name} --help', with your --method"
            )
        if not least <= len(self._arguments) <= (most or least):
            print(text + "\n", file=sys.stderr)
            amount = "few" if len(self._arguments) < least else "many"
            raise UsageError(f"too {amount} arguments ({len(self._arguments)}); see the usage above")
        return self._arguments
