import json
import os
import shutil
import signal
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from fem_epi.cli.main import main

# Test processes run side by side, and BLAS threads that spin would only slow each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell's background job ignores Ctrl-C, and the programs that tests interrupt would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capfd):
    """Runs `fem-epi` in this process."""

    def run(*arguments):
        capfd.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capfd.readouterr())

    return run


@pytest.fixture(params=["direct", "krylov"])
def engine(request, monkeypatch):
    """Runs a test with each of the two Newton solvers, whatever the size of its mesh."""
    from fem_epi.stepping import integrator

    limit = float("inf") if request.param == "direct" else 0
    for dimension in (1, 2, 3):
        monkeypatch.setitem(integrator.DIRECT_UNKNOWNS, dimension, limit)
    return request.param


@pytest.fixture(scope="session")
def need():
    from tests.builders import require

    return require


@pytest.fixture(scope="session")
def virtual_display(need):
    """A prefix for a command. Without -noreset the server restarts between clients, and refuses one."""
    program = need(shutil.which("xvfb-run"), "a virtual display (Debian: xvfb, xauth, libgl1-mesa-dri)")
    return [program, "-a", "-s", "-screen 0 1280x1024x24 -noreset"]
