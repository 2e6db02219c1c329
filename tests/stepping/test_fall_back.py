"""A run goes on with NumPy when the kernels fail."""

import numpy as np
import pytest

from fem_epi import make_case, simulate
from fem_epi.stepping.compiled.cache import KernelError
from fem_epi.stepping.compiled.jit import Kernel
from tests.builders import interval


@pytest.mark.parametrize("engine", ["krylov"], indirect=True)
@pytest.mark.parametrize("working_calls", [0, 300])
def test_failed_kernels_cost_one_warning_and_nothing_else(engine, monkeypatch, working_calls):
    calls, call = iter(range(working_calls)), Kernel.__call__

    def failing(kernel, *arguments):
        if next(calls, None) is None:
            raise KernelError("no compiler")
        call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", failing)
    tables = {"diffusion": dict.fromkeys("SIR", 1), "initial": {"I": 1}, "time": {"end": 20}}
    result = simulate(
        make_case("sir", domain=interval(1, 10), parameters={"beta": 1, "gamma": 0.2}, **tables)
    )
    assert ["no compiler" in warning for warning in result.warnings].count(True) == 1
    assert result.totals["I"] == pytest.approx(np.exp(-0.2 * np.linspace(0, 20, 101)), rel=1e-3)
