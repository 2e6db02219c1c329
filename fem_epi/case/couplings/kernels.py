"""Checks of a kernel against the mesh on which it is summed."""

from collections.abc import Callable

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError

Profile = Callable[[Floats], Floats]
_SAMPLES = 20_000
# With cells this wide beside its mean distance, the sum of exp(-r/a) is about 2% above the integral.
_COARSEST_CELL = 0.5
_WORTH_WARNING = 0.01  # of the domain


def distances(points: Floats) -> Floats:
    """From 0 to the longest there can be between them: finely, and more so near 0."""
    longest = float(np.linalg.norm(np.ptp(points, axis=0)))
    return longest * np.union1d(np.linspace(0, 1, _SAMPLES), np.geomspace(1e-9, 1, _SAMPLES))


def check_kernel(profile: Profile, mesh: Mesh) -> list[str]:
    """Returns warnings."""
    r = distances(mesh.points)
    values = profile(r)
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"NaN or infinite at the distance r = {r[index]:.6g}. Every node also acts on itself, at "
            "r = 0, so soften a power of r, as in 1/(1 + r)^3."
        )
    for index in np.flatnonzero(values < -1e-14 * values.max())[:1]:
        raise InputError(
            f"negative at the distance r = {r[index]:.6g}. Give a kernel that is 0 or more; for one that "
            "changes sign, subtract two couplings."
        )
    shells = values * r ** (mesh.dimension - 1)
    if not shells[1:].any():
        return ["is 0 at every distance above 0 within the domain, so it reaches no other node."]
    return _if_too_narrow(float(np.trapezoid(shells * r, r) / np.trapezoid(shells, r)), mesh)


def _if_too_narrow(mean_distance: float, mesh: Mesh) -> list[str]:
    widths = mesh.node_measures ** (1 / mesh.dimension)
    share = mesh.node_measures[widths > _COARSEST_CELL * mean_distance].sum() / mesh.measure
    if share < _WORTH_WARNING:
        return []
    return [
        f"too narrow for the mesh on {share:.0%} of the domain. Its mean distance is {mean_distance:.3g}, "
        f"and nodes are up to {widths.max():.3g} apart, so their sum is a poor integral. Use cells below "
        f"{_COARSEST_CELL * mean_distance:.2g}, or `range`, which keeps its total on any mesh."
    ]
