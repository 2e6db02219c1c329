"""[diffusion]:  ∇·(rate·T·ρ·∇(u/ρ)),  where the tensor T and the density ρ are 1 unless given."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import skfem
import sympy
from skfem.helpers import dot, grad, mul

from fem_epi.arrays import Floats
from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import require_mesh
from fem_epi.case.terms.edge import ZERO, Edge, Flux, lesser, limited, positive
from fem_epi.case.terms.term import SINGULAR, Form, Matrix, Probe, Reader, Term
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.functions import Less, Where
from fem_epi.toml_tables import as_list, as_table, required

SECTION = "diffusion"
_KEYS = ("rate", "tensor", "relative_to")
_ROUNDING = 1e-14


@skfem.BilinearForm
def laplace(u: Any, v: Any, _: Any) -> Any:
    return dot(grad(u), grad(v))


@skfem.BilinearForm
def weighted_laplace(u: Any, v: Any, w: Any) -> Any:
    return w.k[0, 0] * dot(grad(u), grad(v))


@skfem.BilinearForm
def tensor_laplace(u: Any, v: Any, w: Any) -> Any:
    return dot(mul(w.k, grad(u)), grad(v))


@dataclass(frozen=True, eq=False)
class Diffusion(Term):
    rate: sympy.Expr
    tensor: Matrix | None = None
    density: sympy.Expr | None = None

    joins_districts = True

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        return (self.rate, *self._shape)

    @property
    def _shape(self) -> tuple[sympy.Expr, ...]:
        return (*chain(*self.tensor or ()), *(() if self.density is None else (self.density,)))

    @property
    def plain(self) -> bool:
        return not self._shape

    @property
    def coefficient(self) -> sympy.Expr:
        """Averaged over the directions."""
        return self.rate * (
            1 if self.tensor is None else sympy.Matrix(self.tensor).trace() / len(self.tensor)
        )

    def symbol(self, compartments: Sequence[str]) -> dict[str, sympy.Expr] | None:
        return {self.compartment: self.coefficient} if self.density is None else None

    def has_fixed_shape(self, parameters: Parameters, changing: Collection[str]) -> bool:
        """Whether `fem.transport` takes it, which is faster than `flux` but cannot close a border."""
        if not names_in(*self._shape).isdisjoint(changing):
            return False
        return names_in(self.factors(parameters, changing)[1]).isdisjoint(parameters.regional)

    def factors(self, parameters: Parameters, changing: Collection[str]) -> tuple[sympy.Expr, sympy.Expr]:
        """The rate's factor that is fixed in time, taken on cells so that it may jump, and the mobility."""
        parts = sympy.Mul.make_args(self.rate)
        fixed = sympy.Mul(*(part for part in parts if names_in(part).isdisjoint(changing)))
        mobility = sympy.Mul(*(part for part in parts if not names_in(part).isdisjoint(changing)))
        if mobility != 1 and not np.all(parameters.evaluate(fixed, on_cells=True) >= 0):
            return sympy.S.One, self.rate
        return fixed, mobility

    def flux(self, edge: Edge) -> Flux | None:
        if self.has_fixed_shape(edge.parameters, edge.changing):
            return None
        weight, (here, there) = self._weight(edge), edge.ends(sympy.Symbol(self.compartment))
        if self.density is not None:
            own, other = edge.ends(self.density)
            weight, here, there = weight * 2 * own * other / (own + other), here / own, there / other
        repelled = weight * limited(there - here, edge.least(here, there))
        return Flux(positive(weight) * (there - here), Where(Less(weight, ZERO), repelled, ZERO))

    def conductance(self, edge: Edge) -> sympy.Expr:
        """The least that an edge carries, in either direction, for each unit of density at its start."""
        if self.density is None:
            return positive(self._weight(edge))
        own, other = edge.ends(self.density)
        return positive(self._weight(edge)) * 2 * lesser(own, other) / (own + other)

    def jumping_density(self, parameters: Parameters, changing: Collection[str]) -> sympy.Expr | None:
        """The density that people move relative to, if it is fixed in time and may jump at borders."""
        if self.density is None or not (names := names_in(self.density)).isdisjoint(changing):
            return None
        return None if names.isdisjoint(parameters.regional) else self.density

    def _weight(self, edge: Edge) -> sympy.Expr:
        fixed, mobility = self.factors(edge.parameters, edge.changing)
        density = self.jumping_density(edge.parameters, edge.changing)
        if self.tensor is None:
            return edge.weight(Form(weighted_laplace, 0, ((fixed,),), density=density)) * edge.mean(mobility)
        tensor, axes = sympy.Matrix(self.tensor), len(self.tensor)
        if names_in(*tensor).isdisjoint(edge.changing):
            return edge.weight(tensor_form(fixed * tensor, density)) * edge.mean(mobility)
        weight = ZERO
        for a, b in zip(*np.triu_indices(axes), strict=True):
            unit = sympy.zeros(axes)
            unit[a, b] = unit[b, a] = fixed
            weight += edge.weight(tensor_form(unit, density)) * edge.mean(mobility * tensor[a, b])
        return weight

    def require_sound(self, probe: Probe) -> None:
        require_positive(probe, self.rate, self.key)
        if self.density is not None:
            require_positive(probe, self.density, f"{self.key}.relative_to")
        if self.tensor is not None:
            values = probe.values(list(chain(*self.tensor)))
            _require_semidefinite(values.reshape(-1, *np.shape(self.tensor)), f"{self.key}.tensor", probe)


