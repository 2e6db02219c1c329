"""What [couplings] accepts, and how it refuses the rest."""

import pickle

import pytest

from fem_epi import InputError, make_case
from fem_epi.case.couplings.coupling import total_lags
from fem_epi.case.couplings.kinks import kinks
from tests.builders import SMALL_CASE, interval, write_case


def case_with(couplings, domain=interval(10, 100), **parameters):  # noqa: B008
    model = {"compartments": ["I"], "equations": {"I": "w - I"}}
    tables = {"diffusion": {"I": 1}, "initial": {"I": 1}, "parameters": parameters}
    return make_case(model, domain=domain, couplings=couplings, **tables)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"of": "I"}, r"needs one of .* belongs under \[define\]"),
        ({"range": 1}, "couplings.w.of: missing"),
        ({"of": "J", "range": 1}, "couplings.w.of: unknown name 'J'"),
        ({"of": "I", "rnage": 1}, "Did you mean 'range'"),
        ({"of": "I", "range": 1, "over": "domain"}, "has both range and over"),
        ({"of": "I", "range": "1 + x"}, "range: must be the same everywhere"),
        ({"of": "I", "delay": "I"}, "delay: must be the same everywhere"),
        ({"of": "I", "delay": -1}, "delay: is -1. Give a finite number that is 0 or more"),
        ({"of": "I", "range": 1, "history": 0}, "no effect without `delay`"),
        ({"of": "I", "delay": 1, "history": "w"}, "history: uses the coupling w"),
        ({"of": "w*I", "delay": 1}, r"in a circle \(w -> w\)"),
        ({"of": "I", "over": "regions"}, "Did you mean 'region'"),
        ({"of": "I", "over": "region"}, "the mesh has none"),
        ({"of": "I", "commuting": "trips.csv"}, "among: missing"),
        ({"of": "I", "kernel": "1/r"}, "infinite at the distance r = 0"),
        ({"of": "I", "kernel": "1 - r"}, "negative at the distance r = 1"),
        ({"of": "I", "kernel": "exp(-r*t)"}, "kernel: must be the same everywhere"),
    ],
)
def test_a_fault_is_named_with_its_mend(entry, message):
    with pytest.raises(InputError, match=message):
        case_with({"w": entry})


def test_a_name_that_is_taken_or_unused_is_noticed():
    with pytest.raises(InputError, match="'I' is already a compartment"):
        case_with({"w": {"of": "I", "delay": 1}, "I": {"of": "1", "delay": 1}})
    case = case_with({"w": {"of": "I", "delay": 1}, "idle": {"of": "I", "over": "domain"}})
    assert "couplings.idle has no effect" in case.warnings[0]
    assert [coupling.name for coupling in case.couplings] == ["w"]


def test_r_is_the_distance_in_a_kernel_and_a_parameter_elsewhere():
    case = case_with({"w": {"of": "r*I", "kernel": "a*(r < 2)"}}, r=7, a=3)
    (coupling,) = pickle.loads(pickle.dumps(case.couplings))
    assert coupling.profile(case.parameters.constants)([1.0, 3.0]).tolist() == [3, 0]


def test_a_kernel_that_the_mesh_cannot_resolve_is_warned_of():
    assert not case_with({"w": {"of": "I", "kernel": "exp(-r/0.3)"}}).warnings
    assert "too narrow for the mesh" in case_with({"w": {"of": "I", "kernel": "exp(-r/0.05)"}}).warnings[0]


def test_a_kernel_needs_a_mesh():
    with pytest.raises(InputError, match="well mixed"):
        case_with({"w": {"of": "I", "kernel": "exp(-r)"}}, domain=None)


def test_delays_carry_the_start_and_each_jump_forward():
    case = case_with({"w": {"of": "inner", "delay": 3}, "inner": {"of": "I", "delay": 10}})
    assert {10, 13, 14, 17, 20, 23, 24}.issubset(kinks(sorted(total_lags(case.couplings, {})), [4.0], [], 25))


def test_a_built_in_model_takes_couplings_through_define(cli, tmp_path):
    text = f'{SMALL_CASE}\n[define]\nI_met = "near"\n[couplings]\nnear = {{ of = "I", range = 1 }}'
    assert cli("check", write_case(tmp_path, text)).status == 0
    refused = cli("check", write_case(tmp_path, text, ('"near"', '"I(t-1)"')))
    assert refused.status == 2
    assert "[couplings]" in refused.err


def test_a_delay_in_the_incidence_is_no_stage_of_fixed_length():
    model = {"compartments": ["S", "I"], "equations": {"S": "1 - S - past*I", "I": "past*I - I"}}
    assert make_case(model, initial={"S": 1}, couplings={"past": {"of": "S", "delay": 1}}).warnings == ()
