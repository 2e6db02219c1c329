"""The two ways to get a Case: from case.toml, or from Python objects."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_epi.case.building import build_case
from fem_epi.case.case import Case
from fem_epi.case.overrides import Overrides, overridden
from fem_epi.errors import InputError, located
from fem_epi.files import encoding_warnings
from fem_epi.toml_tables import Table, read_toml

CASE_FILE = "case.toml"


def case_file(path: str | os.PathLike[str]) -> Path:
    """The file that CASE stands for: itself, or case.toml in that folder."""
    path = Path(path)
    if path.is_dir() and not (path / CASE_FILE).exists():
        raise InputError(f"{path}: holds no {CASE_FILE}. Start a case with `fem-epi new DIR`.")
    return path / CASE_FILE if path.is_dir() else path


def names_a_case(path: Path) -> bool:
    """For commands that take a case or a mesh."""
    return path.is_dir() or path.suffix.lower() in (".toml", "")


def load_case(path: str | os.PathLike[str], overrides: Overrides | None = None) -> Case:
    """Read a folder holding case.toml, or that file.

    `overrides` is a mapping such as {"parameters.beta": 0.4}, or texts such as ["parameters.beta=0.4"].
    """
    file = case_file(path)
    with located(file):
        case = build_case(overridden(read_toml(file), overrides), file.parent)
    return replace(case, warnings=(*encoding_warnings(file), *case.warnings))


def make_case(
    model: str | os.PathLike[str] | Table,
    *,
    domain: Any = None,
    parameters: Table | None = None,
    define: Table | None = None,
    diffusion: Table | None = None,
    initial: Table | None = None,
    boundary: Table | None = None,
    time: Table | None = None,
    title: str | None = None,
    advection: Table | None = None,
    cross_diffusion: Table | None = None,
    forms: Table | None = None,
    couplings: Table | None = None,
    counts: Table | None = None,
    fit: Table | None = None,
) -> Case:
    """Build a case from the tables of case.toml, given as dicts.

    `domain` may also be a path, a Mesh, or a scikit-fem, meshio or PyVista mesh. A coefficient or an
    initial density may also be a NumPy array with one value for each node or each cell.
    `forms` adds a skfem.BilinearForm to the left side of a compartment's weak equation.
    """
    if domain is not None and not (isinstance(domain, Mapping) and not hasattr(domain, "points")):
        domain = {"mesh": domain}
    tables = {
        "title": title,
        "model": model,
        "domain": domain,
        "parameters": parameters,
        "define": define,
        "diffusion": diffusion,
        "initial": initial,
        "boundary": boundary,
        "time": time,
        "advection": advection,
        "cross_diffusion": cross_diffusion,
        "forms": forms,
        "couplings": couplings,
        "counts": counts,
        "fit": fit,
    }
    return build_case({name: table for name, table in tables.items() if table is not None}, Path())
