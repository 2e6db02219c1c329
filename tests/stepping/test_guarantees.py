"""Never negative, nobody created, nothing from nowhere, and a clear word when it cannot go on."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi import InputError, Mesh, SolverError, make_case, simulate
from fem_epi.domain.shapes import box, rectangle
from fem_epi.domain.shapes import interval as segment
from fem_epi.fem.system import System
from tests.builders import SIRS, interval, side_by_side, unstructured


def _sheared():
    mesh = rectangle([[0, 0], [1, 1]], [14, 14])
    return Mesh(mesh.points @ np.array([[1, 0, 0], [2.5, 1, 0], [0, 0, 1]]), mesh.cells)


def _assert_sign_and_mass(result):
    population = sum(result.totals[name] for name in result.compartments)
    assert min(result.fields[name].min() for name in result.compartments) >= 0
    assert np.abs(population / population[0] - 1).max() < 1e-12
    # The projection only removes solver error; a flux that lost people would show here.
    assert result.summary["solver"]["largest_drift_corrected"] < 1e-5


@pytest.mark.parametrize("mesh", [_sheared, lambda: unstructured(3, 0.2)], ids=["obtuse", "tetrahedra"])
def test_rough_data_on_bad_cells_stays_non_negative(engine, mesh):
    mesh = mesh()
    spike = 100.0 * (np.arange(len(mesh.points)) == len(mesh.points) - 20)
    tables = {"diffusion": {"S": 0.01, "I": 0.05, "R": 0}, "initial": {"S": "y > 0.5", "I": spike}}
    case = make_case(SIRS, domain=mesh, time={"end": 1, "every": 0.01}, **tables)
    assert System(case).transport.limited
    _assert_sign_and_mass(simulate(case))


def test_an_island_stays_at_exactly_zero_and_empty_land_stays_empty(engine):
    land = unstructured(2, 0.15)
    tables = {
        "diffusion": {"S": 0, "I": 5, "R": 0},
        "initial": {"S": "1e6*(y > 0.5)", "I": "(x < 0.3)*(y > 0.5)"},
    }
    result = simulate(make_case(SIRS, domain=side_by_side(land, land), time={"end": 2000}, **tables))
    island = slice(len(land.points), None)
    assert result.totals["R"][-1] > 1e3
    assert not result.fields["I"][:, island].any()
    assert result.final[island, 0] == pytest.approx(result.state(0)[island, 0], rel=1e-12)
    _assert_sign_and_mass(result)


def test_an_infection_too_small_to_follow_is_reported_only_if_it_could_return():
    def warnings(later):
        parameters = {"beta": {"times": [0, 300], "values": [0, later]}, "gamma": 1}
        return simulate(
            make_case("sis", parameters=parameters, initial={"S": 1, "I": 1}, time={"end": 400})
        ).warnings

    assert any("too small to resolve" in warning for warning in warnings(2))
    assert warnings(0.1) == []


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("U^2*(x > 0.99)", r"U blows up at t = (1|0\.9999\d*), at x = 1:"),
        ("400*U*(x > 0.99)", r"U blows up at t = 0\.8\d*, at x = 1:"),
        ("-(x > 0.99)", r"drives U negative at t = 1(\.0\d*)?, at x = 1:"),
        ("where(U < 1.5, 1, -1)*(x > 0.99)", r"cannot follow U at t = 0\.(5|49)\d*, at x = 1,"),
        ("log(2 - U)*(x > 0.99) - 4*U*log(2 - U)", r"cannot follow U|blows up"),
    ],
)
def test_failures_name_the_time_the_place_and_the_compartment(equation, message):
    model = {"compartments": ["U"], "equations": {"U": equation}}
    start = 1.5 if "log" in equation else 1
    case = make_case(model, domain=interval(1, 4), diffusion={"U": 0}, initial={"U": start}, time={"end": 3})
    with pytest.raises(SolverError, match=message):
        simulate(case)


def test_diffusion_that_turns_negative_stops_the_run():
    model = {"compartments": ["U"], "equations": {"U": "1"}}
    with pytest.raises(SolverError, match=r"diffusion\.U: negative"):
        simulate(make_case(model, domain=interval(1, 4), diffusion={"U": "1 - U"}, time={"end": 300}))


def test_diffusion_that_is_negative_only_between_nodes_is_refused():
    model = {"compartments": ["U"], "equations": {"U": "1"}}
    with pytest.raises(InputError, match=r"diffusion\.U: negative \(-0.001\) at x = 0.625"):
        simulate(
            make_case(model, domain=interval(1, 4), diffusion={"U": "(x - 0.625)^2 - 0.001"}, time={"end": 1})
        )


RATES = [
    "{k}*{a}",
    "{k}*{a}*{b}",
    "{k}*{a}*{b}/(A + B + C)",
    "{k}*{a}*{b}^2/(1 + {b})",
    "{k}*{a}*exp(-{b})*(1 + x^2)",
]


@st.composite
def random_cases(draw):
    """The tables of a closed flow model on a jiggled mesh, from rough data."""
    flows = []
    for _ in range(draw(st.integers(1, 4))):
        source, target, _ = draw(st.permutations("ABC"))
        rate = draw(st.sampled_from(RATES)).format(
            k=draw(st.sampled_from([0.3, 2, 20])), a=source, b=draw(st.sampled_from("ABC"))
        )
        flows.append(f"{source} -> {target}: {rate}")
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    shapes = [segment([0, 1], 8), rectangle([[0, 0], [1, 1]], [4, 4]), box([[0, 0, 0], [1, 1, 1]], [2, 2, 2])]
    mesh = shapes[draw(st.integers(0, 2))]
    jiggle = random.uniform(-0.05, 0.05, mesh.points.shape) * (np.arange(3) < mesh.dimension)
    start = random.random((3, len(mesh.points))) * (random.random((3, len(mesh.points))) < 0.6)
    return {
        "model": {"compartments": list("ABC"), "flows": flows},
        "domain": Mesh(mesh.points + jiggle, mesh.cells),
        "diffusion": {n: draw(st.sampled_from([0, 0.1, "0.1*(A + B)", "0.1 + x^2", "t*C"])) for n in "ABC"},
        "initial": dict(zip("ABC", start, strict=True)),
        "time": {"end": 0.5, "every": 0.1},
    }


@settings(max_examples=12)
@given(random_cases())
def test_random_models_keep_sign_and_mass(tables):
    _assert_sign_and_mass(simulate(make_case(**tables)))


@settings(max_examples=25)
@given(random_cases())
def test_rates_conserve_people_and_jacobians_match_finite_differences(tables):
    system, random = System(make_case(**tables)), np.random.default_rng(0)
    state, direction = 0.01 + random.random(system.shape) ** 4, random.normal(size=system.shape)
    assert abs((system.mass @ system.rate(0.3, state)).sum()) < 1e-13
    slope = (system.rate(0.3, state + 1e-7 * direction) - system.rate(0.3, state - 1e-7 * direction)) / 2e-7
    assert system.jacobian(0.3, state) @ direction.ravel() == pytest.approx(slope.ravel(), rel=1e-6, abs=1e-6)


@settings(max_examples=5)
@given(random_cases())
def test_results_do_not_depend_on_the_order_of_nodes(tables):
    mesh = tables["domain"]
    order = np.random.default_rng(0).permutation(len(mesh.points))
    shuffled = {
        "domain": Mesh(mesh.points[order], np.argsort(order)[mesh.cells]),
        "initial": {name: values[order] for name, values in tables["initial"].items()},
    }
    expected = simulate(make_case(**tables)).final[order]
    assert simulate(make_case(**tables | shuffled)).final == pytest.approx(expected, rel=1e-4, abs=1e-7)


@settings(max_examples=4)
@given(*[st.integers(-8, 8).map(lambda power: 10.0**power)] * 3)
def test_results_do_not_depend_on_units(people, length, time):
    def final(people, length, time):
        case = make_case(
            "sir",
            domain=interval(10 * length, 20),
            parameters={"beta": 1 / people / time, "gamma": 0.2 / time},
            diffusion=dict.fromkeys("SIR", length**2 / time),
            initial={"S": people, "I": f"{people}*0.01*(x < {2.2 * length})"},
            time={"end": 8 * time},
        )
        return simulate(case).final / people

    assert final(people, length, time) == pytest.approx(final(1.0, 1.0, 1.0), rel=1e-5)
