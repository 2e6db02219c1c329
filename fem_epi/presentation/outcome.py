"""What happened in a run, or in one district of it: the arrival, the peak and the people infected."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.model.loading import build_model
from fem_epi.output.result import Result

ARRIVAL = 1e-5  # the infected share at which the infection counts as having reached a district
_LEVEL = 1e-6  # values this near to each other, relatively, differ by rounding


@dataclass(frozen=True)
class People:
    """The compartments that flows join to an infection, so not a pathogen in the water or a tally.

    Attributes:
        infected: those whose sum is "the epidemic". A model with no infection has its first compartment.
        known: whether the model shows that `names` are a population. If not, they are all compartments.
        once: whether nobody joins them and nobody is infected twice.
    """

    names: tuple[str, ...]
    infected: tuple[str, ...]
    known: bool
    once: bool


@dataclass(frozen=True)
class Course:
    """Of the sum of `People.infected`, over the output times.

    Attributes:
        peak_time, arrival: None if it never came.
        rising: whether the peak is merely the last output, so that the true one may come later.
        share: the peak over the population at that time.
        infections: the new ones; None if they were not counted.
        attack: those and the cases at the start, over the population at the start.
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
def people(result: Result) -> People:
    model = build_model(result.summary["case"]["model"], "stored")
    moves = [(flow.source, flow.target) for flow in model.flows if flow.source and flow.target]
    at_risk = {
        source for source, target in moves if target in model.infected and source not in model.infected
    }
    if not at_risk:
        everyone = summed(result.totals, model.compartments)
        closed = bool(np.ptp(everyone) <= _LEVEL * everyone.max())
        return People(model.compartments, model.infected or model.compartments[:1], closed, False)
    joined = _reached(at_risk, [*moves, *((target, source) for source, target in moves)])
    infected = tuple(name for name in model.infected if name in joined)
    born = any(flow.source is None and flow.target in joined for flow in model.flows)
    crossed = any(joined & set(part) for part in result.summary["case"].get("boundary", {}).values())
    again = bool(_reached(infected, moves) & at_risk) or "new_infections" in model.table
    names = tuple(name for name in model.compartments if name in joined)
    return People(names, infected, True, not (born or crossed or again))


def _reached(starts: Iterable[str], moves: Collection[tuple[str, str]]) -> set[str]:
    found = set(starts)
    while more := {target for source, target in moves if source in found} - found:
        found |= more
    return found


def course(result: Result, region: str | None = None) -> Course:
    totals = result.totals if region is None else result.regions[region]
    counted = result.incidence if region is None else result.region_incidence.get(region, {})
    group = people(result)
    curve, everyone = summed(totals, group.infected), summed(totals, group.names)
    top, infections = peak_index(curve), float(np.sum(counted.get("new_infections", np.nan)))
    peak, has_share = float(curve[top]), group.known and everyone[0] > 0 and np.isfinite(infections)
    shares = np.divide(curve, everyone, out=np.zeros(len(curve)), where=everyone > 0)
    return Course(
        curve=curve,
        population=float(everyone[0]),
        arrival=_arrival(result.times, shares),
        peak=peak,
        peak_time=float(result.times[top]) if peak > 0 else None,
        rising=bool(0 < top == len(curve) - 1),
        share=float(shares[top]),
        infections=infections if np.isfinite(infections) else None,
        attack=float((curve[0] + infections) / everyone[0]) if has_share else None,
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
    return np.sum([totals[name] for name in names], axis=0)
