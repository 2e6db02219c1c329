"""A panel as pixels. Values are interpolated before they are coloured, as the elements do it."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.presentation.figures.panels import Panel

_BATCH = 2**19  # pixels tried at once


class Raster:
    """Found once, it serves every time and compartment, at a cost that no longer depends on the mesh.

    Attributes:
        shape: rows, from the bottom up, and columns.
        inside: whether each pixel is on the domain.
        light: each pixel's brightness.
    """

    def __init__(self, panel: Panel, pixels: int) -> None:
        self.panel = panel
        counts = np.maximum(np.round(pixels * panel.size / panel.size.max()).astype(int), 8)
        self.shape, self._pitch = (int(counts[1]), int(counts[0])), panel.size / counts
        self._depth = np.full(counts.prod(), -np.inf)
        owner, shares = np.zeros(counts.prod(), int), np.zeros((counts.prod(), 3))
        for pixel, triangle, share in self._hits(counts):
            depth = (panel.points[panel.triangles[triangle], 2] * share).sum(axis=1)
            np.maximum.at(self._depth, pixel, depth)
            front = depth == self._depth[pixel]
            owner[pixel[front]], shares[pixel[front]] = triangle[front], share[front]
        rows = np.arange(0, shares.size + 1, 3)
        corners = (shares.ravel(), panel.triangles[owner].ravel(), rows)
        self._weights = sparse.csr_array(corners, (len(owner), len(panel.points))) @ panel.weights
        self.inside = np.isfinite(self._depth).reshape(self.shape)
        self.light = panel.light[owner].reshape(self.shape)

    def image(self, values: Floats) -> Floats:
        """Returns `values` by site at each pixel, and NaN outside the domain."""
        return np.where(self.inside, (self._weights @ values).reshape(self.shape), np.nan)

    def visible_lines(self) -> Floats:
        """(segments, 2, 2): the panel's lines, but for those that lie behind it."""
        from scipy.ndimage import minimum_filter

        lines, panel = self.panel.lines, self.panel
        if not panel.axes:
            stops = np.linspace(0, 1, max(2, min(40, 4000 // (len(lines) + 1))))[:, None, None]
            along = lines[:, 0] + stops * (lines[:, 1] - lines[:, 0])
            lines = np.stack([along[:-1], along[1:]], axis=2).reshape(-1, 2, 3)
            centres = lines.mean(axis=1)
            place = ((centres[:, :2] - panel.low) / self._pitch).astype(int)
            column, row = np.clip(place, 0, np.array(self.shape[::-1]) - 1).T
            behind = minimum_filter(self._depth.reshape(self.shape), 3, mode="constant", cval=-np.inf)
            lines = lines[centres[:, 2] >= behind[row, column] - 3 * self._pitch.max()]
        return lines[:, :, :2]

    def _hits(self, counts: Indices) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Each pixel centre inside a triangle, that triangle, and the barycentric coordinates."""
        corners = ((self.panel.points[:, :2] - self.panel.low) / self._pitch - 0.5)[self.panel.triangles]
        first = np.maximum(np.ceil(corners.min(axis=1)), 0).astype(int)
        spans = np.maximum(np.minimum(np.floor(corners.max(axis=1)), counts - 1).astype(int) - first + 1, 0)
        u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
        areas = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
        tried = spans.prod(axis=1) * (np.abs(areas) > 1e-9)
        ends = np.cumsum(tried)
        for start in range(0, int(ends[-1]), _BATCH):
            numbers = np.arange(start, min(start + _BATCH, ends[-1]))
            each = np.searchsorted(ends, numbers, side="right")
            row, column = np.divmod(numbers - ends[each] + tried[each], spans[each, 0])
            column, row = column + first[each, 0], row + first[each, 1]
            x, y = column - corners[each, 0, 0], row - corners[each, 0, 1]
            b = (x * v[each, 1] - y * v[each, 0]) / areas[each]
            c = (y * u[each, 0] - x * u[each, 1]) / areas[each]
            inside = (b >= -1e-9) & (c >= -1e-9) & (b + c <= 1 + 1e-9)
            shares = np.column_stack([1 - b - c, b, c])
            yield (row * counts[0] + column)[inside], each[inside], shares[inside]
