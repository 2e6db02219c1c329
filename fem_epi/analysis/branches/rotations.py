"""The turning of a pattern on a disk, a ring, a sphere or a ball.

There every turned copy of a steady pattern is steady too, so the Jacobian has an eigenvalue that is 0 but for
the mesh's error. A phase condition picks one copy (Uecker, Numerical Continuation and Bifurcation in
Nonlinear PDEs, 2021), and that eigenvalue takes no part in the verdict.
"""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh, outer_facets

_ROUND = 5e-3  # of a facet's size: by how much its corners' distances from the centre may differ
_FEWEST_FACETS = 9
_TURNS = 0.25  # of a pattern's unevenness: a smaller change in a radian is the mesh's error


class Rotations:
    """The rotations that take a domain into itself. `axes` has none unless the domain is round."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._mass = mesh, mesh.sites.measures / mesh.measure
        self._points = mesh.points - mesh.node_measures @ mesh.points / mesh.measure
        flat, facets = not np.ptp(mesh.points[:, 2]), outer_facets(mesh.cells)
        solid = mesh.dimension == 3 - flat
        corners = self._points[facets if len(facets) else mesh.cells]
        gaps = np.ptp(np.linalg.norm(corners, axis=2), axis=1)
        is_round = (gaps <= _ROUND * np.linalg.norm(np.ptp(corners, axis=1), axis=1)).all()
        fits = len(corners) >= _FEWEST_FACETS and (solid or not len(facets)) and not mesh.mixed
        self.axes = np.eye(3)[2 * flat :] if is_round and fits else np.zeros((0, 3))
        if len(self.axes):
            cells = self._points[mesh.cells]
            velocities = np.cross(self.axes[:, None], cells.mean(axis=1))
            self._along_edges = np.einsum(
                "acx,cxe->ace", velocities, np.linalg.pinv(cells[:, 1:] - cells[:, :1])
            )

    def changes(self, state: Floats, count: int | None = None) -> Floats:
        """Returns the independent ways in which turning changes a state, as (ways, sites, compartments).

        Each has the mean square 1. Without a `count`, those are left out that hardly change it.
        """
        if not len(self.axes) or count == 0:
            return np.zeros((0, *state.shape))
        sites, root = self._mesh.sites, np.sqrt(self._mass)[:, None]
        values = state[sites.cells]
        by_cell = np.einsum("ace,cen->anc", self._along_edges, values[:, 1:] - values[:, :1])
        rates = np.array([np.column_stack([sites.from_cells(each) for each in axis]) for axis in by_cell])
        _, sizes, ways = np.linalg.svd((root * rates).reshape(len(rates), -1), full_matrices=False)
        if count is None:
            uneven = np.linalg.norm(root * (state - self._mass @ state))
            count = int((sizes > _TURNS * uneven + 1e-9 * np.abs(state).max()).sum())
        return ways[:count].reshape(count, *state.shape) / root
