"""Branches against closed forms and published values, found from the case alone."""

import math

import numpy as np
import pytest
from scipy.spatial import Delaunay

from fem_epi import make_case, simulate, sweep
from fem_epi.analysis.branches.records import End
from fem_epi.domain.mesh import Mesh
from tests.analysis.local_cases import BRUSSELATOR, SATURATED_TREATMENT, TWO_STRAINS, case, model

PUSHED = model("S I", "I", "-> S: 1", "S ->: S", "S -> I: beta*S*I^2", "I ->: gamma*I")
BRATU = {"compartments": ["u"], "equations": {"u": "a*exp(u)"}}


def round_mesh(extra):
    rings = (
        k / 6 * np.exp(2j * np.pi * np.arange(n := 6 * k + extra) / n + 1j * k * extra) for k in range(1, 7)
    )
    z = 1.85 * np.concatenate([[0], *rings])
    points = np.c_[z.real, z.imag, 0 * z.real]
    return Mesh(points, Delaunay(points[:, :2]).simplices)


def of_kind(result, kind):
    return [each for each in result.thresholds if each.kind == kind]


def at(result, value, kind="steady"):
    return [p for each in result.branches if each.kind == kind for p in each.points if p.value == value]


@pytest.mark.parametrize(
    ("gamma", "values", "direction", "expected"),
    [
        (5, [90, 154, 200], "supercritical", (2.0453924286, 0.3208432788, 0.0815923092, 0.8170720252)),
        (3, [30, 40.7, 50], "subcritical", (3.8331611617, 0.2821247554, 0.1732343204, 1.1358850109)),
    ],
)
def test_cycles_from_a_hopf_point(gamma, values, direction, expected):
    result = sweep(case(PUSHED, {"beta": 1, "gamma": gamma}), "beta", values, branches=True)
    (fold,), (hopf,), (cycle,) = (
        of_kind(result, "fold"),
        of_kind(result, "Hopf"),
        at(result, values[1], "cycle"),
    )
    assert (fold.value, hopf.value) == pytest.approx((4 * gamma**2, gamma**4 / (gamma - 1)), rel=1e-8)
    assert (hopf.direction, cycle.stable) == (direction, direction == "supercritical")
    assert (cycle.period, cycle.largest["I"], cycle.least["I"], cycle.multiplier) == pytest.approx(
        expected, rel=1e-6
    )
    assert result.branches[-1].ends == (End.BORN, End.ENDLESS_PERIOD)


@pytest.mark.slow
def test_cycles_fold_beside_the_bautin_point():
    result = sweep(case(PUSHED, {"beta": 1, "gamma": 4.3}), "beta", [90, 110], branches=True)
    (cycles,) = (each for each in result.branches if each.kind == "cycle")
    (fold,) = of_kind(result, "cycle fold")
    assert fold.value == pytest.approx(min(point.value for point in cycles.path), rel=1e-9)
    assert cycles.path[1].stable and not cycles.path[-1].stable


def test_a_backward_bifurcation_and_a_fold_on_a_swept_value():
    fold = max(np.roots([121, -2.2 - 8, 0.01]))
    treated = case(SATURATED_TREATMENT, {"beta": 0.1, "r": 2, "mu": 0.1})
    result = sweep(treated, "beta", [0.02, fold, 0.15, 0.3], branches=True)
    assert [(t.kind, t.direction) for t in result.thresholds] == [("fold", None), ("R0=1", "subcritical")]
    assert [len(at(result, value)) for value in (0.02, fold, 0.15, 0.3)] == [1, 2, 3, 2]
    assert sorted(point.stable for point in at(result, 0.15)) == [False, True, True]


def test_a_closed_population_and_a_start_that_is_swept():
    result = sweep(case("sis", {"beta": 0.5, "gamma": 1}, {"S": 1}), "initial.S", [1, 3, 5], branches=True)
    assert [(t.value, t.direction) for t in result.thresholds] == [(pytest.approx(2), "supercritical")]
    assert [point.mean["I"] for point in at(result, 5)] == pytest.approx([0, 3])


@pytest.mark.slow
def test_strains_exchange_along_an_upright_branch():
    result = sweep(
        case(TWO_STRAINS, {"b": 0.05, "c": 0.02, "mu": 0.1}), "c", [0.004, 0.03, 0.07], branches=True
    )
    assert [max(p.mean, key=p.mean.get) for v in (0.03, 0.07) for p in at(result, v) if p.stable] == [
        "I",
        "J",
    ]


