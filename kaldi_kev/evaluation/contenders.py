"""What is compared: a method with its options, a stored fMLLR transform, or one on top of the other."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from kaldi_kev import methods
from kaldi_kev.adapt.space import SpeakerSpace, takes_space
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import build, convert, fields_of, ignoring, parse_values, report_unused
from kaldi_kev.kaldi.options import split_options
from kaldi_kev.methods.base import Situation
from kaldi_kev.methods.layout import Acoustics

STEPS, TWO_PASS = "steps", "two-pass"
FOR_TRAINING = ("training", "tried")  # Training needs the options that it would otherwise choose, too.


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
        given = split_options(f"--{word}" for word in words)
        method, procedure = (given.pop("method", None) or methods.DEFAULT, STEPS) if name == STEPS else (name, None)
        space, exact = given.pop("space", None), convert("exact", given.pop("exact", "false"), bool)
        kind = methods.find(method).Options
        options = parse_values(kind, given)
        build(kind, options, method)
        if exact and not hasattr(methods.find(method), "log_likelihoods"):
            raise UsageError(f"--methods={text}: only kev can be decoded exactly; leave out exact")
        return cls(text, method, options, transform or None, space, exact, procedure)

    @property
    def is_kaldi(self) -> bool:
        """Whether Kaldi has this way to adapt already: a stored transform, its two passes, or MAP."""
        if self.method is None:
            return bool(self.transform or self.procedure)
        return methods.find(self.method).is_kaldis and not self.procedure

    def options_that(self, *rules: str) -> dict[str, Any]:
        """Select the options that are declared with any of these `rules`, such as "training"."""
        assert self.method
        fields = fields_of(methods.find(self.method).Options)
        return {name: value for name, value in self.options.items() if any(map(fields[name].metadata.get, rules))}

    def can_take(self, space: SpeakerSpace) -> bool:
        """Tell whether a space of its method serves it, with no more than leaving some eigenvoices out."""
        fixed = self.options_that("training")
        if space.may_keep_fewer and fixed.get("num_eigenvoices", 0) <= space.coordinates.shape[1]:
            fixed.pop("num_eigenvoices", None)
        return not fixed

    @property
    def takes_space(self) -> bool:
        return self.method is not None and takes_space(self.method)

    @property
    def has_eigenvoices(self) -> bool:
        if not self.method or self.space == "none" or self.transform:
            return False
        return "num_eigenvoices" in fields_of(methods.find(self.method).Options)

    def report_unused(self, acoustics: Acoustics, *, can_train: bool) -> None:
        """Warn of its options that do nothing. If it trains a space, training warns of its own options."""
        if self.method is None:
            return
        trains, where = self.takes_space and can_train and not self.space, f"in {self.label}"
        given = self.options.keys() - (self.options_that(*FOR_TRAINING) if trains else ())
        options = build(methods.find(self.method).Options, self.options, self.method)
        report_unused(given, Situation(options, acoustics, trains or self.space not in (None, "none")).unused(), where)
        if self.space not in (None, "none") and not self.takes_space:
            ignoring(f"the space {where}", f"{self.method} takes none")


UNADAPTED = Contender("unadapted")
