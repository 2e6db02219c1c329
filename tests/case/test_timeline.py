"""The [time] table, and the search for switches and pulses."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi import InputError, make_case
from fem_epi.case import signals
from fem_epi.case.timeline import Timeline, read_time
from fem_epi.model.expressions import parse
from fem_epi.model.intervals import Bounds, enclose
from fem_epi.model.program import Program
from tests.builders import interval


def _timeline(beta, end, cells=None, **parameters):
    space = {"domain": interval(10, cells), "diffusion": {"S": 0, "I": 0}} if cells else {}
    case = make_case("si", parameters={"beta": beta, **parameters}, **space)
    return Timeline(case.parameters, case.sources, end)


def test_dates_stand_for_times_and_survive_being_stored():
    typed = {"start": datetime.date(2020, 2, 23), "end": "2020-03-08", "unit": "weeks", "period": "365/7"}
    time = read_time(typed)
    assert (time.end, time.period) == (2, 365 / 7) and read_time(time.table) == time


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"end": "2020-06-30"}, "Add time.start"),
        ({"start": "2020-07-01", "end": "2020-06-30"}, "not after time.start"),
        ({"start": "2020-01-01", "end": 9, "every": "2020-01-02"}, "a length of time"),
        ({"end": 9, "period": 0}, "time.period: is 0"),
    ],
)
def test_bad_times_are_named(table, cause):
    with pytest.raises(InputError, match=cause):
        read_time(table)


@pytest.mark.parametrize(
    ("beta", "expected"),
    [
        ("mod(t, 365) < 100", [100, 365, 465, 730, 830]),
        ("floor(t/400)", [400, 800]),
        ("(t - 123.456)^2 < 1e-12", [123.456 - 1e-6, 123.456 + 1e-6]),
        ("sin(t/200) > 1 - 1e-10", 200 * (np.pi / 2 + np.array([-1, 1]) * np.arccos(1 - 1e-10))),
        ({"times": [0, 1, 2, 3], "values": [1, 1, 2, 2]}, [2]),
    ],
)
def test_switches_are_found_however_close(beta, expected):
    assert _timeline(beta, 1000).jumps == pytest.approx(expected, rel=1e-10)


def test_each_node_has_its_own_switches():
    start = {"times": [0, 50], "values": ["3*x + 1", "60 + x"]}
    timeline = _timeline("0 < t - start < 1e-5", 100, cells=50, start=start)
    times, nodes = timeline.local_switches
    x = np.linspace(0, 10, 51)
    expected = np.column_stack([3 * x + 1, 3 * x + 1 + 1e-5, 60 + x, 60 + x + 1e-5])
    assert times[np.lexsort([times, nodes])] == pytest.approx(expected.ravel(), rel=1e-13)
    assert timeline.jumps == [50]


def test_a_smooth_pulse_is_marked_at_every_place_in_every_year():
    landmarks = _timeline("exp(-(mod(t, 365) - 100 - x)^4*1e16)", 730, cells=3).landmarks
    centres = np.add.outer([100, 465], np.linspace(0, 10, 4)).ravel()
    assert ((np.abs(landmarks - centres[:, None]) < 2e-4).sum(axis=1) >= 4).all() and len(landmarks) < 1000


def test_a_search_that_gives_up_says_so(monkeypatch):
    monkeypatch.setattr(signals, "_BUDGET", 1000)
    timeline = _timeline("sin(t) < same", 100, same="sin(t)")
    assert timeline.jumps == [] and timeline.unsearched == ["(sin(t) < same)"]


_FORMS = ["({} + {})", "({} - {})", "{}*{}", "{}/({})", "({})^({})", "exp({})*log({})", "sqrt({})*tan({})"]
_FORMS += ["min({}, {})", "tanh({})*abs({})", "where(t < {}, {}, 1)", "sin({})*cos({})", "mod({}, {})"]
_FORMS += ["({})^4*({})^7", "({})^-2*({})^6", "({} <= {})"]
_TEXTS = st.recursive(
    st.sampled_from(["t", "(1 - t)", "0.5", "3"]),
    lambda parts: st.builds(str.format, st.sampled_from(_FORMS), parts, parts),
    max_leaves=5,
)


@settings(max_examples=200)
@given(_TEXTS, st.floats(-4, 4), st.floats(0.01, 5))
def test_bounds_hold_every_value(text, begin, width):
    try:
        program = Program([parse(text, "key")], guarded=False)
    except InputError:
        return
    times = np.linspace(begin, begin + width, 101)
    values = np.broadcast_to(program({"t": times})[0], times.shape)
    low, high, _ = enclose(program, {"t": Bounds(times[:1], times[-1:])})
    values = values[np.isfinite(values)]
    slack = 1e-12 * np.abs(values)
    assert ((low <= values + slack) & (values - slack <= high)).all()