@pytest.mark.parametrize(
    ("rate", "onset", "direction"),
    [
        ("u*(1 - past)", math.pi / 2, "supercritical"),  # Wright's equation
        ("1 - past + (1 - past)^3", math.pi / 2, "subcritical"),  # feedback that steepens
    ],
)
def test_the_direction_of_a_hopf_point_with_a_delay(rate, onset, direction):
    table = {"compartments": ["u"], "equations": {"u": rate}}
    delayed = case(table, {"tau": 1}, {"u": 1}, couplings={"past": {"of": "u", "delay": "tau"}})
    result = sweep(delayed, "tau", [1, 2], branches=True)
    assert [(t.value, t.direction) for t in of_kind(result, "Hopf")] == [(pytest.approx(onset), direction)]
    assert any("cycles with delays" in note for note in result.notes)


@pytest.mark.slow
def test_a_pattern_outlives_the_constant_states():
    tables = {"domain": {"interval": [0, 3.5], "cells": 200}, "diffusion": {"S": 20, "I": 1}}
    patterned = make_case(PUSHED, parameters={"beta": 8, "gamma": 1.5}, time={"end": 20}, **tables)
    result = sweep(patterned, "beta", [5, 9, 10, 16.45, 20], branches=True)
    onset = of_kind(result, "Turing")[-1]
    assert (onset.value, onset.direction) == (pytest.approx(16.5319491166, rel=1e-6), "supercritical")
    # The amplitude obeys A' = -0.04936·(β - 16.532)·A - 1.6108·A³, so the pattern is born stable, below.
    (faint,) = (point for point in at(result, 16.45) if point.largest["I"] > 1.001 * point.least["I"] > 0.3)
    assert faint.stable and (faint.largest["I"] - faint.least["I"]) / 2 == pytest.approx(0.05011, rel=0.01)
    assert result.thresholds[0].kind == "fold"
    assert result.thresholds[0].value == pytest.approx(6.9351395105, rel=1e-4)
    (pattern,) = (point for point in at(result, 10) if point.stable and point.mean["I"])
    found = pattern.largest["I"], pattern.least["I"], pattern.growth
    assert found == pytest.approx((0.8489940543, 0.1825923174, -0.6609730432), rel=1e-4)
    assert simulate(result.case_from(pattern)).fields["I"][-1] == pytest.approx(pattern.state[:, 1], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "fold"),
    [
        ({"interval": [0, 1], "cells": 200}, 3.513830719),
        ({"rectangle": [[0, 0], [1, 1]], "cells": [52, 52]}, 6.808124423),
    ],
)
def test_bratus_fold(domain, fold):
    held = {"all": {"u": {"fixed": 0}}}
    bratu = make_case(BRATU, parameters={"a": 1}, domain=domain, diffusion={"u": 1}, boundary=held)
    result = sweep(bratu, "a", [0.95 * fold, 0.98 * fold, 1.1 * fold], branches=True)
    assert [(t.kind, t.value) for t in result.thresholds] == [("fold", pytest.approx(fold, rel=1e-4))]
    assert sorted(point.stable for point in at(result, 0.98 * fold)) == [False, True]


@pytest.mark.slow
def test_a_square_has_stripes_and_spots():
    square = {"rectangle": [[0, 0], [math.pi, math.pi]], "cells": [14, 14]}
    brusselator = make_case(
        BRUSSELATOR, parameters={"a": 2, "b": 1}, domain=square, diffusion={"u": 1, "v": 16}
    )
    result = sweep(brusselator, "b", [2.4, 2.6, 2.7], branches=True)
    shapes = {}
    for each in (each for each in result.branches if each.label in ("mode 1 stripes", "mode 1 spots")):
        u = each.points[0].state[:, 0].reshape(15, 15)
        shapes[each.label] = min(u.mean(axis=0).std(), u.mean(axis=1).std()) / u.std()
    assert shapes["mode 1 stripes"] < 0.1 and shapes["mode 1 spots"] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("extra", [0, 1])  # nodes on each ring; with 0, the mesh has a hexagon's symmetry
def test_a_pattern_on_a_disk_is_followed_though_it_can_turn(extra):
    tables = {"domain": {"mesh": round_mesh(extra)}, "time": {"end": 5}}
    disk = make_case(BRUSSELATOR, parameters={"a": 2, "b": 1}, diffusion={"u": 1, "v": 16}, **tables)
    result, square = sweep(disk, "b", [2.4, 3], branches=True), (1.8411838 / 1.85) ** 2
    assert [t.value for t in result.thresholds] == pytest.approx([(1 + square) * (1 + 0.25 / square)], 5e-3)
    (pattern,) = (point for point in at(result, 3) if point.stable)
    assert pattern.largest["u"] > 2 * pattern.least["u"]
    first, *_, last = simulate(result.case_from(pattern)).fields["u"]  # which the mesh turns, slowly
    assert disk.sites.measures @ (last - 2) ** 2 == pytest.approx(
        disk.sites.measures @ (first - 2) ** 2, 1e-3
    )


