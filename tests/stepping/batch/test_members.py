"""Members of a batch against closed forms, and that none disturbs another."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fem_epi import make_case
from fem_epi.domain.mesh import Mesh
from fem_epi.stepping.batch import machine, solving, workers
from fem_epi.stepping.batch.explicit import Explicit
from fem_epi.stepping.batch.solving import Batch


def decay(rate, end=10, tolerance=1e-3, start=1, **parameters):
    model = {"compartments": ["I", "R"], "flows": [f"I -> R: ({rate})*I"]}
    time = {"end": end, "tolerance": tolerance}
    return make_case(model, parameters=parameters, initial={"I": start}, time=time)


def last(batch, members):
    assert all(map(batch.is_explicit, members))
    return np.array([each.totals[-1] for each in batch.solve(members)])


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("a*(t > T)", lambda T: 10 - T),
        ("a*1000*(T < t < T + 0.001)", lambda T: 1),
        ("a*1000*(abs(t - T) < 0.0005)", lambda T: 1),
        ("a*(t^2 < T^2)", lambda T: T),
        ("a*max(t - T, 0)", lambda T: (10 - T) ** 2 / 2),
        ("a*300*exp(-(300*(t - T))^2)", lambda T: math.pi**0.5),
        ("a*(mod(t, T) < 0.01)", lambda T: 0.01 * math.ceil(10 / T)),
    ],
)
def test_each_member_has_its_own_jumps_and_pulses(rate, integral):
    times = [1.37, 4.0, 8.9]
    found = last(Batch(decay(rate, a=1, T=3), [4, 10]), [{"a": 0.3, "T": T} for T in times])
    assert found[:, 0] == pytest.approx([math.exp(-0.3 * integral(T)) for T in times], rel=1e-3)


def test_a_result_is_the_same_to_the_last_digit_whatever_its_neighbours_do():
    batch = Batch(decay("k*(t > T) - 1/(1 + t) + q*sqrt(q)", k=1, T=3, q=1, start="s", s=1), [5, 10])
    plain = {"k": 0.4, "T": 2.5, "q": 1.0, "s": 2.0}
    odd = [{"T": 5.0}, {"k": 1e9}, {"q": -1.0}, {"s": -1.0}, {"k": math.nan}, {"T": 0.1}, {"q": 0.0}]
    (alone,) = batch.solve([plain])
    *others, among = batch.solve([*(plain | each for each in odd), plain])
    assert np.array_equal(alone.totals, among.totals)
    assert [isinstance(each, str) for each in others] == [False, False, True, True, True, False, True]
    assert "initial.I: negative" in others[3]
    assert others[1].totals[-1, 0] < 1e-6


def two_districts(initial, mixed, **parameters):
    """A line from 0 to 4 on which nothing happens."""
    points, cells = np.outer(range(5), [1.0, 0, 0]), np.column_stack([range(4), range(1, 5)])
    mesh = Mesh(points, cells, {"A": np.arange(2), "B": np.arange(2, 4)})
    return make_case(
        {"compartments": ["I"], "equations": {"I": "0*I"}},
        domain={"mesh": mesh, "mixed_by_region": mixed},
        parameters=parameters,
        diffusion={"I": 0},
        initial={"I": initial},
        time={"end": 1},
    )


def test_each_member_spreads_head_counts_in_its_own_way(tmp_path):
    (tmp_path / "seed.csv").write_text("name,n\nA,6\nB,0\n", encoding="utf-8")
    entry = {"table": str(tmp_path / "seed.csv"), "column": "n", "like": "w"}
    batch = Batch(two_districts(entry, False, w="1 + a*x", a=0.1), [1], by_site=True)
    for a, found in zip((0, 2), batch.solve([{"a": 0.0}, {"a": 2.0}]), strict=True):
        assert found.site_levels.max() == pytest.approx(6 * (1 + 2 * a) / (2 + 2 * a))


def test_a_mixed_district_starts_with_the_mean_of_each_member():
    (found,) = Batch(two_districts("1 + (a*x)^2", True, a=0), [1]).solve([{"a": 1.0}])
    at_the_cells_middles = 4 + np.sum(np.arange(0.5, 4) ** 2)
    assert found.totals[0, 0] == pytest.approx(at_the_cells_middles, rel=0.015)


def test_stiff_members_are_left_to_the_implicit_stepper():
    model = {"compartments": ["A", "B"], "flows": ["A -> B: k*A", "B -> A: k*B", "B -> : 0.2*B"]}
    batch = Batch(make_case(model, parameters={"k": 1}, initial={"A": 1}, time={"end": 10}), [10])
    assert [batch.is_explicit({"k": k}) for k in (10.0, 1e6)] == [True, False]
    (stiff,) = batch.solve([{"k": 1e6}])
    assert stiff.totals[0] == pytest.approx([math.exp(-1) / 2] * 2, rel=1e-3)


def test_a_blow_up_is_a_failure():
    model = {"compartments": ["u"], "flows": [" -> u: k*u^2"]}
    batch = Batch(make_case(model, parameters={"k": 1}, initial={"u": 1}, time={"end": 2}), [2])
    calm, wild = batch.solve([{"k": 0.25}, {"k": 1.0}])
    assert calm.totals[0] == pytest.approx([2], rel=1e-3)
    assert isinstance(wild, str)


def test_a_member_may_give_a_formula_and_is_told_of_a_wrong_name():
    typed, wrong, stepped = Batch(decay("k", k={"times": [0, 2], "values": [1, 0]}), [10]).solve(
        [{"k": "t/50"}, {"c": 1.0}, {"k": 0.1}]
    )
    assert [typed.totals[0, 0], stepped.totals[0, 0]] == pytest.approx([math.exp(-1)] * 2, rel=1e-3)
    assert "'c' is not a parameter" in wrong


def test_a_member_may_replace_an_entry_by_its_key():
    """The first cosine decays at the diffusion times its eigenvalue on the grid."""
    model, mesh = {"compartments": ["u"], "flows": ["u -> : 0.1*u"]}, {"interval": [0, 1], "cells": 8}
    case = make_case(model, domain=mesh, diffusion={"u": 1}, initial={"u": "1 + cos(pi*x)"}, time={"end": 1})
    (found,) = Batch(case, [1], by_site=True).solve([{"diffusion.u": 0.1}])
    expected = math.exp(-0.1) * (1 + math.exp(-0.1 * (16 * math.sin(math.pi / 16)) ** 2))
    assert found.site_levels[0, 0, 0] == pytest.approx(expected, rel=1e-3)


def test_a_switch_of_the_state_is_crossed():
    model = {"compartments": ["I", "V"], "flows": [" -> I: r*I", " -> V: I > 3"]}
    batch = Batch(make_case(model, parameters={"r": 1}, initial={"I": 1}, time={"end": 10}), [10])
    assert last(batch, [{"r": 0.2}])[0, 1] == pytest.approx(10 - 5 * math.log(3), rel=1e-3)


def test_a_long_chain_that_starts_empty():
    names = [f"E{k}" for k in range(30)]
    flows = [f"E{k} -> E{k + 1}: r*E{k}" for k in range(29)]
    case = make_case(
        {"compartments": names, "flows": flows}, parameters={"r": 1}, initial={"E0": 1}, time={"end": 9}
    )
    assert last(Batch(case, [9]), [{"r": 2.0}])[0, :-1] == pytest.approx(
        stats.poisson.pmf(range(29), 18), rel=1e-3
    )


def test_a_small_push_off_an_unstable_state_grows_at_its_rate():
    model = {"compartments": ["u"], "flows": [" -> u: u", "u -> : 1"]}
    case = make_case(model, parameters={"push": 0.1}, initial={"u": "1 + push"}, time={"end": 18})
    assert last(Batch(case, [18]), [{"push": 1e-8}])[0, 0] - 1 == pytest.approx(1e-8 * math.exp(18), rel=2e-3)


def test_differences_keep_their_digits_at_a_loose_tolerance():
    """The jump lies on an output, so that a member's move puts it on the other side."""
    batch = Batch(decay("k*(1 + (t > T))", tolerance=0.1, k=1, T=3), [4, 10])
    moved = [{"k": 0.3 + 1e-7}, {"T": 4 + 1e-7}, {"T": 4 - 1e-7}] * 3
    slopes = [
        math.log(each.totals[-1, 0] / base.totals[-1, 0]) / 1e-7
        for base, each in batch.differences({"k": 0.3, "T": 4.0}, moved)
    ]
    assert slopes == pytest.approx([-16, 0.3, -0.3] * 3, rel=0.01)


