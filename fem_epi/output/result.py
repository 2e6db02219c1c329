"""The results of a run as NumPy arrays and PyVista grids, whether fresh or stored."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.fields import from_sites
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.output.record import Monitor
from fem_epi.output.sums import stored_groups, with_sums
from fem_epi.words import listed


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `simulate` and `load_result` return.

    Attributes:
        times: the output times.
        totals: totals[compartment], the integral over the domain at each of `times`.
        regions: regions[region][compartment], the integral over a district at each of `times`.
        incidence: each column of incidence.csv: the people counted since the previous of `times`.
        region_incidence: region_incidence[region][name], likewise.
        mesh: None for a well-mixed model, whose state is that of one node.

    With [groups], these and `fields` hold each group's own, as in "I_old", and their sum, as "I".
    """

    times: Floats
    regions: dict[str, dict[str, Floats]]
    incidence: dict[str, Floats]
    region_incidence: dict[str, dict[str, Floats]]
    mesh: Mesh | None
    _totals: dict[str, Floats]
    _summary: dict[str, Any]
    _state: Callable[[int], Floats]  # by site
    _new_monitor: Callable[[], Monitor] | None = None  # where its findings are still to be added

    def __post_init__(self) -> None:
        if groups := stored_groups(self._summary["case"]):
            for table in (self._totals, *self.regions.values()):
                table.update(with_sums(table, groups))
            for table in (self.incidence, *self.region_incidence.values()):
                table.update(with_sums(table, groups, counts=True))

    def __repr__(self) -> str:
        return (
            f"<Result: {listed(self.compartments, 12)} at {len(self.times)} times up to {self.times[-1]:g}>"
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        tables = self.times, self.regions, self.incidence, self.region_incidence
        return Result, (*tables, self.mesh, self.totals, self.summary, self._state)

    @cached_property
    def totals(self) -> dict[str, Floats]:
        """Each column of totals.csv, over `times`."""
        if self._new_monitor is None or not self._summary["case"]["model"].get("lyapunov"):
            return self._totals
        return self._totals | self._replayed[1]

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds. A run without a folder is analysed when this is first read."""
        if self._new_monitor is None:
            return self._summary
        entries, warnings = self._replayed[0].finish(float(self.times[-1]), site_state(self, -1))
        return {**self._summary, **entries, "warnings": [*self._summary["warnings"], *warnings]}

    @cached_property
    def _replayed(self) -> tuple[Monitor, dict[str, Floats]]:
        assert self._new_monitor is not None
        monitor = self._new_monitor()
        rows = [monitor.observe(t, self._state(index)) for index, t in enumerate(self.times.tolist())]
        return monitor, dict(zip(monitor.columns, np.array(rows).T, strict=True))

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the columns of a state."""
        return tuple(self._summary["totals"])

    @property
    def groups(self) -> tuple[str, ...]:
        """The names under [groups]; empty for a case without."""
        return tuple(self._summary["case"].get("groups", {}).get("names", ()))

    @property
    def warnings(self) -> list[str]:
        """What `fem-epi run` would warn of, a sentence each."""
        return list(self.summary["warnings"])

    def state(self, index: int) -> Floats:
        """Reads the densities at one output. A stored run reads just that step from its folder.

        Args:
            index: a place in `times`; -1 is the last.

        Returns:
            An array of nodes by compartments, with one row if well mixed. A node on the border of districts
            has the mean of its sides, which `regions` keeps apart.
        """
        state = site_state(self, index)
        return state if self.mesh is None else self.mesh.sites.on_nodes(state)

    @property
    def final(self) -> Floats:
        """The densities at the last output, nodes by compartments."""
        return self.state(-1)

    @cached_property
    def fields(self) -> Mapping[str, Floats]:
        """Each compartment's (times, nodes) densities, gathered when first asked for."""
        return _Fields(self)

    def grid(self, index: int = -1) -> Any:
        """Puts the densities at one output on the mesh, for PyVista. Raises InputError if well mixed.

        Args:
            index: a place in `times`; by default the last.

        Returns:
            A pyvista.UnstructuredGrid with each compartment on its points, and the mesh's own fields.
            With `mixed_by_region`, the cell array "I by cell" holds each district's own value of I.
        """
        import pyvista

        if self.mesh is None:
            raise InputError("a well-mixed model has no grid. Use `totals`, or give the case a [domain].")
        kind = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)[
            self.mesh.dimension - 1
        ]
        grid: Any = pyvista.UnstructuredGrid({kind: self.mesh.cells}, self.mesh.points.copy())
        fields = from_sites(self.mesh, site_densities(self, index))
        grid.cell_data.update({**self.mesh.cell_fields, **fields.on_cells})
        grid.point_data.update({**self.mesh.point_fields, **fields.on_nodes})
        grid.set_active_scalars(first_infected(self))
        return grid


def site_state(result: Result, index: int) -> Floats:
    """The densities at result.times[index], with a row for each of `result.mesh.sites`."""
    return result._state(range(len(result.times))[index])


def site_densities(result: Result, index: int) -> dict[str, Floats]:
    """Returns each of `named_totals` by site, at result.times[index]."""
    densities = dict(zip(result.compartments, site_state(result, index).T, strict=True))
    return with_sums(densities, stored_groups(result._summary["case"]))


def named_totals(result: Result) -> list[str]:
    """Returns the names of the sums over any groups, and then those of the compartments."""
    return [*result._summary["case"].get("groups", {}).get("compartments", ()), *result.compartments]


def first_infected(result: Result) -> str:
    """Returns what a map shows by default: the first infected compartment, summed over any groups."""
    case = result._summary["case"]
    name: str = (case["model"].get("infected") or result.compartments)[0]
    return groups.split(name)[0] if (groups := stored_groups(case)) else name


class _Fields(Mapping[str, Floats]):
    def __init__(self, result: Result) -> None:
        self._result, self._names = result, named_totals(result)
        self._gathered: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._gathered:
            mesh, steps = self._result.mesh, range(len(self._result.times))
            rows = (site_densities(self._result, step)[name].copy() for step in steps)
            self._gathered[name] = np.array([mesh.sites.on_nodes(row) if mesh else row for row in rows])
        return self._gathered[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
