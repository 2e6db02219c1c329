"""Cases to fit, and their exact solutions by SciPy."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from fem_epi import Mesh, make_case

CASES = Path(__file__).parents[2] / "cases"
SCHOOL = CASES / "boarding-school"
PEOPLE = 10_000
SIR = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "flows": ["S -> I: beta*S*I/10000", "I -> R: gamma*I"],
}


def sir(times, beta, gamma=0.2, seed=10.0):
    """S, I and R at `times`, which begin with 0. `beta` may be a function of time that jumps only there."""
    states = [np.array([PEOPLE, seed, 0.0])]
    for begin, end in pairwise(times):
        rate = beta((begin + end) / 2) if callable(beta) else beta

        def change(t, u, rate=rate):
            infections = rate * u[0] * u[1] / PEOPLE
            return [-infections, infections - gamma * u[1], gamma * u[1]]

        states.append(solve_ivp(change, (begin, end), states[-1], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1])
    return np.transpose(states)


def infections(times, *rates, **named):
    return -np.diff(sir(times, *rates, **named)[0])


def scattered(means, size, random):
    return random.negative_binomial(size, size / (size + means))


def table(folder, rows, header="t,n", name="data.csv", **keys):
    """Writes the rows, and returns their [[fit.data]] entry."""
    (folder / name).write_text(
        "\n".join([header, *(",".join(map(str, row)) for row in rows)]), encoding="utf-8"
    )
    return {
        "table": str(folder / name),
        "time_column": "t",
        "column": "n",
        "observed": "new_infections",
    } | keys


def mixed(data, free=("beta", "gamma"), parameters=None, model=SIR, time=None, **fit):
    return make_case(
        model,
        parameters={"beta": 0.4, "gamma": 0.2, "seed": 10} | (parameters or {}),
        initial={"S": PEOPLE, "I": "seed"},
        time=time or {"end": 60},
        fit={"free": list(free), "data": data, **fit},
    )


def islands(names):
    """A segment of length 1 for each name. None touches another, so each is a well-mixed model."""
    points = np.zeros((2 * len(names), 3))
    points[:, 0] = np.arange(len(points))
    regions = {name: np.array([index]) for index, name in enumerate(names)}
    return Mesh(points, np.arange(len(points)).reshape(-1, 2), regions)


def on_islands(names, data, free=("beta",), parameters=None, time=None, **fit):
    return make_case(
        SIR,
        domain=islands(names),
        parameters={"beta": 0.4, "gamma": 0.2, "seed": 10} | (parameters or {}),
        diffusion={"S": 0, "I": 0, "R": 0},
        initial={"S": PEOPLE, "I": "seed"},
        time=time or {"end": 60},
        fit={"free": list(free), "data": data, **fit},
    )
