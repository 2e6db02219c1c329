"""The terms of a case's equations beyond its reactions, one to a file.

A file here that has `SECTION` and `read(entry, reader)` is found by `sections`, and needs no other mention.
"""

import pkgutil
from collections.abc import Callable, Iterable
from functools import cache
from importlib import import_module
from typing import Any

from fem_epi.case.terms.term import Reader, Term


@cache
def sections() -> dict[str, Callable[[Any, Reader], Iterable[Term]]]:
    """The table of case.toml that each file reads, and the function that reads it."""
    modules = (import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__))
    return {module.SECTION: module.read for module in modules if hasattr(module, "SECTION")}
