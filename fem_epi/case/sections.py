"""The tables that a case may have. No other list of them is kept.

A term names its table in its own file in `terms/`. A subpackage that reads tables only for its own commands
names them in its `__init__.py`, as `CASE_TABLES = ("outcomes",)`. These are kept in `case.document`, are
keywords of `make_case`, and do not change a run.
"""

import pkgutil
from functools import cache
from importlib import import_module
from pathlib import Path

from fem_epi.case.terms import sections

_OWN = (
    "format",
    "title",
    "model",
    "domain",
    "groups",
    "parameters",
    "define",
    "initial",
    "time",
    "counts",
    "couplings",
    "campaigns",
)


@cache
def command_tables() -> tuple[str, ...]:
    """Returns the tables that a run does not read, such as [fit]."""
    found = pkgutil.iter_modules([str(Path(__file__).parent.parent)])
    packages = (import_module(f"fem_epi.{each.name}") for each in found if each.ispkg)
    return ("fit", *(name for package in packages for name in getattr(package, "CASE_TABLES", ())))


def case_keys() -> tuple[str, ...]:
    """Returns every key that may stand at the top of a case."""
    return (*_OWN, *sections(), *command_tables())