def test_differences_come_from_one_method_where_a_member_fails():
    batch = Batch(decay("sqrt(k)", k=1), [10])
    (base, each), (_, failed) = batch.differences({"k": 0.04}, [{"k": 0.04 + 1e-6}, {"k": -1.0}])
    assert math.log(each.totals[0, 0] / base.totals[0, 0]) / 1e-6 == pytest.approx(-25, rel=0.01)
    assert isinstance(failed, str)


def test_the_implicit_stepper_overrules_lanes_that_are_wrong(monkeypatch):
    batch, solve = Batch(decay("k", k=1), [10]), Explicit.solve
    assert batch.checked({"k": 0.1}) is batch
    monkeypatch.setattr(
        Explicit, "solve", lambda *asked: [replace(s, totals=1.02 * s.totals) for s in solve(*asked)]
    )
    (found,) = batch.checked({"k": 0.1}).solve([{"k": 0.1}])
    assert found.totals[0, 0] == pytest.approx(math.exp(-1), rel=1e-3)


def test_groups_fill_the_lanes():
    assert solving.BESIDE_BASE + 1 == machine.LANES


@pytest.mark.slow
def test_cores_give_the_numbers_of_one_process(monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_STARTING", 0.0)
    monkeypatch.setattr(workers, "_PARCEL", 1e-9)
    batch = Batch(decay("k*(1 + cos(t))", k=1), [5, 10], reduce=lambda solution: solution.totals.tolist())
    members = [{"k": k} for k in (*np.linspace(0.1, 1, 60), *[-1.0] * 5)]
    with workers.Cores(2) as cores:
        shared = list(batch.solve(members, cores))
        assert cores._pool is not None
    assert shared == list(batch.solve(members))
