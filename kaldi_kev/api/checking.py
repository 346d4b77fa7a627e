"""The API's boundary: `@checked` holds every argument of a public function to the rule for its annotation.

Rules look at types alone; whether a file exists or a matrix fits the model is for the inner code to say. Beside what
an annotation names, a rule takes whatever stands for it without doubt, such as 1 for True.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import inspect
import itertools
import numbers
import operator
import os
import re
import reprlib
import typing
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sized
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.labelled_speech import Labels
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import build, fields_of
from kaldi_kev.kaldi.streams import PathName
from kaldi_kev.methods.method import Method

R = TypeVar("R")
T = TypeVar("T", bound=Callable[..., Any])

_LARGEST_NUMBER = 1e300
_MOST_THREADS = 1024
# Either the rest of a clause about a command or a file of options, or else a flag's name and value.
_FLAG = re.compile(
    r"(?:kaldi-kev |\.sh |\.conf: |_opts: |made with )[^;]*|(?<![^\s(])--([a-z][a-z0-9-]*)(?:=(\S*[^\s:;,)]))?"
)


class ArgumentRule(NamedTuple):
    """What one kind of argument may be. Either function may also refuse a value by raising an error that says why."""

    wanted: str  # what an error asks for
    accepts: Callable[[Any], object] = lambda _: True
    convert: Callable[[Any], Any] = lambda value: value  # into the form that the inner code takes


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and abs(value) < _LARGEST_NUMBER  # type: ignore[operator]


def _is_whole(value: Any) -> bool:
    return _is_number(value) and value == int(value)


def _is_text(value: Any) -> bool:
    """Tell whether a value is a string that a file can hold. Half a character raises `UnicodeError`."""
    return isinstance(value, str) and value.encode(errors="surrogateescape") is not None


def _path(value: Any) -> PathName:
    """Check that a path can be reached. A string stays a string and a path a path: only a string can be a command."""
    name = os.fsdecode(value)
    try:
        os.stat(name)  # This also refuses a NUL, and half a character.
    except OSError as error:
        is_command = isinstance(value, str) and "|" in (name.lstrip()[:1], name.rstrip()[-1:])
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP, errno.EACCES) and not is_command:
            raise ValueError(f"it cannot be reached: {error.strerror}") from None
    return Path(name) if isinstance(os.fspath(value), bytes) else value


def _array(value: Any) -> Array:
    array = np.asarray(value)
    if not array.ndim or array.dtype.kind not in "biufOSU":
        raise ValueError("it makes no array of real numbers")
    return array.astype(np.float64) if array.dtype.kind in "OSU" else array


_TEXT = ArgumentRule("a string", _is_text)
_OPTION = ArgumentRule("one finite number, string, True or False", lambda value: _is_text(value) or _is_number(value))
_TABLE = ArgumentRule(
    'a Kaldi table as a string, such as "ark:FILE"', lambda value: _is_text(value) and "\0" not in value
)
_THREADS = ArgumentRule(
    f"a whole number, at most {_MOST_THREADS}", lambda value: _is_whole(value) and value <= _MOST_THREADS, int
)
_PHONE = ArgumentRule(
    "a list such as [1, 2], since these are not phone numbers", lambda value: float(value).is_integer(), int
)
_CUT = ArgumentRule(
    "the cuts of a lhotse CutSet, such as lhotse.load_manifest returns",
    operator.attrgetter("id", "supervisions", "duration", "drop_supervisions"),
)
_METHOD = ArgumentRule(
    "the name of a method, or a subclass of Method",
    lambda value: _is_text(value) or issubclass(value, Method),
    methods.name_of,
)

# Where a type does not say enough, the annotation carries its own rule.
Table = Annotated[str, _TABLE]  # an rspecifier or a wspecifier
Threads = Annotated[int, _THREADS]
Phones = Iterable[Annotated[int, _PHONE]] | str
MethodName = Annotated[Any, _METHOD]  # a string, or a subclass of `Method`
Cuts = Iterable[Annotated[Any, _CUT]]
Name = Annotated[str, ArgumentRule("any id")]  # a speaker's; only `train` asks for a string

_RULES: dict[Any, ArgumentRule] = {
    str: _TEXT,
    Phones: _TEXT,  # `check` takes a list of them apart.
    object: _OPTION,  # Its owner checks its type and range.
    int | str: _OPTION,
    bool: ArgumentRule("True or False", _is_whole, bool),
    float: ArgumentRule("a finite number", _is_number),
    PathName: ArgumentRule("a path, as a string or a pathlib.Path", convert=_path),
    Array: ArgumentRule("an array of real numbers", convert=_array),
    Array | PathName: ArgumentRule(
        "the path of a recording, or an array of its samples",
        convert=lambda value: _path(value) if isinstance(value, str | os.PathLike) else _array(value),
    ),
    Labels: ArgumentRule(
        "a list or array with a transition-id, or (id, weight) pairs, for each frame",
        lambda value: (
            isinstance(value, Sized) and hasattr(value, "__getitem__") and not isinstance(value, str | bytes | Mapping)
        ),
    ),
    Iterable: ArgumentRule("a list or other iterable", lambda value: not isinstance(value, str | bytes), iter),
    tuple: ArgumentRule("a pair of a name and what bears it", lambda value: len(value) == 2),
}


def _shown(value: object) -> str:
    kind = type(value).__name__
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    if isinstance(value, str | bytes | float | os.PathLike | None) or _is_number(value):
        return f"{reprlib.repr(value)} ({kind})"
    return f"{'an' if kind[0] in 'AEIOUaeiou' else 'a'} {kind}"


def _apply(rule: ArgumentRule, value: Any, where: str) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    cause = ""
    try:
        if rule.accepts(value):
            return rule.convert(value)
    except (TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:  # The last is PyTorch's.
        cause = f" ({error!s:.200})"
    raise UsageError(f"{where} is {_shown(value)}{cause}; give {rule.wanted}")


def check(annotation: Any, value: Any, where: str) -> Any:
    """Hold a value to its annotation, and return it as the inner code takes it. `where` names it in an error."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if value is None and (annotation is bool or NoneType in parts):
        return None
    if NoneType in parts:  # It is written last.
        return check(functools.reduce(operator.or_, parts[:-1]), value, where)
    if annotation == Phones and not isinstance(value, str):
        return list(check(parts[0], value, where))
    if annotation in _RULES:
        return _apply(_RULES[annotation], value, where)
    if origin is Annotated:
        return _apply(parts[1], value, where)
    if origin in _RULES:  # The items of an iterable or a pair are checked as they come, so a stream stays a stream.
        items = enumerate(zip(itertools.cycle(parts), check(origin, value, where)))
        return (check(part, item, f"{where}[{index}]") for index, (part, item) in items)
    if parts and typing.get_origin(parts[0]) is Mapping:  # or an iterable
        if isinstance(value, Mapping):
            return check(Iterable[tuple[typing.get_args(parts[0])]], value.items(), where)  # type: ignore[misc]
        return check(parts[1], value, where)
    if parts:  # one of several classes
        return _apply(_RULES[next((part for part in parts if isinstance(value, part)), parts[0])], value, where)
    raise LookupError(f"no rule for arguments of type {annotation}; add one to api/checking.py")


