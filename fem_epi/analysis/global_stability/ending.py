"""Which equilibrium a run ended near, how far off, and whether it can stay there."""

from dataclasses import dataclass

import numpy as np

from fem_epi.analysis.equilibria.finding import as_root
from fem_epi.analysis.equilibria.resting import grows, settled
from fem_epi.analysis.global_stability.nearby import EquilibriumSearch
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.statements import NOT_ESTABLISHED, OBSERVED, Report, point, stated
from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.uniform.linearisation import about
from fem_epi.analysis.uniform.mode_check import judge
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.fem.integrals import Integrals

NEAR = 0.01  # of each compartment's own scale, and of the infection's peak
_TRACE = 1e-6  # of the same scale
_LINEAR = 0.1  # the share by which the infection's rates may differ from their linearisation
_SMALL_MESH = 3_000
_MOST_NAMED = 12  # compartments in a sentence


@dataclass(frozen=True, eq=False)
class _End:
    """A run's last state beside the nearest equilibrium, `rest`. `left` is the infection over its peak."""

    kinetics: Kinetics
    mean: Floats
    rest: Floats
    gaps: Floats
    relative: Floats
    left: float

    @property
    def healthy(self) -> bool:
        return not self.rest[self.kinetics.infected].any()

    @property
    def trace(self) -> bool:
        """Whether so little infection is left that it acts in proportion to its size."""
        kinetics, infected = self.kinetics, self.kinetics.infected
        if not (self.healthy and infected.any() and self.relative[infected].max() < _TRACE):
            return False
        cases, clear = self.mean * infected, self.mean * ~infected
        if not kinetics.is_smooth(clear):
            return True
        error = np.abs(kinetics.rates(self.mean) - kinetics.jacobian(clear) @ cases)
        return bool((error <= _LINEAR * kinetics.gross_jacobian(clear) @ cases)[infected].all())

    @property
    def near(self) -> bool:
        """Whether the run has reached the equilibrium. An outbreak of one in 200 is not over for that."""
        return bool(self.relative.max() <= NEAR) and (not self.healthy or self.left <= NEAR or self.trace)

    @property
    def returning(self) -> bool:
        """Whether the uninfected of an open model are on their way back to the equilibrium."""
        kinetics = self.kinetics
        if len(kinetics.laws) or not self.trace or grows(kinetics, self.rest, ~kinetics.infected):
            return False
        reached = settled(kinetics, self.mean * ~kinetics.infected)
        return reached is not None and bool(np.abs(reached - self.rest).max() <= NEAR * self.rest.max())


def describe_ending(
    setting: Setting, state: Floats, integrals: Integrals, peak: float
) -> tuple[Report, list[str]]:
    """Reports where a run ended, and warns. `peak` is its largest infected total, or infinite if unknown."""
    totals = integrals.integrate(state)
    cases = float(totals[setting.model.infected_indices].sum())
    left = cases / max(peak, cases) if cases > 0 else 0.0
    if not setting.uniform:
        reason = f"{' and '.join(setting.faults)}, so there is no constant equilibrium to compare with"
        return _nothing(f"{reason}; `fem-epi stability` finds the steady states"), []
    mean, search = totals / integrals.measure, EquilibriumSearch(setting)
    extremes = np.array([integrals.minimum(state), integrals.maximum(state)])
    if not len(found := np.array(search.around(mean))):
        return _nothing("a short search found no equilibrium; `fem-epi stability` looks further"), []
    gaps = np.abs(extremes - found[:, None]).max(axis=1)
    relative = gaps / _scales(found, mean)
    index = int(np.argmin(np.round((relative**2).sum(axis=1), 12)))
    end = _End(search.kinetics, mean, found[index], gaps[index], relative[index], left)
    report = _report(setting, end, 0 < peak < np.inf) | _stability(setting, search.problem, end, integrals)
    if not setting.settled:
        report["sentence"] += " The coefficients go on changing, so this says nothing of what follows."
        return report, []
    doubtful = report["stability"] == "unstable" or (report["stability"] == "undecided" and setting.even)
    if not (doubtful and (end.near or end.returning)):
        return report, []
    invades = end.healthy and grows(end.kinetics, end.rest, end.kinetics.infected)
    if invades and not peak:
        report["sentence"] += " There was no infection at any time; if one were introduced, it would spread."
        return report, []
    stable = [other for other in found if search.sign(other) < 0 and (other != end.rest).any()]
    return report, [_warning(report, setting, end, extremes[1], stable)]


