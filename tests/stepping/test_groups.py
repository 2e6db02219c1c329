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
