"""[boundary]: an inward flux, a fixed value or an outflow on named parts. Elsewhere nobody crosses.

With nodal quadrature, the boundary integral of a flux is a source at each boundary node, weighted by the
node's share of the boundary over its share of the domain.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.case.quantities import Field, require_mesh
from fem_epi.case.terms.advection import Advection
from fem_epi.case.terms.diffusion import require_positive
from fem_epi.case.terms.term import Probe, Reader, Term
from fem_epi.domain.mesh import Mesh, nodal_shares, outer_facets
from fem_epi.domain.sides import Sides
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import Maximum, Where
from fem_epi.toml_tables import as_table, shown

SECTION = "boundary"
ALL = "all"
_GRAZING = 0.02  # the sine of the angle by which a flow along a curved wall may seem to enter it


@dataclass(frozen=True, eq=False)
class Influx(Term):
    part: str
    weight: sympy.Symbol
    value: sympy.Expr

    balance = "boundary"
    joins_districts = True

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return (self.source,)

    @property
    def plain(self) -> bool:
        return True

    @property
    def source(self) -> sympy.Expr:
        return Where(self.weight, self.weight * self.value, sympy.S.Zero)

    def symbol(self, compartments: Sequence[str]) -> dict[str, sympy.Expr] | None:
        return {} if self.value == 0 else None

    def require_sound(self, probe: Probe) -> None:
        """It is checked with the reactions."""


@dataclass(frozen=True, eq=False)
class Fixed(Term):
    """`nodes` is 1 where the compartment is held at `value`. No two terms hold the same unknown."""

    part: str
    facets: Indices
    nodes: sympy.Symbol
    value: sympy.Expr

    balance = "boundary"

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return self.nodes, self.value

    @property
    def fixes(self) -> sympy.Expr:
        return self.nodes

    @property
    def held(self) -> sympy.Expr:
        return Where(self.nodes, self.value, sympy.S.Zero)

    def symbol(self, compartments: Sequence[str]) -> dict[str, sympy.Expr] | None:
        """It changes the modes instead, if its value is 0."""
        return {}

    def require_sound(self, probe: Probe) -> None:
        require_positive(probe, self.held, f"{self.key}.fixed")


@dataclass(frozen=True, eq=False)
class Outflow(Term):
    """`normal` points outward, and has the length of an influx's weight."""

    part: str
    normal: tuple[sympy.Symbol, ...]
    velocity: tuple[sympy.Expr, ...]

    balance = "boundary"

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return (*self.normal, *self.velocity)

    @property
    def source(self) -> sympy.Expr:
        leaving = sympy.Add(*(n * v for n, v in zip(self.normal, self.velocity, strict=True)))
        return -Maximum(leaving, sympy.S.Zero) * sympy.Symbol(self.compartment)

    def require_sound(self, probe: Probe) -> None:
        normal, velocity = probe.values(self.normal), probe.values(self.velocity)
        speed = np.linalg.norm(velocity, axis=1)
        slack = np.linalg.norm(normal, axis=1) * (_GRAZING * speed + 1e-12 * speed.max())
        for node in np.flatnonzero((normal * velocity).sum(axis=1) < -slack)[:1]:
            raise InputError(
                f"{self.key}: is an outflow, but the flow enters there{probe.place(node)}. "
                "Say what comes in with { fixed = ... } or a flux, or remove the entry so that nobody does."
            )


