"""The two ways to get a Case: from case.toml, or from Python objects."""

import os
from collections.abc import Mapping
from dataclasses import replace
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

from fem_epi.case.building import build_case
from fem_epi.case.case import Case
from fem_epi.case.overrides import Overrides, overridden
from fem_epi.case.sections import case_keys
from fem_epi.errors import InputError, located, suggestion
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
    """Reads a case from its file.

    Args:
        path: a folder that holds case.toml, or the file itself.
        overrides: entries to replace, as with --set: {"parameters.beta": 0.4} or ["parameters.beta=0.4"].

    Returns:
        The checked case, with any doubts about it in its `warnings`.

    Raises:
        InputError: if the case is wrong. The message names the file and the key.
    """
    file = case_file(path)
    with located(file):
        case = build_case(overridden(read_toml(file), overrides), file.parent)
    return replace(case, warnings=(*encoding_warnings(file), *case.warnings))


def make_case(model: str | os.PathLike[str] | Table, **tables: Any) -> Case:
    """Builds a case from the tables of case.toml, given as dicts.

    Args:
        model: the name of a built-in model, the path of a model file, or the [model] table.
        **tables: any other table under its own name, such as `parameters={"beta": 0.5}`, and `title`.
            `domain` may also be a path, a Mesh, or a scikit-fem, meshio or PyVista mesh. A coefficient or an
            initial density may also be a NumPy array with one value for each node or each cell. `forms` adds
            a skfem.BilinearForm to the left side of a compartment's weak equation.

    Returns:
        The checked case. Paths in it are relative to the current folder.

    Raises:
        InputError: if an entry is wrong. The message names its key.
    """
    for name in (name for name in tables if name not in case_keys()):
        raise TypeError(
            f"make_case() got an unexpected keyword argument '{name}'. {suggestion(name, case_keys())}"
        )
    domain = tables.get("domain")
    if domain is not None and not (isinstance(domain, Mapping) and not hasattr(domain, "points")):
        tables["domain"] = {"mesh": domain}
    return build_case(
        {"model": model} | {k: table for k, table in tables.items() if table is not None}, Path()
    )


# So that help() and editors offer each table.
make_case.__signature__ = Signature(  # type: ignore[attr-defined]
    [
        Parameter("model", Parameter.POSITIONAL_OR_KEYWORD),
        *(
            Parameter(k, Parameter.KEYWORD_ONLY, default=None)
            for k in case_keys()
            if k not in ("model", "format")
        ),
    ],
    return_annotation=Case,
)
