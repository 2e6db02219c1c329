"""What the data do not determine, and what ended on a bound, in plain words."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats, Indices
from fem_epi.fitting.curvature import Curvature, Normal
from fem_epi.fitting.priors import Z95
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.scoring import Estimate

# An unknown is undetermined if its 95% interval reaches beyond a factor of ten each way.
VAGUE = math.log(10) / Z95
_TOGETHER = 0.7  # the correlation from which two vague unknowns are told of as one combination
_WIDE = 1e3  # stands for an infinite error
_IDLE = 0.3  # standard deviations of the noise, by which an unknown's whole value moves the means
_MOST_NAMED = 8


def on_bounds(problem: Problem, best: Estimate) -> dict[int, float]:
    """The bound of each unknown that has reached one. A logarithm never reaches zero: it ceases to act."""
    unknowns, found = problem.unknowns, {}
    fell = unknowns.logarithmic & (best.point < unknowns.start - math.log(10))
    faded = fell & (np.linalg.norm(best.weighted_slopes(problem), axis=0) < _IDLE)
    for index in problem.acting:
        value, (low, high) = unknowns.values(best.point)[index], unknowns.bounds[index]
        if (faded[index] and low == 0) or math.isclose(value, low, rel_tol=1e-9):
            found[index] = float(low)
        elif math.isclose(value, high, rel_tol=1e-9):
            found[index] = float(high)
    return found


def vague(problem: Problem, best: Estimate, normal: Normal) -> Indices:
    size = np.where(problem.unknowns.logarithmic, 1.0, np.maximum(np.abs(best.point), 1.0))
    return np.flatnonzero(normal.errors > VAGUE * size)


def explained(problem: Problem, best: Estimate, curvature: Curvature, chosen: Indices) -> list[str]:
    """A sentence for each group of the `chosen` unknowns that can make up for each other."""
    if not len(chosen):
        return []
    normal, names = curvature.from_data, np.array(problem.unknowns.names)
    flat = np.linalg.qr(normal.flat)[0]
    spread = np.hstack([normal.root, _WIDE * flat])[chosen]
    lengths = np.linalg.norm(spread, axis=1)
    count, group = connected_components(np.abs(spread @ spread.T) > _TOGETHER * np.outer(lengths, lengths))
    still_vague, sentences = vague(problem, best, curvature.posterior), []
    alone = np.bincount(group)[group] == 1
    idle = [
        index for index in chosen[alone] if index not in problem.acting and problem.unknowns[index].constant
    ]
    if idle:
        sentences.append(
            f"No fitted row comes after the start of {listed(names[idle])}: the step before goes on."
        )
    groups = [np.flatnonzero(alone & ~np.isin(chosen, idle))]
    groups += [np.flatnonzero((group == number) & ~alone) for number in range(count)]
    for members in filter(len, groups):
        own = chosen[members]
        if alone[members[0]]:
            sentence = (
                f"The data do not determine {listed(names[own])}: a tenfold change would fit about as well."
            )
        else:
            sentence = _combination(names[own], spread[members], all(problem.unknowns.logarithmic[own]))
        rests = not np.isin(own, still_vague).any()
        mend = "What is shown rests on the prior." if rests else "Fix a value, give a prior, or add data."
        sentences.append(f"{sentence} {mend}")
    return sentences


def _combination(names: Indices, spread: Floats, logarithmic: bool) -> str:
    directions, errors, _ = np.linalg.svd(spread)
    opening = f"The data do not determine {listed(names)} separately"
    if not logarithmic or np.sum(errors > VAGUE) > 1:
        return f"{opening}: a change in one can be made up for by the others."
    along = directions[:, 0] / directions[0, 0]
    if len(names) == 2:
        power = f"{abs(1 / along[1]):.2g}"
        second = names[1] if power == "1" else f"{names[1]}^{power}"
        return f"{opening}, only {names[0]}{'*' if along[1] < 0 else '/'}{second}."
    changes = [f"{name} by {1.1**power - 1:+.0%}" for name, power in zip(names[1:], along[1:], strict=True)]
    return f"{opening}: raising {names[0]} by 10% is made up for by changing {listed(changes)}."


def listed(names: Indices | list[str]) -> str:
    words = [str(name) for name in names]
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED - 1 :] = [f"{len(words) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
