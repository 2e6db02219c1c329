"""The stability analysis of a stored run, or the reason why there is none."""

from dataclasses import dataclass
from typing import Any

from fem_epi.analysis.global_stability.assessment import assess
from fem_epi.analysis.results import Stability
from fem_epi.analysis.stability import analyse
from fem_epi.analysis.uniform.analysis import Domains
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.output.result import Result
from fem_epi.presentation.report.stored_case import stored_case

_MODES, _MOST_MODES = 20, 80


@dataclass(frozen=True)
class Findings:
    """As much as could be found.

    Attributes:
        missing: why `local`, or else `overall`, is None.
        overall: the global assessment.
        later: the verdict at the end of the run, if the coefficients have changed it by then.
    """

    missing: str = ""
    case: Case | None = None
    local: Stability | None = None
    overall: dict[str, Any] | None = None
    later: str = ""


def analysed(result: Result, at: float) -> Findings:
    """Whatever goes wrong here, the rest of the report is still worth having."""
    case, local, later, domains = None, None, "", Domains(result.mesh)
    try:
        case = stored_case(result)
        local = analyse(case, _MODES, at, domains)
        if (count := _modes_to_show(local)) > _MODES:
            local = analyse(case, count, at, domains)
        if local.frozen and local.spatial is None and result.times[-1] > at:
            later = _later(case, local, float(result.times[-1]), domains)
        return Findings("", case, local, assess(case, local, at), later)
    except (ValueError, RuntimeError, ArithmeticError) as error:  # our own two errors, and the libraries'
        return Findings(str(error), case, local, None, later)
    except MemoryError:
        return Findings("there is too little memory here for this mesh.", case, local, None, later)


def _modes_to_show(local: Stability) -> int:
    """Enough to span a Turing band, so that the dispersion curve shows the modes that make the pattern."""
    patterned = [each for each in local.equilibria if each.instability in ("Turing", "wave")]
    within_reach = [index for each in patterned for index in each.unstable_modes if index < _MOST_MODES]
    return max(within_reach, default=0) + 4


def _later(case: Case, first: Stability, end: float, domains: Domains) -> str:
    try:
        last = analyse(case, 0, end, domains, explained=False)
    except (InputError, SolverError):
        return ""
    return "" if last.summary.partition(", ")[2] == first.summary.partition(", ")[2] else last.summary
