"""The API's boundary: `@checked` holds every argument to the rule for its annotation, in `arguments.py`.

What each kind of argument may be: one rule for each annotation that the public API uses.

A rule returns the value in the form that the inner code takes, or raises `ArgumentError`. Rules look at types
alone; whether a file exists or a matrix fits the model is for the inner code to say. Beside what an annotation
names, a rule takes whatever stands for it without doubt, such as 1 for True.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import inspect
import numbers
import operator
import os
import reprlib
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np

from kaldi_kev.adapt.labelled_speech import Labels
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import UsageError
from kaldi_kev.kaldi.streams import PathName

Rule: TypeAlias = Callable[[Any, str], Any]  # takes a value, and what to call it in an error

_LARGEST_NUMBER = 1e300
_MOST_THREADS = 1024


class ArgumentError(UsageError):
    """A public function was given a value that it cannot take."""


def _shown(value: object) -> str:
    if value is None:
        return "None"
    kind = type(value).__name__
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    if isinstance(value, str | bytes | float | complex | os.PathLike) or _is_number(value):
        return f"{reprlib.repr(value)} ({kind})"
    return f"{'an' if kind[0] in 'AEIOUaeiou' else 'a'} {kind}"


def refusal(value: object, where: str, wanted: str, cause: str = "") -> ArgumentError:
    """Make the error for a wrong value: which argument it is, what is wrong, and what to give."""
    return ArgumentError(f"{where} is {_shown(value)}{cause and ', ' + cause}; give {wanted}")


def _is_number(value: Any) -> bool:
    plain: Any = value.item() if isinstance(value, np.generic) else value
    return isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64) and abs(plain) < _LARGEST_NUMBER


def _is_whole(value: Any) -> bool:
    return _is_number(value) and value == int(value)


def text(value: Any, where: str) -> str:
    if not isinstance(value, str):
        raise refusal(value, where, "a string")
    try:
        value.encode(errors="surrogateescape")
    except UnicodeError:
        raise refusal(value, where, "valid Unicode", "which holds half a character") from None
    return value


def _flag(value: Any, where: str) -> bool | None:
    if value is None:
        return None
    if not (isinstance(value, np.bool_) or _is_whole(value)):
        raise refusal(value, where, "True or False")
    return bool(value)


def _number(value: Any, where: str) -> Any:
    if not _is_number(value):
        raise refusal(value, where, "a finite number")
    return value


def _threads(value: Any, where: str) -> int:
    if not (_is_whole(value) and value <= _MOST_THREADS):
        raise refusal(value, where, f"a whole number, at most {_MOST_THREADS}")
    return int(value)


def _option(value: Any, where: str) -> Any:
    """Check that an option is one plain value. Its owner checks its type and range."""
    if isinstance(value, np.bool_):
        return bool(value)
    if not (isinstance(value, str) or _is_number(value)):
        raise refusal(value, where, "one finite number, string, True or False")
    return text(value, where) if isinstance(value, str) else value


def _without_nul(name: str, where: str) -> str:
    if "\0" in text(name, where):
        raise refusal(name, where, "a name without it", "which holds a NUL character")
    return name


def _path(value: Any, where: str) -> PathName:
    """Check a path. A string stays a string and a path a path, since only a string can be a command."""
    try:
        name = _without_nul(os.fsdecode(value), where)
    except TypeError:
        raise refusal(value, where, "a path, as a string or a pathlib.Path") from None
    try:
        os.stat(name)
    except OSError as error:
        is_command = isinstance(value, str) and "|" in (name.lstrip()[:1], name.rstrip()[-1:])
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP, errno.EACCES) and not is_command:
            raise refusal(name, where, "another path", f"which cannot be reached ({error.strerror})") from None
    return Path(name) if isinstance(os.fspath(value), bytes) else value


def _table(value: Any, where: str) -> str:
    if not isinstance(value, str):
        raise refusal(value, where, 'a Kaldi table as a string, such as "ark:FILE"')
    return _without_nul(value, where)


def _array(value: Any, where: str, wanted: str = "an array of real numbers") -> Array:
    try:
        array = np.asarray(value)
        if array.ndim and array.dtype.kind in "OSU":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:  # The last is PyTorch's.
        raise refusal(value, where, wanted, f"which makes no array of numbers ({str(error)[:200]})") from None
    if not array.ndim or array.dtype.kind not in "biuf":
        raise refusal(array if array.ndim else value, where, wanted)
    return array


def _audio(value: Any, where: str) -> Array | PathName:
    if isinstance(value, str | os.PathLike):
        return _path(value, where)
    return _array(value, where, "the path of a recording, or an array of its samples")


def _labels(value: Any, where: str) -> Labels:
    if isinstance(value, str | bytes | Mapping) or not (isinstance(value, Sized) and hasattr(value, "__getitem__")):
        raise refusal(value, where, "a list or array with a transition-id, or (id, weight) pairs, for each frame")
    return value  # type: ignore[return-value]


def each(rule: Rule, values: Any, where: str, wanted: str) -> Iterator[Any]:
    """Check the items of any iterable as they come, so that a stream stays a stream."""
    if isinstance(values, str | bytes):
        raise refusal(values, where, wanted)
    try:
        items = iter(values)
    except TypeError:
        raise refusal(values, where, wanted) from None
    return (rule(item, f"{where}[{index}]") for index, item in enumerate(items))


def _phone(value: Any, where: str) -> int:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not np.iscomplexobj(value) and float(value).is_integer():
            return int(value)
    raise refusal(value, where, "a list such as [1, 2]", "so they are not phone numbers")


def _phones(value: Any, where: str) -> Iterable[int] | str:
    if isinstance(value, str):
        return text(value, where)
    return list(each(_phone, value, where, 'phone numbers, such as [1, 2] or "1:2"'))


def _cut(value: Any, where: str) -> Any:
    if not all(hasattr(value, name) for name in ("id", "supervisions", "duration", "drop_supervisions")):
        raise refusal(value, where, "a lhotse cut")
    return value


def _cuts(value: Any, where: str) -> Iterator[Any]:
    return each(_cut, value, where, "a lhotse CutSet, such as lhotse.load_manifest returns")


def _anything(value: Any, _where: str) -> Any:
    return value


# Where a type does not say enough, the annotation carries its own rule.
Table: TypeAlias = Annotated[str, _table]  # an rspecifier or a wspecifier
Threads: TypeAlias = Annotated[int, _threads]
Cuts: TypeAlias = Annotated[Iterable[Any], _cuts]
Name: TypeAlias = Annotated[str, _anything]  # a speaker's: any id will do, but `train` asks for strings

RULES: dict[Any, Rule] = {
    str: text,
    bool: _flag,
    float: _number,
    object: _option,
    int | str: _option,
    PathName: _path,
    Array: _array,
    Array | PathName: _audio,
    Labels: _labels,
    Iterable[int] | str: _phones,
}


T = TypeVar("T", bound=Callable[..., Any])

_SOURCES: dict[type, str] = {}  # for each public class, how to get one


def _instance(kind: type, value: Any, where: str) -> Any:
    if not isinstance(value, kind):
        raise refusal(value, where, f"a {kind.__name__}, from {_SOURCES[kind]}")
    return value


def _pair(first: Rule, second: Rule, value: Any, where: str) -> tuple[Any, Any]:
    try:
        name, item = value
    except (TypeError, ValueError):
        raise refusal(value, where, "a pair of a name and what bears it") from None
    return first(name, f"{where}[0]"), second(item, f"{where}[1]")


def rule_for(annotation: Any) -> Rule:
    """Find the rule for an annotation. One that has none is a mistake of ours, and raises `LookupError`."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if annotation in RULES:
        return RULES[annotation]
    if annotation in _SOURCES:
        return functools.partial(_instance, annotation)
    if origin is Annotated:
        return parts[1]
    if origin is tuple:
        return functools.partial(_pair, rule_for(parts[0]), rule_for(parts[1]))
    if origin is Iterable:
        return functools.partial(each, rule_for(parts[0]), wanted=f"a list or other iterable of {parts[0].__name__}s")
    if origin in (typing.Union, types.UnionType) and types.NoneType in parts:
        rule = rule_for(functools.reduce(operator.or_, (part for part in parts if part is not types.NoneType)))
        return lambda value, where: None if value is None else rule(value, where)
    if origin in (typing.Union, types.UnionType) and typing.get_origin(parts[0]) is Mapping:  # or its pairs
        pairs = rule_for(parts[1])
        return lambda value, where: pairs(value.items() if isinstance(value, Mapping) else value, where)
    raise LookupError(f"no rule for arguments of type {annotation}; add one to api/checking.py")


