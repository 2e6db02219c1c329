"""Further numbers along a sweep: the speed, the growth rate, invasion numbers and the outcomes of runs."""

from collections.abc import Callable, Sequence

from fem_epi.analysis.reproduction.early_growth import early_growth
from fem_epi.analysis.results import Stability
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError, suggestion
from fem_epi.stepping.outcomes import outcome_names, outcome_values

ANALYSED = frozenset({"speed", "growth", "invasion"})


def checked_names(case: Case, names: Sequence[str]) -> list[str]:
    """Returns the names that a user asked to be shown, or refuses them before any work is done."""
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    if "speed" in names and case.mesh is None:
        raise InputError("show: a well-mixed model has no speed. Add a [domain] table.")
    if others := [name for name in names if name not in ANALYSED]:
        known = [*sorted(ANALYSED), *outcome_names(case)]
        for name in (name for name in others if name not in known):
            raise InputError(f"show: '{name}' is not an outcome of this case. {suggestion(name, known)}")
        case.require_time()
    return names


def shown(
    names: Sequence[str], points: Sequence[tuple[float, Stability]], varied: Callable[[float], Case]
) -> dict[str, list[float | None]]:
    """Returns a column for each name, and for "invasion" one for each strain."""
    rows = [_analysed(result, names) for _, result in points]
    if "growth" in names:
        for row, (value, result) in zip(rows, points, strict=True):
            row["growth"] = early_growth(varied(value), result)
    if outcomes := [name for name in names if name not in ANALYSED]:
        for row, (value, _) in zip(rows, points, strict=True):
            try:
                found = outcome_values(varied(value))
            except SolverError as error:
                raise SolverError(f"the run at {value:.10g} failed: {error}") from error
            row |= {name: found[name] for name in outcomes}
    columns = [key for name in names for row in rows for key in row if name in (key, key.partition(" ")[0])]
    return {key: [row.get(key) for row in rows] for key in dict.fromkeys(columns or names)}


def _analysed(result: Stability, names: Sequence[str]) -> dict[str, float | None]:
    """A strain's invasion number is that at the most infected equilibrium from which it is absent."""
    row = {"speed": result.speed} if "speed" in names else {}
    if "invasion" in names and not result.periodic:
        row |= {f"invasion {strain}": n for each in result.equilibria for strain, n in each.invasion.items()}
    return row
