import datetime as dt

import numpy as np
import pytest

from fem_epi import InputError
from fem_epi.tables.dates import Calendar, is_date, read_calendar
from fem_epi.tables.table import read_table
from tests.tables.workbooks import write_workbook

MARCH = read_calendar(dt.date(2020, 3, 1), "days")


@pytest.fixture
def table(tmp_path):
    def read(text, columns=("n",), **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", columns, **options)

    return read


@pytest.fixture
def times(table):
    def read(cells, calendar=MARCH, column="when", period_end=False, **options):
        found = table(f"{column};n\n" + "".join(f"{cell};1\n" for cell in cells), **options)
        return list(found.times(column, calendar, period_end=period_end))

    return read


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2020-03-02", "2020/3/13", "2020.04.01", "2020年3月4日"], [1, 12, 31, 3]),
        (["2020-03-02T18:00:00", "2020-03-02 06:00", "2020-03-03T12:00:00.000+01:00"], [1.75, 1.25, 2.5]),
        (["2020-W10", "2020W11", "2020-W10-3"], [1, 8, 3]),
        (["02/03/2020", "13/03/2020"], [1, 12]),
        (["02.03.20", "13.03.20"], [1, 12]),
        (["3/2/20", "3/13/20 6:00 PM"], [1, 12.75]),
        (["2 Mar 2020", "March 13, 2020", "01-Apr-20", "Monday, 2 March 2020"], [1, 12, 31, 1]),
        (["20200302", "20200313"], [1, 12]),
        (["2020-03", "2020-04"], [0, 31]),
        (["0", "1,5"], [0, 1.5]),
    ],
)
def test_dates_as_tables_write_them(times, cells, expected):
    assert times(cells) == expected


def test_a_column_that_could_be_in_either_order_is_an_error_until_the_order_is_given(times):
    cells = ["03/03/2020", "04/03/2020"]
    with pytest.raises(InputError, match=r"line 3.*4 March 2020 or 3 April 2020.*day-first"):
        times(cells)
    assert times(cells, dates="day-first") == [2, 3]
    assert times(cells, dates="month-first") == [2, 33]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/03/2020", "03/14/2020"], "line 3.*order of the other rows"),
        (["2020-03-01", "2020-02-30"], "line 3.*not a date"),
        (["2020-03-01", "5"], "line 3.*not a date"),
        (["43891", "43892"], "spreadsheet's dates"),
        (["Mar 20"], "not a date"),
        (["20-03-08", "20-03-09"], "either end"),
    ],
)
def test_doubtful_dates_name_their_line(times, cells, message):
    with pytest.raises(InputError, match=message):
        times(cells)


def test_weeks_and_months_can_stand_for_their_ends(times):
    assert times(["2020-W10", "2020-03", "2020-03-02"], period_end=True) == [8, 31, 1]
    assert times(["2020-10"], column="year_week") == [1]


def test_the_calendar_counts_in_the_unit_of_time():
    weeks = read_calendar("2020-03-01", "week")
    assert weeks.time(dt.date(2020, 3, 15), "k") == weeks.time("2020-03-15", "k") == weeks.time(2, "k") == 2
    assert weeks.texts([0, 1]) == ["2020-03-01", "2020-03-08"]
    assert weeks.texts([0, 0.5]) == ["2020-03-01T00:00:00", "2020-03-04T12:00:00"]
    assert [is_date(value) for value in ("2020-03-15", "15/3/2020", "2020-3", 5)] == [1, 1, 0, 0]
    with pytest.raises(InputError, match=r"k: .*time\.start"):
        Calendar().time(dt.date(2020, 3, 1), "k")
    with pytest.raises(InputError, match="fortnights"):
        read_calendar("2020-03-01", "fortnights")


def test_numbers_may_be_negative_and_blank_only_if_allowed(table):
    found = table("day,n\n1,-2.5\n2,NA\n3,\n")
    np.testing.assert_array_equal(found.numbers("n", blanks=True), [-2.5, np.nan, np.nan])
    with pytest.raises(InputError, match="line 4, column 'n' is empty"):
        found.numbers("n")


def test_where_keeps_rows_and_every_value_must_be_found(table):
    text = "state,place,n\n06,Alba,1\n6,ALBA,2\n06,Borgo,3\n41,Alto,4\n"
    assert table(text, where={"place": "alba"}).texts("n") == ["1", "2"]
    assert table(text, where={"state": 6, "place": ["Al*"]}).texts("n") == ["1", "2"]
    assert table(text, where={"place": "Borgo,Alto"}).texts("n") == ["3", "4"]
    with pytest.raises(InputError, match=r"'Borg'. Did you mean 'Borgo'"):
        table(text, where={"place": ["Alba", "Borg"]})
    with pytest.raises(InputError, match="all the conditions"):
        table(text, where={"state": 41, "place": "Alba"})


def test_a_matrix_needs_no_column_name(table):
    found = table("Trips,,\n,A,B\nA,1,2\nB,3,4\n", ())
    assert found.header == ["", "A", "B"]
    assert found.regions(0, ["b"]) == [None, "b"]


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_workbooks_keep_their_numbers_and_dates(tmp_path, suffix):
    rows = [["Rates"], ["day", "n"], [dt.date(2020, 3, 4), 1.234], [dt.date(2020, 4, 3), 5], ["Source: us"]]
    path = write_workbook(tmp_path / f"t{suffix}", notes=[["n"], ["is a rate"]], data=rows)
    found = read_table(path, ["n"])
    assert list(found.numbers("n")) == [1.234, 5]
    assert list(found.times("day", MARCH)) == [3, 33]
    assert not found.warnings
    write_workbook(path, first=rows, second=[["day", "n"], [1, 7]])
    with pytest.raises(InputError, match=r"'first', 'second'.*`sheet`"):
        read_table(path, ["n"])
    assert list(read_table(path, ["n"], sheet="Second").numbers("n")) == [7]
