"""Compiling kernels, and keeping them in our cache.

A kernel takes the first node of its share and the one after its last, then numbers, arrays, tuples of those
and None. If its third parameter is called `share`, that is the share's number. It must neither allocate nor
raise.
"""

import ctypes
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba._dispatcher import compute_fingerprint

from fem_epi.stepping.compiled.cache import cached
from fem_epi.stepping.compiled.cache import kernel_folder as kernel_folder
from fem_epi.stepping.compiled.dependencies import described, source_of
from fem_epi.stepping.compiled.mailbox import NATIVE, write_kernel_entry
from fem_epi.stepping.compiled.native import address_of, key_of, without_collections

# Not "nnan" or "ninf": a failed step is recognised by its NaN.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_ENTRY = ctypes.PYFUNCTYPE(None, ctypes.py_object)


def compiled(function: Any, signature: tuple[Any, ...], inner: str = "", **names: Any) -> Callable[..., Any]:
    """A plain Numba function, with further global `names`, which `inner` describes. Raises KernelError."""
    key = key_of(source_of(__name__), described(function), inner, signature)

    def build(anchor: Path | None) -> Callable[..., Any]:
        code = function.__code__.replace(co_filename=str(anchor), co_firstlineno=1)
        copy = FunctionType(code, {**function.__globals__, **names})
        copy.__qualname__ = f"k{key}"  # or two functions' machine code could share a name
        config: Any = numba.config
        options: dict[str, Any] = {"cache": anchor is not None, "nogil": True, "no_cfunc_wrapper": True}
        users_folder, config.CACHE_DIR = config.CACHE_DIR, ""
        try:
            with without_collections():
                return numba.njit([signature], **options)(copy)
        finally:
            config.CACHE_DIR = users_folder

    return cached(key, build)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that kernels call."""
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy", **NATIVE)(function)


class Kernel:
    """Calling it takes a mailbox, the spans of the shares, and the function's arguments after its bounds."""

    def __init__(self, function: Any, fast_math: bool = True) -> None:
        self._function, self._fast_math = function, _FAST_MATH if fast_math else set()
        self._variants: dict[bytes, Callable[[tuple[Any, ...]], None]] = {}

    def __call__(self, *arguments: Any) -> None:
        kinds = compute_fingerprint(arguments)  # the entry point itself checks nothing
        if kinds not in self._variants:
            self._variants[kinds] = self._variant(arguments)
        self._variants[kinds](arguments)

    def _variant(self, arguments: tuple[Any, ...]) -> Callable[[tuple[Any, ...]], None]:
        numbered = self._function.__code__.co_varnames[2] == "share"
        leading = (numba.uint32, numba.uint32, numba.int64)[: 2 + numbered]
        kinds = (*leading, *map(numba.typeof, arguments[2:]))
        return _ENTRY(address_of(self._function, kinds, write_kernel_entry, self._fast_math, str(numbered)))