def tensor_form(tensor: sympy.Matrix, density: sympy.Expr | None = None) -> Form:
    return Form(tensor_laplace, tensor.rows, tuple(map(tuple, tensor.tolist())), density=density)


def require_positive(probe: Probe, coefficient: sympy.Expr, key: str) -> None:
    values = probe.values([coefficient])[:, 0]
    slack = _ROUNDING * np.abs(values).max()
    for index in np.flatnonzero(~((values >= -slack) & (values < SINGULAR)))[:1]:
        cause = f"negative ({values[index]:.6g})" if values[index] < 0 else "NaN or infinite"
        raise InputError(
            f"{key}: {cause}{probe.place(index if np.ptp(values) != 0 else -1)}. "
            "Give a coefficient that is finite and 0 or more everywhere."
        )


def _require_semidefinite(tensors: Floats, key: str, probe: Probe) -> None:
    if alike := bool((tensors == tensors[0]).all()):
        tensors = tensors[:1]

    def refuse(bad: Any, cause: str, mend: str) -> None:
        for index in np.flatnonzero(bad)[:1]:
            raise InputError(f"{key}: {cause}{probe.place(-1 if alike else index)}. {mend}")

    sizes = np.abs(tensors).max(axis=(1, 2))
    refuse(~(sizes < SINGULAR), "NaN or infinite", "Check its denominators, roots and logarithms.")
    refuse(
        np.abs(tensors - tensors.mT).max(axis=(1, 2)) > 100 * _ROUNDING * sizes,
        "not symmetric",
        "Give the same entry above and below the diagonal.",
    )
    refuse(
        np.linalg.eigvalsh(tensors)[:, 0] < -100 * _ROUNDING * sizes,
        "not positive semidefinite",
        "It would diffuse backwards in some direction. Keep the diagonal at 0 or more, and the other "
        "entries smaller: in [[a, b], [b, c]], b² must not exceed a·c.",
    )


def read(entry: Any, reader: Reader) -> Iterator[Diffusion]:
    compartments = reader.model.compartments
    table = dict(as_table(entry, SECTION, compartments))
    if reader.mesh is None:
        table = dict.fromkeys(compartments, 0) | table
    for name in compartments:
        typed, key = required(table, name, SECTION, "0.5, or 0 if it stays put"), f"{SECTION}.{name}"
        if isinstance(typed, Mapping) and any(part in typed for part in _KEYS):
            yield _shaped(name, as_table(typed, key, _KEYS), key, reader)
        else:
            yield Diffusion(name, key, reader.coefficient(typed, key))


def _shaped(name: str, table: Mapping[str, Any], key: str, reader: Reader) -> Diffusion:
    require_mesh(reader.mesh, key)
    rate = table.get("rate", 1) if "tensor" in table else required(table, "rate", key, "0.5")
    density = table.get("relative_to")
    return Diffusion(
        name,
        key,
        reader.coefficient(rate, f"{key}.rate"),
        _tensor(table["tensor"], f"{key}.tensor", reader) if "tensor" in table else None,
        None if density is None else reader.coefficient(density, f"{key}.relative_to"),
    )


def _tensor(entry: Any, key: str, reader: Reader) -> Matrix:
    axes = reader.axes
    if isinstance(entry, np.ndarray) and entry.ndim == 3:  # a matrix for each node or cell
        rows = [list(row) for row in entry.transpose(1, 2, 0)]
    else:
        rows = [as_list(row, key) for row in as_list(entry, key)]
    if len(rows) != axes or any(len(row) != axes for row in rows):
        raise InputError(
            f"{key}: this mesh needs {axes} rows of {axes} entries, as in {np.eye(axes, dtype=int).tolist()}."
        )
    return tuple(
        tuple(reader.coefficient(value, f"{key}[{a}][{b}]") for b, value in enumerate(row, 1))
        for a, row in enumerate(rows, 1)
    )
