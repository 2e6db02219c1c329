"""MPI runs against serial ones, which at these sizes use another solver: NumPy and sparse LU."""

import numpy as np
import pytest

import fem_epi
from fem_epi.fem.system import System
from tests.parallel.mpi_jobs import (
    CASES,
    TOLERANCE,
    assert_same_run,
    mpiexec,
    require_mpi,
    script,
    write_case,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("mpi")]  # one worker, so that the runs are made once


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    require_mpi()
    parent = tmp_path_factory.mktemp("cases")
    return {name: write_case(parent, name) for name in CASES}


@pytest.fixture(scope="module")
def serial(cases):
    return {name: fem_epi.simulate(fem_epi.load_case(f), f / "serial") for name, f in cases.items()}


@pytest.fixture(scope="module", params=[1, 2, 4])
def outputs(request, cases):
    name = f"on-{request.param}"
    outcome = mpiexec(request.param, name, *cases.values(), program=script("run_several.py"))
    assert (outcome.status, outcome.err) == (0, "")
    return {case: folder / name for case, folder in cases.items()}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_the_serial_run(outputs, serial, name):
    found = assert_same_run(outputs[name], serial[name])
    assert found.summary["solver"]["method"].startswith("PETSc")
    assert found.warnings == serial[name].warnings


@pytest.mark.parametrize("name", ["front", "islands", "spike", "stiff"])
def test_a_closed_population_keeps_its_size(outputs, name):
    result = fem_epi.load_result(outputs[name])
    people = sum(result.fields.values()) @ result.mesh.node_measures
    np.testing.assert_allclose(people, people[0], rtol=1e-8)
    assert result.summary["solver"]["largest_drift_corrected"] < 1e-6  # so the fluxes across borders match


def test_nothing_breaks_out_ahead_of_the_front(outputs):
    result = fem_epi.load_result(outputs["front"])
    x, early = result.mesh.points[:, 0], result.fields["I"][1]
    assert early[x > 30].max() < 1e-25 < 0.01 < early.max()


def test_islands_without_infection_stay_exactly_free(outputs):
    result = fem_epi.load_result(outputs["islands"])
    offshore = result.mesh.points[:, 0] > 4.5
    assert not result.fields["I"][:, offshore].any()
    assert result.fields["I"][-1, ~offshore].all()


def test_regions_add_up_across_ranks(outputs, serial):
    found, expected = fem_epi.load_result(outputs["islands"]).regions, serial["islands"].regions
    assert list(found) == list(expected)
    for region, columns in expected.items():
        for name, totals in columns.items():
            np.testing.assert_allclose(found[region][name], totals, rtol=0, atol=TOLERANCE * totals.max())


def test_the_pieces_join_into_the_mesh_of_a_serial_run(outputs, cases, serial):
    found, expected = (fem_epi.load_result(f).mesh for f in (outputs["islands"], cases["islands"] / "serial"))
    np.testing.assert_array_equal(found.points, expected.points)
    np.testing.assert_array_equal(found.cells, expected.cells)
    np.testing.assert_equal(found.regions, expected.regions)
    np.testing.assert_equal(found.cell_fields, expected.cell_fields)
    assert {*map(tuple, found.boundaries["shore"])} == {*map(tuple, expected.boundaries["shore"])}
    assert found.point_fields.keys() == expected.point_fields.keys() == {"people", "beta"}
    np.testing.assert_allclose(found.point_fields["beta"], expected.point_fields["beta"], rtol=1e-14)
    np.testing.assert_allclose(found.border_values["beta"], expected.border_values["beta"], rtol=1e-14)


@pytest.mark.parametrize("name", ["crowding", "terms"])
def test_boundary_fluxes_balance(outputs, serial, name):
    balance = fem_epi.load_result(outputs[name]).summary["balance"]
    assert balance["boundary"] == pytest.approx(serial[name].summary["balance"]["boundary"], TOLERANCE)
    assert abs(balance["imbalance"]) < 1e-6


def test_the_spike_needs_the_limiter(cases):
    assert System(fem_epi.load_case(cases["spike"])).transport.limited


def test_the_lyapunov_functional_is_recorded_and_falls(outputs):
    result = fem_epi.load_result(outputs["lyapunov"])
    assert (np.diff(result.totals["lyapunov"]) < 0).all()
    assert result.summary["lyapunov"]["rose"] is False


def test_stiff_diffusion_takes_few_iterations_on_any_number_of_ranks(outputs):
    counts = fem_epi.load_result(outputs["stiff"]).summary["solver"]
    assert counts["linear_iterations"] < 5 * counts["newton_iterations"]


def test_a_delay_resumes_from_and_to_any_number_of_ranks(cases, serial):
    case, folder = cases["couplings"], cases["couplings"] / "relay"
    assert mpiexec(2, "run", case, "-o", folder, "--set", "time.end=2").status == 0
    fem_epi.simulate(fem_epi.load_case(case, {"time.end": 4}), folder, resume=True)
    assert mpiexec(3, "run", case, "-o", folder, "--resume").status == 0
    assert_same_run(folder, serial["couplings"])


@pytest.mark.parametrize(("name", "choice"), [("stiff", "gamg"), ("terms", "asm")])
def test_petscs_own_preconditioners_get_the_assembled_jacobian(cases, serial, name, choice):
    folder = cases[name] / choice
    outcome = mpiexec(2, "run", cases[name], "-o", folder, PETSC_OPTIONS=f"-pc_type {choice}")
    assert outcome.status == 0, outcome.err
    counts = assert_same_run(folder, serial[name]).summary["solver"]
    assert choice in counts["method"]
    assert counts["linear_iterations"] < 20 * counts["newton_iterations"]


def test_a_preconditioner_of_petscs_seeds_no_outbreak_on_an_island(cases, serial):
    folder = cases["islands"] / "gamg"
    outcome = mpiexec(2, "run", cases["islands"], "-o", folder, PETSC_OPTIONS="-pc_type gamg")
    assert outcome.status == 0, outcome.err
    result = assert_same_run(folder, serial["islands"])
    assert not result.fields["I"][:, result.mesh.points[:, 0] > 4.5].any()


def test_a_campaign_counts_its_doses_across_ranks(outputs, serial):
    doses = fem_epi.load_result(outputs["groups"]).summary["campaigns"]["v"]
    assert doses == pytest.approx(serial["groups"].summary["campaigns"]["v"], rel=5 * TOLERANCE)
    assert doses["unused"] > 2


def test_a_preconditioner_that_petsc_lacks_is_bad_input(cases):
    outcome = mpiexec(2, "run", cases["stiff"], "-o", cases["stiff"] / "x", PETSC_OPTIONS="-pc_type magic")
    assert outcome.status == 2
    assert "PETSC_OPTIONS" in outcome.err and "magic" in outcome.err


def test_a_kernel_is_refused_by_name(cases):
    kernel = 'couplings.near={ of = "I", kernel = "exp(-r)" }'
    outcome = mpiexec(2, "run", cases["couplings"], "-o", cases["couplings"] / "x", "--set", kernel)
    assert outcome.status == 2
    assert "couplings.near" in outcome.err and "kernel" in outcome.err
