"""Verdicts where two features meet: delays, seasons, flows, empty land and districts, against theory."""

import meshio
import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import lambertw

from fem_epi import Mesh, simulate, stability
from fem_epi.analysis.linear import evolution
from fem_epi.analysis.stability import LeadingNumber, reproduction_number, seasons
from fem_epi.analysis.wording.json_document import stability_report
from fem_epi.domain import shapes
from fem_epi.domain.vtu import write_mesh
from tests.analysis.local_cases import TURING, case, model


def line(cells, length=1):
    return {"interval": [0, length], "cells": cells}


def two_islands(cells=6):
    one = shapes.interval((0, 1), cells)
    return Mesh(
        np.vstack([one.points, one.points + np.array([2, 0, 0])]),
        np.vstack([one.cells, one.cells + cells + 1]),
    )


@pytest.mark.parametrize(
    ("beta", "d_V", "domain"),
    [
        (0.3, 0, line(10)),
        ("0.3 + 1e-9*x", 0, line(10)),
        ("0.3 + 1e-9*x", 0.2, line(10)),
        (0.3, 0.2, two_islands()),
    ],
)
def test_a_vaccine_that_protects_for_a_fixed_time_holds_half_the_people(beta, d_V, domain):
    flows = ("S -> I: beta*S*I", "I -> S: 0.2*I", "S -> V: 0.1*S", "V -> S: past")
    past = {"of": "0.1*S", "delay": 10, "history": 0}
    start = {"S": "0.999*(1 - (x > 1.5)/2)", "I": "0.001*(1 - (x > 1.5)/2)"}
    diffusion = {"S": 0.1, "V": d_V, "I": 0.1}
    result = stability(
        case(
            model("S V I", "I", *flows),
            {"beta": beta},
            start,
            diffusion,
            domain=domain,
            couplings={"past": past},
        ),
        1,
    )
    assert (result.R0, result.disease_free.verdict) == (pytest.approx(0.75, rel=1e-6), "stable")
    assert result.disease_free.growth == pytest.approx(-0.05, rel=1e-5)


def test_the_endemic_state_in_space_holds_those_whom_a_delay_keeps_immune():
    flows = ("S -> I: (2 + x)*S*I", "I -> R: I", "R -> S: past")
    couplings, time = (
        {"past": {"of": "I", "delay": 1, "history": 0}},
        {"end": 50, "every": 50, "tolerance": 1e-5},
    )
    immune = case(
        model("S I R", "I", *flows),
        {},
        {"S": 0.9, "I": 0.1},
        {"S": 0.3, "I": 0.1, "R": 0},
        domain=line(10),
        couplings=couplings,
        time=time,
    )
    endemic = stability(immune).equilibria[-1]
    assert endemic.verdict == "stable"
    np.testing.assert_allclose(endemic.profile, simulate(immune).final, atol=2e-4)


def test_a_fixed_infectious_period_in_space():
    couplings = {"w": {"of": "I", "range": 1}, "past": {"of": "beta*S*w", "delay": 4, "history": 0}}
    table = model("S I R", "I", "S -> I: beta*S*w", "I -> R: past")
    result = stability(
        case(table, {"beta": "0.5 + 1e-9*x"}, {"S": 1}, 0, domain=line(8, 4), couplings=couplings)
    )
    growth = brentq(lambda s: 0.5 * (1 - np.exp(-4 * s)) - s, 0.1, 1)
    assert (result.disease_free.verdict, result.disease_free.growth) == ("unstable", pytest.approx(growth))
    assert result.speed == pytest.approx(1.2113, abs=1e-4)


def delayed_logistic(tau, cells=12):
    table = {"compartments": ["I"], "infected": ["I"], "equations": {"I": "r*I*(1 - past)"}}
    couplings = {"past": {"of": "I", "delay": tau}}
    return case(table, {"r": "1 + 1e-9*x"}, {"I": 0.5}, 0.1, domain=line(cells), couplings=couplings)


@pytest.mark.parametrize(("tau", "cells"), [(0.01, 12), (1.5, 12), (1.65, 90), (9, 12)])
def test_a_delay_unsettles_an_endemic_state_in_space_from_half_pi(tau, cells):
    endemic = stability(delayed_logistic(tau, cells)).equilibria[-1]
    assert endemic.growth == pytest.approx(lambertw(-tau).real / tau, rel=1e-6)
    assert endemic.instability == ("oscillatory" if tau > np.pi / 2 else None)


