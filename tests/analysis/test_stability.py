import math

import numpy as np
import pytest

from fem_epi import InputError, stability
from tests.analysis.local_cases import BRUSSELATOR, HIV, HIV_DIFFUSION, case, turing

SI = {"Lambda": 1, "mu": 0.1, "beta": 0.6, "sigma": 0.2}
BAND = (0.2119513234, 2.096050793)  # the roots of det(J - lambda*D) at the upper endemic state


def test_the_hiv_model():
    result = stability(case("hiv-aids", HIV, diffusion=HIV_DIFFUSION, length=10), k=4)
    free, endemic = result.equilibria
    np.testing.assert_allclose(result.R_modes, [2.518995098, 2.085339599, 1.362557411, 0.8545577217], 1e-6)
    np.testing.assert_allclose(endemic.densities, [112.8474293, 65.71500524, 57.98382815, 47.71585858], 1e-9)
    np.testing.assert_allclose(free.unstable_bands, [[0, 0.6971347572]], 1e-9)
    assert [each.modes[0].growth for each in result.equilibria] == pytest.approx(
        [0.3183495535, -0.1150135091]
    )
    assert (free.verdict, free.unstable_modes) == ("unstable", (0, 1, 2))
    assert (endemic.verdict, endemic.unstable_bands) == ("stable", ())
    assert result.complete and result.summary.startswith("The disease-free state is unstable (R0 = 2.519)")


@pytest.mark.parametrize("length", [1, 10, 40])
def test_turing_instability_depends_on_the_domain_and_not_on_k(length):
    result = stability(turing(length), k=3)
    upper = result.equilibria[2]
    inside = tuple(j for j in range(200) if BAND[0] < (j * math.pi / length) ** 2 < BAND[1])
    np.testing.assert_allclose(upper.unstable_bands, [BAND], rtol=1e-9)
    assert (upper.well_mixed, upper.unstable_modes, len(upper.modes)) == ("stable", inside, 3)
    assert (upper.verdict, upper.instability) == (("unstable", "Turing") if inside else ("stable", None))
    values = np.linspace(*BAND, 20001)
    rates = np.linalg.eigvals(upper.jacobian - values[:, None, None] * np.diag([6, 1])).real.max(axis=1)
    assert upper.wavelength == pytest.approx(2 * math.pi / math.sqrt(values[rates.argmax()]), rel=1e-4)
    assert ("Turing" in result.summary) == (upper.growth > 0) == bool(inside)


def test_an_eigenvalue_on_the_edge_of_a_band_is_marginal():
    upper = stability(turing(math.pi / math.sqrt(BAND[1])), k=1).equilibria[2]
    assert (upper.verdict, upper.well_mixed) == ("marginal", "stable")
    assert "within its error" in upper.notes[0]


def test_without_diffusion_of_the_infected_the_band_has_no_end():
    upper = stability(turing(0.01, d_I=0), k=1).equilibria[2]
    (a, b), (c, d) = upper.jacobian
    assert upper.unstable_bands == ((pytest.approx((a * d - b * c) / (6 * d)), math.inf),)
    assert upper.verdict == "unstable" and not upper.all_unstable_modes


@pytest.mark.parametrize(
    ("beta", "verdicts"),
    [(0.3, ["marginal"]), (0.3 - 1e-9, ["stable"]), (0.3 + 1e-9, ["unstable", "stable"])],
)
def test_only_R0_of_exactly_1_is_marginal(beta, verdicts):
    result = stability(case("si-standard", SI | {"beta": beta}, length=10), k=2)
    assert [each.verdict for each in result.equilibria] == verdicts


def test_a_well_mixed_oscillation():
    (only,) = stability(case(BRUSSELATOR, {"a": 1, "b": 2.5})).equilibria
    assert (only.verdict, only.instability, only.unstable_bands) == ("unstable", "oscillatory", ())
    assert [(m.growth, m.frequency) for m in only.modes] == [pytest.approx((0.25, math.sqrt(1 - 0.25**2)))]


def test_a_wave_instability_needs_three_compartments():
    # The first two oscillate and grow; the third damps them until diffusion smooths it away.
    rates = {
        "u": "(u - 1) - 3*(v - 1) - 4*(w - 1)",
        "v": "3*(u - 1) - (v - 1)/2",
        "w": "4*(u - 1) - 4*(w - 1)",
    }
    table = {"compartments": list(rates), "equations": rates}
    (only,) = stability(case(table, {}, diffusion={"u": 0.01, "v": 0.01, "w": 10}, length=3), k=2).equilibria
    assert (only.well_mixed, only.verdict, only.instability) == ("stable", "unstable", "wave")
    for edge in only.unstable_bands[0]:
        rates = np.linalg.eigvals(only.jacobian - edge * np.diag(only.diffusion))
        assert rates.real.max() == pytest.approx(0, abs=1e-10) and rates.imag.max() > 1


def test_coefficients_are_frozen_at_the_time_asked_for():
    stepped = case("si-standard", SI | {"beta": {"times": [0, 30], "values": [0.6, 0.15]}})
    early, late = stability(stepped), stability(stepped, at=30)
    assert pytest.approx((2, 0.5)) == (early.R0, late.R0)
    assert late.frozen and "frozen at t = 30" in late.summary
    assert not stability(case("si-standard", SI)).frozen


def test_coefficients_that_vary_in_space_take_the_operator():
    values = {"beta": "1 + 0.8*cos(pi*x)", "gamma": 1.1}
    result = stability(case("sis-allen", values, {"S": 1, "I": 0.1}, diffusion=1, length=1))
    assert pytest.approx(0.9403351773, rel=1e-4) == result.R0
    assert result.spatial is not None and result.disease_free.verdict == "stable"


@pytest.mark.parametrize("options", [{"k": 0}, {"k": 2.5}, {"at": -1}, {"at": math.nan}, {"at": "now"}])
def test_bad_arguments_are_refused(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))}: "):
        stability(case("si-standard", SI), **options)


def test_growth_is_the_peak_of_the_band_on_a_very_long_domain():
    upper = stability(turing(3000), k=2).equilibria[-1]
    spread = np.linspace(0.3, 2, 500)[:, None, None] * np.diag([6, 1])
    assert upper.growth == pytest.approx(np.linalg.eigvals(upper.jacobian - spread).real.max(), rel=1e-3)
