import math

import numpy as np
import pytest

from fem_epi import InputError
from fem_epi.analysis.sweeps.path import swept_key
from fem_epi.analysis.sweeps.sweep import sweep
from tests.analysis.local_cases import (
    BRUSSELATOR,
    HIV,
    PREDATOR_PREY,
    SATURATED_TREATMENT,
    TWO_STRAINS,
    case,
    model,
    turing,
)


def thresholds(result):
    return [(each.kind, pytest.approx(each.value, rel=1e-7)) for each in result.thresholds]


@pytest.mark.slow
def test_how_much_condom_use_ends_the_hiv_epidemic():
    result = sweep(case("hiv-aids", HIV), "u1", [0, 0.5, 1])
    assert thresholds(result) == [("R0=1", 1 - 0.9 / 2.518995098)]


def test_a_backward_bifurcation_from_two_values_in_falling_order():
    # beta*(10 - I) = mu + r/(1 + I) has a double root where (11*beta - mu)^2 = 4*beta*r.
    fold = max(np.roots([121, -2.2 - 8, 0.01]))
    result = sweep(case(SATURATED_TREATMENT, {"beta": 0.1, "r": 2, "mu": 0.1}), "beta", [0.3, 0.02])
    assert thresholds(result) == [("fold", fold), ("R0=1", 0.21)]
    assert [value for value, _ in result.points] == [0.3, 0.02]


def test_hopf_and_turing_onsets():
    brusselator = case(BRUSSELATOR, {"a": 2, "b": 1}, diffusion={"u": 1, "v": 16}, length=math.pi)
    on_this_domain = 1 + 1 + 4 / 16 + 4 / 16  # mode 1: b = 1 + d_u*λ + a²*d_u/d_v + a²/(d_v*λ)
    expected = [("Turing band", (1 + 2 / 4) ** 2), ("Turing", on_this_domain), ("Hopf", 1 + 2**2)]
    assert thresholds(sweep(brusselator, "b", [1, 3.5, 6])) == expected


@pytest.mark.slow
def test_one_strain_takes_over_from_another():
    result = sweep(case(TWO_STRAINS, {"b": 0.05, "c": 0.02, "mu": 0.1}), "c", [0.004, 0.07])
    assert sorted({round(each.value, 7) for each in result.thresholds}) == [0.01, 0.05]
    assert result.thresholds[0].kind == "transcritical"


def test_a_threshold_on_a_listed_value_is_found_once_and_a_start_can_be_swept():
    result = sweep(case("sis", {"beta": 0.5, "gamma": 1}, {"S": 1}), "initial.S", [1, 2, 3])
    assert thresholds(result) == [("R0=1", 2)]


@pytest.mark.slow
def test_incidence_that_is_not_rational():
    values = {"Lambda": 1, "mu": 0.5, "beta": 1, "sigma": 0.2}
    result = sweep(case("si-saturated", values, define={"phi": "log(1 + I)"}), "beta", [0.03, 0.5])
    assert thresholds(result) == [("R0=1", 0.1)]


@pytest.mark.slow
def test_coefficients_that_vary_in_space():
    values = {"beta": "b*(1 + 0.8*cos(pi*x))", "b": 1, "gamma": 1.1}
    result = sweep(case("sis-allen", values, {"S": 1, "I": 0.1}, length=1), "b", [0.5, 1, 1.5])
    (found,) = result.thresholds
    assert (found.kind, found.value) == ("R0=1", pytest.approx(1 / 0.9403351773, rel=1e-5))


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'beta'"):
        sweep(case("sis", {"beta": 0.5, "gamma": 1}, {"S": 1}), "bta", [1, 2])


@pytest.mark.slow
def test_a_hopf_point_of_the_uninfected_is_not_called_R0_of_1():
    result = sweep(case(PREDATOR_PREY, {"K": 14}, {"S": 5, "P": 3}), "K", [12, 16])
    assert thresholds(result) == [("Hopf", 40 / 3)]


def test_a_kink_is_listed_once():
    flows = ("-> S: A - 0.2*S", "S -> I: 0.01*S*I", "I ->: 1.1*I + 2.5*min(I, 2)")
    assert thresholds(sweep(case(model("S I", "I", *flows), {"A": 60}), "A", [75, 90])) == [("fold", 79.2)]


@pytest.mark.slow
def test_the_critical_size_for_patterns():
    (found,) = sweep(turing(10), "domain.length", [1, 2.5]).thresholds
    assert (found.kind, found.value) == ("Turing", pytest.approx(math.pi / math.sqrt(2.096050793), rel=1e-6))
    assert found.description.startswith("a critical size")


