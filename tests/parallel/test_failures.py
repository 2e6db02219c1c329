"""A fault in one part ends every rank, with one message and the status of a serial run."""

import json
import re

import pytest

import fem_epi
from tests.parallel.mpi_jobs import assert_same_run, mpiexec, require_mpi, script, write_case

pytestmark = pytest.mark.slow

# Each goes wrong only near x = 10, far from the part of rank 0.
FAULTS = {
    "blow-up": ("where(x > 9, I^2, 0)", "1e-6", "1"),
    "drain": ("-where(x > 9, 5, 0)", "1e-6", "1"),
    "undefined parameter": ("-k*I", "1e-6", "sqrt(9.5 - x + 500*(t - 0.69)^2)"),
    "negative diffusion": ("where(x > 9, I, 0)", "1e-3*(2 - I)", "1"),
    "negative from the start": ("-I", "1e-3*(x - 9.85)^2 - 1e-7", "1"),
}
CASE = """
model = {{ compartments = ["S", "I", "R"], equations = {{ S = "-k*S", I = "{}", R = "0" }} }}
diffusion = {{ S = 1, I = "{}", R = 1 }}
parameters = {{ k = "{}" }}
domain = {{ interval = [0, 10], cells = 100 }}
initial = {{ S = 1, I = "0.5 + x/20" }}
time = {{ end = 2, every = 0.25, tolerance = 0.05 }}
"""


@pytest.fixture(scope="module")
def failed(tmp_path_factory):
    require_mpi()
    folders = {name: tmp_path_factory.mktemp("fault") for name in FAULTS}
    for name, folder in folders.items():
        (folder / "case.toml").write_text(CASE.format(*FAULTS[name]))
    outcome = mpiexec(2, "output", *folders.values(), program=script("run_several.py"))
    assert (outcome.status, outcome.err) == (0, "")
    return folders


@pytest.mark.parametrize("name", FAULTS)
def test_every_rank_stops_with_the_serial_error(failed, name):
    with pytest.raises((fem_epi.SolverError, fem_epi.InputError)) as serial:
        fem_epi.simulate(fem_epi.load_case(failed[name]))
    first, second = ((failed[name] / f"error-{rank}").read_text() for rank in (0, 1))
    assert first == second
    assert float(re.search(r"x = (\d+(\.\d+)?)", first)[1]) > 9
    words = re.compile(r"[A-Za-z]{2,}")
    assert words.findall(first) == words.findall(f"{serial.type.__name__}: {serial.value}")


def test_a_solver_failure_is_reported_once(failed):
    outcome = mpiexec(2, "run", failed["drain"], "--overwrite", "--json")
    assert (outcome.status, outcome.err.count("fem-epi:"), outcome.json["status"]) == (3, 1, "failed")
    assert all(line.startswith(("fem-epi:", "warning:")) for line in outcome.err.splitlines())


def test_a_full_disk_on_one_rank_leaves_a_run_that_resumes(tmp_path):
    case = write_case(tmp_path, "front")
    outcome = mpiexec(2, "run", case, program=script("with_fault.py"), FAULT="disk")
    assert (outcome.status, outcome.err.count("\n")) == (3, 1)
    assert "No space left" in outcome.err
    assert json.loads((case / "output" / "summary.json").read_text())["t"] == 4
    loaded = fem_epi.load_case(case)
    fem_epi.simulate(loaded, case / "output", resume=True)
    assert_same_run(case / "output", fem_epi.simulate(loaded))
    assert [path.name for path in (case / "output" / "steps").glob("*2*")] == ["step_000002.vtu"]


def test_a_rank_that_fails_while_the_others_wait_for_it_ends_them(tmp_path):
    outcome = mpiexec(
        2, "run", write_case(tmp_path, "front"), program=script("with_fault.py"), FAULT="memory"
    )
    assert (outcome.status, outcome.out) == (3, "")
    assert outcome.err == "fem-epi: failed: out of memory. Use a coarser mesh.\n"
