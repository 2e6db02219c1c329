"""Districts are exact: each has its own rates and density, up to its border."""

import csv
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import splu

from fem_epi import InputError, load_result, make_case, read_mesh, simulate
from fem_epi.domain.shapes import interval, rectangle
from fem_epi.domain.vtu import write_mesh

SIR = {"compartments": list("SIR"), "infected": ["I"], "flows": ["S -> I: beta*S*I/N", "I -> R: I/5"]}
SIR["define"] = {"N": "S + I + R"}
BETA, PEOPLE = {"City": 0.1, "County": 0.4}, {"City": 500.0, "County": 3.0}


def districts(mesh, inside):
    city = inside(*mesh.points[mesh.cells].mean(axis=1).T[:2])
    return replace(mesh, regions={"City": np.flatnonzero(city), "County": np.flatnonzero(~city)})


def city_in_a_county(cells=10):
    """A city of 6 by 6 in the middle of 30 by 30."""
    return districts(
        rectangle([[0, 0], [30, 30]], [cells, cells]), lambda x, y: (abs(x - 15) < 3) & (abs(y - 15) < 3)
    )


def outside(value):
    return {"regions": {"City": 0, "County": value}}


def outbreak(mesh, mixed=False, **tables):
    given = {
        "parameters": {"beta": {"regions": BETA}, "people": {"regions": PEOPLE}},
        "diffusion": dict.fromkeys("SIR", 0),
        "initial": {"S": "0.999*people", "I": "0.001*people"},
        "time": {"end": 80, "every": 10},
    }
    return make_case(SIR, domain={"mesh": mesh, "mixed_by_region": mixed}, **given | tables)


def well_mixed(beta, times, start=(0.999, 0.001, 0)):
    def rate(_, u):
        return [-beta * u[0] * u[1], (beta * u[0] - 0.2) * u[1], 0.2 * u[1]]

    return solve_ivp(rate, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-16).y


def assert_own_model(result, name, area):
    expected = area * PEOPLE[name] * well_mixed(BETA[name], result.times)
    for compartment, curve in zip("SIR", expected, strict=True):
        assert result.regions[name][compartment] == pytest.approx(curve, abs=1e-3 * curve.max())


@pytest.mark.parametrize("mixed", [False, True])
def test_with_no_movement_each_district_is_its_own_well_mixed_model(engine, mixed):
    result = simulate(outbreak(city_in_a_county(), mixed))
    assert_own_model(result, "City", 36)
    assert_own_model(result, "County", 864)
    assert result.state(-1).shape == (121, 3)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_resumed_run_keeps_the_sides_of_a_border_apart(tmp_path, mixed):
    mesh = city_in_a_county()
    simulate(outbreak(mesh, mixed, time={"end": 30, "every": 10}), tmp_path)
    simulate(outbreak(mesh, mixed), tmp_path, resume=True)
    result = load_result(tmp_path)
    assert_own_model(result, "City", 36)
    assert_own_model(result, "County", 864)
    whole = mesh.node_measures @ result.state(-1)
    assert whole == pytest.approx([result.totals[name][-1] for name in "SIR"], rel=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        {"diffusion": dict.fromkeys("SIR", outside(3))},
        {"diffusion": dict.fromkeys("SIR", "3*rural*(1 + I/N)")},
        {"diffusion": dict.fromkeys("SIR", outside("1 + t/10"))},
        {"diffusion": {name: {"rate": outside(3), "relative_to": "people"} for name in "SIR"}},
        {"diffusion": {name: {"rate": outside(3), "tensor": [[2, 0], [0, 1]]} for name in "SIR"}},
        {"advection": {"I": [outside(0.3), 0]}},
        {"cross_diffusion": {"S": {"I": "0.1*rural*S"}}, "diffusion": dict.fromkeys("SIR", outside(3))},
    ],
    ids=["diffusion", "nonlinear", "changing", "relative", "tensor", "advection", "cross"],
)
def test_no_term_moves_anyone_across_the_border_of_a_district_where_it_is_zero(terms):
    start = {"S": "0.999*people", "I": {"regions": {"City": 0.5, "County": "0.01*x"}}}
    terms["parameters"] = {"beta": {"regions": BETA}, "people": {"regions": PEOPLE}, "rural": outside(1)}
    terms["counts"] = {"ill_in_the_county": "rural*I"}
    result = simulate(outbreak(city_in_a_county(), initial=start, time={"end": 20, "every": 10}, **terms))
    assert_own_model(result, "City", 36)