def checked(function: T) -> T:
    """Make a public function raise `KevError` for an argument of the wrong kind, before it does anything."""
    signature, title = inspect.signature(function), function.__qualname__.removesuffix(".__init__")

    @functools.cache
    def rules() -> dict[str, Rule]:
        hints = typing.get_type_hints(function, include_extras=True)  # Not sooner: they may name later classes.
        return {name: rule_for(hints[name]) for name in signature.parameters if name != "self"}

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        try:
            bound = signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{title}(): {error}") from None
        for name, value in bound.arguments.items():
            if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
                bound.arguments[name] = {key: rules()[name](one, f"{title}: {key}") for key, one in value.items()}
            elif name != "self":
                bound.arguments[name] = rules()[name](value, f"{title}: {name}")
        return function(*bound.args, **bound.kwargs)

    return typing.cast(T, wrapper)


def _wraps_only(kind: type, constructor: Callable[..., None]) -> Callable[..., None]:
    """Guard the constructor of a class that only our functions make, so that `Model(path)` gets a clear error."""

    @functools.wraps(constructor)
    def wrapper(self: Any, _inner: Any, *more: Any, **keywords: Any) -> None:
        if not isinstance(_inner, inner):
            raise refusal(_inner, f"{kind.__name__}: its argument", f"that to {_SOURCES[kind]}, which makes one")
        constructor(self, _inner, *more, **keywords)

    inner = typing.get_type_hints(constructor)["_inner"]
    return wrapper


def checked_class(source: str) -> Callable[[T], T]:
    """Apply `checked` to a class's constructor, public methods and setters. `source` is the call that makes one."""

    def decorate(kind: Any) -> Any:
        _SOURCES[kind] = source
        for name, member in list(vars(kind).items()):
            if name == "__init__" and "_inner" in inspect.signature(member).parameters:
                setattr(kind, name, _wraps_only(kind, member))
            elif isinstance(member, property) and member.fset:
                setattr(kind, name, member.setter(checked(member.fset)))
            elif inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(kind, name, checked(member))
        return kind

    return decorate