def test_what_no_method_judges_is_not_called_marginal(monkeypatch):
    monkeypatch.setattr(evolution, "_MOST_STEPS", 0)
    result = stability(delayed_logistic(1))
    report = stability_report(result)["equilibria"][-1]
    assert (report["verdict"], report["judged"]) == ("marginal", False) and "too long" in report["reason"]
    assert "equilibrium is not judged" in result.summary and "arginal" not in result.summary
    at_one = stability_report(stability(case("sis", {"beta": 1, "gamma": 1}, {"S": 1})))["equilibria"][0]
    assert (at_one["verdict"], at_one["judged"]) == ("marginal", True)


def by_fourier(response, waves=24):
    """The periodic R0 for beta = 2 + 1.6·cos(2πt/3), where a wave of infections gives `response` times as
    many infectious.
    """
    frequencies = 2j * np.pi * (np.arange(-waves, waves + 1) + 1e-9) / 3
    beta = 2 * np.eye(2 * waves + 1) + 0.8 * (np.eye(2 * waves + 1, k=1) + np.eye(2 * waves + 1, k=-1))
    return np.linalg.eigvals(response(frequencies)[:, None] * beta).real.max()


DELAYS = {
    "incidence": ("I", "I", ("S -> I: beta*S*past", "I -> R: 1.5*I"), lambda s: np.exp(-0.7 * s) / (s + 1.5)),
    "latency": (
        "E I",
        "beta*S*I",
        ("S -> E: beta*S*I", "E -> I: past", "I -> R: 1.5*I"),
        lambda s: np.exp(-0.7 * s) / (s + 1.5),
    ),
    "illness": ("I", "beta*S*I", ("S -> I: beta*S*I", "I -> R: past"), lambda s: -np.expm1(-0.7 * s) / s),
}


@pytest.mark.parametrize("kind", DELAYS)
@pytest.mark.parametrize("slope", [None, pytest.param("1e-9*x", marks=pytest.mark.slow)])
def test_the_periodic_r0_with_a_delay(kind, slope):
    infected, of, flows, response = DELAYS[kind]
    more = {"couplings": {"past": {"of": of, "delay": 0.7, "history": 0}}} | (
        {"domain": line(3)} if slope else {}
    )
    beta = f"2 + 1.6*cos(2*pi*t/3) + {slope or 0}"
    found = seasons(case(model(f"S {infected} R", infected, *flows), {"beta": beta}, {"S": 1}, 0, **more))
    assert pytest.approx(by_fourier(response), rel=2e-5) == found.R0
    assert found.growth == pytest.approx(
        brentq(lambda g: by_fourier(lambda s: response(s + g)) - 1, -0.9, 2), abs=2e-4
    )


def test_a_delay_that_only_a_count_reads_leaves_the_periodic_r0():
    values = {"beta": "13*(1 + 0.8*cos(2*pi*t))", "sigma": 12, "gamma": 12}
    more = {"couplings": {"late": {"of": "sigma*E", "delay": 0.02}}, "counts": {"reported": "late"}}
    assert pytest.approx(0.9912016724) == stability(case("seir", values, {"S": 1}, **more)).periodic.R0


@pytest.mark.parametrize(
    ("beta", "supply"),
    [
        ("0.18*(1 + 0.01*cos(t))", 0.1),
        ("0.18*(1 + 0.01*cos(t)) + 1e-9*x", 0.1),
        (0.18, "0.1*(1 + 0.01*cos(t))"),
    ],
)
@pytest.mark.parametrize(
    ("d_V", "verdict"), [(10, "unstable"), pytest.param(0.1, "stable", marks=pytest.mark.slow)]
)
def test_seasons_do_not_hide_hosts_that_form_patterns(beta, supply, d_V, verdict):
    equations = {"U": "a - U + U^2*V - beta*U*I", "V": "0.9 - U^2*V", "I": "beta*U*I - 0.2*I"}
    table = {"compartments": list("UVI"), "infected": ["I"], "equations": equations}
    diffusion = {"U": 0.1, "V": d_V, "I": 0.01}
    result = stability(
        case(table, {"beta": beta, "a": supply}, {"U": 1, "V": 0.9}, diffusion, domain=line(6, 2)), 1
    )
    assert (result.periodic.R0, result.periodic.verdict) == (pytest.approx(0.9, rel=1e-3), verdict)
    assert ("die out" in result.summary) == (verdict == "stable")


