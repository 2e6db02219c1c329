"""Gives a sweep's branches their first states, and takes from them its steady states and thresholds."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fem_epi.analysis.branches.exploring import Explorer
from fem_epi.analysis.branches.records import R0_ONE, Point, Threshold
from fem_epi.analysis.results import Equilibrium
from fem_epi.analysis.sweeps.path import Path

_MOST_SEEDS = 30  # values whose constant equilibria start a branch
_MOST_SEARCHES = 8
_MOST_NUMBERS = 16  # further values of R0, so that its curve has no corners
_LEFT_OUT = "Some steady states are not isolated or not smooth, so no branch was followed through them."


def follow_constant(path: Path, explorer: Explorer) -> Iterator[str]:
    """Follows the branches through the constant equilibria, or under seasons the cycles. Yields notes."""
    values = explorer.values
    if explorer.family.seasonal and explorer.family.delayed:
        yield "Not followed: cycles with delays."
    elif explorer.family.seasonal:
        for value in (values[1], values[len(values) // 2], values[-2]):
            explorer.through_seasons(value)
        if not explorer.branches:
            yield "No endemic cycle was found from the equilibria of frozen rates. There may still be one."
    else:
        inner = values[1 : -1 : 1 + len(values) // _MOST_SEEDS]  # an end such as mu = 0 may be another model
        followed = [_through(explorer, value, each) for value in inner for each in path.at(value).equilibria]
        if not all(followed):
            yield _LEFT_OUT
        explorer.switch()
        explorer.from_the_start()
    explorer.switch()


def follow_in_space(path: Path, explorer: Explorer) -> Iterator[str]:
    """Takes the steady states at each value from branches, which a few searches start. Yields notes."""
    if path.periodic:
        yield from ["Not followed: cycles that vary in space."] * explorer.everything
        return
    values, searches, whole = sorted(set(path.axis.values)), 0, True
    first = [values[len(values) // 2], values[0], values[-1]]
    infected = explorer.family.typical.infected
    endemic = (each.kind == "endemic" for value in first for each in path.at(value).equilibria)
    if infected and not explorer.everything and not any(endemic):
        yield "No endemic state was found at the ends or the middle, so only R0 = 1 was looked for."
        _round_off(path, values)
        return
    for value in dict.fromkeys([*first, *values]):
        if value in first or (
            searches < _MOST_SEARCHES and not any(each.stable for each in _at(explorer, value))
        ):
            followed = [
                _through(explorer, value, each) or each.kind != "endemic"
                for each in path.at(value).equilibria
            ]
            whole, searches = whole and (all(followed) or value in first[1:]), searches + 1
    explorer.switch()
    if not whole:
        yield f"{_LEFT_OUT} They come from a search at each value, and give no thresholds."
    for value in values if whole else ():
        states = [
            each.state for each in _at(explorer, value) if not infected or each.state[:, infected].any()
        ]
        found = path.known[value].equilibria if value in path.known else ()
        if value not in path.known or len(states) > sum(each.kind == "endemic" for each in found):
            path.at(
                value,
                [np.broadcast_to(state, explorer.family.typical.start.shape).clip(0) for state in states],
            )
    _round_off(path, values)
    yield f"The branches start from searches at {searches} values. Any that meets none is missed."


def _through(explorer: Explorer, value: float, state: Equilibrium) -> bool:
    """Returns False if no branch goes through a state, unless it is at a threshold."""
    followed = explorer.through(value, state.densities if state.by_site is None else state.by_site)
    return followed or (state.verdict == "marginal" and not state.family) or not state.densities.any()


def _at(explorer: Explorer, value: float) -> list[Point]:
    steady = (branch for branch in explorer.branches if branch.kind == "steady")
    return [
        point for branch in steady for point in branch.points if abs(point.value - value) <= 1e-8 * abs(value)
    ]


def _round_off(path: Path, values: list[float]) -> None:
    """Works out R0 in the middle of the intervals over which it changes most."""
    for value in values:
        path.excess(value, alone=True)
    for _ in range(_MOST_NUMBERS):
        known = sorted(
            (value, number) for value, number in path.numbers.items() if number and np.isfinite(number)
        )
        rises = [(abs(b[1] - a[1]), path.axis.place(a[0]), path.axis.place(b[0])) for a, b in pairwise(known)]
        if not rises or max(rises)[0] <= 0.15 * np.ptp([number for _, number in known]) + 1e-9:
            return
        path.excess(path.axis.value(sum(max(rises)[1:]) / 2), alone=True)


def merged(located: list[Threshold], explorer: Explorer, spatial: bool) -> list[Threshold]:
    """Adds the branches' thresholds to those `located` without them. One in both gains its direction."""
    found, axis = list(located), explorer.family.axes[0]
    for new, (_, met) in zip(explorer.thresholds, explorer.forks, strict=True):
        if new.kind in ("Turing", "wave") and met.crossing.growing and new.direction is None:
            continue  # a further mode of a state that is unstable already
        # A located R0 = 1 is that of finer cells than the branch has.
        near = 0.05 if spatial and new.kind == R0_ONE else 1e-5
        kinds = {new.kind, "other"} | (
            {R0_ONE, "transcritical"} if new.kind in (R0_ONE, "transcritical") else set()
        )
        gaps = [
            abs(axis.place(old.value) - axis.place(new.value)) if old.kind in kinds else 1 for old in found
        ]
        if gaps and min(gaps) < near:
            old = found[index := int(np.argmin(gaps))]
            kept = new if old.kind == "other" else old
            found[index] = replace(
                kept, direction=kept.direction or new.direction, state=kept.state or new.state
            )
        else:
            found.append(new)
    return found
