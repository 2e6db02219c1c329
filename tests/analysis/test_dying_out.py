"""The chance that the first cases start no large outbreak, against branching theory and simulation."""

import meshio
import numpy as np
import pytest
from scipy.integrate import solve_bvp

from fem_epi import stability
from tests.analysis.local_cases import case, model

SIR = model("S I R", "I", "S -> I: beta*S*I/(S + I + R)", "I -> R: I")
GRADIENT = {"beta": "1.2 + cos(pi*x)", "gamma": 1}


def in_valley(cells):
    domain = {"interval": [0, 1], "cells": cells}
    return case("sis-allen", GRADIENT, {"S": 1000, "I": "4*x"}, {"S": 1, "I": 0.05}, domain=domain)


@pytest.mark.parametrize(
    ("table", "seeds", "more"),
    [
        (SIR, {"I": 3}, {}),
        (SIR, {"I": 0.5}, {"length": 6}),
        (
            model("S E I R", "E I", "S -> E: beta*S*I/(S + E + I + R)", "E -> I: 3*E", "I -> R: I"),
            {"E": 1, "I": 2},
            {},
        ),
        (model("S I C", "I C", "S -> I: beta*S*I/(S + I + C)", "I -> C: I"), {"I": 3, "C": 5}, {}),
        (
            model("S I R V", "I", "S -> I: beta*S*I/(S + I + R + V)", "I -> R: I", "S -> V: S/1000"),
            {"I": 3},
            {},
        ),
    ],
)
def test_three_cases_die_out_with_the_chance_one_over_r0_cubed(table, seeds, more):
    result = stability(case(table, {"beta": 1.5}, {"S": 1e4} | seeds, **more), 1)
    assert result.dying_out == pytest.approx(8 / 27, abs=1e-7)


def test_below_the_threshold_they_surely_die_out():
    assert [stability(case(SIR, {"beta": beta}, {"S": 1e4, "I": 3})).dying_out for beta in (0.5, 1)] == [1, 1]


def test_a_vector_and_its_host():
    flows = ("S -> I: 0.5*S*V/(S + I)", "I -> S: 0.2*I", "U -> V: 0.1*U*I/(S + I)", "V -> U: 0.25*V")
    result = stability(
        case(model("S I U V", "I V", *flows), {}, {"S": 999, "I": 1, "U": 2998, "V": 2}, length=1), 1
    )
    to_vector, to_host = 0.1 * 3 / 0.2, 0.5 / 0.25  # Bartlett (1964)
    host, vector = (to_host + 1) / (to_host * (to_vector + 1)), (to_vector + 1) / (to_vector * (to_host + 1))
    assert result.dying_out == pytest.approx(host * vector**2)
    assert result.branching.by_site == pytest.approx(host)


@pytest.mark.parametrize("beta", [0.5, "0.5 + 1e-9*x"])
def test_groups_and_their_parts_in_r0(beta):
    contacts, people = np.array([[4, 1], [2, 0.5]]) + np.eye(2), np.array([1000, 3000])
    table = model("S I R", "I", "S -> I: beta*S*met", "I -> R: I")
    start = {"S": {"groups": {"young": 1000, "old": 2998}}, "I": {"groups": {"young": 0, "old": 2}}}
    more = {
        "groups": {"names": ["young", "old"]},
        "couplings": {"met": {"of": "I/(S + I + R)", "contacts": contacts.tolist()}},
    }
    result = stability(case(table, {"beta": beta}, start, domain={"interval": [0, 1], "cells": 4}, **more), 1)
    offspring, chances = 0.5 * people[:, None] * contacts / people, np.zeros(2)
    for _ in range(500):
        chances = 1 / (1 + (1 - chances) @ offspring)
    assert result.dying_out == pytest.approx(chances[1] ** 2)
    for name, row in zip(("young", "old"), np.eye(2), strict=True):
        more_infected = np.linalg.eigvals((1 + 1e-6 * row)[:, None] * offspring).max()
        assert result.groups[name].part == pytest.approx(
            (more_infected / np.linalg.eigvals(offspring).max() - 1) / 1e-6, abs=1e-5
        )
    cases = np.linalg.matrix_power(offspring, 50)[:, 0]
    assert result.groups["old"].cases == pytest.approx(cases[1] / cases.sum())


