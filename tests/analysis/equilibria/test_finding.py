import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import brentq

from fem_epi.analysis.equilibria import finding
from fem_epi.analysis.equilibria.rational import BeyondAlgebra
from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.model.loading import load_model
from tests.analysis.local_cases import SATURATED_TREATMENT, TURING, TWO_STRAINS, deaths, model


def found(table, values, population=None, define=None, **options):
    kinetics = Kinetics(load_model(table, define=define), values)
    population = np.ones(kinetics.size) if population is None else np.array(population, float)
    return finding.find_roots(kinetics, population, **options)


def states(roots):
    return np.array([root.state for root in roots.roots])


def refuse(*_):
    raise BeyondAlgebra


@pytest.fixture(params=["exact", "search"])
def is_exact(request, monkeypatch):
    """Each of the two methods must find everything by itself."""
    if request.param == "search":
        monkeypatch.setattr(finding, "solve_exactly", refuse)
    return request.param == "exact"


@pytest.mark.parametrize("excess", [0.1, 1e-8])
def test_both_sides_of_a_fold(is_exact, excess):
    beta = 31.36 * (1 + excess)
    S = (1 + np.array([1, -1]) * math.sqrt(excess / (1 + excess))) / 2
    roots = found(TURING, {"beta": beta})
    np.testing.assert_allclose(states(roots), [[1, 0], *zip(S, (1 - S) / 2.8, strict=True)], rtol=1e-9)
    assert roots.complete == is_exact


def test_a_double_root_is_listed_once(is_exact):
    np.testing.assert_allclose(states(found(TURING, {"beta": 31.36})), [[1, 0], [0.5, 0.5 / 2.8]], rtol=1e-6)


def test_backward_bifurcation(is_exact):
    # S = 10 - I, and beta*S = mu + r/(1 + I).
    I = np.sort(np.roots([-0.1, 0.8, 0.9 - 2]))
    roots = found(SATURATED_TREATMENT, {"beta": 0.1, "r": 2, "mu": 0.1})
    np.testing.assert_allclose(states(roots), [[10, 0], *zip(10 - I, I, strict=True)], rtol=1e-10)


def test_each_strain_has_a_boundary_equilibrium(is_exact):
    roots = found(TWO_STRAINS, {"b": 0.05, "c": 0.02, "mu": 0.1})
    np.testing.assert_allclose(states(roots), [[10, 0, 0], [5, 0, 5], [2, 8, 0]], rtol=1e-12)


def test_equal_strains_form_a_continuum():
    roots = found(TWO_STRAINS, {"b": 0.05, "c": 0.05, "mu": 0.1})
    assert [root.family for root in roots.roots] == [False, True, True, True]
    np.testing.assert_allclose([root.infection for root in roots.roots], [0, 8, 8, 8])
    assert not roots.complete


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_scales_far_apart(is_exact, size):
    table = model("S I R", "I", "-> S: mu*N", "S -> I: beta*S*I/N", "I -> R: I", *deaths("S I R"))
    mu, S = 1e-7, size * (1 + 1e-7) / 3
    I = mu * (size - S) / (1 + mu)
    roots = found(table, {"mu": mu, "N": size, "beta": 3})
    np.testing.assert_allclose(states(roots), [[size, 0, 0], [S, I, I / mu]], rtol=1e-9)


@pytest.mark.parametrize(
    ("phi", "function"),
    [
        ("log(1 + I)", math.log1p),
        ("I*exp(-I/2)", lambda I: I * math.exp(-I / 2)),
        ("1 - exp(-I)", lambda I: -math.expm1(-I)),
        ("min(I, 0.3)", lambda I: min(I, 0.3)),
        ("sqrt(I)", math.sqrt),
    ],
)
def test_incidence_that_is_not_rational(phi, function):
    I = brentq(lambda I: (1 - 0.2 * I) / 0.5 * function(I) - 0.2 * I, 1e-6, 5, xtol=1e-14)
    roots = found("si-saturated", {"Lambda": 1, "mu": 0.5, "beta": 1, "sigma": 0.2}, define={"phi": phi})
    np.testing.assert_allclose(states(roots), [[2, 0], [(1 - 0.2 * I) / 0.5, I]], rtol=1e-10)
    assert roots.complete == phi.startswith("min")  # which is rational on either side of its kink


