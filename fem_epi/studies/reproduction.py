"""R0 at each draw of a study."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fem_epi.analysis.stability import LeadingNumber
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.stepping.batch.solving import FAILURES
from fem_epi.studies.runs import Members, Runs

R0 = "R0"


class _Task:
    """Gives the number that `stability` leads with. Each worker prepares its own."""

    def __init__(self, case: Case) -> None:
        self.case = case

    def __reduce__(self) -> tuple[type["_Task"], tuple[Case]]:
        return _Task, (self.case,)

    @cached_property
    def number(self) -> LeadingNumber:
        return LeadingNumber(self.case)

    def __call__(self, values: dict[str, float]) -> Floats:
        try:
            found = self.number(values)
        except FAILURES:
            found = np.nan
        return np.array([found if np.isfinite(found) else np.nan])


def reproduction_numbers(
    runs: Runs, case: Case, names: Sequence[str], draws: Floats
) -> tuple[Floats | None, list[str]]:
    """Returns R0 at each draw, or None if the case has none, and warnings."""
    task = _Task(case)
    if not case.model.infected:
        return None, []
    if np.isnan(task({})[0]):
        return None, ["R0 is left out, since this case has none. `stability` says why."]

    def solve(members: Members) -> Iterator[Floats]:
        return runs.workers.map(task, members)

    found = np.vstack(list(runs.rows(R0, solve, names, draws, 1)))[:, 0]
    warnings = [f"R0 here is the {task.number.name}."] * (task.number.name != R0)
    if missing := int(np.isnan(found).sum()):
        warnings.append(
            f"R0 has no value in {missing:,} of {len(draws):,} draws, which its indices leave out."
        )
    return found, warnings
