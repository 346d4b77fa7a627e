"""The API's boundary: `@checked` holds every argument to the rule for its annotation, in `arguments.py`."""

from __future__ import annotations

import functools
import inspect
import operator
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar

from kaldi_kev.api.arguments import RULES, Rule, each, refusal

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
    raise LookupError(f"no rule for arguments of type {annotation}; add one to api/arguments.py")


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
