"""Reads the tables of the studies without solving, for `fem-epi check`."""

from fem_epi.case.case import Case
from fem_epi.stepping.outcomes import outcomes_of
from fem_epi.studies.control.optimum import ControlPlan
from fem_epi.studies.scenarios import read_scenarios
from fem_epi.studies.uncertain import read_ranges


def check_studies(case: Case) -> list[str]:
    """Raises InputError if [outcomes], [uncertain], [scenarios] or [control] is wrong. Returns warnings."""
    outcomes_of(case)
    read_ranges(case)
    if "control" in case.document:
        ControlPlan(case, None, 0)
    return [warning for scenario in read_scenarios(case) for warning in scenario.warnings]
