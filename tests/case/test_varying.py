"""A case with other values, or on a finer mesh, is the case that one would have typed."""

import numpy as np
import pytest

from fem_epi import InputError, make_case, simulate
from fem_epi.case.refining import refined
from fem_epi.case.varying import scaled, with_values
from fem_epi.domain.shapes import interval, rectangle

DECAY = {"compartments": ["U"], "equations": {"U": "-k*U"}}


def decaying(**tables):
    usual = {"parameters": {"k": 1, "a": 2}, "diffusion": {"U": "a"}, "initial": {"U": "a*(1 + x)"}}
    return make_case(DECAY, **{"domain": interval((0, 1), 4), "time": {"end": 1}, **usual, **tables})


@pytest.mark.parametrize("checked", [False, True])
def test_new_values_reach_the_start_the_boundary_and_finer_cases(checked):
    case = decaying(boundary={"left": {"U": {"fixed": "7*k"}}})
    changed = with_values(case, {"a": 4.0, "k": 3}, checked=checked)
    assert changed.initial[:, 0] == pytest.approx([21, 5, 6, 7, 8])
    assert with_values(case, {"k": 3}, checked=checked).initial[:, 0] == pytest.approx([21, 2.5, 3, 3.5, 4])
    assert refined(changed).parameters.constants == {"a": 4, "k": 3}
    assert case.initial[:, 0] == pytest.approx([7, 2.5, 3, 3.5, 4]) and case.document["parameters"]["a"] == 2


def test_other_entries_and_keys_are_read_as_if_typed():
    changed = with_values(decaying(), {"k": "2*x", "diffusion.U": 5})
    assert changed.diffusion == (5,)
    assert changed.parameters.at(0.0, ["k"])["k"] == pytest.approx([0, 0.5, 1, 1.5, 2])
    with pytest.raises(InputError, match="'kk' is not a parameter"):
        with_values(changed, {"kk": 1})
    with pytest.raises(InputError, match=r"diffusion\.U: negative"):
        with_values(decaying(initial={"U": 1}), {"a": -1}, checked=True)


def test_a_scaled_parameter_keeps_its_shape_and_the_start():
    case = decaying(parameters={"k": 1, "a": {"times": [0, 1], "values": ["1 + x", 5]}})
    changed = scaled(case, "a", 2)
    assert changed.parameters.at(0.0, ["a"])["a"] == pytest.approx([2, 2.5, 3, 3.5, 4])
    assert changed.parameters.at(1.5, ["a"])["a"] == 10 and (changed.initial == case.initial).all()


def test_arrays_are_refined_wherever_they_are_nested():
    """Two triangles, so that the times and the constant velocity are as long as an array by cell."""
    mesh = rectangle(([0, 0], [1, 1]), [1, 1])
    x, y = mesh.points.T[:2]
    case = decaying(
        domain=mesh,
        parameters={"k": {"times": np.array([0, 0.5]), "values": [1 + x, np.array([3, 4])]}},
        diffusion={"U": {"tensor": (1 + y)[:, None, None] * np.eye(2)}},
        advection={"U": np.array([0.5, 0.25])},
        initial={"U": 2 + x + y},
    )
    finer = refined(refined(case))
    x, y = finer.mesh.points.T[:2]
    assert len(x) == 25 and finer.initial[:, 0] == pytest.approx(2 + x + y)
    assert finer.parameters.at(0.0, ["k"])["k"] == pytest.approx(1 + x)
    assert finer.parameters.at(0.7, ["k"], True)["k"] == pytest.approx(np.repeat([3, 4], 16))
    assert finer.parameters.evaluate(finer.diffusion[0]) == pytest.approx(1 + y)


def test_arrays_give_the_error_estimate_of_their_formulas():
    x = interval((0, 1), 4).points[:, 0]
    cases = (
        decaying(parameters={"k": k}, diffusion={"U": 0.1}, initial={"U": start})
        for k, start in (("1 + 3*x", "2 - x"), (1 + 3 * x, 2 - x))
    )
    typed, given = (simulate(case, estimate_error=True).summary["error_estimate"] for case in cases)
    assert given["mesh"] == pytest.approx(typed["mesh"], rel=1e-6) and given["mesh"] > 1e-3
