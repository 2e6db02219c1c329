"""What can be said of each equilibrium's global stability, and on what grounds."""

from fem_epi.analysis.global_stability.castillo_chavez import castillo_chavez
from fem_epi.analysis.global_stability.functionals import examine, prepare, weights_report
from fem_epi.analysis.global_stability.region import Region, feasible_region
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.statements import CERTIFICATE, NOT_ESTABLISHED, THEOREM, Report, stated
from fem_epi.analysis.global_stability.volterra_lyapunov import NONE, STRICT, Weights, find_weights
from fem_epi.analysis.problem.tallies import acting_part
from fem_epi.analysis.results import Equilibrium, Stability
from fem_epi.case.case import Case
from fem_epi.model.lyapunov import read_functionals

_WIDE = 24  # compartments, above which it takes seconds to find which condition an unstable state fails


def assess(case: Case, local_result: Stability, t: float = 0.0) -> Report:
    """Judges the global stability of each of `local_result`'s equilibria. Returns data ready for JSON."""
    assessor = _Assessor(Setting(acting_part(case), t), local_result)
    reports = [assessor.report(equilibrium) for equilibrium in local_result.equilibria]
    best = [report for status in (THEOREM, CERTIFICATE) for report in reports if report["status"] == status]
    if best:
        overall = {key: best[0][key] for key in ("status", "sentence")}
    else:
        overall = stated(NOT_ESTABLISHED, "no equilibrium was shown to be globally stable")
    return overall | {"equilibria": reports}


class _Assessor:
    def __init__(self, setting: Setting, local: Stability) -> None:
        self.setting, self.local, case = setting, local, setting.case
        self.functionals = read_functionals(case.model, setting.constants) if case.plain else ()
        self.region = feasible_region(setting) if setting.uniform and case.plain else Region(())

    def report(self, equilibrium: Equilibrium) -> Report:
        setting, state = self.setting, equilibrium.densities
        report: Report = {"kind": equilibrium.kind, "state": equilibrium.state}
        report |= {"functionals": [], "castillo_chavez": None, "volterra_lyapunov": None}
        if not setting.case.plain:
            return stated(NOT_ESTABLISHED, f"{setting.faults[-1]}, which the arguments do not cover") | report
        if equilibrium.profile is not None or not setting.uniform:
            causes = " and ".join(setting.faults) or "this one varies in space"
            return (
                stated(NOT_ESTABLISHED, f"the arguments need a constant equilibrium, and {causes}") | report
            )
        futile = equilibrium.verdict == "unstable" and len(state) > _WIDE
        if (
            equilibrium.kind == "disease-free"
            and setting.model.infected
            and not (equilibrium.family or futile)
        ):
            report["castillo_chavez"] = castillo_chavez(setting, state, self.region)
        report["functionals"] = [
            examine(
                prepare(each, setting, state, self.local.R0), setting, self.region, report["castillo_chavez"]
            )
            for each in self.functionals
            if each.kind == equilibrium.kind
        ]
        report["volterra_lyapunov"] = self._volterra_lyapunov(equilibrium)
        return self._verdict(equilibrium, report) | report

    def _verdict(self, equilibrium: Equilibrium, report: Report) -> Report:
        if equilibrium.verdict == "unstable":
            return stated(NOT_ESTABLISHED, "this equilibrium is unstable, so it is not globally stable")
        arguments = [*report["functionals"], *filter(None, [report["castillo_chavez"]])]
        arguments.sort(key=lambda each: (THEOREM, CERTIFICATE, NOT_ESTABLISHED).index(each["status"]))
        if arguments:
            return {key: arguments[0][key] for key in ("status", "sentence")}
        if equilibrium.family:
            return stated(NOT_ESTABLISHED, "it is one of a continuum, and the start decides which is reached")
        return stated(NOT_ESTABLISHED, "the model gives no Lyapunov functional for this equilibrium")

    def _volterra_lyapunov(self, equilibrium: Equilibrium) -> Report:
        setting = self.setting
        found = Weights(NONE)
        # Any M would rule out growth, so there is none to look for at an unstable state.
        if equilibrium.verdict != "unstable" and equilibrium.jacobian is not None:
            found = find_weights(*setting.matrix(setting.model.jacobian, equilibrium.densities))
        if found.result == STRICT:
            frozen = "" if setting.steady else ", with the coefficients frozen"
            verdict = stated(
                CERTIFICATE,
                "M*J + J'*M is negative definite, so the equilibrium is locally stable on every domain and "
                f"for any diffusion{frozen}. This alone does not show global stability",
            )
        elif found.result == NONE:
            verdict = stated(
                NOT_ESTABLISHED, "no positive diagonal M that makes M*J + J'*M negative was found"
            )
        else:
            verdict = stated(NOT_ESTABLISHED, "the best M makes M*J + J'*M only semidefinite")
        return verdict | {"scope": "local"} | weights_report(found, setting)
