"""Removing cells of zero size without leaving a crack where they were."""

from itertools import combinations

import numpy as np

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.facets import set_keys
from fem_epi.domain.mesh import over_edges, simplex_measures
from fem_epi.domain.raw import Block, RawMesh, counted
from fem_epi.errors import InputError

Cuts = dict[tuple[int, ...], int]  # the node at which to cut each edge


def drop_flat_cells(raw: RawMesh, cells: Block, facets: Block) -> None:
    flat = _flat(raw.points, cells.nodes)
    if flat.all():
        raise InputError("every cell has zero size. Check the coordinates, and export the mesh again.")
    if not flat.any():
        return
    dropped, cells.nodes, cells.origin = cells.nodes[flat], cells.nodes[~flat], cells.origin[~flat]
    raw.repairs.append(f"Removed {counted(len(dropped), 'cell')} of zero size.")
    if cells.dimension > 1 and (cuts := _closing_cuts(raw, dropped, cells.nodes)):
        _cut(cells, cuts)
        _cut(facets, cuts)
        raw.repairs.append(f"Split the cells at {counted(len(cuts), 'edge')} to close the cracks this left.")


def _flat(points: Floats, cells: Indices) -> Mask:
    """Whether each cell's least height is lost in the rounding of its length or of its coordinates."""
    dimension, measures = cells.shape[1] - 1, simplex_measures(points, cells)
    lengths = over_edges(points, cells, lambda edges: np.abs(edges).max(axis=0).sum(axis=1))
    noise = 1e-12 * lengths + 1e-15 * np.abs(points).max(axis=1)[cells[:, 0]]
    flat = measures <= noise * lengths ** (dimension - 1)
    sides = [simplex_measures(points, np.delete(cells[flat], corner, 1)) for corner in range(dimension + 1)]
    widest = np.max(sides, axis=0)
    flat[flat] = (measures[flat] <= noise[flat] * widest) | (
        widest <= (noise * lengths)[flat] * (dimension == 3)
    )
    return flat


def _closing_cuts(raw: RawMesh, dropped: Indices, cells: Indices) -> Cuts:
    """A flat cell tied an edge to a node lying on it, or to another edge crossing it. Cuts do that now."""
    touched = cells[np.isin(cells, dropped).sum(axis=1) > 0].tolist()
    edges = {edge for cell in touched for edge in combinations(sorted(cell), 2)}
    used = {node for cell in touched for node in cell}
    dropped = np.unique(np.sort(dropped, axis=1), axis=0)
    corners = raw.points[dropped] - raw.points[dropped[:, :1]]
    corners /= np.maximum(np.abs(corners).max(axis=(1, 2), keepdims=True), 1e-300)
    # The weights with which a flat cell's corners sum to nothing: their signs tell what lies on what.
    balances = np.linalg.svd(np.pad(corners, ((0, 0), (0, 0), (0, 1)), constant_values=1))[0][:, :, -1]
    cuts: Cuts = {}
    sources: list[tuple[int, ...]] = []
    weights = []
    for cell, balance in zip(dropped, balances, strict=True):
        balance = balance if np.sum(balance > 1e-6) == 2 else -balance
        edge, other = tuple(cell[balance > 1e-6].tolist()), tuple(cell[balance < -1e-6].tolist())
        if edge not in edges or edge in cuts:
            continue
        if len(other) == 1 and other[0] in used:
            cuts[edge] = other[0]
        elif other in edges and other not in cuts:
            cuts[edge] = cuts[other] = len(raw.points) + len(sources)
            sources.append(edge)
            weights.append(balance[balance > 1e-6] / balance[balance > 1e-6].sum())
    if sources:
        raw.add_nodes(np.array(sources), np.array(weights))
    return cuts


def _cut(block: Block, cuts: Cuts) -> None:
    """Every simplex takes its cuts in the same order, so that neighbours split their shared faces alike."""
    keys = set_keys(np.array(list(cuts)))
    order = np.argsort(keys)
    keys, middles = keys[order], np.array(list(cuts.values()))[order]
    pairs = np.array(list(combinations(range(block.nodes.shape[1]), 2)))
    for _ in range(2 * len(pairs)):
        edges = set_keys(block.nodes[:, pairs].reshape(-1, 2)).reshape(-1, len(pairs))
        turns = np.searchsorted(keys, edges)
        turns[keys.take(turns, mode="clip") != edges] = len(keys)
        chosen = np.flatnonzero(turns.min(axis=1) < len(keys))
        if not len(chosen):
            return
        ends, middle = pairs[turns[chosen].argmin(axis=1)], middles[turns[chosen].min(axis=1)]
        twins = block.nodes[chosen]
        block.nodes[chosen, ends[:, 0]] = twins[np.arange(len(chosen)), ends[:, 1]] = middle
        block.nodes = np.concatenate([block.nodes, twins])
        block.origin = np.concatenate([block.origin, block.origin[chosen]])