@pytest.mark.slow
def test_two_spots_on_a_disk_are_one_branch_however_they_are_turned():
    tables = {"domain": {"mesh": round_mesh(1)}, "diffusion": {"u": 0.25, "v": 4}}
    disk = make_case(BRUSSELATOR, parameters={"a": 2, "b": 1}, **tables)
    result = sweep(disk, "b", [2.26, 2.35], branches=True)
    assert [each.label for each in result.branches] == ["equilibrium", "mode 3 pattern"]


@pytest.mark.slow
def test_a_torus_is_born_from_a_seasonal_cycle():
    """Beside u = v = 3, a spiral grows at the mean of a + w - 2, which is a + 0.25."""
    rates = {"u": "(a + w - 2)*(u - 3) - 1.3*(v - 3)", "v": "(a + w - 2)*(v - 3) + 1.3*(u - 3)"}
    table = {"compartments": list("uvw"), "equations": rates | {"w": "2.25 + cos(2*pi*t) - w"}}
    result = sweep(case(table, {"a": 0}, {"u": 3, "v": 3, "w": 2}), "a", [-1, 0.5], branches=True)
    assert [(t.kind, t.value) for t in result.thresholds] == [("torus", pytest.approx(-0.25))]
    assert [p.multiplier for p in at(result, 0.5, "cycle")] == pytest.approx([math.exp(0.75)])


@pytest.mark.slow
def test_a_diagram_under_seasons_claims_only_what_was_judged():
    sis, ranges = (
        model("S I", "I", "S -> I: b*(1 + cos(2*pi*t)/2)*S*I", "I -> S: g*I"),
        ([0.5, 2], [0.8, 1.5]),
    )
    result = sweep(case(sis, {"b": 1, "g": 1}, {"S": 0.9, "I": 0.1}), ("b", "g"), ranges)
    assert [each.points.tolist() for each in result.curves] == [[pytest.approx([g, g]) for g in ranges[1]]]
    assert [names for *_, names in result.stable] == [("disease-free",), ("seasonal cycle",)] * 2
    uneven = case(
        sis, {"b": 1, "g": "1 + x/100"}, {"S": 0.9, "I": 0.1}, 1, domain={"interval": [0, 1], "cells": 3}
    )
    result = sweep(uneven, ("b", "diffusion.S"), ([0.5, 2], [1, 2]))
    assert [names for *_, names in result.stable] == [("disease-free",), ("not judged",)] * 2


@pytest.mark.slow
def test_a_diagram_says_that_rates_are_frozen():
    fading = case(model("S I", "I", "S -> I: b*exp(-t)*S*I", "I -> S: g*I"), {"b": 1, "g": 1}, {"S": 1})
    result = sweep(fading, ("b", "g"), ([0.1, 0.2], [1, 2]), at=2)
    assert any("frozen at t = 2" in note for note in result.notes)


@pytest.mark.slow
def test_the_endemic_branch_of_groups():
    contacts, sis = np.array([[3, 1], [0.5, 2]]), model("S I", "I", "S -> I: b*S*met", "I -> S: I")
    tables = {"groups": {"names": ["a", "c"]}, "initial": {"S": {"groups": {"a": 3, "c": 5}}}}
    couplings = {"met": {"of": "I/(S + I)", "contacts": contacts.tolist()}}
    result = sweep(
        make_case(sis, parameters={"b": 1}, couplings=couplings, **tables), "b", [0.1, 0.5], branches=True
    )
    assert [t.value for t in result.thresholds] == pytest.approx([1 / np.linalg.eigvals(contacts).max()])
    (endemic,) = (point for point in at(result, 0.5) if point.stable)
    shares = np.array([endemic.mean["I_a"] / 3, endemic.mean["I_c"] / 5])
    assert shares.min() > 0.1 and shares == pytest.approx(0.5 * (1 - shares) * (contacts @ shares))


