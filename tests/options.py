"""The rule that every option takes effect, is refused, or is reported as unused."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Seen:
    """What a run made, or None if it was refused, and what it said."""

    result: object
    said: str

    def ignores(self, name):
        return bool(re.search(rf"[Ii]gnoring [^:]*--{name.replace('_', '-')}(?![a-z-])", self.said))


def other_value(field):
    """A valid value that is not the default; None for free text."""
    default, rules = field.default, field.metadata
    if isinstance(default, bool):
        return not default
    if rules["choices"]:
        return next(choice for choice in reversed(rules["choices"]) if choice != default)
    if isinstance(default, str):
        return None
    return default + 1 if isinstance(default, int) else default / 4 or 0.5


def verdict(name, before, after):
    """What became of the option in which two runs differ. Silence fails, and so does a false report."""
    assert before.result is not None, before.said
    if after.result is None:
        assert "no such option" not in after.said
        return "refused"
    if after.ignores(name):
        assert after.result == before.result, f"{name} is reported as unused, but it changes the result"
        return "reported"
    assert after.result != before.result, f"{name} changes nothing, and nothing says so"
    return "used"