def _nothing(reason: str) -> Report:
    empty = ("kind", "equilibrium", "stability", "growth", "distance", "relative_distance")
    return stated(NOT_ESTABLISHED, reason) | {"near": False} | dict.fromkeys(empty)


def _scales(found: Floats, mean: Floats) -> Floats:
    """Returns each density's scale: itself, or for a 0 its least size at another equilibrium."""
    total = max(found.sum(axis=1).max(), mean.sum()) or 1.0
    return np.where(found > 0, found, np.where(found > 0, found, total).min(axis=0))


def _named(setting: Setting, end: _End) -> str:
    densities = f" {point(setting.named(end.rest))}" if len(end.rest) <= _MOST_NAMED else ""
    frozen = "" if setting.steady else " (of the coefficients as they are at the end)"
    return f"the {'disease-free' if end.healthy else 'endemic'} equilibrium{densities}{frozen}"


def _report(setting: Setting, end: _End, has_peak: bool) -> Report:
    if end.near:
        words = f"it ended near {_named(setting, end)}, off by at most {end.gaps.max():.2g} in density"
    else:
        words = "it ended near no constant equilibrium"
        words += f", with the infection at {100 * end.left:.3g}% of its recorded peak" if has_peak else ""
    return stated(OBSERVED, words) | {
        "near": end.near,
        "kind": "disease-free" if end.healthy else "endemic",
        "equilibrium": setting.named(end.rest),
        "distance": end.gaps.max(),
        "relative_distance": end.relative.max(),
    }


def _stability(setting: Setting, problem: Problem, end: _End, integrals: Integrals) -> Report:
    """Judges the equilibrium, with the mesh's eigenvalues only if they decide, matter and are cheap."""
    case, root = setting.case, as_root(end.kinetics, end.rest, searched=True)
    if not all(coupling.has_symbol for coupling in case.couplings):
        return {"stability": "undecided", "growth": None}
    try:
        dispersion = about(problem, root, moving=setting.even)
    except InputError:
        return {"stability": "undecided", "growth": None}
    if not setting.settled:
        return {"stability": "undecided", "growth": dispersion.mode(0, 0.0, 0.0).growth}
    word = {1: "unstable", 0: "neutral", -1: "neutral" if dispersion.neutral else "stable"}[
        dispersion.sign(0.0)
    ]
    growth = 0.0 if word == "neutral" else dispersion.growth(0.0)
    if word == "unstable" or case.mesh is None or (setting.even and not dispersion.bands):
        return {"stability": word, "growth": growth}
    if not setting.even:
        return {
            "stability": word if case.plain and len(set(case.diffusion)) == 1 else "undecided",
            "growth": growth,
        }
    if end.near and len(case.mesh.points) <= _SMALL_MESH and np.isclose(case.mesh.measure, integrals.measure):
        judged = judge(problem, root, Domains(case.mesh).of(case), k=0)
        if judged.verdict == "unstable":
            return {"stability": "unstable", "growth": judged.growth}
        if judged.verdict == judged.well_mixed:
            return {"stability": word, "growth": growth}
    return {"stability": "undecided", "growth": growth}


def _warning(report: Report, setting: Setting, end: _End, highest: Floats, stable: list[Floats]) -> str:
    place = f"The run ended {'near' if end.near else 'on its way to'} {_named(setting, end)}"
    if report["stability"] == "undecided":
        return (
            f"{place}, which movement may make unstable. A uniform start hides that. "
            "`fem-epi stability` says whether it does so on this domain."
        )
    other = (
        f" A stable equilibrium is {point(setting.named(stable[0]))}; start near it to see it reached."
        if stable
        else ""
    )
    return (
        f"{place}, which is unstable: a disturbance grows at the rate {report['growth']:.4g}, so this is not "
        f"the long-term state. {_cause(end, highest[end.kinetics.infected].max(initial=0.0))}{other}"
    )


def _cause(end: _End, densest: float) -> str:
    kinetics = end.kinetics
    invades = end.healthy and grows(kinetics, end.rest, kinetics.infected)
    if not invades or grows(kinetics, end.rest, ~kinetics.infected):
        return (
            "The run may be passing it or cycling around it, or the disturbance was missing or has not had "
            "time to grow. Perturb the start, or run longer."
        )
    if densest == 0:
        return (
            "The infection fell below what the computation can follow, and is now exactly 0. In the "
            "equations it never quite dies, and would return; in a real population it would be extinct."
        )
    if not end.trace and kinetics.rates(end.mean)[kinetics.infected].sum() <= 0:
        return f"The infection is small (at most {densest:.2g}) and not growing now. Run longer to see more."
    return f"The infection is small (at most {densest:.2g}) but will grow again. Run longer to see it."