@pytest.mark.slow
def test_seasonal_hosts_with_a_delay_of_their_own():
    flows = ("-> S: (1 + 0.5*cos(t))*(2 - young/2)", "S ->: S", "S -> I: 0.6*S*I", "I ->: I")
    hosts = case(
        model("S I", "I", *flows),
        {},
        {"S": 1},
        couplings={"young": {"of": "S", "delay": 1}},
        time={"end": 16 * np.pi, "every": np.pi / 16, "tolerance": 1e-7},
    )
    found = stability(hosts).periodic
    assert (found.R0, found.verdict) == (
        pytest.approx(0.6 * simulate(hosts).totals["S"][-32:].mean(), rel=1e-4),
        "stable",
    )


def test_a_share_is_not_infinitely_steep_where_nobody_lives():
    table, mesh = model("S I", "I", "S -> I: 0.1*S*w", "I -> S: 0.2*I"), shapes.interval((0, 1), 200)
    more = {"domain": mesh, "couplings": {"w": {"of": "I/(S + I)", "range": 0.1}}}
    # w is cos(kx) among the people, and cosh((1 - x)/0.1) beyond them.
    k = brentq(lambda k: k * np.tan(k / 2) - 10 * np.tanh(5), 1, 3.1)
    assert reproduction_number(case(table, {}, {"S": "1000*(x < 0.5)"}, 0, **more)) == pytest.approx(
        0.5 / (1 + 0.01 * k**2), rel=1e-3
    )


def test_vectors_on_empty_land_bite_nobody():
    flows = (
        "S -> I: 0.4*V*S/(S + I)",
        "I -> S: 0.1*I",
        "-> U: 0.2 - 0.2*U",
        "U -> V: 0.02*U*I/(S + I)",
        "V ->: 0.2*V",
    )
    result = stability(
        case(model("S I U V", "I V", *flows), {}, {"S": "x < 0.52", "U": 1}, 0, domain=line(20))
    )
    assert (result.R0, result.disease_free.verdict) == (pytest.approx(0.4**0.5), "stable")


@pytest.mark.parametrize(
    "q", [0.4, *(pytest.param(q, marks=pytest.mark.slow) for q in (0.1, 0.25, 0.55, 0.8, 1))]
)
def test_a_closed_river_has_an_r0_at_every_speed(q):
    values, more = (
        {"beta": "1 + 0.8*cos(pi*x)", "gamma": 0.9},
        {"advection": {"S": [q], "I": [q]}, "domain": line(200)},
    )
    # With I = exp(qx/d)·φ the problem is symmetric; φ is a sum of cosines.
    x, waves = (np.arange(2000) + 0.5) / 2000, np.pi * np.arange(30)[:, None]
    weight, modes, slopes = np.exp(10 * q * x), np.cos(waves * x), waves * np.sin(waves * x)
    new, leaving = (1 + 0.8 * np.cos(np.pi * x)) * weight * modes @ modes.T, 0.9 * weight * modes @ modes.T
    expected = eigh(new, leaving + 0.1 * weight * slopes @ slopes.T)[0][-1]
    assert reproduction_number(
        case("sis-allen", values, {"S": 0.9, "I": 0.1}, {"S": 1, "I": 0.1}, **more)
    ) == pytest.approx(expected, rel=1e-5)


def test_a_flow_in_a_closed_population_keeps_its_total():
    result = stability(
        case("sis", {"beta": 1, "gamma": 1}, {"S": 1}, 0.1, domain=line(50), advection={"S": [0.2]})
    )
    assert pytest.approx(1.2324, abs=1e-4) == result.R0
    assert [each.densities.sum() for each in result.equilibria] == pytest.approx([1, 1], abs=1e-10)


def test_the_start_leads_when_everyone_is_lost_in_the_end():
    boundary = {"all": {"S": {"fixed": 0}, "I": {"fixed": 0}}}
    result = stability(
        case("sis-allen", {"beta": 5, "gamma": 1}, {"S": 1, "I": 1e-4}, 0.1, 1, boundary=boundary)
    )
    assert (result.R0, result.headline_R0) == (0, pytest.approx(5 / (1 + 0.1 * np.pi**2), rel=1e-6))
    assert "2.516, so an outbreak" in result.summary and "everyone is lost" in result.summary
    assert "die out" not in result.summary


