"""What happened in a run, or in one district of it: the arrival, the peak and the people infected."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.groups.groups import Groups
from fem_epi.case.outcomes import infected_people
from fem_epi.model.loading import build_model
from fem_epi.model.model import Model
from fem_epi.output.population import at_risk, moves_of, population, reached
from fem_epi.output.result import Result
from fem_epi.presentation.figures.labels import bare, groups_of, sum_name
from fem_epi.presentation.notation import terms
from fem_epi.words import listed

ARRIVAL = 1e-5  # the infected share at which the infection counts as having reached a district
_LEVEL = 1e-6  # values this near to each other, relatively, differ by rounding


@dataclass(frozen=True)
class People:
    """The compartments that flows join to an infection, so not a pathogen in the water or a tally.

    Attributes:
        infected: those whose sum is "the epidemic". A model with no infection has its first compartment.
        known: whether the model shows that `names` are a population. If not, they are all compartments.
        once: whether nobody joins them and nobody is infected twice.
        marked: the infected compartments, and those that they lead to.
        settled: whether those who have not been infected stay in their district.
        telling: whether the `marked` are exactly those who were infected in this run, and nobody leaves.
        ageing: whether people pass from group to group.
    """

    names: tuple[str, ...]
    infected: tuple[str, ...]
    known: bool
    once: bool
    marked: tuple[str, ...] = ()
    settled: bool = True
    telling: bool = False
    groups: Groups | None = None
    ageing: bool = False

    @property
    def infection(self) -> str:
        """What the sum of `infected` is called."""
        return sum_name(bare(self.infected, self.groups))

    @property
    def marked_name(self) -> str:
        return listed(bare(self.marked, self.groups), last=" or ")

    def names_in(self, group: str | None, among: tuple[str, ...] | None = None) -> tuple[str, ...]:
        """Returns those of `among`, by default `names`, that belong to a group. With None, all do."""
        names, groups = self.names if among is None else among, self.groups
        return tuple(name for name in names if not (groups and group) or groups.split(name)[1] == group)


@dataclass(frozen=True)
class Course:
    """Of the sum of `People.infected`, over the output times.

    Attributes:
        peak_time, arrival: None if it never came.
        rising: whether the peak is merely the last output, so that the true one may come later.
        share: the peak over the population at that time.
        infections: the new ones; None if they were not counted.
        attack: those and the cases at the start, over the population at the start. That would count visitors
            in a district, so where they come it is the `People.marked` share of its people at the end.
    """

    curve: Floats
    population: float
    arrival: float | None
    peak: float
    peak_time: float | None
    rising: bool
    share: float
    infections: float | None
    attack: float | None

    @property
    def final(self) -> float:
        return float(self.curve[-1])


@lru_cache(maxsize=1)
def model_of(result: Result) -> Model:
    """Rebuilds the model that a run was made with."""
    return build_model(result.summary["case"]["model"], "stored")


@lru_cache(maxsize=1)
def people(result: Result) -> People:
    model, case = model_of(result), result.summary["case"]
    names, moves, exposed = population(model), moves_of(model), at_risk(model)
    groups, infected = groups_of(result), infected_people(model)
    if not exposed:
        everyone = summed(result.totals, names)
        closed = bool(np.ptp(everyone) <= _LEVEL * everyone.max())
        return People(names, infected, closed, False, groups=groups)
    after = reached(infected, moves)
    born = any(flow.source is None and flow.target in names for flow in model.flows)
    crossed = any({*names} & {*part} for part in case.get("boundary", {}).values())
    once = not (born or crossed or after & exposed or "new_infections" in model.table)
    settled = not any(any(terms(case, name)) for name in names if name not in after)
    recovered = after.difference(infected)
    immune = any(result.totals[name][0] for name in recovered)
    immune |= any(target in recovered and source not in after for source, target in moves)
    leave = any(flow.target is None and flow.source in names for flow in model.flows)
    marked = tuple(name for name in names if name in after)
    ageing = bool(groups and "ageing" in case["typed"]["groups"])
    return People(names, infected, True, once, marked, settled, not (immune or leave), groups, ageing)


def course(result: Result, region: str | None = None, group: str | None = None) -> Course:
    """Returns what happened in the whole run, or in one district or one group of it."""
    totals = result.totals if region is None else result.regions[region]
    counted = result.incidence if region is None else result.region_incidence.get(region, {})
    who, count = people(result), "new_infections" + f"_{group}" * bool(group)
    nobody = np.zeros(len(result.times))
    curve, everyone, marked = (
        nobody + summed(totals, who.names_in(group, names)) for names in (who.infected, who.names, who.marked)
    )
    top, infections = peak_index(curve), float(np.sum(counted.get(count, np.nan)))
    peak, has_share = float(curve[top]), who.known and everyone[0] > 0 and np.isfinite(infections)
    shares = np.divide(curve, everyone, out=np.zeros(len(curve)), where=everyone > 0)
    attack = float((curve[0] + infections) / everyone[0]) if has_share else None
    if attack is not None and who.once:
        if (region is not None and not who.settled) or (group and who.ageing):
            attack = float(marked[-1] / (everyone[-1] or np.inf))
        attack = min(attack, 1.0)  # which the error of the steps may pass
    return Course(
        curve=curve,
        population=float(everyone[0]),
        arrival=_arrival(result.times, shares),
        peak=peak,
        peak_time=float(result.times[top]) if peak > 0 else None,
        rising=bool(0 < top == len(curve) - 1),
        share=float(shares[top]),
        infections=infections if np.isfinite(infections) else None,
        attack=attack,
    )


def _arrival(times: Floats, shares: Floats) -> float | None:
    """Between two outputs the infection is taken to grow exponentially, as it does ahead of a front."""
    for first in np.flatnonzero(shares >= ARRIVAL)[:1]:
        if first == 0 or shares[first - 1] <= 0:
            return float(times[first])
        around = slice(first - 1, first + 1)
        return float(np.interp(np.log(ARRIVAL), np.log(shares[around]), times[around]))
    return None


def peak_index(curve: Floats) -> int:
    """On a plateau rounding picks the largest value, so an end that is as high is preferred."""
    ends = [end for end in (0, len(curve) - 1) if curve[end] >= (1 - _LEVEL) * curve.max()]
    return ends[0] if ends else int(curve.argmax())


def summed(totals: Mapping[str, Floats], names: tuple[str, ...]) -> Floats:
    return np.asarray(sum(totals[name] for name in names))
