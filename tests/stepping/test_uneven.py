"""Step control sees every node: small towns, and random uneven cases against DOP853."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import make_case, simulate
from fem_epi.stepping.growth import largest_abscissa
from tests.builders import by_finite_differences, interval, largest_error
from tests.stepping import differential_districts
from tests.stepping.differential import draw_case, make, reference, relative_error, run, trial

QUICK_SEEDS = (1022, 1023)
SLOW_SEEDS = (*range(1006, 1018), 2017, 2081, 2127)  # the last have towns that a far tail infects


@pytest.mark.parametrize(
    "seed", [*QUICK_SEEDS, *(pytest.param(s, marks=pytest.mark.slow) for s in SLOW_SEEDS)]
)
def test_a_random_uneven_case_meets_the_tolerance(seed):
    share, line = trial(seed)
    assert share < 1, line


@pytest.mark.parametrize("seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in range(3, 9))])
def test_random_dense_towns_with_their_own_rates_match_a_reference_without_shares(seed):
    share, line = differential_districts.trial(seed)
    assert share < 1, line


def test_a_faint_trace_is_followed_upstream_of_a_seed():
    """Rounding in a flow that just cancelled diffusion stalled this case in its first instants."""
    draw = draw_case(6068)
    draw.end = draw.tables["time"]["end"] = draw.tables["time"]["every"] = 1e-3
    case = make(draw)
    snapshots = run(case, "direct")
    assert relative_error(draw, snapshots, reference(draw, case.initial, [draw.end])) < case.time.tolerance


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("least", [0, -1])
def test_the_fastest_growth_is_that_of_the_worst_of_many_matrices(size, least):
    random = np.random.default_rng(size)
    blocks = random.uniform(least, 1, (3000, size, size)) ** 3 * 10 ** random.uniform(-2, 2, (size, size))
    blocks -= 2 * np.eye(size) * random.random((3000, size, 1))
    exact = np.linalg.eigvals(blocks).real.max()
    assert largest_abscissa(blocks.transpose(1, 2, 0)) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("engine", ["krylov"], indirect=True)
def test_a_town_of_one_node_among_thousands_that_are_infected_too(engine):
    """Nobody moves, so the town is a well-mixed model of its own."""
    tables = {"diffusion": dict.fromkeys("SIR", 0), "time": {"end": 30, "every": 1}}
    initial = {"S": "1 + 7*(x == 5)", "I": 1e-3}
    case = make_case(
        "sir", domain=interval(10, 20_000), parameters={"beta": 0.2, "gamma": 0.2}, initial=initial, **tables
    )
    result = simulate(case)
    expected = solve_ivp(
        lambda t, u: [-0.2 * u[0] * u[1], 0.2 * (u[0] - 1) * u[1]],
        (0, 30),
        [8, 1e-3],
        "DOP853",
        result.times,
        rtol=1e-10,
        atol=0,
    )
    assert result.fields["I"][:, 10_000] == pytest.approx(expected.y[1], rel=1e-3)


@pytest.mark.parametrize("engine", ["krylov"], indirect=True)
def test_a_small_town_far_ahead_of_the_front_breaks_out_on_time(engine):
    initial = {"S": "1 + 8*exp(-(x - 57)^2/9)", "I": "0.01*exp(-(x - 20)^2/8)"}
    tables = {"diffusion": {"S": 0, "I": 0.5, "R": 0}, "initial": initial, "time": {"end": 40, "every": 4}}
    result = simulate(
        make_case("sir", domain=interval(4000, 6000), parameters={"beta": 0.25, "gamma": 0.2}, **tables)
    )

    def reactions(t, S, I, R):
        return -0.25 * S * I, 0.25 * S * I - 0.2 * I, 0.2 * I

    near = 300  # nodes; nothing reaches the others
    expected = np.array([result.state(index) for index in range(len(result.times))])
    expected[:, : near + 1] = by_finite_differences(
        reactions, (0, 0.5, 0), expected[0, : near + 1], 200, result.times
    )
    assert largest_error(result, expected) < 1e-3


def test_an_outbreak_from_a_trace_that_is_not_followed_is_warned_of():
    """Nothing grows between the seed and the town, whose trace is then that of diffusion alone."""
    initial = {"S": "0.5 + 10*(x > 38)", "I": "0.01*(x < 1)"}
    tables = {"diffusion": {"S": 0, "I": 0.05, "R": 0}, "initial": initial, "time": {"end": 60}}
    case = make_case("sir", domain=interval(40, 40), parameters={"beta": 0.3, "gamma": 0.2}, **tables)
    assert any("may miss `tolerance`" in warning for warning in simulate(case).warnings)
    near = make_case("sir", domain=interval(40, 4), parameters={"beta": 0.3, "gamma": 0.2}, **tables)
    assert not any("may miss" in warning for warning in simulate(near).warnings)