def read(entry: Any, reader: Reader) -> Iterator[Term]:
    compartments = reader.model.compartments
    tables = {n: as_table(t, f"{SECTION}.{n}", compartments) for n, t in as_table(entry, SECTION).items()}
    held: dict[str, set[int]] = {name: set() for name in compartments}
    for part in sorted(tables, key=lambda part: part == ALL):  # where fixed parts meet, the first one holds
        mesh = require_mesh(reader.mesh, f"{SECTION}.{part}")
        facets = _facets(part, mesh)
        for name, typed in tables[part].items():
            key = f"{SECTION}.{part}.{name}"
            others = [_facets(other, mesh) for other in tables if other != ALL and name in tables[other]]
            own = _without(facets, others) if part == ALL else facets
            if isinstance(typed, Mapping) and "fixed" in typed:
                nodes = sorted(set(own.ravel().tolist()) - held[name])
                held[name].update(nodes)
                mask = reader.field(
                    f"{key}.nodes", Field(mesh, np.isin(range(len(mesh.points)), nodes) * 1.0)
                )
                yield Fixed(name, key, part, own, mask, _fixed_value(typed, key, reader))
            elif isinstance(typed, Mapping) and "outflow" in typed:
                if _is_outflow(typed, key):
                    normals = enumerate(_normals(mesh, own, key).T[: reader.axes], 1)
                    normal = tuple(reader.field(f"{key}.normal[{k}]", Field(mesh, n)) for k, n in normals)
                    yield Outflow(name, key, part, normal, _velocity(name, key, reader))
            else:
                weight = reader.field(f"{key}.weight", Field(mesh, _weights(mesh, own), per_site=True))
                yield Influx(name, key, part, weight, reader.coefficient(typed, key))


def _fixed_value(typed: Any, key: str, reader: Reader) -> sympy.Expr:
    value = reader.coefficient(as_table(typed, key, ("fixed",))["fixed"], f"{key}.fixed")
    for name in sorted(names_in(value).intersection(reader.model.compartments)):
        raise InputError(
            f"{key}.fixed: uses the compartment {name}, but a fixed value must be known beforehand. Use a "
            'flux instead, such as "k*(target - value)" with a large k.'
        )
    return value


def _is_outflow(typed: Any, key: str) -> bool:
    if not isinstance(value := as_table(typed, key, ("outflow",))["outflow"], bool):
        raise InputError(f"{key}.outflow: expected true or false, found {shown(value)}.")
    return value


def _velocity(name: str, key: str, reader: Reader) -> tuple[sympy.Expr, ...]:
    for term in reader.terms:
        if isinstance(term, Advection) and term.compartment == name:
            return term.velocity
    raise InputError(
        f"{key}: is an outflow, but no flow carries {name}. Give it a velocity under [advection], or write "
        "{ fixed = 0 } for a boundary that it diffuses out through."
    )


def _facets(name: str, mesh: Mesh) -> Indices:
    if name == ALL:
        facets = outer_facets(mesh.cells)
        if not len(facets):
            raise InputError("boundary.all: this mesh is closed and has no boundary. Remove the table.")
        return facets
    if name not in mesh.boundaries:
        raise InputError(
            f"boundary.{name}: the mesh has no such boundary. {suggestion(name, [*mesh.boundaries, ALL])}"
        )
    return mesh.boundaries[name]


def _without(facets: Indices, others: list[Indices]) -> Indices:
    taken = {tuple(sorted(facet)) for group in others for facet in group.tolist()}
    return facets[[tuple(facet) not in taken for facet in facets.tolist()]]


def _weights(mesh: Mesh, facets: Indices) -> Floats:
    """By site, so that what enters through a district's boundary is its own. Inner facets feed both sides."""
    sides = Sides.of(mesh, facets)
    amounts = sides.measures / np.bincount(sides.numbers)[sides.numbers]
    return nodal_shares(sides.sites, amounts, len(mesh.sites)) / mesh.sites.measures


def _normals(mesh: Mesh, facets: Indices, key: str) -> Floats:
    """(nodes, 3). They are by node, since a flow reaches all of a node's sites alike."""
    sides = Sides.of(mesh, facets)
    if len(sides.cells) != len(facets):
        raise InputError(f"{key}: is an outflow, but this part runs inside the mesh. Name an outer boundary.")
    shares = [nodal_shares(sides.facets, sides.measures * n, len(mesh.points)) for n in sides.normals.T]
    return np.column_stack(shares) / mesh.node_measures[:, None]
