"""The spatial route with each kind of term and coupling, against separated solutions."""

import numpy as np
import pytest
import skfem
from scipy.optimize import brentq
from scipy.special import jn_zeros, lambertw
from skfem.helpers import dot, grad

from fem_epi import Mesh, make_case
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spatial.growth import rightmost
from fem_epi.domain import shapes
from tests.analysis.local_cases import in_space, spatial_R0

LINE = {"interval": [0, 1], "cells": 60}
SQUARE = {"rectangle": [[0, 0], [1, 1]], "cells": [16, 16]}
HOSTILE = {"all": {"I": {"fixed": 0}}}


def sis(domain=LINE, d=0.1, force="3*I", **tables):
    """S stays near 1, so that I' = d·ΔI + force - I while infection is rare."""
    flows = ["-> S: 1", "S ->: S", f"S -> I: S*({force})", "I ->: I"]
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": flows}
    tables = {"diffusion": {"S": 0.1, "I": d}, "initial": {"S": 1, "I": 0.01}} | tables
    return make_case(model, domain=domain, **tables)


def verdicts(found):
    return [each.verdict for each in found.equilibria]


@pytest.mark.parametrize(
    ("domain", "eigenvalue", "tolerance"),
    [
        (LINE, np.pi**2, 1e-6),
        (SQUARE, 2 * np.pi**2, 1e-5),
        (skfem.MeshTri.init_circle(4), jn_zeros(0, 1)[0] ** 2, 1e-3),  # as a polygon of 64 sides
    ],
)
def test_a_fixed_boundary(domain, eigenvalue, tolerance):
    assert spatial_R0(sis(domain, boundary=HOSTILE)) == pytest.approx(3 / (1 + 0.1 * eigenvalue), tolerance)


def test_steady_states_keep_their_fixed_values():
    found = in_space(sis(boundary={"left": {"S": {"fixed": 2}}, **HOSTILE}))
    free, endemic = (each.profile for each in found.equilibria)
    x, q = np.linspace(0, 1, 61), 0.1**-0.5
    np.testing.assert_allclose(free[:, 0], 1 + np.cosh(q * (1 - x)) / np.cosh(q), atol=1e-4)
    assert (verdicts(found), endemic[0].tolist(), endemic[-1, 1]) == (["unstable", "stable"], [2, 0], 0)


def test_infection_held_at_a_boundary_is_an_import():
    found = in_space(sis(boundary={"left": {"I": {"fixed": 0.1}}}))
    assert (found.R0, [each.kind for each in found.equilibria]) == (None, ["endemic"])


@pytest.mark.parametrize(
    ("boundary", "expected"), [({"right": {"I": {"outflow": True}}}, 1.5216660657), (HOSTILE, 1.1485625716)]
)
def test_advection(boundary, expected):
    found = in_space(sis(advection={"I": [0.5]}, boundary=boundary))
    assert pytest.approx(expected, rel=1e-6) == found.R0
    assert verdicts(found) == ["unstable", "stable"]


@pytest.mark.parametrize(("speed", "verdict"), [(0.8, "unstable"), (1, "stable")])
@pytest.mark.slow
def test_a_long_river_washes_out_what_grows_as_it_is_carried(speed, verdict):
    # The eigenfunction spans 70 powers of ten or more.
    river = {"interval": [0, 40], "cells": 800}
    case = sis(river, advection={"I": [speed]}, boundary=HOSTILE)
    assert spatial_R0(case) == pytest.approx(3 / (1 + speed**2 / 0.4 + 0.1 * (np.pi / 40) ** 2), rel=1e-4)
    found = rightmost(Problem(case, 0.0), case.initial * [1, 0])
    assert found.verdict == verdict
    up, down = 0.1 / 0.05**2 + speed / 0.1, 0.1 / 0.05**2 - speed / 0.1  # the mesh's tridiagonal matrix
    rate = 2 - up - down + 2 * np.sqrt(up * down) * np.cos(np.pi / 800)
    assert found.value == pytest.approx(rate, rel=1e-6)


@pytest.mark.slow
def test_an_outbreak_downstream_is_foretold():
    found = in_space(sis(advection={"I": [1]}, boundary=HOSTILE), explained=False)
    assert (verdicts(found), "outbreak downstream" in found.notes[0]) == (["stable"], True)


def test_a_tensor():
    case = sis(SQUARE, d={"tensor": [[0.04, 0], [0, 0.01]]}, boundary=HOSTILE)
    assert spatial_R0(case) == pytest.approx(3 / (1 + 0.05 * np.pi**2), rel=1e-5)


@pytest.mark.parametrize("rate", [1e3, 1e8])
@pytest.mark.slow
def test_people_who_mix_fast_in_proportion_to_a_density(rate):
    moves = {"rate": rate, "relative_to": "exp(3*x)"}
    case = make_case(
        "sis-allen",
        domain=LINE,
        parameters={"beta": "3*x", "gamma": 1},
        diffusion={"S": moves, "I": moves},
        initial={"S": 1},
    )
    found, x = in_space(case), case.mesh.points[:, 0]
    assert pytest.approx(3 / (1 - np.exp(-3)) - 1, rel=1e-4) == found.R0  # the mean of beta over the people
    np.testing.assert_allclose(found.disease_free.profile[:, 0], 3 * np.exp(3 * x) / np.expm1(3), rtol=1e-3)
    assert verdicts(found) == ["unstable", "stable"]


