"""Runs a method from outside the package, which has only what `Method` shows, and holds it to that class's terms."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import fields_of, option
from kaldi_kev.core.stats import Speech, Stats, total
from kaldi_kev.methods.base import EngineMethod, Learned, Options, References, Update
from kaldi_kev.methods.layout import Acoustics, Layout
from kaldi_kev.methods.method import Method


@contextlib.contextmanager
def blaming(name: str, part: str) -> Iterator[None]:
    """Turn whatever goes wrong in a `part` of a method into an error that names them."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise KevError(f"the method {name} failed in its {part} ({cause}); correct the method") from error


def _finite(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim > 4 or not np.isfinite(array).all():
        raise ValueError("it returned values that are not finite real numbers, in at most four dimensions")
    return array if array.dtype in ("<f4", "<f8") else array.astype(float if array.dtype.kind == "f" else np.int64)


@dataclasses.dataclass
class _Speakers(Sequence[Any]):
    """The counts and sums of the reference speakers, which would fill memory if they were all made at once."""

    gmm: Gmm
    references: References

    def __len__(self) -> int:
        return len(self.references)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return [self[one] for one in range(len(self))[place]]
        return total(self.references.parts(place)).dense(self.gmm)


class Outside(EngineMethod[Any]):
    """Stands in the engine for the class `own`, whose attributes so never clash with the engine's."""

    own: ClassVar[type[Method]]
    name: ClassVar[str]

    @classmethod
    def _own_options(cls, options: Any) -> Any:
        kind = cls.own.Options
        return kind and kind(**{name: getattr(options, name) for name in fields_of(kind)})

    @classmethod
    def learn(cls, layout: Layout, references: References, options: Any) -> Learned:
        with blaming(cls.name, "train"):
            arrays = cls.own(layout.acoustics, cls._own_options(options), {}).train(_Speakers(layout.gmm, references))
            return {str(name): _finite(array) for name, array in arrays.items()}

    @classmethod
    def training(cls) -> object:
        return cls.own.train

    def prepare(self) -> None:
        with blaming(self.name, "prepare"):
            self._method = self.own(self.acoustics, self._own_options(self.options), self.space)
            self._method.prepare()

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        with blaming(self.name, "adapt"):
            method = copy.copy(self._method)
            method.options = self._own_options(self.options)  # They say whether the labels come from decoding.
            means = _finite(method.adapt(*stats.dense(self.gmm)))
            if means.shape != self.means.shape:
                raise ValueError(f"it returned means of shape {means.shape}, not {self.means.shape}")
            return Update(_finite((means - self.means).astype(np.float32)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.own, self.name, self.acoustics, vars(self.options), self.space)


def _restored(own: Any, name: str, acoustics: Acoustics, options: dict[str, Any], space: Any) -> Any:
    kind = for_engine(own, name)
    return kind(acoustics, kind.Options(**options), space)


@functools.cache
def for_engine(own: Any, name: str) -> type[Outside]:
    """Make the class that stands for `own`. If that trains, each of its options is fixed then, unless it says not."""
    trains, fields = own.train is not Method.train, []
    with blaming(name, "Options"):
        for field in dataclasses.fields(own.Options) if own.Options else ():
            if type(field.default) not in (bool, int, float, str):
                raise TypeError(f"{field.name} needs a default that is a bool, an int, a float or a string")
            default = float(field.default) if field.type in (float, "float") else field.default  # type: ignore[arg-type]
            rules: Any = {"training": trains and field.name != "unsupervised", **field.metadata}
            fields.append((field.name, Any, option(default, **rules)))
    options = dataclasses.make_dataclass("Options", fields, bases=(Options,), frozen=True, kw_only=True)
    members = {"own": own, "name": name, "Options": options, "takes_space": trains, "needs_space": trains}
    return type(name, (Outside,), members | {"__module__": __name__})
