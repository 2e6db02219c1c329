"""Exact integrals of a grid of pixels over polygons, by Green's theorem.

With F the integral of the pixels along their row up to x, the integral over a polygon is ∮ F dy. F is
linear within a pixel, so the midpoint rule is exact once the edges are cut at the grid's lines.
"""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats, Indices

_ROUNDING = 1e-11  # of the terms that cancel around a polygon: an integral under this is zero


@dataclass(frozen=True)
class Pieces:
    """Parts of edges that each lie in one pixel of a grid. Those beside the grid are moved to its side."""

    shape: tuple[int, int]
    owner: Indices  # the polygon
    pixel: Indices  # in the flattened grid
    across: Floats  # from 0 at the pixel's left side to 1 at its right
    rise: Floats

    def integrals(self, values: Floats, polygons: int) -> Floats:
        own = values.ravel()[self.pixel]
        terms = self.rise * (values.cumsum(axis=1).ravel()[self.pixel] - own * (1 - self.across))
        sums, sizes = (np.bincount(self.owner, weights, polygons) for weights in (terms, np.abs(terms)))
        return np.where(np.abs(sums) > _ROUNDING * sizes, sums, 0.0)

    def highest(self, values: Floats, polygons: int) -> Floats:
        """Returns the largest pixel that each polygon's edges pass through."""
        highest, within = np.zeros(polygons), (self.across > 0) & (self.across < 1)
        np.maximum.at(highest, self.owner[within], values.ravel()[self.pixel[within]])
        return highest

    def coverage(self) -> Floats:
        """Returns the share of each pixel that lies in any of the polygons, if they do not overlap."""
        size = self.shape[0] * self.shape[1]
        rises = np.bincount(self.pixel, self.rise, size).reshape(self.shape)
        beyond = np.bincount(self.pixel, self.rise * (1 - self.across), size).reshape(self.shape)
        return np.abs(rises[:, ::-1].cumsum(axis=1)[:, ::-1] - beyond)


def cut(edges: Floats, owners: Indices, shape: tuple[int, int], right: float = np.inf) -> Pieces:
    """Cuts edges at a grid's lines, and leaves out what lies above or below the grid.

    `edges` is (edges, 2 ends, column and row). The grid ends at the column `right`, if that comes sooner.
    """
    right = min(right, shape[1])
    near = (edges[:, :, 1].max(axis=1) > 0) & (edges[:, :, 1].min(axis=1) < shape[0])
    starts, spans, owners = edges[near, 0], edges[near, 1] - edges[near, 0], owners[near]
    every = np.arange(len(starts))
    cuts: list[tuple[Indices, Floats]] = [(every, np.zeros(len(every))), (every, np.ones(len(every)))]
    cuts += [_crossings(starts[:, axis], spans[:, axis], shape[1 - axis]) for axis in (0, 1)]
    cuts.append(_crossings(starts[:, 0] - right, spans[:, 0], 0))
    edge, along = (np.concatenate(part) for part in zip(*cuts, strict=True))
    order = np.lexsort((along, edge))
    edge, along = edge[order], along[order]
    x, y = (starts[edge[1:]] + (along[1:] + along[:-1])[:, None] / 2 * spans[edge[1:]]).T
    kept = (np.diff(edge) == 0) & (np.diff(along) > 0) & (y >= 0) & (y < shape[0])
    edge, x, y = edge[1:][kept], x[kept].clip(0, right), y[kept]
    column = x.astype(int).clip(max=shape[1] - 1)
    rise = np.diff(along)[kept] * spans[edge, 1]
    return Pieces(shape, owners[edge], y.astype(int) * shape[1] + column, x - column, rise)


def _crossings(starts: Floats, spans: Floats, lines: int) -> tuple[Indices, Floats]:
    """Finds each crossing of one of the grid lines 0 to `lines`: its edge, and how far along that it is."""
    low, high = np.sort([starts, starts + spans], axis=0)
    first, last = (np.floor(low) + 1).clip(0), (np.ceil(high) - 1).clip(max=lines)
    counts = (last - first + 1).clip(0).astype(int)
    edge = np.repeat(np.arange(len(starts)), counts)
    line = first[edge] + np.arange(len(edge)) - (counts.cumsum() - counts)[edge]
    return edge, (line - starts[edge]) / spans[edge]
