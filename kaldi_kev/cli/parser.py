"""Command lines as Kaldi reads them: `--name=value` options first, then positional arguments."""

from __future__ import annotations

import inspect
import itertools
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import build, convert, fields_of, flag, option, parse_values, report_unused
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
    """Ends a command that was asked for its help text, which is the message."""


def describe(kind: type[Any]) -> str:
    lines = []
    for name, field in fields_of(kind).items():
        rules, default = field.metadata, field.default
        shown = str(default).lower() if isinstance(default, bool) else default
        notes = f" ({'|'.join(rules['choices'])})" if rules["choices"] else ""
        if rules["training"]:
            notes += " [train]"
        head = f"  {flag(name)}={shown}".ljust(29) + " "
        lines.append(textwrap.fill(rules["help"] + notes, 100, initial_indent=head, subsequent_indent=" " * 30))
    return "\n".join(lines)


class Call:
    """One command line. A command takes its groups of options from it, then its arguments."""

    def __init__(self, name: str, usage: str, words: Sequence[str]) -> None:
        self._name, self._usage = name, inspect.cleandoc(usage)
        self._groups: list[tuple[str, type[Any]]] = []
        words = ["--help" if word == "-h" else word for word in words]
        given = list(itertools.takewhile(lambda word: word.startswith("--") and word != "--", words))
        self._arguments = words[len(given) :]
        if self._arguments[:1] == ["--"]:
            del self._arguments[0]
        elif late := [word for word in self._arguments if word.startswith("--")]:
            raise UsageError(f"{late[0]}: it follows an argument; put options first, as --name=value")
        self._left: dict[str, str | None] = {}
        for word in given:
            if (one := split_options([word])).keys() == {"config"}:
                self._left |= (stored := read_options(path := convert("config", one["config"], str)))
                report_unused(stored, [("config", "one file of options cannot name another")], f"in {path}")
        self._left |= split_options(given)
        self.given = set(self._left)  # the names of the options
        self.standard = self.options(Standard, "Standard options")

    def values(self, kind: type[Any], title: str) -> dict[str, Any]:
        """Take the options of `kind` that were given, as values by name. `title` heads them in the help."""
        self._groups.append((title, kind))
        return parse_values(kind, {name: self._left.pop(name) for name in fields_of(kind) if name in self._left})

    def options(self, kind: type[T], title: str = "Options") -> T:
        return build(kind, self.values(kind, title), self._name)

    def arguments(self, least: int, most: int | None = None) -> list[str]:
        """Take the positional arguments, or show the help. Every group of options must have been taken by now."""
        groups = [*self._groups[1:], self._groups[0]]
        text = "\n\n".join([self._usage, *(f"{title}:\n{describe(kind)}" for title, kind in groups)])
        if self.standard.help:
            raise HelpWantedError(text)
        for name in self._left:
            raise UsageError(
                f"{flag(name)}: no such option here; see 'kaldi-kev {self._name} --help', with your --method"
            )
        if not least <= len(self._arguments) <= (most or least):
            print(text + "\n", file=sys.stderr)
            amount = "few" if len(self._arguments) < least else "many"
            raise UsageError(f"too {amount} arguments ({len(self._arguments)}); see the usage above")
        return self._arguments
