"""The boarding school of 1978. The expected values were computed apart from this package, in two ways."""

import pytest

from fem_epi import fit, load_case
from tests.fitting.outbreaks import SCHOOL

# The value, its standard error, and its 95% profile interval.
EXPECTED = {
    "normal": {
        "beta": (1.6692261, 0.02571, 1.62137, 1.71888),
        "gamma": (0.4434502, 0.01557, 0.414976, 0.474932),
    },
    "poisson": {
        "beta": (1.6894346, 0.015277, 1.65975, 1.71965),
        "gamma": (0.4761165, 0.010957, 0.455106, 0.498071),
    },
    "negative-binomial": {
        "beta": (1.7266413, 0.041647, 1.64163, 1.82156),
        "gamma": (0.5410459, 0.037281, 0.470138, 0.62967),
        "size": (11.97395, 6.5617, 4.03074, 36.0191),
    },
}
LOG_LIKELIHOODS = {"normal": -59.660306, "poisson": -76.289077, "negative-binomial": -60.835014}


def school(noise, **parameters):
    (data,) = load_case(SCHOOL).document["fit"]["data"]
    changes = {f"parameters.{name}": value for name, value in parameters.items()}
    return load_case(SCHOOL, {"fit.data": [data | {"noise": noise}], **changes})


@pytest.mark.parametrize("noise", EXPECTED)
def test_optimum_errors_and_profiles(noise):
    found = fit(school(noise), profile=True)
    assert found.converged
    assert found.undetermined == []
    assert found.log_likelihood == pytest.approx(LOG_LIKELIHOODS[noise], abs=1e-4)
    for name, (value, error, *interval) in EXPECTED[noise].items():
        entry = (found.parameters | found.summary["noise"])[name]
        assert entry["value"] == pytest.approx(value, rel=2e-5)
        assert entry["error"] == pytest.approx(error, rel=1e-3)
        assert entry["interval"] == pytest.approx(interval, rel=3e-4)
    beta, gamma = (EXPECTED[noise][name][0] for name in ("beta", "gamma"))
    assert found.summary["R0"]["value"] == pytest.approx(beta / gamma, rel=2e-3)
    assert any("Poisson" in warning for warning in found.warnings) == (noise == "poisson")


@pytest.mark.parametrize(("beta", "gamma"), [(0.3, 1), (20, 0.02)])
def test_a_poor_start_finds_the_same_optimum(beta, gamma):
    found = fit(school("normal", beta=beta, gamma=gamma))
    assert found.converged
    assert found.parameters["beta"]["value"] == pytest.approx(1.6692261, rel=2e-5)
