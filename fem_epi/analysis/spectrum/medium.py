"""What sets a spectrum: the problem -∇·(ρ·D∇w) = λ·ρ·w, with w = 0 on some facets and no flux elsewhere."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.case import Case
from fem_epi.case.terms.boundary import Fixed
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import names_in

_DEGENERATE = 1e-12  # the ratio of a tensor's least diffusion to its largest


@dataclass(frozen=True, eq=False)
class Medium:
    """A mesh with its diffusion. With the defaults it gives the Laplacian with no flux through the boundary.

    Attributes:
        tensor: D, as (cells, 3, 3) in the mesh's coordinates.
        density: ρ on each cell.
    """

    mesh: Mesh
    tensor: Floats | None = None
    density: Floats | None = None
    facets: Indices | None = None

    @property
    def is_plain(self) -> bool:
        return self.tensor is None and self.density is None and self.facets is None

    @cached_property
    def principal_rates(self) -> Floats:
        """(cells, dimension) the eigenvalues of D along each cell, in rising order."""
        if self.tensor is None:
            return np.ones((len(self.mesh.cells), self.mesh.dimension))
        corners = self.mesh.points[self.mesh.cells]
        axes = np.linalg.qr((corners[:, 1:] - corners[:, :1]).mT)[0]
        return np.linalg.eigvalsh(axes.mT @ self.tensor @ axes)

    @cached_property
    def slopes(self) -> Floats:
        """(cells, corners, 3) each barycentric coordinate's gradient, with the corners sorted."""
        corners = self.mesh.points[np.sort(self.mesh.cells, axis=1)]
        axes, edges = np.linalg.qr((corners[:, 1:] - corners[:, :1]).mT)
        slopes = np.linalg.inv(edges) @ axes.mT
        return np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)

    @property
    def has_spectrum(self) -> bool:
        """Whether diffusion acts everywhere and in all directions. If not, the eigenvalues crowd at 0."""
        return bool((self.principal_rates[:, 0] > _DEGENERATE * self.principal_rates[:, -1]).all())

    @cached_property
    def closed_pieces(self) -> Indices:
        """The pieces with no fixed facet, each of which has the eigenvalue 0."""
        held = np.zeros(0, int) if self.facets is None else self.mesh.pieces[self.facets]
        return np.setdiff1d(np.arange(self.mesh.components), held)

    def on_cells(self, kept: Mask) -> tuple["Medium", Indices]:
        """Returns the medium on some of the cells, and the nodes that they have."""
        nodes, cells = np.unique(self.mesh.cells[kept], return_inverse=True)
        tensor, density = (None if each is None else each[kept] for each in (self.tensor, self.density))
        facets = None
        if self.facets is not None and (inside := np.isin(self.facets, nodes).all(axis=1)).any():
            facets = np.searchsorted(nodes, self.facets[inside])
        mesh = Mesh(self.mesh.points[nodes], cells.reshape(-1, self.mesh.dimension + 1))
        if self.mesh.mixed:
            zones = self.mesh.sites.cells[kept, 0]
            regions: dict[str, Indices] = {
                str(zone): np.flatnonzero(zones == zone) for zone in np.unique(zones)
            }
            mesh = replace(mesh, regions=regions, mixed=True)
        return Medium(mesh, tensor, density, facets), nodes


def shared_medium(case: Case, piece: int | None = None) -> Medium:
    """Returns the medium on whose modes all the case's terms act as -λD."""
    assert case.mesh is not None
    assert case.symbol is not None
    tensor = None if case.symbol.tensor is None else _on_cells(case, case.symbol.tensor)
    medium = Medium(case.mesh, tensor, None, case.symbol.facets)
    sites = case.mesh.sites
    return medium if piece is None else medium.on_cells(sites.pieces[sites.cells[:, 0]] == piece)[0]


def own_medium(case: Case, compartment: str) -> Medium:
    """Returns the medium of one compartment's diffusion at t = 0, with its coefficient."""
    assert case.mesh is not None
    if compartment not in case.compartments:
        raise InputError(
            f"--compartment: the model has no '{compartment}'. {suggestion(compartment, case.compartments)}"
        )
    terms = case.terms_of(compartment)
    (diffusion,) = (term for term in terms if isinstance(term, Diffusion))
    for name in sorted(names_in(*diffusion.expressions).intersection(case.compartments)):
        raise InputError(
            f"{diffusion.key}: depends on {name}, so it has no eigenvalues of its own. `stability` analyses "
            "it about each steady state."
        )
    shape = sympy.eye(3) if diffusion.tensor is None else sympy.Matrix(diffusion.tensor)
    density = None if diffusion.density is None else _values(case, diffusion.density)
    facets = [term.facets for term in terms if isinstance(term, Fixed)]
    tensor = _on_cells(case, diffusion.rate * shape)
    return Medium(case.mesh, tensor, density, np.concatenate(facets) if facets else None)


def _on_cells(case: Case, tensor: sympy.MatrixBase) -> Floats:
    entries = np.column_stack([_values(case, entry) for entry in tensor]).reshape(-1, *tensor.shape)
    return np.pad(entries, ((0, 0), (0, 3 - tensor.rows), (0, 3 - tensor.rows)))


def _values(case: Case, expression: sympy.Expr) -> Floats:
    assert case.mesh is not None
    return np.broadcast_to(case.parameters.evaluate(expression, on_cells=True), len(case.mesh.cells))
