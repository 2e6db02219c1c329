"""Inputs at the edge of what couplings and the stepper are asked, each with its value from theory."""

import numpy as np
import pytest
import skfem
from scipy.integrate import solve_ivp

from fem_epi import InputError, Mesh, make_case, simulate
from fem_epi.case.cautions import cautions
from fem_epi.fem.system import System
from fem_epi.output.fingerprint import changed_items, fingerprint
from fem_epi.stepping import integrator
from fem_epi.stepping.events import Events
from fem_epi.stepping.growth import Growth
from fem_epi.strict_json import plain
from tests.builders import interval


def model(*flows, compartments="SIR", **keys):
    return {"compartments": list(compartments), "infected": ["I"], "flows": list(flows), **keys}


@pytest.mark.parametrize(
    "history",
    ["where(-4 < t < -3, 50, 0)", "pulse", "50*exp(-((t + 3.5)/0.05)^2)/(0.05*sqrt(pi))"],
)
def test_a_short_pulse_in_a_history_comes_out_after_the_delay(history):
    case = make_case(
        model("S -> I: past + 0*pulse", compartments="SI"),
        couplings={"past": {"of": "0*S", "delay": 14, "history": history}},
        parameters={"pulse": {"times": [-20, -4, -3], "values": [0, 50, 0]}},
        initial={"S": 60},
        time={"end": 13, "every": 1},
    )
    assert simulate(case).totals["I"][[10, 11, 13]] == pytest.approx([0, 50, 50], abs=0.05)


@pytest.mark.slow
def test_a_pulse_that_a_long_delay_brings_back_is_followed_each_time():
    case = make_case(
        {
            "compartments": ["I"],
            "infected": ["I"],
            "equations": {"I": "20*p - 10*I"},
            "new_infections": {"I": "20*p"},
        },
        couplings={"p": {"of": "I", "delay": 10, "history": 0}},
        initial={"I": 1},
        time={"end": 55, "every": 55},
    )
    assert simulate(case).incidence["new_infections"].sum() == pytest.approx(2 + 4 + 8 + 16 + 32, rel=1e-3)


def test_restarts_grow_no_faster_than_the_delays():
    lags = np.random.default_rng(0).uniform(1, 10, 30)
    case = make_case(
        model(f"S -> I: S*({' + '.join(f'w{k}' for k in range(30))})/75"),
        couplings={f"w{k}": {"of": "I", "delay": lag} for k, lag in enumerate(lags)},
        time={"end": 60},
    )
    assert len(Events(System(case), 60).stops) <= 2 * len(lags)


def test_nested_couplings_are_not_written_out():
    couplings = {"w0": {"of": "I", "delay": 1}, "v0": {"of": "I", "delay": 1}}
    w = v = 0.01
    for k in range(24):
        couplings[f"w{k + 1}"] = {"of": f"(w{k} + v{k})/2", "delay": 1}
        couplings[f"v{k + 1}"] = {"of": f"w{k}*v{k} + w{k}", "delay": 1}
        w, v = (w + v) / 2, w * v + w
    case = make_case(
        model("S -> I: S*w24"), couplings=couplings, initial={"S": 1, "I": 0.01}, time={"end": 0.5}
    )
    assert not [each for each in cautions(case) if "v24" not in each]
    assert simulate(case).totals["S"][-1] == pytest.approx(np.exp(-w / 2), rel=1e-4)


@pytest.mark.parametrize("length", [0.01, 3, 1e3, 1e6, 1e12, 1e200])
def test_any_range_keeps_each_islands_mean_and_damps_its_mode(length):
    x = np.linspace(0, 1, 101)
    cells = np.c_[np.arange(100), np.arange(1, 101)]
    mesh = Mesh(np.c_[np.r_[x, x + 2], np.zeros((202, 2))], np.r_[cells, cells + 101])
    still = dict.fromkeys("SIR", 0)
    case = make_case(
        model("S -> I: S*w"), domain=mesh, diffusion=still, couplings={"w": {"of": "I", "range": length}}
    )
    size, wave = np.repeat([1, 1e-30], 101), np.tile(np.cos(np.pi * x), 2)
    found = System(case).couplings.values(0.0, np.outer(size * (2 + wave), [0, 1, 0]))["w"]
    eigenvalue = (200 * np.sin(np.pi / 200)) ** 2  # of the lumped Laplacian
    assert found / size == pytest.approx(2 + wave / (1 + min(length, 1e20) ** 2 * eigenvalue), rel=1e-10)


def test_trips_take_memory_by_their_number(tmp_path):
    count = 300
    points, cells = (
        np.c_[np.arange(count + 1.0), np.zeros((count + 1, 2))],
        np.arange(count)[:, None] + [0, 1],
    )
    rows = (f"r{k},r{(k + step) % count},1\n" for k in range(count) for step in (0, 1))
    (tmp_path / "trips.csv").write_text("origin,destination,count\n" + "".join(rows))
    case = make_case(
        model("S -> I: S*w"),
        domain=Mesh(points, cells, {f"r{k}": np.array([k]) for k in range(count)}),
        diffusion=dict.fromkeys("SIR", 0),
        couplings={"w": {"of": "I", "among": "S + I", "commuting": str(tmp_path / "trips.csv")}},
    )
    assert case.couplings[0].trips.nnz == 2 * count + 1


