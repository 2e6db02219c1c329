"""New infections and counts are integrals of their rates, whatever the outputs."""

import numpy as np
import pytest

from fem_epi import InputError, Mesh, make_case
from fem_epi.stepping.solver import Solver


def districts(cells=40):
    points = np.linspace(0, 10, cells + 1)[:, None]
    segments = np.column_stack([np.arange(cells), np.arange(1, cells + 1)])
    return Mesh(
        points, segments, regions={"west": np.arange(cells // 4), "east": np.arange(cells // 4, cells)}
    )


def outbreak(diffusion=0, beta=0.9, seed=0.01, **tables):
    return make_case(
        "sir",
        domain=districts(),
        parameters={"beta": beta, "gamma": 0.2, "seed": seed, "d": 0.3},
        diffusion={"S": diffusion, "I": "d", "R": 0},
        initial={"S": "1 + x/10", "I": "seed*(x < 2)"},
        time={"end": 40},
        **tables,
    )


@pytest.mark.parametrize("beta", [0.9, {"times": list(range(40)), "values": [0.9, 0.5, 0.7, 1.1] * 10}])
def test_new_infections_are_the_fall_in_susceptibles_in_each_district(engine, beta):
    solution = Solver(outbreak(beta=beta), np.arange(0, 40.1, 0.8)).solve({})
    for counted, totals in (
        (solution.counts, solution.totals),
        (solution.region_counts, solution.region_totals),
    ):
        fall = totals[0, ..., 0] - totals[..., 0]
        assert counted[..., 0] == pytest.approx(fall, rel=1e-5, abs=1e-6 * fall.max())


def test_counts_do_not_depend_on_the_outputs(engine):
    often, once = (Solver(outbreak(1), times).solve({}) for times in (np.linspace(0, 40, 401), [13, 40]))
    assert often.region_counts[[130, 400]] == pytest.approx(once.region_counts, rel=1e-12)


def test_a_solver_gives_what_a_new_case_would_whatever_it_solved_before(engine):
    solver = Solver(outbreak(), [5, 20])
    solver.solve({"beta": 3.0, "d": 7.0})
    changed = solver.solve({"beta": 0.6, "seed": 0.002})
    assert (changed.totals == Solver(outbreak(beta=0.6, seed=0.002), [5, 20]).solve({}).totals).all()
    assert solver.solve({"d": 0.0}).region_counts[-1, 1, 0] == 0  # nobody carries it east
    with pytest.raises(InputError, match="'bta' is not a parameter"):
        solver.solve({"bta": 1.0})


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("U*(mod(t, 7) < 0.01)", 0.15),
        ("U*(1 + sin(t))", 101 - np.cos(100)),
        ("exp(-(t - 73.3)^2*1e4)", 0.01 * np.sqrt(np.pi)),
        ("W > 0.5", 50),
    ],
)
def test_a_count_is_right_where_its_rate_is_rougher_than_the_state(rate, integral):
    model = {"compartments": ["U", "W"], "equations": {"U": "0", "W": "0.01"}}
    case = make_case(model, initial={"U": 1}, counts={"seen": rate}, time={"end": 100})
    assert Solver(case, [100]).solve({}).counts[-1, 0] == pytest.approx(integral, rel=1e-3)