@contextlib.contextmanager
def in_python(parameters: Collection[str]) -> Iterator[None]:
    """Respell the flags in errors as the arguments that they are here: `parameters`, and the methods' options.

    The flags of a command or a script that an error mentions stay as they are.
    """

    def respelt(match: re.Match[str]) -> str:
        name, value = (match[1] or "").replace("-", "_"), match[2]
        if not (match[1] and (name in parameters or {"options", "reading"} & set(parameters))):
            return match[0]
        if value in ("true", "false"):
            value = value.title()
        elif value and not re.fullmatch(r"-?[0-9][0-9.e+-]*|nan|inf|[A-Z]+|True|False", value):
            value = repr(value)
        return f"{name}={value or ''}"

    try:
        yield
    except KevError as error:
        error.args = (_FLAG.sub(respelt, str(error)), *error.args[1:])
        raise


def checked(function: T) -> T:
    """Make a public function raise `KevError` for an argument of the wrong kind, before it does anything."""
    signature, title = inspect.signature(function), function.__qualname__.removesuffix(".__init__")
    # Annotations are read at the first call, since they may name later classes.
    hints = functools.cache(lambda: typing.get_type_hints(function, include_extras=True))

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{title}(): {error}") from None
        given = dict(zip(signature.parameters, arguments, strict=False)) | keywords
        for name in given:
            if name != "self":  # A keyword with no annotation of its own is one of the `**options`.
                given[name] = check(hints().get(name, object), given[name], f"{title}: {name}")
        with in_python(signature.parameters):
            return function(**given)

    return typing.cast(T, wrapper)


def _wraps_only(constructor: Callable[..., None], source: str) -> Callable[..., None]:
    """Guard the constructor of a class that only our functions make, so that `Model(path)` gets a clear error."""
    inner = typing.get_type_hints(constructor)["_inner"]
    rule = ArgumentRule(f"that to {source}, which makes one", lambda value: isinstance(value, inner))

    @functools.wraps(constructor)
    def wrapper(self: Any, _inner: Any, *more: Any, **keywords: Any) -> None:
        constructor(self, _apply(rule, _inner, f"{type(self).__name__}: its argument"), *more, **keywords)

    return wrapper


def checked_class(source: str) -> Callable[[T], T]:
    """Apply `checked` to a class's constructor and public methods. `source` is the call that makes one."""

    def decorate(kind: Any) -> Any:
        _RULES[kind] = ArgumentRule(f"a {kind.__name__}, from {source}", lambda value: isinstance(value, kind))
        is_wrapper = "_inner" in kind.__init__.__annotations__
        kind.__init__ = _wraps_only(kind.__init__, source) if is_wrapper else checked(kind.__init__)
        for name, member in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_"):
                setattr(kind, name, checked(member))
        return kind

    return decorate


def options_among(kind: type[R], arguments: Mapping[str, Any], owner: str, more: Mapping[str, object] = {}) -> R:
    """Make the options `kind` from those of a function's `arguments` that bear their names, and from all of `more`."""
    values = {name: arguments[name] for name in fields_of(kind) if name in arguments} | dict(more)
    for name, value in values.items():
        if isinstance(value, os.PathLike | None):
            values[name] = os.fspath(value or "")
        elif name == "channel":  # As a flag, even its number is a string.
            values[name] = str(value)
    return build(kind, values, owner)
