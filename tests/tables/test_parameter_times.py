"""`weeks` and `dates_mark` in a parameter's table."""

import datetime as dt

import pytest

from fem_epi import make_case


@pytest.mark.parametrize(
    ("heading", "times", "keys", "told"),
    [
        ("week", ["202601", "202602"], {"weeks": "mmwr"}, ""),
        ("week_ending", ["2026-01-11", "2026-01-18"], {"dates_mark": "end"}, ""),
        ("week_ending", ["2026-01-04", "2026-01-11"], {}, 'dates_mark = "end"'),
    ],
)
def test_each_value_holds_through_its_own_week(tmp_path, heading, times, keys, told):
    (tmp_path / "k.csv").write_text(f"{heading},k\n{times[0]},1\n{times[1]},2\n")
    case = make_case(
        {"compartments": ["I"], "flows": ["I ->: k*I"]},
        parameters={"k": {"table": str(tmp_path / "k.csv"), "column": "k", "time_column": heading, **keys}},
        initial={"I": 1},
        time={"start": dt.date(2026, 1, 4), "end": 14},
    )
    assert [case.parameters.at(t, ["k"])["k"] for t in (0, 6.9, 7.1, 14)] == [1, 1, 2, 2]
    assert [told in warning for warning in case.warnings] == [True] * bool(told)
