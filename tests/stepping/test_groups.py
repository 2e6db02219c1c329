"""Random cases with groups, commuting, ageing and a campaign, against DOP853 on equations written here."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import Mesh, make_case, simulate
from fem_epi.stepping import integrator

END, TOLERANCE = 40, 1e-3
MODEL = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "define": {"N": "S + I + R"},
    "flows": ["S -> I: beta*S*met", "I -> R: gamma*I", "S -> R: v*S"],
}


def trial(seed, folder):
    """Returns the worst error of a district's total, as a share of that compartment's peak."""
    random = np.random.default_rng(seed)
    count, towns = random.integers(2, 7), 4
    groups, places = [f"g{k}" for k in range(count)], [f"town{k}" for k in range(towns)]
    widths, people = random.uniform(1, 9, towns), 10 ** random.uniform(2, 5, (count, towns))
    contacts, trips = random.lognormal(size=(count, count)), random.random((towns, towns)) + 5 * np.eye(towns)
    gamma, ageing = random.uniform(0.1, 0.5, (count, towns)), random.uniform(0, 0.01, count - 1)
    beta, reached = 0.6 / np.abs(np.linalg.eigvals(contacts)).max(), np.zeros((count, towns))
    reached[-1, 1:3] = 1
    doses, (begin, end) = 0.2 * (reached * people).sum(), np.sort(random.uniform(0, 12, 2))
    rows = [f"{a},{b},{trips[i, j]}" for i, a in enumerate(places) for j, b in enumerate(places)]
    (folder / "trips.csv").write_text("\n".join(["origin,destination,count", *rows]))

    def table(values):
        by_town = ({"regions": dict(zip(places, row.tolist(), strict=True))} for row in values)
        return {"groups": dict(zip(groups, by_town, strict=True))}

    x = np.append(0, np.cumsum(np.repeat(widths / 2, 2)))
    cells = np.arange(2 * towns)[:, None] + [0, 1]
    mesh = Mesh(np.c_[x, 0 * x, 0 * x], cells, {name: 2 * k + np.arange(2) for k, name in enumerate(places)})
    case = make_case(
        MODEL,
        domain={"mesh": mesh, "mixed_by_region": bool(seed % 2)},
        groups={"names": groups, "ageing": ageing.tolist()},
        couplings={
            "met": {"of": "I", "among": "N", "commuting": str(folder / "trips.csv"), "contacts": contacts}
        },
        campaigns={
            "v": {
                "of": "S",
                "doses": doses,
                "from": begin,
                "to": end,
                "regions": places[1:3],
                "groups": groups[-1:],
            }
        },
        parameters={"beta": beta, "gamma": table(gamma)},
        diffusion=dict.fromkeys("SIR", 0),
        initial={"S": table(people / widths), "I_g0": {"total": 3, "region": "town0"}},
        time={"end": END, "tolerance": TOLERANCE},
    )
    shares = trips / trips.sum(axis=1, keepdims=True)

    def rates(_, flat, pace):
        s, i, r = u = flat.reshape(3, count, towns)
        infected = beta * s * (contacts @ (i @ shares / ((s + i + r) @ shares) @ shares.T))
        dosed = pace * reached * s / (reached * s).sum()
        change, aged = (
            np.array([-infected - dosed, infected - gamma * i, gamma * i + dosed]),
            ageing[:, None] * u[:, :-1],
        )
        change[:, :-1] -= aged
        change[:, 1:] += aged
        return change.ravel()

    state = np.array([people, 0 * people, 0 * people])
    state[1, 0, 0] = 3
    for span, pace in zip(pairwise([0, begin, end, END]), [0, doses / (end - begin), 0], strict=True):
        state = solve_ivp(rates, span, state.ravel(), "DOP853", args=(pace,), rtol=1e-10, atol=1e-12).y[:, -1]
    regions = simulate(case).regions
    found = np.array([[regions[place][name] for place in places] for name in case.compartments])
    return (np.abs(found[..., -1] - state.reshape(-1, towns)).max(axis=1) / found.max(axis=(1, 2))).max()


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))]
)
def test_each_district_and_group_meets_the_tolerance(seed, tmp_path):
    assert trial(seed, tmp_path) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 11])
def test_so_it_does_with_the_compiled_kernels(seed, tmp_path, monkeypatch):
    monkeypatch.setitem(integrator.DIRECT_UNKNOWNS, 1, 0)
    assert trial(seed, tmp_path) < TOLERANCE


@pytest.mark.parametrize("seed", [5, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 7))])
def test_a_small_hot_town_is_found_among_crowded_ones_that_recover_quickly(seed):
    random, x, names = np.random.default_rng(seed), np.linspace(0, 100, 101), ["a", "b", "c", "d"]
    contacts = np.diag(random.uniform(0.5, 1, 4)) + 10 ** random.uniform(-4, 0, (4, 4))
    people = random.uniform(0.1, 0.5, (4, 1)) + 0 * x
    sigma, gamma = 10 ** random.uniform(-0.7, 0.5, (4, 1)) + 0 * x, np.full((4, 101), 0.2)
    for town in random.choice(np.arange(20, 95), 8, replace=False):
        group, crowding = random.integers(4), 10 ** random.uniform(0.5, 1.7)
        people[group, town : town + 2] *= crowding
        gamma[:, town : town + 2] *= 1.5 * crowding
    town, group = random.integers(22, 40), random.integers(4)
    people[group, town], gamma[:, town], sigma[group, town] = random.uniform(3, 8), 0.2, 2

    def table(values):
        return {"groups": dict(zip(names, values, strict=True))}

    flows = ["S -> E: S*met", "E -> I: sigma*E", "I -> : gamma*I"]
    case = make_case(
        {"compartments": ["S", "E", "I"], "infected": ["E", "I"], "flows": flows},
        groups={"names": names},
        couplings={"met": {"of": "I", "contacts": contacts}},
        domain={"interval": [0, 100], "cells": 100},
        parameters={"sigma": table(sigma), "gamma": table(gamma)},
        diffusion={"S": 0, "E": 0.3, "I": 0.3},
        initial={"S": table(people), "I": 1e-2 * np.maximum(1 - x / 3, 0)},
        time={"end": 40, "every": 1},
    )

    def rates(_, flat):
        s, e, i = u = flat.reshape(3, 4, -1)
        spread = 0.3 * np.diff(np.pad(u[1:], ((0, 0), (0, 0), (1, 1)), "reflect"), 2)
        infected = s * (contacts @ i)
        return np.ravel([-infected, infected - sigma * e + spread[0], sigma * e - gamma * i + spread[1]])

    start, options = case.initial.T.ravel(), {"rtol": 1e-7, "atol": 1e-40, "first_step": 1e-4}
    exact = solve_ivp(rates, (0, 40), start, "DOP853", np.arange(41), **options).y.reshape(12, 101, -1)
    result = simulate(case)
    errors = np.linalg.norm(np.transpose([result.state(k) for k in range(41)]) - exact, axis=1)
    assert (errors.max(axis=1) / np.linalg.norm(exact, axis=1).max(axis=1)).max() < TOLERANCE / 10
