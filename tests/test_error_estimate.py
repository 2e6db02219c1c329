"""`--estimate-error` tells the error of the steps from that of the mesh."""

import numpy as np
import pytest

from fem_epi import make_case, simulate
from tests.builders import interval

DECAY = {"compartments": ["U"], "equations": {"U": "-U^2"}}


@pytest.mark.parametrize("space", [{}, {"domain": interval(1, 4), "diffusion": {"U": 1}}])
def test_a_loose_tolerance_shows_as_the_error_in_time(space):
    case = make_case(DECAY, initial={"U": 1}, time={"end": 5, "every": 1, "tolerance": 0.1}, **space)
    result = simulate(case, estimate_error=True)
    estimate = result.summary["error_estimate"]
    error = np.abs(result.totals["U"] - 1 / (1 + result.times)).max() / 0.5  # of the largest size after t = 0
    assert estimate["time"] == pytest.approx(error, rel=0.1)
    assert estimate["mesh"] < estimate["time"] / 2 if space else estimate["mesh"] is None


def test_the_error_is_never_under_a_difference_that_is_listed():
    """The old nodes miss a spike that the new ones catch, so only the totals differ."""
    tables = {"diffusion": {"U": 0}, "initial": {"U": "1 + 9*(abs(x - 0.125) < 0.01)"}, "time": {"end": 1e-3}}
    estimate = simulate(make_case(DECAY, domain=interval(1, 4), **tables), estimate_error=True).summary[
        "error_estimate"
    ]
    assert estimate["densities"]["U"] < 1e-4 and estimate["totals"]["U"] == pytest.approx(9 / 17, rel=1e-2)
    assert estimate["error"] >= estimate["mesh"] >= estimate["totals"]["U"]