@pytest.mark.parametrize(("length", "verdict"), [(2, "stable"), (3, "unstable")])
@pytest.mark.slow
def test_cross_diffusion_with_a_band_of_growing_modes(length, verdict):
    flows = ["-> S: 1", "S -> I: 35*S*I^2", "S ->: S", "I ->: 2.8*I"]
    case = make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": flows},
        domain={"interval": [0, length], "cells": 40},
        diffusion={"S": 6, "I": 1},
        cross_diffusion={"S": {"I": "2*S"}},
        initial={"S": 0.34, "I": 0.24},
    )
    states = in_space(case).equilibria
    (even,) = (each for each in states if np.allclose(each.profile, [0.3387548450, 0.2361589839]))
    assert even.verdict == verdict  # the band is from 0.24 to 1.85


@pytest.mark.slow
def test_a_form_from_python():
    form = skfem.BilinearForm(lambda u, v, _: 0.1 * dot(grad(u), grad(v)) + 0.5 * grad(u)[0] * v)
    found = in_space(sis(d=0, forms={"I": form}, boundary=HOSTILE))
    assert (pytest.approx(1.1485625716, rel=1e-6), ["unstable", "stable"]) == (found.R0, verdicts(found))


@pytest.mark.slow
def test_a_kernel():
    far = {"of": "I", "kernel": "exp(-r/reach)/0.4"}
    found = in_space(sis(d=0, force="b*far", couplings={"far": far}, parameters={"b": 2, "reach": 0.2}))
    wave = brentq(lambda k: 0.2 * k * np.tan(k / 2) - 1, 0.1, 3.1)
    assert pytest.approx(2 / (1 + (0.2 * wave) ** 2), rel=1e-6) == found.R0
    np.testing.assert_allclose(found.risk, np.cos(wave * np.linspace(-0.5, 0.5, 61)), atol=1e-3)
    assert verdicts(found) == ["unstable", "stable"]
    assert found.elasticities["b"] == pytest.approx(1)


def test_equations_count_a_coupling_among_the_new_infections():
    model = {"compartments": ["I"], "infected": ["I"], "equations": {"I": "2*far - I"}}
    far = {"of": "I", "kernel": "exp(-r/0.2)/0.4"}
    case = make_case(model, domain=LINE, diffusion={"I": 0}, couplings={"far": far})
    assert spatial_R0(case) == pytest.approx(1.6546030249, rel=1e-6)


@pytest.mark.slow
def test_pieces_that_commuters_join_have_one_r0(tmp_path):
    one = shapes.interval((0, 1), 4)
    points = np.vstack([one.points + np.array([2 * piece, 0, 0]) for piece in range(3)])
    cells = np.vstack([one.cells + 5 * piece for piece in range(3)])
    mesh = Mesh(points, cells, regions={name: 4 * k + np.arange(4) for k, name in enumerate("ABC")})
    trips = tmp_path / "trips.csv"
    trips.write_text("origin,destination,count\nA,A,8\nA,B,2\nB,B,1\nC,C,1\n")
    met = {"of": "I", "among": "S + I", "commuting": str(trips)}
    beta = {"regions": {"A": 2, "B": 0.5, "C": 0.7}}
    found = in_space(sis(mesh, force="beta*met", couplings={"met": met}, parameters={"beta": beta}))
    shares = np.array([[0.8, 0.2], [0, 1]])
    patches = np.diag([2, 0.5]) @ shares / shares.sum(axis=0) @ shares.T
    assert [piece.R0 for piece in found.pieces] == pytest.approx([max(np.linalg.eigvals(patches)), 0.7])
    assert found.risk[5:10].min() > 0
    assert verdicts(found) == ["unstable", "stable"]


@pytest.mark.parametrize("beta", [1.5, 3])
@pytest.mark.slow
def test_a_delay_under_a_hostile_boundary(beta):
    case = sis(force=f"{beta}*past", couplings={"past": {"of": "I", "delay": 2}}, boundary=HOSTILE)
    found, loss = in_space(case), 1 + 0.1 * np.pi**2
    free, *endemic = found.equilibria
    assert pytest.approx(beta / loss, rel=1e-6) == found.R0
    assert free.verdict == ("unstable" if beta > loss else "stable")
    assert free.growth == pytest.approx(lambertw(2 * beta * np.exp(2 * loss)).real / 2 - loss, rel=1e-3)
    assert [each.verdict for each in endemic] == ["stable"] * (beta > loss)


@pytest.mark.slow
def test_a_latent_stage_that_a_delay_empties():
    flows = ["-> S: 1", "S -> E: beta*S*I", "E -> I: exp(-1/2)*past", "S ->: S", "E ->: E", "I ->: 1.1*I"]
    case = make_case(
        {"compartments": ["S", "E", "I"], "infected": ["E", "I"], "flows": flows},
        domain=LINE,
        parameters={"beta": "exp(1/2)*(1 + 0.8*cos(pi*x))"},
        couplings={"past": {"of": "beta*S*I", "delay": 0.5}},
        diffusion={"S": 1, "E": 0, "I": 0.1},
        initial={"S": 1},
    )
    found = in_space(case)
    assert (pytest.approx(1.129103903, rel=1e-6), "unstable") == (found.R0, found.disease_free.verdict)
