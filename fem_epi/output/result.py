"""The results of a run as NumPy arrays and PyVista grids, whether fresh or stored."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.vtu import read_point_arrays
from fem_epi.errors import InputError
from fem_epi.output import folder as layout
from fem_epi.output.csv_text import original_text
from fem_epi.output.pieces import read_joined_mesh, read_joined_state
from fem_epi.output.tables import read_rows


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `simulate` and `load_result` return.

    Attributes:
        times: the output times.
        totals: each column of totals.csv, over `times`.
        regions: regions[region][compartment], the integral over `times`.
        summary: what summary.json holds.
        mesh: None for a well-mixed model, whose state is that of one node.
    """

    times: Floats
    totals: dict[str, Floats]
    regions: dict[str, dict[str, Floats]]
    summary: dict[str, Any]
    mesh: Mesh | None
    _state: Callable[[int], Floats]

    def __repr__(self) -> str:
        return f"<Result: {', '.join(self.compartments)} at {len(self.times)} times up to {self.times[-1]:g}>"

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.summary["totals"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    def state(self, index: int) -> Floats:
        """The (nodes, compartments) densities at times[index]; a stored run reads just that step."""
        return self._state(range(len(self.times))[index])

    @property
    def final(self) -> Floats:
        return self.state(-1)

    @cached_property
    def fields(self) -> Mapping[str, Floats]:
        """Each compartment's (times, nodes) densities, gathered when first asked for."""
        return _Fields(self)

    def grid(self, index: int = -1) -> Any:
        """A pyvista.UnstructuredGrid of the densities at times[index], with the mesh's own fields."""
        import pyvista

        if self.mesh is None:
            raise InputError("a well-mixed model has no grid. Use `totals`, or give the case a [domain].")
        kind = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)[
            self.mesh.dimension - 1
        ]
        grid: Any = pyvista.UnstructuredGrid({kind: self.mesh.cells}, self.mesh.points.copy())
        grid.cell_data.update(self.mesh.cell_fields)
        grid.point_data.update(
            self.mesh.point_fields | dict(zip(self.compartments, self.state(index).T, strict=True))
        )
        grid.set_active_scalars((self.summary["case"]["model"].get("infected") or self.compartments)[0])
        return grid


class _Fields(Mapping[str, Floats]):
    def __init__(self, result: Result) -> None:
        self._result = result
        self._gathered: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._gathered:
            column = {known: index for index, known in enumerate(self)}[name]
            steps = range(len(self._result.times))
            self._gathered[name] = np.array([self._result.state(step)[:, column].copy() for step in steps])
        return self._gathered[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._result.compartments)

    def __len__(self) -> int:
        return len(self._result.compartments)


def read_state(folder: Path, index: int, names: Sequence[str]) -> Floats:
    path = layout.written_step(folder, index)
    if path.suffix == ".pvtu":
        return read_joined_state(path, names)
    return np.column_stack(list(read_point_arrays(path, names).values()))


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the output folder of a run, finished or not."""
    return stored_result(Path(folder), None)


def stored_result(folder: Path, mesh: Mesh | None) -> Result:
    """A `mesh` that is at hand is not read again."""
    folder = folder.absolute()
    summary = layout.read_summary(folder)
    try:
        names, count = list(summary["totals"]), summary["outputs"]
        header, *rows = read_rows(folder / layout.TOTALS) if count else [[]]
        times, *columns = np.array(rows[:count], float).reshape(count, len(header)).T
        totals = dict(zip(header[1:], columns, strict=True))
        regions = _read_regions(folder, names, count)
        well_mixed = "domain" not in summary["case"]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{folder}: its tables are empty or were changed ({error}). Run the case again."
        ) from error
    if well_mixed:
        return Result(
            times, totals, regions, summary, None, lambda i: np.array([[totals[n][i] for n in names]])
        )
    mesh = mesh or _stored_mesh(folder, names)
    return Result(times, totals, regions, summary, mesh, lambda index: read_state(folder, index, names))


def _stored_mesh(folder: Path, compartments: list[str]) -> Mesh:
    from fem_epi.domain.reading import read_mesh

    path = layout.written_step(folder, 0)
    mesh = read_joined_mesh(path) if path.suffix == ".pvtu" else read_mesh(path)
    return replace(mesh, point_fields={n: v for n, v in mesh.point_fields.items() if n not in compartments})


def _read_regions(folder: Path, names: list[str], count: int) -> dict[str, dict[str, Floats]]:
    rows: dict[str, list[list[str]]] = {}
    if (folder / layout.REGIONS).exists():
        for row in filter(lambda row: len(row) == len(names) + 2, read_rows(folder / layout.REGIONS)[1:]):
            rows.setdefault(original_text(row[1]), []).append(row[2:])
    return {
        region: dict(zip(names, np.array(values[:count], float).reshape(count, -1).T, strict=True))
        for region, values in rows.items()
    }
