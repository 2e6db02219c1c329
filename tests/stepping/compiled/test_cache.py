"""Kernels that one process compiled serve another."""

import subprocess
import sys

import pytest

RUN = """
import sys
from fem_epi import make_case, simulate
from fem_epi.stepping.integrator import DIRECT_UNKNOWNS

DIRECT_UNKNOWNS[1] = 0
for power in sys.argv[1:]:
    model = {"compartments": ["A", "B", "C"], "flows": [f"A -> B: A^{power}"]}
    tables = {"diffusion": dict.fromkeys("ABC", 0), "initial": {"A": 1}, "time": {"end": 1}}
    print(simulate(make_case(model, domain={"interval": [0, 1], "cells": 4}, **tables)).totals["A"][-1])
"""


@pytest.mark.slow
def test_models_compiled_apart_are_not_mixed_up_when_loaded_together(tmp_path, monkeypatch):
    def survivors(*powers):
        done = subprocess.run(
            [sys.executable, "-c", RUN, *powers], capture_output=True, text=True, check=True
        )
        return list(map(float, done.stdout.split()))

    monkeypatch.setenv("FEM_EPI_CACHE", str(tmp_path))
    survivors("1")  # so that the next two compile nothing but their model, and number it alike
    apart = survivors("2") + survivors("3")
    assert survivors("2", "3") == apart == pytest.approx([1 / 2, 3**-0.5], rel=1e-3)
