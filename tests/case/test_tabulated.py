import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

from fem_epi import InputError, make_case
from fem_epi.case.entries import read_quantity
from fem_epi.case.quantities import Sources
from fem_epi.model.expressions import parse
from fem_epi.tables.dates import read_calendar
from tests.domain.test_counts import held, striped

MESH = striped(dimension=1, cells=9)
DAILY = "date,beta\n2020-03-05,0.1\n2020-02-20,9\n2020-02-28,0.5\n2020-03-02,0.2\n2020-03-03,NA\n"


@pytest.fixture
def sources(tmp_path):
    return Sources(tmp_path, read_calendar("2020-03-01", "days"), end=4)


@pytest.fixture
def read(sources):
    def run(text, **entry):
        (sources.folder / "t.csv").write_text(text)
        return read_quantity({"table": "t.csv", "column": "beta", **entry}, "beta", parse, MESH, sources)

    return run


@pytest.mark.parametrize("between", ["steps", "linear"])
def test_values_by_date_in_any_order(read, sources, between):
    quantity, t = read(DAILY, time_column="date", between=between), np.linspace(0, 6, 25)
    expected = np.interp(t, [-2, 1, 4], [0.5, 0.2, 0.1])
    if between == "steps":
        expected = np.select([t < 1, t < 4], [0.5, 0.2], 0.1)
    assert quantity.evaluate({"t": t}, False) == pytest.approx(expected, rel=1e-14)
    assert [quantity.evaluate({"t": one}, False) for one in t] == pytest.approx(expected, rel=1e-14)
    (warning,) = sources.warnings
    assert "1 row(s) with no 'beta'" in warning


def test_values_by_region_and_time(read, sources):
    text = "day,place,beta\n0,a,1\n0,B,2\n2,a,3\n"
    quantity = read(text, time_column="day", name_column="place", between="linear", default=7)
    assert list(quantity.evaluate({"t": 1.0}, True)[[0, 4, 8]]) == [2, 2, 7]
    assert quantity.evaluate({"t": 2.0}, False) == pytest.approx(np.repeat([3, 2, 7], 4))
    assert "ends at 2020-03-03" in sources.warnings[0]
    assert list(read("place,beta\nc,3\na,-1\nb,2\n").evaluate({}, True)[[0, 4, 8]]) == [-1, 2, 3]


@pytest.mark.parametrize(
    ("text", "entry", "message"),
    [
        ("day,beta\n1,1\n", {"time_column": "day"}, "no value at 2020-03-01"),
        ("day,place,beta\n0,a,1\n0,b,2\n", {"time_column": "day"}, "lines 2 and 3.*name_column"),
        ("day,place,beta\n0,a,1\n1,a,2\n", {"default": 0}, "lines 2 and 3.*time_column"),
        ("place,beta\na,1\n", {}, "no row for b, c"),
        ("place,beta\na,1\nd,1\n", {"default": 0}, "'d'"),
        ("day,beta\n0,1\n", {"between": "linear"}, "time_column: missing"),
        ("day,beta\n0,1\n", {"time_column": "day", "between": "cubic"}, "between"),
    ],
)
def test_a_table_that_leaves_a_value_open_is_refused(read, text, entry, message):
    with pytest.raises(InputError, match=message):
        read(text, **entry)


def test_the_times_of_steps_may_be_dates(sources):
    entry = {"times": [dt.date(2020, 2, 1), "2020-03-08", "2*5"], "values": [1, 2, 3]}
    assert read_quantity(entry, "beta", parse, None, sources).times == (-29, 7, 10)
    with pytest.raises(InputError, match=r"beta\.times.*time\.start"):
        read_quantity(entry, "beta", parse, None)


def start(mesh, **initial):
    model = {"compartments": ["S", "I"], "flows": ["S -> I: S*I"]}
    return make_case(model, domain=mesh, diffusion={"S": 0, "I": 0}, initial=initial)


def test_a_list_of_seeds_is_summed():
    seeds = [{"total": 20, "at": [0.1], "radius": 0.15}, {"total": 5, "region": "c"}, "3"]
    assert held(MESH, start(MESH, S=1e4, I=seeds).start[:, 1]) == pytest.approx({"a": 21, "b": 1, "c": 6})
    with pytest.raises(InputError, match=r"initial\.I\[2\]\.radius"):
        start(MESH, I=[seeds[1], {"total": 1, "at": [0.5]}])
    with pytest.raises(InputError, match="a list holds seeds"):
        start(MESH, I=[1.0] * 10)


def test_a_field_with_spaces_in_its_name_is_spelt_with_underscores():
    mesh = replace(MESH, point_fields={"Total population": np.full(10, 600.0), "2020": np.ones(10)})
    assert (start(mesh, S="Total_population + _2020").initial[:, 0] == 601).all()
    assert (start(mesh, S="Total population", I="2020").initial == [600, 1]).all()