@pytest.mark.parametrize("beta", [0.1, 0.0999])
def test_rounding_in_a_logarithm_makes_no_endemic_state(beta):
    values = {"Lambda": 1, "mu": 0.5, "beta": beta, "sigma": 0.2}
    assert states(found("si-saturated", values, define={"phi": "log(1 + I)"})).tolist() == [[2, 0]]


@pytest.mark.parametrize("excess", [3e-6, 1e-5, 1e-4])
def test_a_barely_endemic_state_is_found_once(excess):
    values = {"Lambda": 1, "mu": 0.5, "beta": 0.1 * (1 + excess), "sigma": 0.2}
    roots = found("si-saturated", values, define={"phi": "log(1 + I)"})
    assert [root.infection for root in roots.roots] == pytest.approx([0, excess / 0.7], rel=1e-3)


def test_twelve_compartments(is_exact):
    stages = [f"I{i}" for i in range(10)]
    names = " ".join(["S", *stages, "R"])
    steps = [f"{a} -> {b}: {a}" for a, b in zip(stages, [*stages[1:], "R"], strict=True)]
    infection = f"S -> I0: S*({'+'.join(stages)})/({names.replace(' ', '+')})"
    roots = found(model(names, " ".join(stages), "-> S: 1", infection, *steps, *deaths(names)), {"mu": 0.01})
    survival = 1.01 ** -np.arange(1.0, 11)
    S = 100 / survival.sum()
    infected = (1 - 0.01 * S) * survival
    np.testing.assert_allclose(states(roots)[1:], [[S, *infected, infected[-1] / 0.01]], rtol=1e-10)


def test_closed_sirs_rests_on_its_total(is_exact):
    roots = found("sirs", {"beta": 0.004, "gamma": 1, "eta": 0.5}, [900, 10, 90])
    np.testing.assert_allclose(states(roots), [[1000, 0, 0], [250, 250, 500]], rtol=1e-12)


def test_unknowns_that_no_equation_gives_linearly():
    table = {"compartments": ["u", "v"], "equations": {"u": "u^2 + v^2 - 25", "v": "u^2*v^2 - 144"}}
    roots = found(table, {})
    np.testing.assert_allclose(states(roots), [[3, 4], [4, 3]], rtol=1e-14)
    assert roots.complete


def test_a_system_too_large_for_algebra_is_searched():
    names = [f"u{i}" for i in range(5)]
    equations = {name: f"1 - {name}*(({' + '.join(names)})/5)^20" for name in names}
    roots = found({"compartments": names, "equations": equations}, {})
    np.testing.assert_allclose(states(roots), [[1] * 5], rtol=1e-10)
    assert not roots.complete


def test_running_out_of_time_is_reported_also_off_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        hurried, patient = (pool.submit(found, TURING, {"beta": 35}, seconds=s).result() for s in (0, 30))
    assert hurried.cut_short and not hurried.complete
    assert patient.complete and len(patient.roots) == 3


def random_flows(generator, names, size):
    def rate(low=-2, high=1):
        return f"{10 ** generator.uniform(low, high):.3g}"

    flows = [f"-> X0: {rate()}*{size}", *(f"{name} ->: {rate(-4, 0)}*{name}" for name in names)]
    for a, b in [names[:2], *(generator.choice(names, 2, replace=False) for _ in names)]:
        forms = ["1", f"{b}/{size}", f"({b}/{size})^2", f"{b}/({'+'.join(names)})", f"{size}/({size} + {a})"]
        flows.append(f"{a} -> {b}: {rate()}*{a}*{generator.choice(forms)}")
    return flows


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 60))]
)
def test_search_and_algebra_agree_on_random_models(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    names = [f"X{i}" for i in range(generator.integers(2, 5))]
    table = model(" ".join(names), "X1", *random_flows(generator, names, 10.0 ** generator.integers(-3, 8)))
    exact = found(table, {})
    monkeypatch.setattr(finding, "solve_exactly", refuse)
    if not exact.complete:
        pytest.skip("too large for algebra, so there is nothing to compare with")
    np.testing.assert_allclose(states(found(table, {})), states(exact), rtol=1e-8)
