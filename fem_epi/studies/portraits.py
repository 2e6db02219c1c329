"""Each scenario's compartments at its own values, for maps, profiles and phase paths."""

from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.outcomes import ALL, PEAK_TIME, infected_people
from fem_epi.stepping.solver import Solver
from fem_epi.studies.comparison import Comparison
from fem_epi.studies.scenarios import BASELINE

_FRAMES = 11


class Portrait(NamedTuple):
    """`densities` has (times, sites) values for each compartment, and with groups also for their sums."""

    case: Case
    times: Floats
    densities: dict[str, Floats]

    @property
    def infected(self) -> Floats:
        return np.sum([self.densities[name] for name in infected_people(self.case.model)], axis=0)

    def is_like(self, other: "Portrait") -> bool:
        """Whether one can be subtracted from the other."""
        same_domain = self.case.document.get("domain") is other.case.document.get("domain")
        return same_domain and np.array_equal(self.times, other.times)


def portraits(comparison: Comparison) -> dict[str, Portrait]:
    """Solves each scenario once more. On a mesh it keeps a few outputs and the baseline's peak."""
    base = comparison.samples[BASELINE]
    peak = base.own.values[0, base.gauge.columns.index((PEAK_TIME, ALL))]
    found = {}
    for name, sample in comparison.samples.items():
        case, times = sample.case, sample.gauge.curve_times
        if case.mesh is not None:
            outputs = np.array(base.case.require_time().outputs)
            chosen = np.linspace(0, len(outputs) - 1, _FRAMES).round().astype(int)
            times, end = outputs[np.union1d(chosen, np.abs(outputs - peak).argmin())], case.require_time().end
            times = np.append(times[times < end], end)
        states = Solver(case, times, by_site=True).solve({}).site_levels
        assert states is not None
        own = dict(zip(case.compartments, states.transpose(2, 0, 1), strict=True))
        bare = zip(case.groups.compartments, case.group_columns.T, strict=True) if case.groups else ()
        found[name] = Portrait(case, times, {each: states[..., at].sum(axis=2) for each, at in bare} | own)
    return found
