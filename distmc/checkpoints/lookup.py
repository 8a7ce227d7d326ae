"""Looking into the user's functions and objects, without running any of their code."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

MISSING = object()


def fields_of(value: Any) -> Iterator[tuple[str, Any]]:
    """The attributes that an object holds itself, also in slots."""
    with suppress(TypeError):
        yield from list(vars(value).items())
    for base in type(value).__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if inspect.ismemberdescriptor(slot):
                with suppress(AttributeError):
                    yield name, slot.__get__(value)


def function_of(member: Any) -> Any:
    """The function behind a property, or a static or class method. Any other member of a class is returned as it is."""
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


def call_of(f: Any) -> Any:
    """The function or the bound method that a call of f runs."""
    method = inspect.getattr_static(type(f), "__call__", None)
    return MethodType(method, f) if isinstance(method, FunctionType) else f


def in_cell(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def variable(f: Any, name: str) -> Any:
    """What a name in a function's code stands for before a call, or MISSING."""
    function: Any = f.__func__ if isinstance(f, MethodType) else f
    code = function.__code__
    positional = code.co_varnames[: code.co_argcount]
    if f is not function and positional[:1] == (name,):
        return f.__self__
    if name in code.co_freevars:
        return in_cell(function.__closure__[code.co_freevars.index(name)])
    if name in code.co_varnames + code.co_cellvars:
        defaults = dict(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
        return (defaults | (function.__kwdefaults__ or {})).get(name, MISSING)
    return function.__globals__.get(name, MISSING)


def follow(value: Any, attributes: Any) -> Any:
    """The attribute of an attribute, and so on, or MISSING if code would have to run to find it."""
    for name in attributes:
        if value is MISSING:
            break
        found = inspect.getattr_static(value, name, MISSING)
        if hasattr(type(found), "__get__") and name not in getattr(value, "__dict__", ()):
            is_plain = isinstance(found, FunctionType) or inspect.ismemberdescriptor(found)
            found = getattr(value, name, MISSING) if is_plain else MISSING
        value = found
    return value
