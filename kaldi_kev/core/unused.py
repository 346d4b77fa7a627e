"""Tells the user of an option or a file of theirs that changes nothing in this run.

Such an option is reported and not refused, so that a call that once worked keeps working. Whoever knows when an
option applies yields rules, and whoever knows what the user gave reports them.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeAlias

from kaldi_kev.core.options import fields_of, flag

logger = logging.getLogger(__name__)

Rule: TypeAlias = tuple[str, str]  # the names of options that do nothing here, with spaces between them; and why
Rules: TypeAlias = Iterator[Rule]


def ignoring(what: object, why: str) -> None:
    logger.warning("Ignoring %s: %s", what, why)


def changed(options: Any) -> set[str]:
    """Name those of a dataclass's options that do not have their defaults."""
    return {name for name, field in fields_of(options).items() if getattr(options, name) != field.default}


def report_unused(given: Collection[str], rules: Iterable[Rule], where: str = "") -> None:
    """Warn of each `given` option that a rule names, with the first such rule's reason. `where` follows the flags."""
    left = set(given)
    for names, why in rules:
        if found := [name for name in names.split() if name in left]:
            left.difference_update(found)
            ignoring(", ".join(map(flag, found)) + (where and f" {where}"), why)
