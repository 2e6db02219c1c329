"""Compiling kernels, and keeping them in our cache.

A kernel takes the first node of its share and the one after its last, then flat arrays. If its third
parameter is called `share`, that is the share's number. It must neither allocate nor raise.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding

from fem_epi.arrays import Indices
from fem_epi.stepping.compiled import lanes
from fem_epi.stepping.compiled.cache import cached
from fem_epi.stepping.compiled.cache import kernel_folder as kernel_folder
from fem_epi.stepping.compiled.dependencies import described, source_of
from fem_epi.stepping.compiled.mailbox import NATIVE, lead, task_for

# Not "nnan" or "ninf": a failed step is recognised by its NaN.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_INNER: dict[str, Any] = {"error_model": "numpy", **NATIVE}
_ENTRY: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True}
_task: Any = None  # each kernel's copy of `_entry` has its own


def compiled(function: Any, signature: tuple[Any, ...], inner: str = "", **names: Any) -> Callable[..., Any]:
    """`function` with further global `names`, which `inner` describes. Raises KernelError."""
    description = repr((_shared_dependencies(), described(function), inner, signature))
    key = hashlib.sha256(description.encode()).hexdigest()[:16]

    def build(anchor: Path | None) -> Callable[..., Any]:
        code = function.__code__.replace(co_filename=str(anchor), co_firstlineno=1)
        copy = FunctionType(code, {**function.__globals__, **names})
        copy.__qualname__ = f"k{key}"  # or two kernels' machine code could share a name
        config: Any = numba.config
        users_folder, config.CACHE_DIR = config.CACHE_DIR, ""
        try:
            return numba.njit([signature], cache=anchor is not None, **_ENTRY)(copy)
        finally:
            config.CACHE_DIR = users_folder

    return cached(key, build)


@cache
def _shared_dependencies() -> str:
    """A home folder may serve several Pythons, and a cluster's several processors."""
    settings = [getattr(numba.config, name, None) for name in ("CPU_NAME", "CPU_FEATURES", "BOUNDSCHECK")]
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    sources = [source_of(module) for module in (__name__, lead.__module__, lanes.__name__)]
    return hashlib.sha256(
        repr((sys.version, numba.__version__, processor, settings, sources)).encode()
    ).hexdigest()


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that kernels call."""
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, **_INNER)(function)


def _entry(mailbox: Indices, spans: Indices, *arguments: Any) -> None:
    function, frame = _task(spans, arguments)
    lead(mailbox, len(spans), function, frame)


class Kernel:
    """Calling it takes a mailbox, the spans of the shares, and the function's arguments after its bounds."""

    def __init__(self, function: Any, fast_math: bool = True) -> None:
        self._function, self._fast_math = function, fast_math
        self._variants: dict[tuple[Any, ...], Any] = {}
        self._latest: Callable[..., None] = _refuse

    def __call__(self, *arguments: Any) -> None:
        try:
            self._latest(*arguments)
        except TypeError:  # it was compiled for other types
            self._latest = variant = self._variant(arguments)
            variant(*arguments)

    def _variant(self, arguments: tuple[Any, ...]) -> Callable[..., None]:
        signature = tuple(map(numba.typeof, (*arguments[:2], arguments[2:])))
        if signature not in self._variants:
            function = self._function
            inner = numba.njit(fastmath=_FAST_MATH if self._fast_math else False, **_INNER)(function)
            task = task_for(inner, function.__code__.co_varnames[2] == "share")
            description = f"{function.__code__.co_varnames[2]} {self._fast_math} {described(function)}"
            self._variants[signature] = compiled(_entry, signature, description, _task=task)
        return self._variants[signature]


def _refuse(*arguments: Any) -> None:
    raise TypeError
