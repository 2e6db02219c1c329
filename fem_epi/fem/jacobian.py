"""A system's Jacobian as a sparse matrix, for the flattened state. Its columns include the ghosts."""

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.discretised import Discretised
from fem_epi.fem.fluxes import Derivative


def pattern(system: Discretised) -> tuple[Indices, Indices]:
    """The row and column of each of `entries`; no pair occurs twice."""
    (nodes, count), edges, coupled = system.shape, system.transport, _coupled(system)
    numbers = np.arange(system.case.start.size).reshape(-1, count)
    own = numbers[:nodes]
    rows = [np.repeat(own, count), own[edges.rows][:, coupled[0]].ravel()]
    columns = [np.tile(own, count).ravel(), numbers[edges.indices][:, coupled[1]].ravel()]
    return np.concatenate(rows), np.concatenate(columns)


def entries(system: Discretised, blocks: Floats, t: float, state: Floats) -> Floats:
    """Returns the entries in the order of `pattern`, and adds diffusion's to `blocks` in place."""
    if system.case.mesh is None:
        return blocks.ravel()
    edges, (rows, columns), with_ghosts = system.transport, _coupled(system), system.comm.with_ghosts
    difference, by_here, by_there = edges.differences(edges.potential(with_ghosts(state)))
    if edges.density is not None:
        by_here, by_there = by_here / edges.density[edges.rows], by_there / edges.density[edges.indices]
    conductance = system.conductance(t, state)
    by_here, by_there = ((conductance * by)[:, rows] * (rows == columns) for by in (by_here, by_there))
    if edges.mobility is not None:
        half_flux = (edges.conductance * difference)[:, rows] / 2
        slope = with_ghosts(system.blocks("mobility_derivatives", t, state)[:, rows, columns])
        by_here += half_flux * slope[edges.rows]
        by_there += half_flux * slope[edges.indices]
    blocks[:, rows, columns] += edges.summation @ by_here / system.mass[:, None]
    return np.concatenate([blocks.ravel(), (by_there / system.mass[edges.rows, None]).ravel()])


def matrix(
    system: Discretised, blocks: Floats, fluxes: list[Derivative], t: float, state: Floats
) -> sparse.csr_array:
    """Returns the sum of each node's `blocks`, diffusion and the derivatives of the other edge `fluxes`."""
    count, shape = system.shape[1], (state.size, system.case.start.size)
    result = sparse.csr_array((entries(system, blocks, t, state), pattern(system)), shape)
    for row, column, outer, inner in fluxes:
        block = (outer.matrix() if inner is None else outer.matrix() @ inner.matrix()).tocoo()
        places = block.row * count + row, block.col * count + column
        result += sparse.csr_array((block.data / system.mass[block.row], places), shape)
    return result


def _coupled(system: Discretised) -> tuple[Indices, Indices]:
    """The pairs of compartments that diffusion couples along an edge."""
    coupled = np.eye(system.shape[1], dtype=bool)
    if system.mobility_derivatives:
        coupled |= np.reshape([slope != 0 for slope in system.mobility_derivatives], coupled.shape)
    rows, columns = np.nonzero(coupled)
    return rows, columns
