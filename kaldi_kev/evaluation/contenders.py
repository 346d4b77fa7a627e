"""What is compared: a method with its options, a stored fMLLR transform, or one on top of the other."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from kaldi_kev import methods
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import build, convert, fields_of, ignoring, parse_values, report_unused
from kaldi_kev.kaldi.options import split_options
from kaldi_kev.methods.base import Situation, SpaceMethod
from kaldi_kev.methods.layout import Acoustics

STEPS, TWO_PASS = "steps", "two-pass"


@dataclass(frozen=True)
class Contender:
    """One row of the comparison: a way to adapt."""

    label: str
    method: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    transform: str | None = None
    space: str | None = None  # a file, or "none"; by default one is trained
    exact: bool = False
    procedure: str | None = None  # STEPS or TWO_PASS

    @classmethod
    def parse(cls, text: str) -> Contender:
        """Parse a system of --methods, written as `METHOD[:option=value...][+TRANSFORM]`."""
        if text == TWO_PASS:
            return cls(text, procedure=TWO_PASS)
        head, _, transform = text.partition("+")
        name, *words = head.split(":")
        method, procedure = (methods.DEFAULT, STEPS) if name == STEPS else (name, None)
        given = split_options(f"--{word}" for word in words)
        space, exact = given.pop("space", None), convert("exact", given.pop("exact", "false"), bool)
        kind = methods.find(method).Options
        options = parse_values(kind, given)
        build(kind, options, method)
        if exact and method != "kev":
            raise UsageError(f"--methods={text}: only kev can be decoded exactly; leave out exact")
        return cls(text, method, options, transform or None, space, exact, procedure)

    @property
    def is_kaldi(self) -> bool:
        """Whether Kaldi has this way to adapt already: a stored transform, its two passes, or MAP."""
        return bool(self.transform or self.procedure) if self.method is None else self.method == "map"

    @property
    def training_options(self) -> dict[str, Any]:
        assert self.method
        fields = fields_of(methods.find(self.method).Options)
        return {name: value for name, value in self.options.items() if fields[name].metadata["training"]}

    @property
    def takes_space(self) -> bool:
        return self.method is not None and issubclass(methods.find(self.method), SpaceMethod)

    @property
    def trains_eigenvoices(self) -> bool:
        has_option = self.method and "num_eigenvoices" in fields_of(methods.find(self.method).Options)
        return bool(has_option and not (self.space or self.transform))

    def report_unused(self, acoustics: Acoustics, *, can_train: bool) -> None:
        """Warn of its options that do nothing. If it trains a space, training warns of its own options."""
        if self.method is None:
            return
        trains, where = self.takes_space and can_train and not self.space, f"in {self.label}"
        situation = Situation(acoustics=acoustics, has_space=trains or self.space not in (None, "none"))
        given = self.options.keys() - (self.training_options if trains else ())
        options = build(methods.find(self.method).Options, self.options, self.method)
        report_unused(given, options.unused(situation), where)
        if self.space not in (None, "none") and not self.takes_space:
            ignoring(f"the space {where}", f"{self.method} takes none")


UNADAPTED = Contender("unadapted")
