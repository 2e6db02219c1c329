"""PETSc's namespace, which a type checker cannot see into. `start.connect` must have run."""

from importlib import import_module
from typing import Any

PETSc: Any = import_module("petsc4py.PETSc")
