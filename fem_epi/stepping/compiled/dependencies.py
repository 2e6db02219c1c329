"""All that a kernel's machine code depends on. Numba itself sees no change outside a function's file."""

import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_CONSTANTS = (bool, int, float, complex, str, bytes, type(None), np.generic)


def described(function: FunctionType) -> str:
    """Its code, and the constants and helpers that it reads, however indirectly."""
    return "\n".join(_function(function, set()))


@cache
def source_of(module: str) -> str:
    return Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")


def _function(function: FunctionType, seen: set[object]) -> Iterator[str]:
    if function in seen:
        return
    seen.add(function)
    yield f"{function.__module__} {function.__qualname__}"  # its symbol in the machine code
    names = sorted(_names(function.__code__))
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    attributes = [getattr(each, name, None) for each in read if _is_our_module(each) for name in names]
    yield from _value([function.__code__, function.__defaults__, enclosed, read, attributes], seen)


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _value(value: Any, seen: set[object]) -> Iterator[str]:
    if isinstance(value, _CONSTANTS):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.tolist()}"
    elif isinstance(value, CodeType):
        yield from _value([value.co_code, value.co_argcount, value.co_names, value.co_consts], seen)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)} items"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _value(item, seen)
    elif hasattr(value, "py_func"):  # a compiled helper
        yield from _value(value.targetoptions, seen)
        yield from _function(value.py_func, seen)
    else:
        yield from _other(value, seen)


def _other(value: Any, seen: set[object]) -> Iterator[str]:
    """A library's name; or the whole file of an intrinsic, overload or type of ours."""
    home = getattr(value, "__module__", None) or ""
    yield f"{home} {getattr(value, '__name__', type(value).__name__)}"
    if home.startswith("fem_epi."):
        yield source_of(home)
        if isinstance(value, FunctionType):
            yield from _function(value, seen)


def _is_our_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and value.__name__.startswith("fem_epi.")
