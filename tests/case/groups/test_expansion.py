"""[groups]: the written-out case is the one that a user would type, and gives the values of theory."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from fem_epi import InputError, Mesh, compare, make_case, simulate
from fem_epi.case.building import resolved, vary
from fem_epi.case.groups.groups import Groups
from fem_epi.case.refining import refined
from fem_epi.case.varying import scaled, with_values
from fem_epi.fem.system import System
from fem_epi.strict_json import plain

NAMES = ["child", "adult", "old"]
N, GAMMA = np.array([2000.0, 5000, 1000]), np.array([0.25, 0.25, 0.1])
C = np.array([[8, 5, 0.5], [2, 7, 0.6], [1, 3, 2]])


def by_group(values):
    return {"groups": dict(zip(NAMES, map(float, values), strict=True))}


def ages(model="sir", **changes):
    tables = {
        "groups": {"names": NAMES},
        "define": {"I_met": "met", "N": "S + I + R"},
        "couplings": {"met": {"of": "I/N", "contacts": C.tolist()}},
        "parameters": {"beta": 0.05, "gamma": {"groups": {"old": 0.1}, "default": 0.25}},
        "initial": {"S": by_group(N * (1 - 1e-4)), "I": by_group(N * 1e-4)},
        "time": {"end": 400, "tolerance": 1e-6},
    }
    return make_case(model, **tables | changes)


def rates(case, **state):
    values = np.array([[state.get(name, 0.0) for name in case.compartments]])
    return dict(zip(case.compartments, System(case).rate(0.0, values)[0], strict=True))


def test_final_sizes_and_infections_by_group_are_those_of_theory():
    case = ages()
    result = simulate(case)
    spared = fsolve(lambda s: s - (1 - 1e-4) * np.exp(-0.05 * C @ ((1 - s) / GAMMA)), np.full(3, 0.1))
    assert spared == pytest.approx([0.08336618, 0.17317068, 0.23612333], rel=1e-6)
    assert not case.warnings
    for name, people, share in zip(NAMES, N, spared, strict=True):
        assert result.totals[f"S_{name}"][-1] == pytest.approx(people * share, rel=1e-5)
        infected = result.incidence[f"new_infections_{name}"].sum()
        assert infected == pytest.approx(people * (1 - 1e-4 - share), rel=1e-5)


def test_identical_groups_give_the_model_without_groups():
    common = {"domain": {"interval": [0, 5], "cells": 12}, "time": {"end": 12, "tolerance": 1e-5}}
    common |= {"diffusion": {"S": 0.1, "I": "0.1 + 0.1*I/(S + I)", "R": 0}, "advection": {"I": 0.2}}
    common |= {"parameters": {"beta": 0.1, "gamma": 0.2}, "define": {"I_met": "met", "N": "S + I + R"}}
    reach = {"of": "I/N", "range": 0.7, "delay": 0.5}
    one = make_case(
        "sir", **common, couplings={"met": reach | {"of": "6*I/N"}}, initial={"S": 2, "I": "x/10"}
    )
    two = make_case(
        "sir",
        **common,
        groups={"names": ["a", "b"]},
        couplings={"met": reach | {"contacts": [[4, 2], [2, 4]]}},
        initial={"S": 1, "I": "x/20"},
    )
    whole, halves = simulate(one).state(-1), simulate(two).state(-1)
    assert halves[:, two.group_columns].sum(axis=1) == pytest.approx(whole, abs=1e-4)


def test_every_term_is_the_one_typed_out():
    def tables(g):
        return {
            "diffusion": {f"S{g}": {"rate": f"k{g}", "relative_to": f"1 + I{g}"}, f"I{g}": 0.1},
            "advection": {f"I{g}": f"k{g}*S{g}"},
            "cross_diffusion": {f"S{g}": {f"I{g}": f"S{g}*k{g}"}},
            "boundary": {"all": {f"S{g}": f"k{g}*(1 - S{g})", f"I{g}": {"fixed": f"k{g}"}}},
            "initial": {f"S{g}": f"2 - I{g}", f"I{g}": f"k{g}*x"},
            "counts": {f"ill{g}": f"k{g}*I{g}"},
        }

    def merged(a, b):
        return {key: merged(a[key], b[key]) if key in a and key in b else (a | b)[key] for key in a | b}

    line = {"interval": [0, 1], "cells": 5}
    grouped = make_case(
        {"compartments": ["S", "I"], "flows": ["S -> I: S*all"]},
        groups={"names": ["a", "b"], "ageing": ["k/2"]},
        parameters={"k": {"groups": {"a": 0.3, "b": "0.5 + x"}}},
        couplings={"all": {"of": "k*I", "over": "groups"}},
        domain=line,
        **tables(""),
    )
    flows = [f"S_{g} -> I_{g}: S_{g}*(k_a*I_a + k_b*I_b)" for g in "ab"]
    typed = make_case(
        {
            "compartments": ["S_a", "S_b", "I_a", "I_b"],
            "flows": [*flows, "S_a -> S_b: k_a/2*S_a", "I_a -> I_b: k_a/2*I_a"],
        },
        parameters={"k_a": 0.3, "k_b": "0.5 + x"},
        domain=line,
        **merged(tables("_a"), tables("_b")),
    )
    assert grouped.compartments == typed.compartments
    assert grouped.counts == typed.counts
    assert np.array_equal(grouped.start, typed.start)
    state = np.random.default_rng(0).random(typed.start.shape)
    assert System(grouped).rate(0.0, state) == pytest.approx(System(typed).rate(0.0, state), rel=1e-12)
    assert refined(grouped).groups == grouped.groups


@pytest.mark.parametrize(
    "water",
    [
        {"flows": ["S -> I: S*B", "-> B: shed*I", "B ->: 3*B"]},
        {"flows": ["S -> I: S*B", "-> B: net"], "define": {"net": "3*(shed*I/3 - B)"}},
        {"equations": {"S": "-S*B", "I": "S*B", "B": "shed*I - 3*B"}},
    ],
)
def test_flows_into_a_shared_compartment_add_up_and_its_own_count_once(water):
    case = make_case(
        {"compartments": ["S", "I", "B"], **water},
        groups={"names": ["a", "b"], "shared": ["B"], "ageing": [0.5]},
        parameters={"shed": {"groups": {"a": 2, "b": 7}}},
    )
    found = rates(case, S_a=1, S_b=2, I_a=10, I_b=100, B=5)
    assert found == pytest.approx({"S_a": -5.5, "S_b": -9.5, "I_a": 0, "I_b": 15, "B": 20 + 700 - 15})


def test_births_and_ageing_settle_on_the_ages_of_theory():
    case = make_case(
        {"compartments": ["P"], "flows": ["-> P_child: everyone/70", "P_old ->: P/5"]},
        groups={"names": NAMES, "ageing": ["1/18", "1/47"]},
        couplings={"everyone": {"of": "P", "over": "groups"}},
        initial={"P": 0, "P_adult": 70},
        time={"end": 600},
    )
    assert simulate(case).state(-1)[0] / simulate(case).state(-1).sum() == pytest.approx(
        np.array([18, 47, 5]) / 70, rel=1e-4
    )


def test_a_typed_matrix_may_hold_formulas():
    contacts = [["8*(t < 10)", 5, 0.5], *C[1:].tolist()]
    result = simulate(ages(couplings={"met": {"of": "I/N", "contacts": contacts}}, time={"end": 30}))

    def rate(t, u):
        force = 0.05 * (C - np.diag([8 * (t >= 10), 0, 0])) @ (u[3:] / N) * u[:3]
        return np.r_[-force, force - GAMMA * u[3:]]

    exact = solve_ivp(rate, (0, 30), np.r_[N * (1 - 1e-4), N * 1e-4], rtol=1e-10, atol=1e-12).y[:, -1]
    assert result.state(-1)[0, :6] == pytest.approx(exact, rel=1e-3)


def test_a_value_is_changed_for_all_groups_or_for_one():
    def gammas(case):
        return [case.parameters.constants[f"gamma_{name}"] for name in NAMES]

    case = ages()
    one = with_values(case, {"gamma_adult": 0.5})
    assert gammas(one) == gammas(vary(one)) == [0.25, 0.5, 0.1]
    assert gammas(scaled(case, "gamma", 2)) == [0.5, 0.5, 0.2]
    assert with_values(case, {"gamma": 0.3}).parameters.constants["gamma"] == 0.3
    assert with_values(case, {"beta_old": 0.3}).parameters.constants["beta_child"] == 0.05
    assert rates(vary(case, {"define.I_met": "I"}), S_old=1, I_old=2)["S_old"] == pytest.approx(-0.1)


def test_a_stored_case_holds_its_groups():
    case = ages(counts={"recovered": "gamma*I"})
    groups = Groups.from_stored(plain(resolved(case))["groups"])
    assert groups == case.groups
    assert groups.summed("recovered/N", "") == (
        "(recovered_child + recovered_adult + recovered_old)/(N_child + N_adult + N_old)"
    )
    with pytest.raises(InputError, match="gamma differs by group"):
        groups.summed("gamma*I", "")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {"S": {"groups": {"olt": 1}, "default": 0}}}, "initial.S.groups: 'olt' is not a.*'old'"),
        ({"initial": {"S": {"groups": {"old": 1}}}}, "initial.S.default: missing.*'child'"),
        ({"initial": {"S_olt": 1}}, "initial.S_olt: unknown key.*'S_old'"),
        ({"groups": None}, "needs groups, but the case has none"),
        ({"groups": {"names": ["0-4", "5+"]}}, "cannot end a name"),
        ({"groups": {"names": ["a", "a"]}}, "listed twice"),
        ({"groups": {"names": [f"g{n}" for n in range(134)]}}, "402 compartments, beyond the limit of 400"),
        ({"groups": {"names": NAMES, "ages": [0, 65, 18]}}, "groups.ages.*rising"),
        ({"groups": {"names": NAMES, "ageing": [1]}}, "has 1 rates, but 3 groups need 2"),
        ({"groups": {"names": NAMES, "shared": ["W"]}}, "'W' is not a compartment"),
        ({"groups": {"names": NAMES, "shared": ["R"]}, "initial": {"R": "S"}}, "each has its own S"),
        ({"parameters": {"beta": 1, "gamma": 1, "gamma_olt": 2}}, "parameters.gamma_olt: unknown key"),
        (
            {
                "parameters": {
                    "beta": {"groups": {"old": "2*beta_old"}, "default": 1},
                    "beta_old": 1,
                    "gamma": 1,
                }
            },
            "beta_old, which is taken",
        ),
    ],
)
def test_bad_groups_are_refused_with_the_mend(changes, message):
    with pytest.raises(InputError, match=message):
        ages(**changes)


def test_a_matrix_that_nothing_uses_is_named():
    assert any("couplings.met has no effect" in each for each in ages(define={"N": "S + I + R"}).warnings)


def test_a_head_count_that_each_group_gets_whole_is_named():
    case = ages(initial={"S": by_group(N), "I": {"total": 5}})
    assert "each of the 3 groups starts with all" in case.warnings[0]
    assert not ages(initial={"S": by_group(N), "I_old": {"total": 5}}).warnings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"parameters": {"beta": 1, "gamma": 1, "gamma_old": 2}, "counts": {"out": "gamma_old*I_old"}},
            "could be one group's gamma, or another parameter",
        ),
        ({"parameters": {"beta": 1, "gamma": 1, "gamma_old": "gamma/2"}}, "uses its own bare name"),
        ({"parameters": {"beta": 1, "gamma": 1}, "initial": {"S": [1, 2, 3]}}, "Give values by group"),
        (
            {"model": {"compartments": ["S", "I", "R", "I_old"], "flows": ["I -> I_old: I_met"]}},
            "one group's I is called I_old, which is taken",
        ),
        (
            {"couplings": {"met": {"groups": {}, "default": {"of": "I", "delay": 1, "contacts": C}}}},
            "mixes the groups, so it cannot stand inside",
        ),
        (
            {"couplings": {"met": {"of": "I", "among": "N", "commuting": {"groups": {}}, "contacts": C}}},
            "commuting: cannot differ by group",
        ),
        ({"couplings": {"met": {"of": "I/N", "contacts": C, "people": "none.csv"}}}, "none.csv"),
    ],
)
def test_what_could_mean_two_things_or_would_be_ignored_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ages(**changes)


def test_a_full_name_replaces_a_definition_or_a_count_for_its_group():
    model = {"compartments": ["I"], "define": {"loss": "2"}, "flows": ["I -> : loss*I"]}
    case = make_case(
        model, groups={"names": ["a", "b"]}, define={"loss_b": "5"}, counts={"out": "I", "out_b": "3*I"}
    )
    assert rates(case, I_a=1, I_b=1) == {"I_a": -2, "I_b": -5}
    assert {name: str(rate) for name, rate in case.counts.items()} == {"out_a": "I_a", "out_b": "3*I_b"}
    assert "no group infects another" in case.warnings[0]


def test_warnings_on_a_map_with_commuting(tmp_path):
    (tmp_path / "trips.csv").write_text("origin,destination,count\nA,A,9\nA,B,1\nB,A,2\nB,B,8\n")
    points = np.arange(3.0)[:, None] * [1, 0, 0]
    mesh = Mesh(points, [[0, 1], [1, 2]], {"A": [0], "B": [1]}, point_fields={"population": np.full(3, 4e3)})

    def warnings(contacts, susceptible):
        met = {"of": "I", "among": "N", "commuting": str(tmp_path / "trips.csv"), "contacts": contacts}
        return " ".join(
            ages(
                domain={"mesh": mesh},
                couplings={"met": met},
                parameters={"beta": 1, "gamma": 1, "share": by_group(N / N.sum())},
                diffusion=dict.fromkeys("SIR", 0),
                initial={"S": susceptible, "I": "share"},
            ).warnings
        )

    assert not warnings(C, "share*population - I")
    assert "may be transposed" in warnings(C.T, "share*population - I")
    assert "each of the 3 groups starts with all" in warnings(C, "population - I")


def test_a_refined_case_starts_from_the_same_noise():
    line = {"domain": {"interval": [0, 1], "cells": 6}, "diffusion": dict.fromkeys("SIR", 1)}
    case = ages(**line, initial={"S": "1 + random()", "I_old": "random(3)"})
    finer = refined(case)
    for coarse, fine in zip(case.initial.T, finer.initial.T, strict=True):
        assert fine == pytest.approx(np.interp(finer.mesh.points[:, 0], case.mesh.points[:, 0], coarse))


def test_a_scenario_for_one_group_keeps_the_draws_of_the_others():
    case = make_case(
        {"compartments": ["I"], "infected": ["I"], "flows": ["I -> : gamma*I"]},
        groups={"names": ["a", "b"]},
        parameters={"gamma": 1.5},
        initial={"I": 1},
        time={"end": 1},
        uncertain={"gamma": {"range": [1, 2]}},
        scenarios={"slow": {"parameters": {"gamma_b": 0}}},
        outcomes={"left": {"final": "I"}},
    )
    left = compare(case, draws=256).summary["scenarios"]["slow"]["left"]
    assert left["value"] == pytest.approx(1 + np.exp(-1.5), rel=1e-3)
    assert left["interval"] == pytest.approx(1 + np.exp([-1.975, -1.025]), rel=2e-3)


@pytest.mark.parametrize(("births", "warned"), [(1, True), ({"groups": {"young": 1}, "default": 0}, False)])
def test_births_into_every_group_are_named_where_people_age(births, warned):
    case = make_case(
        {"compartments": ["S"], "flows": ["-> S: births", "S ->: S/70"]},
        groups={"names": ["young", "old"], "ageing": [0.05]},
        parameters={"births": births},
        initial={"S": 1},
    )
    assert any("enters every group" in warning for warning in case.warnings) == warned
