"""Reading an output folder."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.vtu import read_point_arrays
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
        steps = _Steps(folder, names, starts(summary))
        well_mixed = "domain" not in summary["case"]
        rows = np.array([[[totals[name][index] for name in names]] for index in range(len(times))])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder}: its tables are empty or were changed ({error}). Run the case again."
        ) from error
    mesh = None if well_mixed else mesh or stored_mesh(folder, names)
    steps.require_same_run()
    state = rows.__getitem__ if well_mixed else steps.read
    return Result(times, regions, incidence, region_incidence, mesh, totals, summary, state)


def stored_mesh(folder: Path, compartments: Sequence[str]) -> Mesh:
    from fem_epi.domain.reading import read_mesh

    path = layout.written_step(folder, 0)
    mesh = read_joined_mesh(path) if path.suffix == ".pvtu" else read_mesh(path)
    return replace(mesh, point_fields={n: v for n, v in mesh.point_fields.items() if n not in compartments})


def read_state(folder: Path, index: int, names: Sequence[str]) -> Floats:
    path = layout.written_step(folder, index)
    if path.suffix == ".pvtu":
        return read_joined_state(path, names)
    return np.column_stack(list(read_point_arrays(path, names).values()))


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

    def read(self, index: int) -> Floats:
        with callers_errors_unchanged():
            try:
                return read_state(self.folder, index, self.names)
            finally:  # afterwards, since a new run replaces the summary first
                self.require_same_run()

    def require_same_run(self) -> None:
        present = (self.folder / layout.SUMMARY).exists()
        if not present or starts(layout.read_summary(self.folder))[: len(self.starts)] != self.starts:
            raise InputError(
                f"{self.folder}: was replaced by another run, or removed, after this result was made, so its "
                "densities are gone. Give each run a folder of its own, or none."
            )
