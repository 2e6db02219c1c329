"""`export --scenario`: a scenario less the baseline, from the folder of `compare`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.errors import InputError, suggestion

if TYPE_CHECKING:
    from fem_epi.arrays import Floats
    from fem_epi.domain.mesh import Mesh


def comparison_folder(arguments: argparse.Namespace) -> Path | None:
    """Returns the comparison that the flags of `export` name; None if they name a run."""
    from fem_epi.case.loading import case_file

    named: Path = arguments.output or arguments.case
    if (named / "compare.json").exists() and (arguments.scenario or not (named / "summary.json").exists()):
        return named
    if arguments.scenario is None:
        return None
    return arguments.output or case_file(arguments.case).parent / "compare"


def read_change(
    arguments: argparse.Namespace, folder: Path
) -> tuple["Mesh", dict[str, Any], dict[str, "Floats"], dict[str, Any]]:
    """Returns the mesh, each district's columns, each compartment's change by site, and the tags."""
    from fem_epi.domain.fields import by_site
    from fem_epi.domain.reading import read_mesh
    from fem_epi.studies.folders import difference_stem, read_comparison
    from fem_epi.studies.series import read_series

    if arguments.overrides:
        raise InputError("--set: a comparison is exported as it was stored. Leave this out.")
    summary = read_comparison(folder)
    scenarios = list(summary["scenarios"])
    name = arguments.scenario or (scenarios[1] if len(scenarios) == 2 else "")
    if name not in scenarios[1:]:
        raise InputError(
            f"--scenario: name one that was compared with the baseline. {suggestion(name, scenarios[1:])}"
        )
    listing = folder / f"{difference_stem(name, scenarios)}.pvd"
    if not listing.exists() or not (files := read_series(listing)):
        raise InputError(
            f"{name}: has no map, since it is well mixed or has another domain or end than the baseline."
        )
    t = _chosen_time(arguments, list(files))
    mesh = read_mesh(files[t])
    densities = {each: by_site(mesh, each) for each in summary["compartments"] if each in mesh.point_fields}
    parts = [summary["regions"][name][each] for each in mesh.regions] or [summary["scenarios"][name]]
    return mesh, _columns(parts), densities, {"t": t, "scenario": name}


def _chosen_time(arguments: argparse.Namespace, times: list[float]) -> float:
    from fem_epi.words import listed

    if arguments.time is None:
        return times[-1]
    if arguments.file.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(
            "--time: a district's outcomes are those of the whole run. Leave this out, or write a .tif."
        )
    for t in (t for t in times if arguments.time in (f"{t:.7g}", repr(t))):
        return t
    raise InputError(
        f"--time: the comparison has maps at t = {listed((f'{t:.7g}' for t in times), 20)}. Choose one."
    )


def _columns(parts: list[Mapping[str, Any]]) -> dict[str, Any]:
    import numpy as np

    columns: dict[str, Any] = {}
    for outcome in parts[0]:
        entries = [part[outcome] for part in parts]
        columns[outcome] = np.array([entry["value"] for entry in entries], float)
        columns[f"{outcome}_change"] = np.array([entry["change"] for entry in entries], float)
        if all(entry["change_interval"] for entry in entries):
            ends = np.array([entry["change_interval"] for entry in entries], float)
            columns[f"{outcome}_change_low"], columns[f"{outcome}_change_high"] = ends.T
    return columns
