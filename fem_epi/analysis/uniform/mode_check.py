"""The verdict on one constant equilibrium: its unstable bands, held against a domain's eigenvalues."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fem_epi.analysis.equilibria.finding import Root
from fem_epi.analysis.problem.kinetics import Kinetics, scales
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Remark, Why
from fem_epi.analysis.results import Equilibrium, Kind, Mode, Verdict
from fem_epi.analysis.spectrum.eigenpairs import BandContents, Laplacian, eigenvalues_in_band
from fem_epi.analysis.uniform.dispersion import Dispersion
from fem_epi.analysis.uniform.fastest_mode import largest_growth
from fem_epi.analysis.uniform.linearisation import about
from fem_epi.arrays import Floats, Indices
from fem_epi.words import rounded

_WORTH_LISTING = 200  # modes of a band that cannot change the verdict any more
_DENSE = 30  # modes in a band, from which the fastest is taken to sit at its peak
_SPAN = 1e6  # of λ, over which a band with an open end is looked at
_ZOOMS = 12  # each narrows a peak fourfold
_DIRECTIONS = 500
_COARSE = 0.01  # the relative error of an eigenvalue that is worth a remark


def judge(
    problem: Problem,
    root: Root,
    domain: Laplacian | None,
    k: int,
    columns: Indices | None = None,
    with_rate: bool = False,
) -> Equilibrium:
    """Judges a constant equilibrium in every mode, against disturbances of `columns`; by default of all.

    The first k modes are tabulated. With k = 0 no eigenvalue or band is computed unless the verdict needs it,
    and only the sign of the growth rate holds for all modes. `with_rate` then asks for the rate itself too.
    """
    kinetics = problem.kinetics
    state = dict(zip(kinetics.model.compartments, map(float, root.state), strict=True))
    kind: Kind = "endemic" if root.infection > 0 else "disease-free"
    if kinetics.jumps(root.state):
        return Equilibrium(
            state, kind, "marginal", "marginal", 0.0, family=root.family, doubt=Why.ON_A_JUMP()
        )
    dispersion = about(problem, root, columns=columns)
    modes = _table(dispersion, domain, k)
    unstable, growth = dispersion.well_mixed == "unstable", dispersion.growth(0.0)
    equilibrium = Equilibrium(
        state,
        kind,
        verdict=dispersion.well_mixed,
        well_mixed=dispersion.well_mixed,
        growth=growth if np.isfinite(growth) else 0.0,
        instability=("oscillatory" if dispersion.oscillates(0.0) else "uniform") if unstable else None,
        unstable_modes=(0,) if unstable else (),
        modes=modes,
        jacobian=dispersion.jacobian,
        diffusion=dispersion.diffusion.diagonal().copy(),
        diffusion_matrix=dispersion.diffusion,
        neutral=dispersion.neutral,
        _dispersion=dispersion,
        family=root.family,
    )
    if domain is not None and (k or not (unstable and domain.zeros)):
        equilibrium = _on_domain(equilibrium, dispersion, domain, listing=k > 0)
    if domain is not None and (k or with_rate) and equilibrium.verdict != "marginal":
        growth = largest_growth(dispersion, domain, equilibrium.growth, modes[-1].eigenvalue)
        equilibrium = replace(equilibrium, growth=growth)
    if equilibrium.verdict == "stable" and dispersion.doubts:
        equilibrium = equilibrium.undecided(dispersion.doubts[0])
    if dispersion.backwards:
        equilibrium = replace(equilibrium, growth=np.inf, remarks=(*equilibrium.remarks, Why.ILL_POSED()))
    return equilibrium if kinetics.is_smooth(root.state) else _without_derivative(equilibrium, kinetics)


def on_modes(domain: Laplacian, k: int) -> Iterator[Remark]:
    """Says where the mesh is too coarse for the k modes that are shown."""
    pairs = domain.lowest(k)
    if len(pairs.eigenvalues) < k:
        yield Why.FEW_MODES(found=len(pairs.eigenvalues), asked=k)
    if (coarse := pairs.errors > _COARSE * pairs.eigenvalues).any():
        yield Why.COARSE_MODES(index=int(np.argmax(coarse)), share=_COARSE)


def _table(dispersion: Dispersion, domain: Laplacian | None, k: int) -> tuple[Mode, ...]:
    if domain is None or (k == 0 and domain.zeros):
        return (dispersion.mode(0, 0.0, 0.0),)
    pairs = domain.lowest(max(k, 1))
    rows = enumerate(zip(pairs.eigenvalues, pairs.errors, strict=True))
    return tuple(dispersion.mode(index, float(value), float(error)) for index, (value, error) in rows)


def _on_domain(
    equilibrium: Equilibrium, dispersion: Dispersion, domain: Laplacian, listing: bool
) -> Equilibrium:
    mixed = equilibrium.well_mixed
    if not domain.zeros:  # a fixed boundary allows no uniform disturbance
        lowest = float(domain.lowest(1).eigenvalues[0])
        base: Verdict = "stable" if dispersion.sign(lowest) else "marginal"
        equilibrium = replace(equilibrium, well_mixed=base, growth=dispersion.growth(lowest))
    decided = equilibrium.well_mixed == "unstable"
    contents = [_contents(band, equilibrium, domain, listing) for band in dispersion.bands]
    zeros = range(domain.zeros if decided else 0)
    inside = sorted({*zeros, *(i for each in contents for i in each.modes if i >= domain.zeros)})
    beyond = [e.value for each in contents for e in each.nearest if e.index in each.modes]
    values = [*(mode.eigenvalue for mode in equilibrium.modes), *beyond]
    growth = max(equilibrium.growth, *map(dispersion.growth, values))

    verdict: Verdict = equilibrium.well_mixed
    instability = equilibrium.instability if decided else None
    held = [band for band, each in zip(dispersion.bands, contents, strict=True) if each.holds == "yes"]
    if held and not decided:
        low, high = held[0]
        fastest = max(values, key=dispersion.growth) if growth > 0 else min((low + high) / 2, 2 * low + 1)
        verdict, instability = "unstable", "wave" if dispersion.oscillates(fastest) else "Turing"
        instability = equilibrium.instability or instability
        growth = max(growth, dispersion.growth(fastest))
    elif not decided and any(each.holds != "no" for each in contents):
        verdict = "marginal"
    if held and not decided and any(not each.complete or len(each.modes) > _DENSE for each in contents):
        growth = max(growth, *(dispersion.growth(_fastest(dispersion, *band)) for band in held))
    edges = [
        Why.AT_A_BANDS_EDGE(index=e.index, value=rounded(e.value, e.error, 9), error=e.error)
        for c in contents
        for e in c.doubtful[:3]
    ]
    doubts = [*edges, *(Why.BAND_UNRESOLVED(text=each.note) for each in contents if each.note)]
    listed = [*(Why.BAND(text=each.note) for each in contents if each.note), *edges]
    return replace(
        equilibrium,
        verdict=verdict,
        growth=growth,
        instability=instability,
        unstable_bands=dispersion.bands,
        wavelength=_wavelength(dispersion) if listing and mixed != "unstable" else None,
        _deciding=_deciding(equilibrium, dispersion, contents) if listing else (),
        unstable_modes=tuple(inside),
        all_unstable_modes=all(each.complete for each in contents),
        doubt=doubts[0] if verdict == "marginal" and doubts else None,
        remarks=() if decided else tuple(doubts[1:] if verdict == "marginal" else listed),
    )


def _deciding(
    equilibrium: Equilibrium, dispersion: Dispersion, contents: list[BandContents]
) -> tuple[Mode, ...]:
    """Returns the first mode, the fastest known, and the neighbours on either side of each change of sign."""
    known = {
        e.index: dispersion.mode(e.index, e.value, e.error) for each in contents for e in each.nearest[:1]
    }
    known |= {mode.index: mode for mode in equilibrium.modes}
    modes = [known[index] for index in sorted(known)]
    shapes = [mode for mode in modes if mode.eigenvalue > 0] or modes
    fastest = max(shapes, key=lambda mode: float(f"{mode.growth:.4g}"))
    turns = {mode for a, b in pairwise(modes) if (a.growth > 0) != (b.growth > 0) for mode in (a, b)}
    turns = {m for m in turns if m.growth > 0 or any(abs(m.index - other.index) == 1 for other in turns)}
    return tuple(sorted({modes[0], fastest, *turns}, key=lambda mode: mode.index))


def _fastest(dispersion: Dispersion, low: float, high: float) -> float:
    """Returns the λ of the largest rate on a band.

    Where its modes are many, one of them is about that fast.
    """
    high = high if np.isfinite(high) else _SPAN * (low or 1.0)
    grid = np.geomspace(low or high / _SPAN, high, 60)
    for _ in range(_ZOOMS):
        best = int(np.argmax([dispersion.growth(value) for value in grid]))
        found, grid = grid[best], np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 9)
    return float(found)


def _wavelength(dispersion: Dispersion) -> float | None:
    """Returns the fastest pattern's wavelength; None if ever shorter or longer waves grow faster."""
    peaks = [(_fastest(dispersion, *band), *band) for band in dispersion.bands]
    if not peaks:
        return None
    value, start, end = max(peaks, key=lambda peak: dispersion.growth(peak[0]))
    if start == 0 and dispersion.growth(value / _SPAN) >= dispersion.growth(value):
        return None
    if np.isinf(end) and dispersion.growth(_SPAN * value) >= (1 - 1 / _SPAN) * dispersion.growth(value):
        return None
    return float(2 * np.pi / np.sqrt(value))