def test_with_even_coefficients_the_nodes_follow_the_mesh_without_regions():
    mesh = city_in_a_county()
    tables = {
        "parameters": {"beta": 0.5},
        "diffusion": {"S": 0.5, "I": 2, "R": 1},
        "initial": {"S": 1, "I": "0.1*exp(-((x - 10)^2 + (y - 12)^2)/20)"},
        "time": {"end": 20, "every": 10, "tolerance": 1e-6},
    }
    split, plain = (
        simulate(outbreak(each, **tables)).state(-1) for each in (mesh, replace(mesh, regions={}))
    )
    assert split == pytest.approx(plain, abs=2e-6)


def test_the_order_is_two_across_a_jump_in_diffusion_and_decay():
    """u' = (D·u')' - k·u + s, with D, k and s by district, settles on two hyperbolic cosines."""
    a, b = np.sqrt(4 / 0.2), np.sqrt(1 / 1.0)
    matching = [[np.cosh(a / 2), -np.cosh(b / 2)], [0.2 * a * np.sinh(a / 2), b * np.sinh(b / 2)]]
    exact = 1 + np.linalg.solve(matching, [0 - 2, 0])[0] * np.sinh(a / 2) / a
    errors = []
    for cells in (80, 160, 320):
        case = make_case(
            {"compartments": ["u"], "equations": {"u": "s - k*u"}},
            domain=districts(interval([0, 1], cells), lambda x, _: x < 0.5),
            parameters={
                "k": {"regions": {"City": 4}, "default": 1},
                "s": {"regions": {"City": 8}, "default": 0},
            },
            diffusion={"u": {"regions": {"City": 0.2}, "default": 1}},
            initial={"u": 1},
            time={"end": 30, "every": 30, "tolerance": 1e-8},
        )
        errors.append(abs(simulate(case).regions["City"]["u"][-1] - exact))
    assert (-np.diff(np.log2(errors)) > 1.8).all(), errors


def coverage_on_a_fine_grid(diffusion, rate, end):
    """A quarter of the square, by finite volumes that shrink towards the city's border."""
    grading = np.linspace(0, 1, 25) ** 3
    edges = np.concatenate([3 - 3 * grading[:0:-1], 3 + 12 * grading])
    widths, count = np.diff(edges), len(edges) - 1
    city = np.outer(*[edges[1:] <= 3] * 2).ravel()
    density, eye = np.where(city, 20.0, 1.0), sparse.eye_array(count)
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count))
    areas = np.outer(widths, widths).ravel()
    people = areas * density
    loss = sparse.diags_array(people * rate * city)
    for across, along in (
        (sparse.kron(step, eye), widths.repeat(count)),
        (sparse.kron(eye, step), np.tile(widths, count)),
    ):
        resistances = abs(across) @ (along**2 / 2 / people)
        loss = loss + across.T @ sparse.diags_array(diffusion / resistances) @ across
    share, implicit_euler = (
        np.ones(len(people)),
        splu((sparse.diags_array(people) + loss * end / 500).tocsc()),
    )
    for _ in range(500):
        share = implicit_euler.solve(people * share)
    return 1 - np.average(share[city], weights=people[city])


@pytest.mark.parametrize("diffusion", [0, 0.01, 0.1, 1, 10])
def test_a_dense_citys_coverage_is_right_on_cells_half_its_width(diffusion):
    rate = -np.log(0.4) / 28
    case = make_case(
        {"compartments": ["S", "V"], "flows": ["S -> V: v*S"]},
        domain=city_in_a_county(),
        parameters={
            "v": {"regions": {"City": rate}, "default": 0},
            "rho": {"regions": {"City": 20}, "default": 1},
        },
        diffusion={name: {"rate": diffusion, "relative_to": "rho"} for name in "SV"},
        initial={"S": "rho"},
        time={"end": 28, "every": 28},
    )
    coverage = simulate(case).regions["City"]["V"][-1] / (20 * 36)
    assert coverage == pytest.approx(coverage_on_a_fine_grid(diffusion, rate, 28), rel=0.02)


@pytest.mark.parametrize("crowding", [1, 50])
def test_mixed_districts_exchange_people_as_finite_volumes_do(crowding):
    """Two rectangles, 2 and 6 wide, share a border 3 long."""
    mesh = districts(rectangle([[0, 0], [8, 3]], [8, 3]), lambda x, _: x < 2)
    rate, density = {"City": 0.5, "County": 2}, {"City": crowding, "County": 1}
    case = make_case(
        {"compartments": ["u"], "equations": {"u": "0"}},
        domain={"mesh": mesh, "mixed_by_region": True},
        diffusion={"u": {"rate": {"regions": rate}, "relative_to": {"regions": density}}},
        initial={"u": {"regions": {"City": 1, "County": 0}}},
        time={"end": 3, "every": 3, "tolerance": 1e-6},
    )
    conductance = 3 / (1 / (0.5 * crowding) + 3 / 2)
    expected = expm(3 * conductance * np.array([[-1, 1], [1, -1]]) / [6 * crowding, 18]) @ [6, 0]
    result = simulate(case)
    assert [result.regions[name]["u"][-1] for name in mesh.regions] == pytest.approx(expected, rel=1e-5)


