"""On random models, a run from beside a stable point stays, and one from beside an unstable point leaves."""

from dataclasses import replace

import numpy as np
import pytest

from fem_epi import make_case, simulate, sweep
from fem_epi.analysis.branches.records import End
from fem_epi.case.building import vary

NUDGE, GONE = 1e-4, 5e-3


def drawn(seed):
    """Incidence that speeds up and treatment that saturates give folds, cycles and patterns."""
    rng = np.random.default_rng(seed)
    push, cure, gamma, waning = rng.uniform([1, 0, 1, 0.05], [12, 1, 4, 0.4]).round(2)
    uneven = f"*(1 + {rng.uniform(0.1, 0.5):.2f}*cos(x))" * (seed % 3 == 2)
    flows = [f"S -> I: beta{uneven}*S*I*(0.1 + {push}*I)", f"I -> R: {gamma}*I + {cure}*I/(1 + 5*I)"]
    flows += [f"R -> S: {waning}*R", *["-> S: 0.5", *(f"{n} ->: 0.5*{n}" for n in "SIR")] * (seed % 2)]
    tables = {"parameters": {"beta": 1}, "initial": {"S": 0.9, "I": 0.1}}
    if seed % 3:
        moving = {"S": rng.uniform(1, 15), "I": rng.uniform(0.2, 1), "R": 1}
        tables |= {"domain": {"interval": [0, rng.uniform(1.5, 3)], "cells": 24}, "diffusion": moving}
    case = make_case({"compartments": list("SIR"), "infected": ["I"], "flows": flows}, **tables)
    return case, (gamma + cure + 0.5) * np.geomspace(1, 30, 7) * (1 if seed % 2 else 1.5) / push**0.5


def distances(result, point, rng):
    """Of a run from beside a point; for a cycle, from the nearest point of its orbit."""
    end = min(12 / abs(point.growth), 400)
    start = result.case_from(point)
    nudged = start.start + NUDGE * rng.uniform(0.1, 1, start.start.shape) * (start.start + 0.1)
    timed = vary(start, {"time": {"end": end, "every": end / 60, "tolerance": 1e-6}})
    run = simulate(replace(timed, start=nudged))
    states = np.stack([np.reshape(run.fields[name], (len(run.times), -1)) for name in "SIR"], axis=2)
    if point.period is None:
        return np.abs(states - point.state).max(axis=(1, 2))
    chords = np.roll(point.state, -1, axis=0) - point.state
    offsets = states[:, :, None] - point.state
    shares = ((offsets * chords).sum(axis=3) / (chords**2).sum(axis=1)).clip(0, 1)
    return np.abs(offsets - shares[..., None] * chords).max(axis=3).min(axis=2).max(axis=1)


def check(seed):
    """Returns how many stable and unstable points were run."""
    case, values = drawn(seed)
    result, rng, counts = sweep(case, "beta", values, branches=True), np.random.default_rng(seed), [0, 0]
    assert not any(End.STUCK in each.ends for each in result.branches)
    for branch in result.branches:
        clear = [point for point in branch.points if abs(point.growth) > 0.03]
        for stable in (True, False):
            for point in [point for point in clear if point.stable == stable][:1]:
                gaps = distances(result, point, rng)
                assert gaps[-5:].max() < GONE if stable else gaps.max() > GONE, (branch.label, point)
                counts[not stable] += 1
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_runs_stay_at_stable_points_and_leave_unstable_ones(seed):
    assert min(check(seed)) > 0
