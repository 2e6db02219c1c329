"""Each peer solves the problem that we solve. Nothing here is timed."""

import json

import numpy as np
import pytest

import fem_epi
from benchmarks import references
from benchmarks.peers.kinetics import KINETICS
from benchmarks.peers.rkc import coefficients
from benchmarks.problems import DEMO, STANDARD, Problem
from benchmarks.processes import Cap
from benchmarks.solvers import LADDERS, PEERS
from benchmarks.tuning import SETTINGS
from fem_epi.fem.system import System

_TOLERANCES = {"rtol": 1e-7, "atol/rtol": 1e-2}
_NEWTON = {"scheme": "BDF4", "preconditioner": "ilu", "jacobian every": 1, "gmres rtol": 1e-6, "steps": 200}
TIGHT = {
    "rkc": {"steps": 400},
    "rk4": {"least steps": 100},
    "scipy-rk45": _TOLERANCES,
    "cvode": {"preconditioner": "multigrid", **_TOLERANCES},
    "dolfinx": _NEWTON,
    "py-pde": {"method": "runge-kutta", "least steps": 100},
}


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("FEM_EPI_CACHE", str(tmp_path_factory.getbasetemp() / "benchmark-cache"))


def solved(name, problem, settings, cap=0, cores=1):
    if not PEERS[name].available:
        pytest.skip(f"{name} is not installed")
    return PEERS[name].solve(problem, settings, Cap(cap), cores)


@pytest.mark.parametrize("name", ["rkc", "rk4", "scipy-rk45", "cvode", "dolfinx"])
def test_a_peer_on_the_mesh_agrees_with_us(name):
    problem = Problem("stiff-1k")
    assert references.error(problem, "limited", solved(name, problem, TIGHT[name])[1]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cores"), [("rkc", 2), ("scipy-rk45", 1), ("cvode", 1), ("dolfinx", 2)])
def test_a_peer_agrees_with_us_among_towns(name, cores):
    problem = Problem("towns-4k")
    settings = TIGHT[name] | {
        "steps": 20_000 if name == "rkc" else 800,
        "atol/rtol": 1e-6,
        "jacobian every": 10,
    }
    state = solved(name, problem, settings, cores=cores)[1]
    assert references.error(problem, "limited", state) < references.AGREEMENT


@pytest.mark.parametrize("stiffness", [1.0, 4.0, 50.0, 6000.0])
def test_rkc_is_stable_and_of_second_order_with_few_stages(stiffness):
    def amplification(z):
        first, later = coefficients(stiffness)
        before, last = 1, (opening := 1 + first * z)
        for mu, nu, of_start, of_first, gain in later:
            before, last = last, (mu + gain * z) * last + nu * before + of_start + of_first * opening
        return last

    assert np.abs(amplification(np.linspace(-stiffness, 0, 5000))).max() <= 1 + 1e-9
    assert amplification(-0.01) == pytest.approx(np.exp(-0.01), abs=0.01**3 / 6)
    assert 1 + len(coefficients(stiffness)[1]) <= 1 + np.sqrt(1 + 1.54 * stiffness)  # the paper's rule


@pytest.mark.slow
def test_dolfinx_on_two_ranks_solves_the_plain_problem_on_tetrahedra():
    problem = Problem("cube-4k")  # on coarser ones the plain problem goes negative and blows up
    state = solved(
        "dolfinx", problem, _NEWTON | {"scheme": "BDF5", "steps": 128, "jacobian every": 40}, cores=2
    )[1]
    assert references.error(problem, "plain", state) < references.ACCURACY


def test_py_pde_solves_the_same_equations_on_its_grid(monkeypatch):
    problem = Problem("stiff-1k")
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_DISABLE_JIT", "1")  # compiling takes far longer than this run
        state = solved("py-pde", problem, TIGHT["py-pde"])[1]
    assert references.error(problem, "grid", state) < 1e-5
    case = fem_epi.load_case(problem.case)
    means = case.mesh.node_measures @ fem_epi.simulate(case).final / case.mesh.measure
    assert state.mean(axis=1) == pytest.approx(means, rel=1e-3)


@pytest.mark.slow
def test_our_limited_solution_is_reproduced_where_the_plain_one_differs():
    checked = references.cross_check(Problem("cube-4k"))
    assert checked["cross_check"] < references.AGREEMENT < checked["limiter_gap"]


@pytest.mark.parametrize("name", ["front-1k", "stiff-1k", "cube-1k", "towns-1k", DEMO])
def test_the_peers_reactions_are_those_of_the_case(name):
    problem = Problem(name)
    system = System(case := fem_epi.load_case(problem.case))
    state = np.random.default_rng(0).uniform(0.1, 1, system.shape)
    contact = system.coefficients(0.0).get("contact", 1)
    (react, stretches), start = KINETICS[problem.family], 0
    for duration, beta in stretches:
        for t in (start + 1e-6, start + duration - 1e-6):
            expected = system.nodal("sources", t, state)
            np.testing.assert_allclose(np.transpose(react(beta * contact, state.T)), expected, atol=1e-13)
        start += duration
    assert start == case.time.end


def test_a_capped_peer_is_a_bound_without_a_state():
    measured, state = solved("scipy-rk45", Problem("stiff-1k"), TIGHT["scipy-rk45"], cap=1e-3)
    assert state is None
    assert (measured["capped"], measured["stepping"]) == (True, 1e-3)


def test_a_peer_may_be_stopped_before_its_first_step():
    measured, state = PEERS["rkc"].solve(Problem("stiff-1k"), TIGHT["rkc"], Cap(1e-4, from_start=True))
    assert state is None
    assert measured.keys() == {"capped", "command"}


def test_every_peer_has_settings_that_tuning_can_start_from():
    stored = json.loads(SETTINGS.read_text())["settings"]
    for problem in map(Problem, STANDARD):
        for peer in (peer for peer in PEERS.values() if peer.can_solve(problem)):
            for name, value in stored[problem.name][peer.name].items():
                assert value in peer.choices[name] if name in peer.choices else name in LADDERS