def test_the_keys_of_terms_and_couplings_can_be_swept():
    table = model("S I", "I", "S -> I: S*past")
    tables = {"couplings": {"past": {"of": "I", "delay": 1}}, "cross_diffusion": {"S": {"I": "S"}}}
    moving = {"S": {"rate": 1, "relative_to": "1 + x"}, "I": 1}
    typed = case(table, {}, {"S": 1}, moving, 1, boundary={"left": {"S": {"fixed": 1}, "I": "-I"}}, **tables)
    for key in ("couplings.past.delay", "cross_diffusion.S.I", "diffusion.I", "boundary.left.I"):
        assert swept_key(typed, key) == key
    assert swept_key(typed, "diffusion.S") == "diffusion.S.rate"
    assert swept_key(typed, "boundary.left.S") == "boundary.left.S.fixed"
    with pytest.raises(InputError, match=r"sweep domain\.length"):
        swept_key(typed, "domain.size")


@pytest.mark.parametrize("values", [[], [1, 1], [1, math.nan], ["a", "b"], 3])
def test_bad_values_are_refused(values):
    with pytest.raises(InputError, match=r"^values: "):
        sweep(case("sis", {"beta": 0.5, "gamma": 1}, {"S": 1}), "beta", values)


@pytest.mark.slow
def test_two_strains_in_space_keep_their_branches_where_a_search_would_lose_them():
    flows = [f"S -> {n}: {b}*S*{n}/(S + I + J)" for n, b in ("Ia", "Jb")] + ["I -> S: I", "J -> S: J"]
    rates = {"a": "2 + cos(pi*x)", "b": "c*(2 - cos(pi*x))", "c": 0.9}
    strains = case(model("S I J", "I J", *flows), rates, {"S": 0.8, "I": 0.1, "J": 0.1}, 0.1, 1)
    result = sweep(strains, "c", [0.4, 1, 1.8])
    assert [each.value for each in result.thresholds] == pytest.approx([0.45221, 0.77129, 1.3987], rel=1e-4)
    present = [(each.state["I"] > 0, each.state["J"] > 0) for each in result.points[1][1].equilibria]
    assert sorted(present) == [(False, False), (False, True), (True, False), (True, True)]


@pytest.mark.slow
def test_a_fold_in_space_and_the_unstable_branch_beyond_it():
    rates = {"beta": "1 + 0.9*cos(pi*x)", "gamma": "(1 + 0.9*cos(pi*x))^2", "N": 1}
    result = sweep(
        case("sis", rates, {"S": "0.5*N", "I": "0.5*N"}, {"S": 0.001, "I": 1}, 1), "N", [1, 1.3, 1.6]
    )
    fold, one = result.thresholds
    assert (fold.kind, fold.value) == ("fold", pytest.approx(1.16439, rel=1e-4))
    assert (one.kind, one.value, one.direction) == ("R0=1", pytest.approx(1.388, rel=1e-3), "subcritical")
    _, low, high = result.points[1][1].equilibria
    assert (low.state["I"], low.verdict, high.verdict) == (
        pytest.approx(0.00585, rel=2e-3),
        "unstable",
        "stable",
    )


@pytest.mark.slow
def test_a_river_has_an_R0_at_every_speed():
    rates, flow = {"beta": "1 + 0.8*cos(pi*x)", "gamma": 0.9, "q": 0.4}, {"S": ["q"], "I": ["q"]}
    river = case("sis-allen", rates, {"S": 0.9, "I": 0.1}, {"S": 1, "I": 0.1}, 1, advection=flow)
    result = sweep(river, "q", np.linspace(0, 1, 6))
    assert None not in [point.R0 for _, point in result.points]
    assert pytest.approx(0.825808, rel=1e-4) == result.points[2][1].R0
    assert [each.kind for each in result.thresholds] == ["R0=1"]


def test_the_speed_the_growth_and_an_outcome_along_a_parameter():
    front = case("sir", {"beta": 1, "gamma": 1}, {"S": 1, "I": 1e-6}, length=10, time={"end": 60})
    shown = sweep(front, "beta", [0.5, 2], show=["speed", "growth", "infections"]).shown
    assert shown["speed"] == [None, pytest.approx(2)]
    assert shown["growth"] == pytest.approx([-0.5, 1], rel=1e-5)
    assert shown["infections"][1] == pytest.approx(
        7.968121, rel=1e-3
    )  # the root of z = 1 - exp(-2z), times 10
    with pytest.raises(InputError, match="Did you mean 'peak'"):
        sweep(front, "beta", [0.5, 2], show=["peek"])


@pytest.mark.parametrize("land", ["mixed", "even", "uneven"])
def test_the_growth_shown_is_that_of_a_few_cases_though_the_hosts_are_slower(land):
    flows = ["-> S: 0.01", "S -> I: beta*slope*S*I", "I ->: I", "S ->: 0.01*S"]
    table = {"compartments": ["S", "I"], "infected": ["I"], "flows": flows}
    parameters = {"beta": 1, "slope": "1 + 1e-9*x" if land == "uneven" else 1}
    births = case(table, parameters, {"S": 1, "I": 1e-6}, length=None if land == "mixed" else 10)
    shown = sweep(births, "beta", [0.25, 1, 2], show=["growth"]).shown
    assert shown["growth"] == pytest.approx([-0.75, 0, 1], abs=1e-6)