@pytest.mark.slow
def test_the_endemic_branch_of_well_mixed_districts():
    x, risks = np.linspace(0, 6, 7), np.array([2, 0.5, 1])
    regions = {f"d{i}": np.array([2 * i, 2 * i + 1]) for i in range(3)}
    mesh = Mesh(np.c_[x, 0 * x, 0 * x], np.c_[np.arange(6), np.arange(1, 7)], regions, mixed=True)
    districts = make_case(
        model("S I", "I", "S -> I: b*w*S*I", "I -> S: I"),
        domain={"mesh": mesh, "mixed_by_region": True},
        parameters={"b": 1, "w": {"regions": dict(zip(regions, risks.tolist(), strict=True))}},
        diffusion={"S": 1, "I": 1},
        initial={"S": 0.9, "I": 0.1},
    )
    result = sweep(districts, "b", [0.3, 2], branches=True)
    leaving = np.eye(3) + np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) / 4
    number = np.linalg.eigvals(np.linalg.solve(leaving, np.diag(risks))).max()
    assert [t.value for t in result.thresholds] == pytest.approx([1 / number])
    (ill,) = (point.state[:, 1] for point in at(result, 2) if point.stable)
    assert ill.min() > 0.01 and leaving @ ill == pytest.approx(2 * risks * (1 - ill) * ill)


@pytest.mark.slow
def test_a_uniform_cycle_is_judged_against_the_modes():
    """Mode 1 grows on the steady state from b = 2.5, and so on the small cycles that are born at b = 5."""
    for moving, stable in (({"u": 1, "v": 16}, False), ({"u": 1, "v": 1}, True)):
        brusselator = case(BRUSSELATOR, {"a": 2, "b": 1}, diffusion=moving, length=math.pi)
        assert [p.stable for p in at(sweep(brusselator, "b", [4.9, 5.1], branches=True), 5.1, "cycle")] == [
            stable
        ]


@pytest.mark.slow
def test_measles_doubles_its_period():
    flows = ["-> S: mu", "S -> E: 1575*(1 + a*cos(2*pi*t))*S*I", "E -> I: E/0.0279", "I -> R: 100*I"]
    measles = model("S E I R", "E I", *flows, *(f"{name} ->: mu*{name}" for name in "SEIR"))
    result = sweep(case(measles, {"a": 0.1, "mu": 0.02}, {"S": 1}), "a", [0, 0.1, 0.2], branches=True)
    (doubling,) = of_kind(result, "period doubling")
    assert (doubling.value, doubling.direction) == (pytest.approx(0.11481024, rel=1e-6), "supercritical")
    assert sorted((point.period, point.stable) for point in at(result, 0.2, "cycle")) == [
        (1, False),
        (2, True),
    ]


@pytest.mark.slow
def test_the_special_points_of_a_diagram():
    result = sweep(case(PUSHED, {"beta": 1, "gamma": 1}), ("beta", "gamma"), ([5, 60, 150], [1, 5]))
    special = {each.kind: each.at for each in result.special}
    assert special == {"Bogdanov-Takens": pytest.approx((16, 2)), "Bautin": pytest.approx((256 / 3, 4))}
    curves = {each.kind: each.points.T for each in result.curves}
    assert len(result.curves) == 2
    assert curves["fold"][0] == pytest.approx(4 * curves["fold"][1] ** 2)
    assert curves["Hopf"][0] == pytest.approx(curves["Hopf"][1] ** 4 / (curves["Hopf"][1] - 1))
    for beta, gamma, stable in result.stable:
        assert ("endemic" in stable) == (beta > (4 * gamma**2 if gamma < 2 else gamma**4 / (gamma - 1)))


@pytest.mark.slow
def test_a_cusp():
    table = {"compartments": ["u"], "equations": {"u": "a + b*(u - 3) - (u - 3)^3"}}
    result = sweep(case(table, {"a": 0, "b": 0}), ("a", "b"), ([-1, 1.3], [-1, 2]))
    assert [(each.kind, each.at) for each in result.special] == [("cusp", pytest.approx((0, 0), abs=1e-6))]


@pytest.mark.slow
def test_a_turing_hopf_point():
    """Mode 1 grows from b = 2 + a²/2, mode 2 from b = 5 + 5a²/16, and oscillations from b = 1 + a²."""
    brusselator = case(BRUSSELATOR, {"a": 2, "b": 1}, diffusion={"u": 1, "v": 4}, length=math.pi)
    result = sweep(brusselator, ("a", "b"), ([1, 5], [1, 15]))
    assert [(each.kind, each.at) for each in result.special] == [("Turing-Hopf", pytest.approx((2**0.5, 3)))]
    a, b = np.vstack([each.points for each in result.curves if each.kind == "Turing"]).T
    assert b == pytest.approx(np.minimum(2 + a**2 / 2, 5 + 5 * a**2 / 16), rel=1e-5)
    assert (a.min(), a.max()) == (1, 5)