def test_the_start_leads_when_vaccination_is_slow():
    table = model("S I R V", "I", "S -> I: beta*S*I/(S + I + R + V)", "I -> R: 0.2*I", "S -> V: 0.001*S")
    slow = case(table, {"beta": 0.5}, {"S": 1e6, "I": 3})
    result, number = stability(slow), LeadingNumber(slow)
    assert (result.R0, result.headline_R0, number.name) == (0, pytest.approx(2.5), "R0 at the start")
    assert [number({"beta": beta}) for beta in (0.1, 0.7)] == pytest.approx([0.5, 3.5])


@pytest.mark.parametrize("more", [{}, {"length": 1}, {"domain": line(8), "advection": {"I": [1e-9]}}])
def test_the_leading_number_follows_the_disease_free_state(more):
    number = LeadingNumber(
        case("si-bilinear", {"Lambda": 2, "beta": 0.3, "mu": 0.5, "sigma": 0.4, "alpha": 1}, **more)
    )
    assert number({"Lambda": 3, "mu": 0.25}) == pytest.approx(0.3 * 12 / 0.4)
    assert np.isnan(number({"beta": -1}))


def test_a_complete_list_claims_nothing_of_patterns():
    assert "no constant endemic equilibrium" in stability(case(TURING, {"beta": 8}, length=3.5), 1).summary
    assert "no endemic equilibrium" in stability(case(TURING, {"beta": 8})).summary


def test_a_sublinear_incidence_grows():
    table = model("S I", "I", "S -> I: (1 + x)*S^q*I^p", "I -> S: I")
    result = stability(case(table, {"p": 0.5, "q": 0.5}, {"S": 0.9, "I": 0.1}, domain=line(10)))
    assert (result.R0, result.disease_free.growth) == (np.inf, np.inf)
    assert not any("does not grow" in note for note in result.notes)


@pytest.mark.parametrize(("mixed", "d"), [(False, 0), (True, 0), (True, 0.5)])
def test_each_district_has_its_own_rates_and_people(mixed, d, cli, tmp_path):
    one = shapes.interval((0, 3), 6)
    write_mesh(
        Mesh(one.points, one.cells, regions={"A": np.arange(2), "B": np.arange(2, 6)}), tmp_path / "m.vtu"
    )
    (tmp_path / "case.toml").write_text(
        f'model = "sis"\ndomain = {{ mesh = "m.vtu", mixed_by_region = {str(mixed).lower()} }}\n'
        "parameters = { beta = { regions = { A = 1, B = 0.5 } }, gamma = 1 }\n"
        f"diffusion = {{ S = 0, I = {d} }}\ninitial = {{ S = {{ regions = {{ A = 3, B = 1 }} }} }}\n"
    )
    report = cli("stability", tmp_path, "--json", "-o", tmp_path / "out.vtu").json
    exchange = d / 1.5 * np.array([[1, -1], [-0.5, 0.5]])  # the districts' middles are 1.5 apart
    assert report["R0"] == pytest.approx(
        np.linalg.eigvals(np.linalg.solve(np.eye(2) + exchange, np.diag([3, 0.5]))).max()
    )
    fields = meshio.read(tmp_path / "out.vtu").point_data
    assert fields["S_1_disease_free"].ravel() == pytest.approx([3, 3, 2, 1, 1, 1, 1])
    if not d:
        assert fields["I_2_endemic"].ravel() == pytest.approx([2, 2, 1, 0, 0, 0, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("beta", "period", "shape"), [(0.1, 365, None), (0.001, 3, None), (0.1, 60, "1 + 1e-9*x")]
)
def test_a_fixed_infectious_period_falls_at_its_own_rate_however_long_the_seasons(beta, period, shape):
    found = seasons(
        case(
            model("S I R", "I", "S -> I: beta*S*I", "I -> R: past"),
            {"beta": f"{beta}*(1 + 1e-6*cos(2*pi*t/{period}))*({shape or 1})"},
            {"S": 1},
            couplings={"past": {"of": "beta*S*I", "delay": 4, "history": 0}},
            **({"diffusion": {"S": 0, "I": 0, "R": 0}, "domain": line(2)} if shape else {}),
        )
    )
    growth = brentq(lambda s: beta * (1 - np.exp(-4 * s)) / s - 1, -9, -1e-3)
    assert (found.R0, found.growth) == pytest.approx((4 * beta, growth), rel=1e-4)