def test_the_map_solves_the_boundary_value_problem(cli, tmp_path):
    (tmp_path / "case.toml").write_text(
        'model = "sis-allen"\ndomain = { interval = [0, 1], cells = 100 }\n'
        'initial = { S = 1000, I = "4*x" }\n'
        'parameters = { beta = "1.2 + cos(pi*x)", gamma = 1 }\ndiffusion = { S = 1, I = 0.05 }\n'
    )
    report, x = cli("stability", tmp_path, "--json", "-o", tmp_path / "a.vtu").json, np.linspace(0, 1, 101)
    field = meshio.read(tmp_path / "a.vtu").point_data["dying_out"].ravel()
    assert field[[0, 50, 100]] == pytest.approx([0.559841, 0.760760, 0.921421], abs=1e-4)

    def slopes(x, q):
        return q[1], (1 - q[0]) * ((1.2 + np.cos(np.pi * x)) * q[0] - 1) / 0.05

    true = solve_bvp(slopes, lambda a, b: (a[1], b[1]), x, [0.5 + 0 * x, 0 * x], tol=1e-8).sol(x)[0]
    assert report["dying_out"] == pytest.approx(np.exp(np.trapezoid(4 * x * np.log(true), x)), abs=1e-4)
    assert "can start an outbreak" in report["summary"]


def test_the_map_agrees_with_a_gillespie_simulation():
    """Cases hop between six nodes, in 3,000 outbreaks at once. One with 40 cases is taken to go on."""
    chance = stability(in_valley(5), 1).branching.by_site[1]
    beta, hop = 1.2 + np.cos(np.pi * np.linspace(0, 1, 6)), 0.05 * 25
    rates = np.array(
        [beta, np.ones(6), hop * np.array([0, 1, 1, 1, 1, 2]), hop * np.array([2, 1, 1, 1, 1, 0])]
    )
    one = np.eye(6, dtype=int)
    changes = np.vstack([one, -one, np.roll(one, -1, axis=1) - one, np.roll(one, 1, axis=1) - one])
    random, cases, ended = np.random.default_rng(0), np.tile(one[1], (3000, 1)), 0
    while len(cases):
        bounds = np.cumsum((cases[:, None] * rates).reshape(len(cases), -1), axis=1)
        cases = cases + changes[(bounds < random.random((len(cases), 1)) * bounds[:, -1:]).sum(axis=1)]
        totals = cases.sum(axis=1)
        cases, ended = cases[(totals > 0) & (totals < 40)], ended + (totals == 0).sum()
    assert ended / 3000 == pytest.approx(chance, abs=3 * (0.25 / 3000) ** 0.5)


def test_contacts_at_a_distance_are_born_where_they_are_met():
    table = model("S I", "I", "S -> I: (1 + 2*x)*met", "I -> S: I")
    more = {"domain": {"interval": [0, 1], "cells": 4}, "couplings": {"met": {"of": "I", "over": "domain"}}}
    # Wherever a case is, it has two offspring on average.
    assert stability(
        case(table, {}, {"S": 1000, "I": "2*x"}, 0, **more), 1
    ).branching.by_site == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("table", "values", "start", "more", "words"),
    [
        (SIR, {"beta": 2}, {"S": 0.99, "I": 0.01}, {}, "head counts"),
        (SIR, {"beta": 2}, {"S": 100}, {}, "no cases"),
        (SIR, {"beta": 2}, {"S": 100, "I": 50}, {}, "a tenth"),
        (SIR, {"beta": "2 + t"}, {"S": 100, "I": 1}, {}, "vary in time"),
        (
            model("S I", "I", "S -> I: S*w/50", "I -> S: I"),
            {},
            {"S": 100, "I": 1},
            {"couplings": {"w": {"of": "I", "delay": 1}}},
            "delay",
        ),
        (
            {
                "compartments": ["S", "I"],
                "infected": ["I"],
                "equations": {"S": "I - S*I/50", "I": "S*I/50 - I"},
            },
            {},
            {"S": 100, "I": 1},
            {},
            "flows",
        ),
    ],
)
def test_where_it_does_not_apply_the_result_says_why(table, values, start, more, words):
    result = stability(case(table, values, start, **more))
    assert result.dying_out is None and words in str(result.branching.reason)