@pytest.mark.parametrize(
    ("cut", "tables", "when"),
    [
        ({"times": [0, 10], "values": [0, 2]}, {}, "t = 10"),
        ({"times": list(range(30)), "values": [2 if t == 17 else t / 100 for t in range(30)]}, {}, "t = 1"),
        (1.01, {}, "t = "),
        ("1.5*x", {"domain": interval(1, 4), "diffusion": dict.fromkeys("SIR", 0)}, "at x = 1"),
        ({"times": [0, 10], "values": [0, 1]}, {}, None),
    ],
)
def test_a_flow_that_runs_backwards_is_named(cut, tables, when):
    flows = model("S -> I: 0.4*(1 - cut)*S*I/1000", "I -> R: 0.2*I", "-> S: 0.01*S*(1 - S/500)")
    case = make_case(flows, parameters={"cut": cut}, initial={"S": 992, "I": 8}, time={"end": 30}, **tables)
    found = [each for each in simulate(case).warnings if "negative rate" in each]
    assert [("The flow S -> I" in each and when in each) for each in found] == [True] * bool(when)


def test_a_resume_sees_an_edit_of_new_infections(tmp_path):
    def case(factor, end):
        table = model("S -> I: S*I", new_infections={"I": f"{factor}*S*I"})
        return make_case(table, initial={"S": 1, "I": 0.1}, time={"end": end, "every": 1})

    before = simulate(case(1.3, 1), tmp_path).summary["checkpoint"]["fingerprint"]
    with pytest.raises(InputError, match="new_infections"):
        simulate(case(1, 2), tmp_path, resume=True)
    older = {key: value for key, value in plain(before).items() if "new_infections" not in key}
    assert not changed_items(older, fingerprint(case(1.3, 2)))


def test_the_error_of_a_case_with_arrays_is_that_of_the_same_formula():
    disk = skfem.MeshTri.init_circle(1)
    tables = {
        "parameters": {"beta": 2, "gamma": 1},
        "diffusion": {"S": 0.1, "I": 0.1},
        "time": {"end": 1, "every": 1},
    }
    array, formula = (
        simulate(make_case("sis", domain=disk, initial={"S": 1, "I": start}, **tables), estimate_error=True)
        for start in (0.01 * (1 + disk.p[0]), "0.01*(1 + x)")
    )
    assert array.summary["error_estimate"]["mesh"] == pytest.approx(
        formula.summary["error_estimate"]["mesh"], 1e-3
    )


def test_without_numbas_compiler_the_run_takes_the_numpy_path(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    monkeypatch.setitem(integrator.DIRECT_UNKNOWNS, 1, 0)
    tables = {"domain": interval(1, 4), "diffusion": dict.fromkeys("SIR", 1), "time": {"end": 5}}
    result = simulate(make_case(model("S -> I: S*I", "I -> R: I/2"), initial={"S": 1, "I": 0.1}, **tables))
    exact = solve_ivp(lambda _, u: [-u[0] * u[1], (u[0] - 0.5) * u[1]], (0, 5), [1, 0.1], rtol=1e-9).y[0, -1]
    assert result.totals["S"][-1] == pytest.approx(exact, rel=1e-3)
    assert "NUMBA_DISABLE_JIT" in result.warnings[-1]


@pytest.mark.parametrize("seed", range(4))
def test_the_growth_of_a_wide_model_is_found_from_a_few_nodes(seed):
    random, count = np.random.default_rng(seed), 8
    contacts = random.lognormal(size=(count, count))
    case = make_case(
        model("S -> I: S*met", "I -> R: 3*I"),
        groups={"names": list("abcdefgh")},
        couplings={"met": {"of": "I", "contacts": contacts}},
        domain=interval(1, 200),
        diffusion=dict.fromkeys("SIR", 0),
    )
    state = np.zeros(case.start.shape)
    state[:, :count] = random.lognormal(size=(len(state), count))
    exact = np.linalg.eigvals(state[:, :count, None] * contacts).real.max() - 3
    assert Growth(System(case)).fastest(0.0, state, range(count, 2 * count)) == pytest.approx(exact, rel=0.02)


def test_random_starts_are_uniform_and_the_same_in_every_run():
    def start(cells, **initial):
        return make_case(
            model(), domain=interval(1, cells), diffusion=dict.fromkeys("SIR", 0), initial=initial
        ).initial

    s, i, r = start(4000, S="1 - random()", I="random()", R="random(7)").T
    assert np.array_equal(i, start(4000, I="random()")[:, 1])
    assert s + i == pytest.approx(1)
    assert np.abs(np.sort(i) - np.linspace(0, 1, len(i))).max() < 0.03
    assert max(abs(np.corrcoef(i, r)[0, 1]), abs(np.corrcoef(i[1:], i[:-1])[0, 1])) < 0.06
    with pytest.raises(InputError, match=r"only \[initial\] can"):
        make_case(model("S -> I: b*S"), parameters={"b": "random()"})
