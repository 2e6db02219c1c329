"""Tables as real ones are. Expected periods are worked out from the rows."""

import datetime as dt
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_epi import InputError
from fem_epi.fitting.fit import Plan
from fem_epi.fitting.periods import without_falls
from tests.fitting.outbreaks import SIR, mixed, on_islands, table


def read(case):
    plan = Plan(case)
    rows = plan.rows
    begins = [None if math.isnan(begin) else begin for begin in rows.begin]
    return list(zip(rows.region, begins, rows.end, rows.value, strict=True)), " ".join(plan.notes)


def whole(tmp_path, rows, **keys):
    periods, notes = read(mixed(table(tmp_path, rows, **keys)))
    return [period[1:] for period in periods], notes


def test_a_count_runs_from_the_row_before_even_if_that_is_empty(tmp_path):
    periods, notes = whole(tmp_path, [(0, 0), (1, 5), (2, ""), (3, 7), (4, 1), (7, 9)])
    assert periods == [(0, 1, 5), (2, 3, 7), (3, 4, 1), (4, 7, 9)]
    assert "gaps are left out: t = 2" in notes
    assert "longer gap" in notes


def test_daily_counts_that_begin_late_do_not_cover_the_time_before(tmp_path):
    periods, notes = whole(tmp_path, [(30, 5), (31, 6)])
    assert periods == [(29, 30, 5), (30, 31, 6)]
    assert "not all since t = 0" in notes


def test_totals_bridge_gaps_and_skip_falls(tmp_path):
    rows = [(1, 2), (2, "NA"), (3, 10), (4, 900), (5, 20), (6, 25), (7, 0), (8, 31)]
    periods, notes = whole(tmp_path, rows, cumulative=True)
    assert periods == [(None, 1, 2), (1, 3, 8), (3, 5, 10), (5, 6, 5), (6, 8, 6)]
    assert "joined: t = 4, t = 7" in notes


def test_totals_before_the_start_are_the_baseline(tmp_path):
    periods, notes = whole(tmp_path, [(-1, 90), (0, 100), (1, 104)], cumulative=True)
    assert periods == [(0, 1, 4)]
    assert "before t = 0" in notes


def test_weeks_are_summed_around_a_gap_and_cut_at_the_end_of_the_fit(tmp_path):
    rows = [(day, "" if day == 10 else 1) for day in range(1, 22)]
    periods, _ = read(mixed(table(tmp_path, rows, every=7), until=16))
    assert [period[1:] for period in periods] == [(0, 7, 7), (7, 9, 2), (10, 14, 4), (14, 16, 2), (16, 21, 5)]


def test_stamps_strangers_repeats_and_a_missing_row(tmp_path):
    rows = [(f"2020-03-0{day}T18:00:00", name, day) for day in (2, 3, 4) for name in ("NORTH", "South", "?")]
    rows = [*rows[:4], *rows[5:], rows[0]]
    data = table(tmp_path, rows, "t,place,n", name_column="place")
    time = {"start": dt.date(2020, 3, 1), "end": dt.date(2020, 3, 4)}
    periods, notes = read(on_islands(["North", "South", "East"], data, time=time))
    assert periods == [(0, 0, 1, 2), (0, 1, 2, 3), (0, 2, 3, 4), (1, 0, 1, 2), (1, 2, 3, 4)]
    for told in ("37.5%", "'?'", "counted once: line 10", "no rows for East", "South 2020-03-03"):
        assert told in notes


def test_places_are_summed_for_the_whole_domain(tmp_path):
    periods, notes = whole(tmp_path, [(1, "a", 2), (1, "b", 3), (2, "a", 4), (2, "b", 4)], header="t,place,n")
    assert periods == [(0, 1, 5), (1, 2, 8)]
    assert "summed" in notes


def test_rows_beyond_the_fit_may_pass_the_end_of_time(tmp_path):
    periods, notes = read(mixed(table(tmp_path, [(30, 1), (60, 2), (90, 3)]), until=30))
    assert [period[2] for period in periods] == [30, 60]
    assert "unused" in notes


@given(st.lists(st.integers(0, 5), max_size=8))
def test_the_fewest_totals_are_skipped(totals):
    kept = without_falls(np.array(totals, float))
    subsets = (part for size in range(len(totals) + 1) for part in itertools.combinations(totals, size))
    assert (np.diff(kept[~np.isnan(kept)]) >= 0).all()
    assert (~np.isnan(kept)).sum() == max(len(part) for part in subsets if list(part) == sorted(part))


@pytest.mark.parametrize(
    ("rows", "keys", "settings", "told"),
    [
        ([(1, 1)], {}, {"free": ["betta"]}, "not a parameter. Did you mean 'beta'"),
        ([(1, 1), (61, 2)], {}, {}, "beyond time.end .* Raise time.end"),
        ([(1, 1), (2, -2)], {"noise": "poisson"}, {}, "line 3: the count -2 is negative.*normal"),
        ([(1, "")], {}, {}, "no value lies"),
        ([(1, 1)], {"noise": "poison"}, {}, "Did you mean 'poisson'"),
        ([(1, 1)], {"observed": "J"}, {}, "no compartment or count"),
        ([(1, 1)], {"observed": "I + new_infections"}, {}, "either counts"),
        ([(1, 1)], {"observed": "new_infections^2"}, {}, "not a sum"),
        ([(1, 1)], {"observed": "t*I"}, {}, "varies in time"),
        ([(1, 1)], {"name_column": "t"}, {}, "no named regions"),
        ([(1, 1)], {}, {"by_region": ["beta"]}, "needs a mesh"),
        ([(1, 1)], {}, {"random_walk": ["beta"]}, "no steps in time"),
        ([(1, 1)], {}, {"bounds": {"beta": [1, 2]}}, "outside its bounds"),
        ([(1, 1)], {}, {"prior": {"seed": [1, 2]}}, "not free"),
        ([(1, 1)], {}, {"prior": {"beta": [2, 1]}}, "not below"),
        ([(1, 1)], {}, {"parameters": {"beta": 0}}, "starts at 0"),
        ([(1, 1)], {}, {"parameters": {"beta": "2*gamma"}}, "is a formula"),
    ],
)
def test_bad_input_names_the_mend(tmp_path, rows, keys, settings, told):
    with pytest.raises(InputError, match=told):
        Plan(mixed(table(tmp_path, rows, **keys), model=SIR, **settings))


def test_two_rows_for_one_district_and_time_are_refused(tmp_path):
    data = table(tmp_path, [(1, "A", 1), (1, "A", 2)], "t,place,n", name_column="place")
    with pytest.raises(InputError, match="2 rows for A at t = 1"):
        Plan(on_islands(["A"], data))
