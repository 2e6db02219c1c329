"""Whether a domain has an eigenvalue in a band, however high the band lies.

A true eigenvalue lies between the computed one and that less its error. So only the first few
above each end of the band are in doubt, and those between the ends need only be counted.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fem_epi.analysis.spectrum.laplacian import Laplacian
from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh

MOST_LISTED = 100_000  # modes of one band
_EDGE = 1e-9  # the relative uncertainty of a band's ends
_WINDOW = 6  # eigenvalues computed above an end
_FROM_THE_BOTTOM = 30  # up to this index it is cheaper to compute all the lowest
_MOST_UNFACTORED = 120  # the same, where the matrices are too large for counting
_UNRESOLVED = 0.2  # the relative error from which an eigenvalue tells nothing

Holds = Literal["yes", "no", "edge", "unresolved"]


@dataclass(frozen=True)
class Eigenvalue:
    index: int
    value: float
    error: float


@dataclass(frozen=True)
class BandContents:
    """What a domain has in a band.

    Attributes:
        holds: "yes" if an eigenvalue lies inside beyond its error, "no" if none can, "edge" if it hangs on
            one within its error of an end, and "unresolved" if the mesh is too coarse to tell.
        modes: the indices of the computed eigenvalues inside.
        complete: False if the band goes on beyond `modes`: for ever, or past what the mesh resolves.
        nearest: the first few eigenvalues from the lower end up, inside the band or not.
        doubtful: eigenvalues within their error of an end.
        note: a sentence for the user where the answer needs one, or "".
    """

    holds: Holds
    modes: range = range(0)
    complete: bool = True
    nearest: tuple[Eigenvalue, ...] = ()
    doubtful: tuple[Eigenvalue, ...] = ()
    note: str = ""


@dataclass(frozen=True)
class _End:
    """Indices below `below` are surely under an end, and those from `above` on surely over it."""

    below: int
    above: int
    window: tuple[Eigenvalue, ...]

    @property
    def doubtful(self) -> tuple[Eigenvalue, ...]:
        return tuple(each for each in self.window if each.index < self.above)


def eigenvalues_in_band(laplacian: Laplacian, low: float, high: float | None) -> BandContents:
    """Finds the eigenvalues in [low, high], where None is no upper end. The zeros count if `low` is 0."""
    high = math.inf if high is None else high
    if laplacian.mesh.mixed:
        return _between(_listed_end(laplacian, low), _listed_end(laplacian, high), complete=True)
    start = _End(0, 0, ()) if low <= 0 else _end(laplacian, low)
    stop = _end(laplacian, high) if start and math.isfinite(high) else None
    if start and stop:
        return _between(start, stop, complete=True)
    if laplacian.medium.is_plain and (exact := _on_curves(laplacian.mesh, low, high)):
        return exact
    if start and (known := _reach(laplacian, start, high)) > start.above:
        note = f"The band goes on past mode {known - 1}; higher modes are not listed."
        return BandContents("yes", range(start.below, known), False, start.window, start.doubtful, note)
    return _by_weyl(laplacian, low, high)


def neighbours(laplacian: Laplacian, value: float) -> list[float]:
    """Returns the positive eigenvalues on either side of `value`; none if the mesh does not resolve them."""
    index = laplacian.zeros + laplacian.weyl_count(value)
    if index > laplacian.pencil.size / 2:
        return []
    first, above, _ = _window(laplacian, value, index)
    assert laplacian.known is not None
    below, low = laplacian.known.eigenvalues[laplacian.zeros : first][-1:], value
    if first > len(laplacian.known.eigenvalues):
        while (count := first - laplacian.count_below(low := low * first / (first + 2))) < 1:
            pass
        below = laplacian.above(low, count)[1][-1:]
    return [*map(float, below), *map(float, above[:1])]


def _between(start: _End, stop: _End, complete: bool) -> BandContents:
    holds: Holds = "yes" if stop.below > start.above else "edge" if stop.above > start.below else "no"
    doubtful = tuple(dict.fromkeys(start.doubtful + stop.doubtful))
    modes = range(start.below, min(stop.below, start.below + MOST_LISTED))
    return BandContents(holds, modes, complete and modes.stop == stop.below, start.window, doubtful)


def _listed_end(laplacian: Laplacian, value: float) -> _End:
    """Places `value` among the eigenvalues of a graph, which are all known."""
    pairs = laplacian.lowest(len(laplacian.mesh.sites))
    below, above = map(int, np.searchsorted(pairs.eigenvalues, value * np.array([1 - _EDGE, 1 + _EDGE])))
    shown = range(below, min(max(below + _WINDOW, above), len(pairs.errors)))
    return _End(below, above, tuple(Eigenvalue(i, pairs.eigenvalues[i], pairs.errors[i]) for i in shown))


def _end(laplacian: Laplacian, value: float) -> _End | None:
    """Places `value` among the eigenvalues; None if the mesh does not resolve them there."""
    zeros, pencil = laplacian.zeros, laplacian.pencil
    if value <= 0:
        return _End(zeros, zeros, ())
    index = zeros + laplacian.weyl_count(value)
    if index > pencil.size / 2:
        return None
    under, over = value * (1 - _EDGE), value * (1 + _EDGE)
    first, values, errors = _window(laplacian, under, index)
    if not len(values) or (errors[0] > _UNRESOLVED * values[0] and values[0] - 2 * errors[0] < over):
        return None
    doubt = np.flatnonzero(values - errors <= over)
    above = first + (int(doubt[-1]) + 1 if len(doubt) else 0)
    reach = over * (1 + float((errors / values).max()))
    if values[-1] < reach:  # the doubt extends past the window
        if not pencil.factorable:
            return None
        above = max(above, laplacian.count_below(reach))
    listed = range(min(len(values), max(_WINDOW, above - first)))
    return _End(
        first, above, tuple(Eigenvalue(first + i, float(values[i]), float(errors[i])) for i in listed)
    )


def _window(laplacian: Laplacian, value: float, index: float) -> tuple[int, Floats, Floats]:
    """Returns the index of the first eigenvalue above `value`, and some values and errors from it on."""
    pencil = laplacian.pencil
    most = _FROM_THE_BOTTOM if pencil.factorable else _MOST_UNFACTORED
    if pencil.size <= 500:
        most = pencil.size
    pairs = laplacian.known or laplacian.lowest(laplacian.zeros + _WINDOW)
    while True:
        values, errors = pairs.eigenvalues, pairs.errors
        first = int(np.searchsorted(values, value))
        if values[-1] - 2 * errors[-1] > value or len(values) == pencil.size:
            return first, values[first:][: 4 * _WINDOW], errors[first:][: 4 * _WINDOW]
        if len(values) >= most or index > most:
            break
        pairs = laplacian.lowest(min(most, max(2 * len(values), int(1.5 * index) + _WINDOW)))
    return laplacian.above(value, _WINDOW) if pencil.factorable else (0, np.zeros(0), np.zeros(0))


def _reach(laplacian: Laplacian, start: _End, high: float) -> int:
    """Counts the eigenvalues that are known to lie below an upper end that the mesh does not resolve."""
    counts = [each.index + 1 for each in start.window if each.value < high]
    if laplacian.known is not None:
        counts.append(int(np.searchsorted(laplacian.known.eigenvalues, high)))
    if math.isfinite(high) and laplacian.pencil.factorable:
        counts.append(laplacian.count_below(high))  # computed values are upper bounds, however poor
    return max([*counts, laplacian.zeros])


def _by_weyl(laplacian: Laplacian, low: float, high: float) -> BandContents:
    mesh, first, last = laplacian.mesh, laplacian.weyl_count(low), laplacian.weyl_count(high)
    beyond = f"The band starts near mode {first:.3g}, beyond what can be computed on this mesh"
    if math.isinf(high):
        return BandContents("yes", complete=False, note=f"{beyond}, but it has no upper end.")
    # The law's remainder: the widest gaps, those of a sphere, are half of this. A fixed boundary
    # or a tensor can widen them without bound.
    remainder = 4 * mesh.components + 4 * last ** (1 - 1 / mesh.dimension)
    if laplacian.medium.is_plain and last - first > remainder:
        note = f"{beyond}, but by Weyl's law it holds about {last - first:.3g} eigenvalues."
        return BandContents("yes", complete=False, note=note)
    return BandContents("unresolved", complete=False, note=f"{beyond}. Refine the mesh.")


def _on_curves(mesh: Mesh, low: float, high: float) -> BandContents | None:
    """Answers exactly on intervals and loops, whose eigenvalues depend on their lengths alone."""
    if mesh.dimension > 1 or (valence := np.bincount(mesh.cells.ravel())).max() > 2:
        return None
    copies = np.where(np.bincount(mesh.pieces, valence == 1) > 0, 1, 2)
    spacing = copies * math.pi / np.bincount(mesh.pieces, mesh.node_measures)  # of the square roots

    def end(value: float) -> _End:
        steps = [np.floor(math.sqrt(min(value, 1e30) * (1 + side * _EDGE)) / spacing) for side in (-1, 1)]
        below, above = (mesh.components + int(copies @ step) for step in steps)
        following = float(((steps[0] + 1) * spacing).min() ** 2)
        return _End(below, above, (Eigenvalue(below, following, _EDGE * following),))

    start = _End(0, 0, ()) if low <= 0 else end(low)
    if math.isinf(high):
        note = "The band has no upper end; higher modes are not listed."
        return BandContents("yes", range(start.below, start.below + 20), False, start.window, (), note)
    return _between(start, end(high), complete=True)
