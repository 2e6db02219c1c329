"""Reading an output folder."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.domain import with_mixing
from fem_epi.domain.fields import BY_CELL, without_fields
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.sites import Sites
from fem_epi.domain.vtu import read_fields
from fem_epi.errors import InputError
from fem_epi.interrupts import callers_errors_unchanged
from fem_epi.output import folder as layout
from fem_epi.output.pieces import read_joined_mesh, read_joined_state
from fem_epi.output.result import Result
from fem_epi.output.run_tables import read_by_region, read_whole


def stored_result(folder: Path, mesh: Mesh | None) -> Result:
    """A `mesh` that is at hand is not read again."""
    folder = folder.absolute()
    summary = layout.read_summary(folder)
    try:
        names = list(summary["totals"])
        times, totals = read_whole(folder, layout.TOTALS, summary)
        incidence = read_whole(folder, layout.INCIDENCE, summary)[1]
        regions = read_by_region(folder, layout.REGIONS, summary)
        region_incidence = read_by_region(folder, layout.REGION_INCIDENCE, summary)
        begun = starts(summary)
        well_mixed = "domain" not in summary["case"]
        rows = np.array([[[totals[name][index] for name in names]] for index in range(len(times))])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder}: its tables are empty or were changed ({error}). Run the case again."
        ) from error
    arrays = [*names, *summary["case"].get("groups", {}).get("compartments", ())]
    mesh = None if well_mixed else mesh or with_mixing(stored_mesh(folder, arrays), summary["case"]["domain"])
    steps = _Steps(folder, names, begun, mesh)
    steps.require_same_run()
    state = rows.__getitem__ if well_mixed else steps.read
    return Result(times, regions, incidence, region_incidence, mesh, totals, summary, state)


def stored_mesh(folder: Path, compartments: Sequence[str]) -> Mesh:
    from fem_epi.domain.reading import read_mesh

    path = layout.written_step(folder, 0)
    mesh = read_joined_mesh(path) if path.suffix == ".pvtu" else read_mesh(path)
    return without_fields(mesh, compartments)


def read_state(folder: Path, index: int, names: Sequence[str], sites: Sites) -> Floats:
    """A step's (sites, names) densities. Before format 3 a step held only the mean of a border's sides."""
    path = layout.written_step(folder, index)
    try:
        if path.suffix == ".pvtu":
            return read_joined_state(path, names, sites)
        fields = read_fields(path, names)
        state = sites.from_nodes(np.column_stack(list(fields.on_nodes.values())))
        for column, name in enumerate(names):
            if sites.mixed:
                state[sites.cells[:, 0], column] = fields.on_cells[name + BY_CELL]
            elif name in fields.on_borders and not sites.are_nodes:
                state[sites.on_borders, column] = fields.on_borders[name]
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}: does not fit the run's mesh ({error!r}). Run the case again.") from error
    return state


def starts(summary: dict[str, Any]) -> list[str]:
    """A digest of the run's start and of each resumption. Folders that share them hold the same steps."""
    checkpoint = summary["checkpoint"]
    return list(checkpoint.get("starts") or [start_digest(checkpoint["fingerprint"], summary["case"], 0)])


def start_digest(fingerprint: dict[str, Any], case: dict[str, Any], outputs: int) -> str:
    return hashlib.sha256(json.dumps([fingerprint, case["time"], outputs]).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class _Steps:
    """Read only when asked for, by which time another run may have replaced them."""

    folder: Path
    names: list[str]
    starts: list[str]
    mesh: Mesh | None

    def read(self, index: int) -> Floats:
        assert self.mesh is not None
        with callers_errors_unchanged():
            try:
                return read_state(self.folder, index, self.names, self.mesh.sites)
            finally:  # afterwards, since a new run replaces the summary first
                self.require_same_run()

    def require_same_run(self) -> None:
        present = (self.folder / layout.SUMMARY).exists()
        if not present or starts(layout.read_summary(self.folder))[: len(self.starts)] != self.starts:
            raise InputError(
                f"{self.folder}: was replaced by another run, or removed, after this result was made, so its "
                "densities are gone. Give each run a folder of its own, or none."
            )
