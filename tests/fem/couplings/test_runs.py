"""Runs with couplings at a distance, against independent solutions."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import Mesh, make_case, simulate
from fem_epi.domain.shapes import interval, rectangle
from tests.builders import by_finite_differences, largest_error, require, side_by_side

SIR = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": ["S -> I: 0.9*S*w", "I -> R: 0.3*I"]}
MOVING = {"S": 0.01, "I": 0.05, "R": 0.01}


def matrices(x):
    step = x[1] - x[0]
    masses = np.r_[step / 2, np.full(len(x) - 2, step), step / 2]
    second = np.diff(np.eye(len(x))[[1, *range(len(x)), -2]], 2, axis=0) / step**2
    return {
        "range": np.linalg.inv(np.eye(len(x)) - 0.25 * second),
        "kernel": np.exp(-((x[:, None] - x) ** 2)) * masses / 2,
        "over": np.tile(masses / masses.sum(), (len(x), 1)),
    }


@pytest.mark.parametrize(("kind", "value"), [("range", 0.5), ("kernel", "exp(-r^2)/2"), ("over", "domain")])
def test_tolerance_sign_and_mass_hold(kind, value, engine):
    case = make_case(
        SIR,
        domain=interval([0, 40], 160),
        diffusion=MOVING,
        initial={"S": "1 + cos(x)/2", "I": "0.01*(x < 1)"},
        couplings={"w": {"of": "I", kind: value}},
        time={"end": 40, "every": 5},
    )
    result, gather = simulate(case), matrices(case.mesh.points[:, 0])[kind]

    def reactions(t, S, I, R):
        new = 0.9 * S * (gather @ I)
        return -new, new - 0.3 * I, 0.3 * I

    expected = by_finite_differences(reactions, list(MOVING.values()), case.initial, 40, result.times)
    assert largest_error(result, expected) < 1e-3
    assert min(result.state(index).min() for index in range(len(result.times))) >= 0
    total = sum(result.totals[name] for name in "SIR")
    assert total == pytest.approx(total[0], rel=1e-11)


@pytest.mark.parametrize(
    ("entry", "reached"),
    [({"range": 5}, False), ({"kernel": "r < 1"}, False), ({"kernel": "exp(-r^2)"}, True)],
)
def test_an_island_is_reached_only_if_the_coupling_reaches_it(entry, reached, engine):
    mesh = side_by_side(interval([0, 2], 20), interval([0, 2], 20), gap=5)
    case = make_case(
        SIR,
        domain=mesh,
        diffusion=MOVING,
        initial={"S": 1, "I": "0.01*(x < 1)"},
        couplings={"w": {"of": "I", **entry}},
        time={"end": 100, "every": 100},
    )
    island = simulate(case).state(1)[21:]
    assert island[:, 2].min() > 0.5 if reached else not island[:, 1:].any()


def patch_model(counts, people, seeds, times):
    trips = counts / counts.sum(axis=1, keepdims=True)

    def rate(t, u):
        S, I = u.reshape(2, -1)
        new = 0.9 * S * (trips @ ((trips.T @ I) / (trips.T @ people)))
        return np.r_[-new, new - 0.3 * I]

    found = solve_ivp(
        rate, (0, times[-1]), np.r_[people - seeds, seeds], "DOP853", times, rtol=1e-10, atol=1e-14
    )
    return found.y[len(people) :]


def require_patch_model(names, counts, people, table):
    """The regions are islands, in each of which people mix fast."""
    square = rectangle([[0, 0], [1, 1]], [2, 2])
    mesh = square
    for _ in names[1:]:
        mesh = side_by_side(mesh, square)
    regions = {name: np.arange(8 * index, 8 * index + 8) for index, name in enumerate(names)}
    seeds = 10.0 * (np.arange(len(names)) == 0)
    uneven = 2 * mesh.points[:, 1]
    case = make_case(
        SIR,
        domain=Mesh(mesh.points, mesh.cells, regions),
        diffusion=dict.fromkeys("SIR", 1e4),
        initial={"S": np.repeat(people - seeds, 9), "I": np.repeat(seeds, 9) * uneven},
        couplings={"w": {"of": "I", "among": "S + I + R", "commuting": str(table)}},
        time={"end": 60, "every": 4, "tolerance": 1e-5},
    )
    result = simulate(case)
    found = np.array([result.regions[name]["I"] for name in names])
    assert found == pytest.approx(patch_model(counts, people, seeds, result.times), rel=1e-4)


def test_commuting_matches_a_patch_model(tmp_path, engine):
    names, counts = list("ABCD"), np.array([[90, 10, 0, 0], [3, 50, 1, 0], [0, 20, 70, 0], [0, 0, 1e-3, 5]])
    rows = [f"{a},{b},{counts[i, j]}" for i, a in enumerate(names) for j, b in enumerate(names)]
    (tmp_path / "trips.csv").write_text("\n".join(["origin,destination,count", *rows]))
    require_patch_model(names, counts, np.array([1e5, 3e3, 4e4, 2e6]), tmp_path / "trips.csv")


@pytest.mark.slow
def test_lombardys_commuters_match_a_patch_model():
    table = Path(require(os.environ.get("FEM_EPI_DATA"), "FEM_EPI_DATA"), "lombardy_commuting_2011.csv")
    rows = list(csv.reader(table.read_text(encoding="utf-8").splitlines()))[1:]
    names = list(dict.fromkeys(row[0] for row in rows))
    counts = np.zeros((len(names),) * 2)
    for origin, destination, count in rows:
        if destination in names:
            counts[names.index(origin), names.index(destination)] = float(count)
    require_patch_model(names, counts, 2 * counts.sum(axis=1), table)