def _contents(
    band: tuple[float, float], equilibrium: Equilibrium, domain: Laplacian, listing: bool
) -> BandContents:
    """Finds the modes in a band. The zeros are judged as well mixed, so a band from 0 is open there."""
    (low, high), decided = band, equilibrium.well_mixed == "unstable"
    shown = [mode for mode in equilibrium.modes if low < mode.eigenvalue < high]
    covered = equilibrium.modes[-1].eigenvalue > high
    if decided and (covered or not listing or domain.weyl_count(high) > _WORTH_LISTING):
        modes = range(shown[0].index, shown[-1].index + 1) if shown else range(0)
        return BandContents("yes", modes, complete=covered)
    if low == 0 and not decided:
        low = 1e-6 * min(high, domain.lowest(domain.zeros + 1).eigenvalues[-1])
    return eigenvalues_in_band(domain, low, high)


def _without_derivative(equilibrium: Equilibrium, kinetics: Kinetics) -> Equilibrium:
    """Qualifies the verdict at a point like S = I = 0 in S*I/(S + I), whose slopes vary with direction."""
    if equilibrium.well_mixed == "unstable" and kinetics.is_steep(equilibrium.densities):
        return replace(
            equilibrium,
            growth=np.inf,
            unstable_bands=((0.0, np.inf),) if equilibrium.unstable_bands else (),
            modes=tuple(replace(mode, growth=np.inf) for mode in equilibrium.modes),
            _deciding=(),
            remarks=(Why.OUTGROWS(),),
        )
    remarks = (*equilibrium.remarks, Why.NO_DERIVATIVE())
    if equilibrium.verdict != "stable":
        return replace(equilibrium, remarks=remarks)
    if _total_falls(kinetics, equilibrium.densities):
        return replace(equilibrium, remarks=(*remarks, Why.DIRECTIONS_TRIED(count=_DIRECTIONS)))
    return replace(equilibrium, well_mixed="marginal").undecided(Why.NO_DERIVATIVE_NO_PROOF())


def _total_falls(kinetics: Kinetics, state: Floats) -> bool:
    """Tells whether all that is absent from `state` dwindles in total, whichever way it is brought in."""
    absent = state == 0
    shares = 10 ** np.random.default_rng(0).uniform(-30, -20, (_DIRECTIONS, kinetics.size))
    return bool((kinetics.rates(state + absent * shares * scales(state))[:, absent].sum(axis=1) < 0).all())
