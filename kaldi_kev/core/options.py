"""Options as frozen dataclasses, from which flags, help texts and file headers all follow.

An option or a file that changes nothing in a run is reported and not refused, so that a call that once worked keeps
working. Whoever knows when an option applies yields rules, and whoever knows what the user gave reports them.
"""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from kaldi_kev.core.errors import UsageError

T = TypeVar("T")

_BOOLEANS = {"": True, "true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


def option(
    default: T,
    help: str = "",
    *,
    training: bool = False,
    choices: Sequence[str] = (),
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
    only_with: Mapping[str, object] = {},
    ignored: Callable[[Any], object] | None = None,
    tried: Sequence[T] = (),
) -> T:
    """Declare an option as a dataclass field.

    A `training` option shapes the space, so adaptation cannot change it. An option may do nothing in some runs, which
    `unused_in` finds out: unless other options have the values in `only_with`, or if `ignored`, given the run, returns
    a reason. Unless the user gives it, training chooses among the ordered values that are to be `tried`.
    """
    rules = {"help": help, "training": training, "choices": choices, "least": least, "above": above, "most": most}
    rules |= {"only_with": only_with, "ignored": ignored, "tried": tried}
    return dataclasses.field(default=default, metadata=rules)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def spelt(name: str, value: object) -> str:
    """Write an option as Kaldi's programs take it, such as `--use-energy=false`."""
    return f"{flag(name)}={str(value).lower() if isinstance(value, bool) else value}"


def convert(name: str, text: str | None, kind: type) -> Any:
    """Turn an option's text into a `bool`, `int`, `float` or `str`. The text of a bare flag is None."""
    if kind is bool:
        word = (text or "").lower()
        if word not in _BOOLEANS:
            raise UsageError(f"{flag(name)}={text}: not a truth value; write true or false")
        return _BOOLEANS[word]
    if text is None:
        raise UsageError(f"{flag(name)} needs a value; write {flag(name)}=VALUE")
    with contextlib.suppress(ValueError):
        value = kind(text)
        if kind is not float or math.isfinite(value):
            return value
    wanted = "an integer" if kind is int else "a finite number"
    raise UsageError(f"{flag(name)}={text}: the value is not valid; write {wanted}")


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    kind: Any = type(field.default)
    rules = field.metadata
    accepted = {float: numbers.Real, int: numbers.Integral}.get(kind, kind)
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        wanted = f"a value of type {kind.__name__}"
    elif rules["choices"] and value not in rules["choices"]:
        wanted = "one of " + ", ".join(rules["choices"])
    elif kind in (int, float) and not (rules["least"] <= value <= rules["most"] and rules["above"] < value < math.inf):
        words = {"least": "at least", "above": "more than", "most": "at most"}
        wanted = " and ".join(f"{word} {rules[name]:g}" for name, word in words.items() if math.isfinite(rules[name]))
    else:
        return kind(value)
    raise UsageError(f"{flag(field.name)}={value}: not allowed; give {wanted or 'a finite number'}")


def fields_of(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind)}


def parse_values(kind: Any, texts: Mapping[str, str | None]) -> dict[str, Any]:
    """Turn the texts of options into values for the dataclass `kind`. Unknown names are left for `build` to refuse."""
    types = {name: type(field.default) for name, field in fields_of(kind).items()}
    return {name: convert(name, text, types[name]) if name in types else text for name, text in texts.items()}


def build(kind: type[T], values: Mapping[str, object], owner: str) -> T:
    """Make options of the class `kind`, checking every given value. `owner` names them in errors."""
    fields = fields_of(kind)
    for name in values:
        if name not in fields:
            raise UsageError(f"{flag(name)}: {owner} has no such option; it has {', '.join(map(flag, fields))}")
    return kind(**{name: _checked(fields[name], value) for name, value in values.items()})


logger = logging.getLogger(__name__)

Rule: TypeAlias = tuple[str, str]  # the names of options that do nothing here, with spaces between them; and why
Rules: TypeAlias = Iterator[Rule]


def ignoring(what: object, why: str) -> None:
    logger.warning("Ignoring %s: %s", what, why)


def changed(options: Any) -> set[str]:
    """Name those of a dataclass's options that do not have their defaults."""
    return {name for name, field in fields_of(options).items() if getattr(options, name) != field.default}


def unused_in(options: Any, run: Any = None) -> Rules:
    """Name those of a dataclass's options that do nothing in `run`, by their declarations, and say why."""
    reasons: dict[str, str] = {}
    for name, field in fields_of(options).items():
        unmet = (
            f"it is for {spelt(*pair)}"
            for pair in field.metadata.get("only_with", {}).items()
            if getattr(options, pair[0]) != pair[1]
        )
        rule = field.metadata.get("ignored")
        if why := next(unmet, rule and rule(run or options)):
            reasons[why] = f"{reasons.get(why, '')} {name}"
    return ((names, why) for why, names in reasons.items())


def report_unused(given: Collection[str], rules: Iterable[Rule], where: str = "") -> None:
    """Warn of each `given` option that a rule names, with the first such rule's reason. `where` follows the flags."""
    left = set(given)
    for names, why in rules:
        if found := [name for name in names.split() if name in left]:
            left.difference_update(found)
            ignoring(", ".join(map(flag, found)) + (where and f" {where}"), why)
