"""A case's named values, evaluated on the sites or cells of its mesh at any time."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property

import numpy as np
import sympy

from fem_epi.case.quantities import ByRegion, Field, Quantity, Steps, formulas, walk
from fem_epi.domain import fields
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.model.expressions import SPACE, TIME, evaluation_order, names_in
from fem_epi.model.program import Value, evaluate
from fem_epi.tables.spelling import formula_name


class Parameters:
    """The parameters, with the coordinates, time and the mesh's fields beside them.

    A diffusion or flux given as a table is among them too, under its key, such as "diffusion.S".

    Attributes:
        spatial, temporal: the names whose values vary in space, and in time.
        regional: those whose values may jump at the border of a region.
        constants: the values of all the others.
    """

    def __init__(
        self, quantities: Mapping[str, Quantity], mesh: Mesh | None, compartments: Collection[str] = ()
    ) -> None:
        self.mesh = mesh
        self.quantities = {n: q for n, q in mesh_quantities(mesh).items() if n not in compartments} | dict(
            quantities
        )
        self._needs = {name: names_in(*formulas(q)) - {TIME} for name, q in self.quantities.items()}
        self._order = evaluation_order(self._needs, "parameters")
        self._typed = set(quantities)
        self._static: dict[bool, dict[str, Value]] = {False: {}, True: {}}
        self._closures: dict[frozenset[str], list[str]] = {}
        self.spatial = self._spread(set(), lambda part: isinstance(part, Field | ByRegion))
        self.temporal = self._spread({TIME}, lambda part: isinstance(part, Steps))
        fixed = self.quantities.keys() - self.spatial - self.temporal
        self.constants = {name: float(value) for name, value in self.at(0.0, fixed).items() if name != TIME}

    @cached_property
    def regional(self) -> frozenset[str]:
        return self._spread(set(), _may_jump) if self.mesh and self.mesh.regions else frozenset()

    @cached_property
    def _averaged(self) -> frozenset[str]:
        """The names that use coordinates, if districts are well mixed: a centroid's value would not do."""
        return self._spread(set(SPACE), lambda _: False) if self.mesh and self.mesh.mixed else frozenset()

    def at(self, t: Value, names: Iterable[str], on_cells: bool = False) -> dict[str, Value]:
        """The values of `t` and of those `names` that are known here: floats, or arrays if spatial.

        `t` may be an array if none of the names is spatial.
        """
        values, static = {TIME: t}, self._static[on_cells]
        for name in self.needed_by(names):
            if name in static:
                values[name] = static[name]
                continue
            if name in self._averaged and not on_cells:
                value = self.district_means(self.at(t, [name], True)[name])
            else:
                value = self.quantities[name].evaluate(values, on_cells)
            values[name] = self._finite(name, value, t, on_cells)
            if name not in self.temporal:
                static[name] = values[name]
        return values

    def evaluate(self, expression: sympy.Expr, t: Value = 0.0, on_cells: bool = False) -> Value:
        """The value of an expression without compartments."""
        return evaluate(expression, self.at(t, names_in(expression), on_cells), guarded=False)

    def needs_means(self, names: Iterable[str]) -> bool:
        """Whether a formula in `names` must be taken on the cells, and then through `district_means`."""
        return not self._averaged.isdisjoint(names)

    def district_means(self, on_cells: Value) -> Value:
        assert self.mesh is not None
        return self.mesh.sites.from_cells(np.broadcast_to(on_cells, len(self.mesh.cells)))

    def needed_by(self, names: Iterable[str]) -> list[str]:
        """The known `names` and all that they use, each after what it uses."""
        key = frozenset(names)
        if key not in self._closures:
            needed = set(key)
            for name in reversed(self._order):
                if name in needed:
                    needed |= self._needs[name]
            self._closures[key] = [name for name in self._order if name in needed]
        return self._closures[key]

    def _spread(self, varying: set[str], varies: Callable[[Quantity], bool]) -> frozenset[str]:
        for name in self._order:
            quantity = self.quantities[name]
            if names_in(*formulas(quantity)) & varying or any(map(varies, walk(quantity))):
                varying.add(name)
        return frozenset(varying)

    def _finite(self, name: str, value: Value, t: Value, on_cells: bool) -> Value:
        bad = ~np.isfinite(value)
        if not bad.any():
            return value if np.ndim(value) else float(value)
        first = int(np.argmax(bad))
        where = place(self.mesh, first, on_cells) if name in self.spatial else ""
        if name in self.temporal:
            where += f" at t = {np.ravel(t)[first if np.ndim(t) else 0]:g}"
        if name not in self._typed:
            raise InputError(
                f"the mesh's field '{name}' is NaN or infinite{where}. Fill it in the mesh file."
            )
        key = name if "." in name else f"parameters.{name}"
        raise InputError(f"{key}: NaN or infinite{where}. Check its denominators, roots and logarithms.")


def _may_jump(part: Quantity) -> bool:
    return isinstance(part, ByRegion) or (isinstance(part, Field) and (part.per_cell or part.per_site))


def mesh_quantities(mesh: Mesh | None) -> dict[str, Quantity]:
    if mesh is None:
        return {}
    found: dict[str, Quantity] = {name: Field(mesh, data, True) for name, data in mesh.cell_fields.items()}
    found |= {name: _point_field(mesh, name) for name in mesh.point_fields}
    found = {formula_name(name): quantity for name, quantity in found.items()} | found
    found.pop(TIME, None)
    return found | {name: Field(mesh, mesh.points[:, axis]) for axis, name in enumerate(SPACE)}


def _point_field(mesh: Mesh, name: str) -> Field:
    if (values := fields.with_borders(mesh, name)) is not None and not mesh.mixed:
        return Field(mesh, values, per_site=True)
    on_cells = fields.on_cells(mesh, name) if values is None else mesh.unmixed.sites.on_cells(values)
    return Field(mesh, mesh.point_fields[name]) if on_cells is None else Field(mesh, on_cells, per_cell=True)


def place(mesh: Mesh | None, index: int, on_cells: bool = False) -> str:
    """Where a site or a cell is, as words to follow a statement; nothing if well mixed, or for -1 (all)."""
    if mesh is None or index < 0:
        return ""
    cell = index if on_cells else int(np.argmax((mesh.sites.cells == index).any(axis=1)))
    region = next((f" in {name}" for name, cells in mesh.regions.items() if cell in cells), "")
    if mesh.mixed and region and not on_cells:
        return region
    point = mesh.points[mesh.cells[index]].mean(axis=0) if on_cells else mesh.sites.points[index]
    axes = max([mesh.dimension, *(np.flatnonzero(mesh.points.any(axis=0)) + 1)])
    return " at " + ", ".join(f"{SPACE[axis]} = {point[axis]:.6g}" for axis in range(axes)) + region
