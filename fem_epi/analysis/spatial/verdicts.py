"""From a steady state's growth rate to its verdict, which must agree with R0."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_epi.analysis.results import Equilibrium
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.growth import Growth, rightmost
from fem_epi.analysis.spatial.search import Steady, is_infected

_ROUNDING = 1e-8  # of R0
_ROUGH = 2e-5  # the relative error of a growth rate that is worth a note


def judged(frozen: Frozen, steady: Steady) -> Equilibrium:
    growth, verdict = steady.growth, steady.growth.verdict
    return Equilibrium(
        dict(zip(frozen.case.compartments, map(float, frozen.mean(steady.state)), strict=True)),
        "endemic" if is_infected(frozen, steady.state) else "disease-free",
        verdict,
        verdict,  # uniform disturbances do not stay uniform, so they have no verdict of their own
        float(growth.value.real) if np.isfinite(growth.value) else 0.0,
        instability="oscillatory"
        if verdict == "unstable" and abs(growth.value.imag) > growth.error
        else None,
        neutral=len(frozen.laws) * frozen.mesh.components,
        family=steady.family,
        profile=steady.state,
        notes=tuple(_on_growth(growth)),
    )


def _on_growth(growth: Growth) -> Iterator[str]:
    if growth.error > _ROUGH * abs(growth.value.real):
        yield f"On this mesh the growth rate is known to about ± {growth.error:.1g}."
    if growth.verdict == "marginal" and growth.doubt:
        yield growth.doubt
    elif not growth.is_rightmost and growth.verdict != "marginal":
        yield "The verdict is sure, but the growth rate is only the largest that was found."


def with_threshold(frozen: Frozen, free: Equilibrium, R0: float | None, error: float | None) -> Equilibrium:
    """The disease-free state, in the light of R0."""
    if R0 is None:
        return free
    if np.isinf(R0):
        if free.verdict == "unstable":
            return free
        return replace(free, verdict="unstable", well_mixed="unstable", growth=np.inf, notes=())  # too steep
    # `error` is the change between two meshes, and the growth rate is that of the coarser.
    near_one = abs(R0 - 1) <= 4 / 3 * (error or 0) + _ROUNDING
    if not near_one and free.verdict != ("stable" if R0 > 1 else "unstable"):
        return free
    assert free.profile is not None
    if rightmost(frozen, free.profile, frozen.uninfected).verdict == "unstable":
        return free
    # An infection that neither grows nor dies has the eigenvalue 0, which is not one to leave out.
    if near_one:
        return undecided(free, "R0 is within its error of 1.")
    return undecided(free, f"The largest growth rate found, {free.growth:.3g}, does not bear out R0.")


def undecided(each: Equilibrium, note: str) -> Equilibrium:
    return replace(
        each, verdict="marginal", well_mixed="marginal", growth=0.0, instability=None, notes=(note,)
    )