def test_mixed_districts_refuse_what_acts_within_them_by_name():
    with pytest.raises(InputError, match=r"advection\.I.*mixed_by_region"):
        outbreak(city_in_a_county(), True, advection={"I": [1, 0]})
    with pytest.raises(InputError, match="mixed_by_region: the mesh has no named regions"):
        outbreak(interval([0, 1], 4), True)


def test_the_mesh_of_a_stored_run_keeps_each_side_of_its_fields(tmp_path):
    simulate(outbreak(city_in_a_county(), time={"end": 1, "every": 1}), tmp_path)
    result = simulate(outbreak(load_result(tmp_path).mesh, parameters={}))  # the mesh has beta and people
    assert_own_model(result, "City", 36)


def test_eigen_gives_the_modes_of_mixed_districts(cli, tmp_path):
    """Intervals of 2 and 6 exchange at the rate 1/(1 + 3), so the eigenvalue is (1/2 + 1/6)/4."""
    write_mesh(districts(interval([0, 8], 8), lambda x, _: x < 2), tmp_path / "line.vtu")
    (tmp_path / "case.toml").write_text(
        'model = { compartments = ["u"], equations = { u = "0" } }\n'
        'domain = { mesh = "line.vtu", mixed_by_region = true }\ndiffusion = { u = 1 }\n'
    )
    found = cli("eigen", tmp_path, "-o", tmp_path / "modes.vtu", "--json")
    assert json.loads(found.out)["eigenvalues"] == pytest.approx([0, 1 / 6])
    mode = read_mesh(tmp_path / "modes.vtu").cell_fields["mode_1 by cell"]
    assert mode / mode[-1] == pytest.approx([-3] * 2 + [1] * 6)


def test_a_region_may_be_named_by_its_code():
    mesh = replace(city_in_a_county(), provenance={"codes": {"51760": "City", "51087": "County"}})
    by_code = {"beta": {"regions": {"51760": 0.1}, "default": 0.4}, "people": {"regions": PEOPLE}}
    assert_own_model(simulate(outbreak(mesh, parameters=by_code)), "City", 36)


VIRGINIA = """
model = { compartments = ["S", "I", "R"], flows = ["S -> I: beta*S*I/(S + I + R)", "I -> R: I/5"] }
domain = { mesh = "virginia.vtu" }
parameters = { beta = { table = "rates.csv", column = "beta", id_column = "code" } }
diffusion = { S = 0, I = 0, R = 0 }
initial = { S = "0.999*POPESTIMATE2019", I = "0.001*POPESTIMATE2019" }
time = { end = 200, every = 10 }
"""


@pytest.mark.slow
def test_every_county_of_virginia_follows_its_own_rate(cli, need, tmp_path):
    data = Path(
        need(os.environ.get("FEM_EPI_DATA"), "FEM_EPI_DATA, a folder with Virginia's files"), "virginia"
    )
    outlines = "--size 15 --layer counties --where id=51* --name-field name --id-field id"
    census = "--id-column STATE COUNTY --field POPESTIMATE2019 --table"
    target = "-o", tmp_path / "virginia.vtu"
    meshed = cli(
        "mesh",
        data / "counties-10m.json",
        *target,
        *outlines.split(),
        *census.split(),
        data / "census-2019.csv",
    )
    assert meshed.status == 0, meshed.err
    mesh = read_mesh(target[1])
    assert len(mesh.points) <= 4293 / 2

    with (data / "census-2019.csv").open(encoding="latin-1") as file:
        people = {f"51{int(row['COUNTY']):03}": int(row["POPESTIMATE2019"]) for row in csv.DictReader(file)}
    del people["51000"]
    beta = dict(zip(people, np.random.default_rng(21).uniform(0.05, 0.6, len(people)), strict=True))
    (tmp_path / "rates.csv").write_text("code,beta\n" + "".join(f"{code},{beta[code]}\n" for code in beta))
    (tmp_path / "case.toml").write_text(VIRGINIA)
    assert (ran := cli("run", tmp_path)).status == 0, ran.err

    result, names, hosts = (
        load_result(tmp_path / "output"),
        mesh.provenance["codes"],
        mesh.provenance["dropped"],
    )
    living = dict.fromkeys(mesh.regions, 0)
    for code, count in people.items():
        living[hosts.get(names[code], names[code])] += count
    assert len(living) >= 131
    for code in (code for code in people if names[code] in living):
        expected = living[names[code]] * well_mixed(beta[code], result.times)
        for compartment, curve in zip("SIR", expected, strict=True):
            assert result.regions[names[code]][compartment] == pytest.approx(curve, abs=1e-3 * curve.max())
