import pytest

from fem_epi import make_case
from fem_epi.case.cautions import cautions
from tests.builders import interval


def _front(cells):
    tables = {"parameters": {"beta": 1.25, "gamma": 0.25}, "diffusion": {"S": 1, "I": 0.04}}
    return make_case("sis", domain=interval(100, cells), initial={"S": 1, "I": "0.1*(x < 5)"}, **tables)


def test_a_coarse_mesh_is_named_with_a_size_that_then_passes():
    (warning,) = cautions(_front(100))
    assert "about 0.2 against cells of 1," in warning and "size of 0.1 would do" in warning
    assert cautions(_front(1000)) == []


@pytest.mark.parametrize(
    ("flow", "expected"),
    [
        ("I ->: 0.1", "drive I negative"),
        ("S -> I: 0.1*I", "drive S negative"),
        ("S -> I: S*sqrt(I)", "not unique"),
    ],
)
def test_doubtful_flows_are_named(flow, expected):
    (warning,) = cautions(make_case({"compartments": ["S", "I"], "flows": [flow]}, initial={"S": 1}))
    assert expected in warning


def test_an_outward_flux_is_named():
    tables = {"parameters": {"beta": 1}, "diffusion": {"S": 1, "I": 1}, "initial": {"S": 1}}
    (warning,) = cautions(make_case("si", domain=interval(1, 50_000), boundary={"left": {"S": -1}}, **tables))
    assert "drive S negative" in warning
