"""Which equilibrium a run ended near, how far off, and whether it can stay there."""

import numpy as np

from fem_epi.analysis.global_stability.nearby import EquilibriumSearch
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.statements import NOT_ESTABLISHED, OBSERVED, Report, point, stated
from fem_epi.arrays import Floats
from fem_epi.fem.integrals import Integrals

NEAR = 0.01  # of each compartment's own scale
_SMALL_MESH = 3_000


def describe_ending(
    setting: Setting, state: Floats, integrals: Integrals, ever_infected: bool
) -> tuple[Report, list[str]]:
    if not setting.uniform:
        reason = f"{' and '.join(setting.faults)}, so there is no constant equilibrium to compare with"
        return _nothing(f"{reason}; `fem-epi stability` finds the steady states"), []
    mean, search = integrals.integrate(state) / integrals.measure, EquilibriumSearch(setting)
    extremes = np.array([integrals.minimum(state), integrals.maximum(state)])
    found = np.array(search.around(mean))
    if not len(found):
        return _nothing("a short search found no equilibrium; `fem-epi stability` looks further"), []
    gaps = np.abs(extremes - found[:, None]).max(axis=1)
    relative = gaps / _scales(found, mean)
    index = int(np.argmin(np.round((relative**2).sum(axis=1), 12)))
    rest, infected = found[index], setting.model.infected_indices
    kind = "endemic" if rest[infected].any() else "disease-free"
    near = bool(relative[index].max() <= NEAR)
    # In an open model the uninfected return by themselves, so a vanished infection is as good as near.
    stalled = (
        kind == "disease-free"
        and not len(search.laws)
        and infected
        and relative[index, infected].max() < 1e-6
    )
    stability, growth = _stability(search, rest, integrals, thorough=near)
    named = f"the {kind} equilibrium {point(setting.named(rest))}"
    frozen = "" if setting.steady else " (of the coefficients as they are at the end)"
    where = f"near {named}" if near else f"near no constant equilibrium; the nearest found is {named}"
    off = f"off by at most {gaps[index].max():.2g} in density ({relative[index].max():.2g} relative)"
    report = stated(OBSERVED, f"it ended {where}{frozen}, {off}")
    report |= {"near": near, "kind": kind, "equilibrium": setting.named(rest), "stability": stability}
    report |= {"growth": growth, "distance": gaps[index].max(), "relative_distance": relative[index].max()}
    if stability not in ("unstable", "undecided") or not (near or stalled):
        return report, []
    if kind == "disease-free" and infected and not ever_infected:
        report["sentence"] += " There was no infection at any time; if one were introduced, it would spread."
        return report, []
    stable = [other for other in found if search.growth(other)[0] < 0 and (other != rest).any()]
    place = f"The run ended {'near' if near else 'on its way to'} {named}{frozen}"
    return report, [_warning(place, report, setting, extremes[1], stable)]


def _nothing(reason: str) -> Report:
    empty = ("kind", "equilibrium", "stability", "growth", "distance", "relative_distance")
    return stated(NOT_ESTABLISHED, reason) | {"near": False} | dict.fromkeys(empty)


def _scales(found: Floats, mean: Floats) -> Floats:
    """A density's own size. For one that is 0, its least size at another equilibrium, or else the total."""
    total = max(found.sum(axis=1).max(), mean.sum()) or 1.0
    return np.where(found > 0, found, np.where(found > 0, found, total).min(axis=0))


def _stability(
    search: EquilibriumSearch, rest: Floats, integrals: Integrals, thorough: bool
) -> tuple[str, float]:
    setting, mesh = search.setting, search.setting.case.mesh
    growth = float(search.growth(rest)[0])
    word = "unstable" if growth > 0 else "stable" if growth < 0 else "neutral"
    values = setting.constants | setting.named(rest)
    diffusion = np.array([setting.value(coefficient, values) for coefficient in setting.case.diffusion])
    if growth > 0 or mesh is None or not np.isfinite(diffusion).all() or np.ptp(diffusion) == 0:
        return word, growth
    rates = np.abs(np.nan_to_num(setting.matrix(setting.model.jacobian, rest)[0].diagonal()))
    waves = (
        (rates.max() or 1.0) / diffusion.max() * np.geomspace(1e-5, 1e7, min(600, 60_000 // len(rest) ** 2))
    )
    growing = waves[search.growth(rest, np.outer(waves, diffusion)) > 0]
    if not len(growing):
        return word, growth
    if thorough and len(mesh.points) <= _SMALL_MESH and np.isclose(mesh.measure, integrals.measure):
        from fem_epi.analysis.spectrum.eigenpairs import neumann_eigenpairs

        modes = neumann_eigenpairs(mesh, min(30, len(mesh.points))).eigenvalues
        fastest = float(search.growth(rest, np.outer(modes, diffusion)).max())
        if fastest > 0 or modes[-1] > 2 * growing[-1]:
            return ("unstable", fastest) if fastest > 0 else (word, growth)
    return "undecided", growth


def _warning(place: str, report: Report, setting: Setting, highest: Floats, stable: list[Floats]) -> str:
    if report["stability"] == "undecided":
        return (
            f"{place}, which diffusion makes unstable on some domains. A uniform start hides that. "
            "`fem-epi stability` says whether this domain is one of them."
        )
    left = highest[setting.model.infected_indices].max(initial=0.0)
    if report["kind"] == "endemic" or not setting.model.infected:
        cause = "The disturbance was missing, or has not had time to grow. Perturb the start, or run longer."
    elif left == 0:
        cause = (
            "The infection fell below what the computation can follow, and is now exactly 0. In the "
            "equations it never quite dies, and would return; in a real population it would be extinct."
        )
    else:
        cause = f"The infection is small (at most {left:.2g}) but will grow again. Run longer to see it."
    other = (
        f" A stable equilibrium is {point(setting.named(stable[0]))}; start near it to see it reached."
        if stable
        else ""
    )
    return (
        f"{place}, which is unstable: a disturbance grows at the rate {report['growth']:.4g}, so this is not "
        f"the long-term state. {cause}{other}"
    )
