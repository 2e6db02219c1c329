"""Counts as agencies publish them. Each form must give the periods that its rows were made from."""

import csv
import datetime as dt
import json
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from fem_epi import InputError, fit, make_case
from fem_epi.fitting.fit import Plan
from fem_epi.presentation.fit import figures, words
from fem_epi.presentation.fit.whole import summed_districts
from tests.builders import write_case
from tests.fitting.outbreaks import infections, mixed, on_islands, table
from tests.fitting.test_data import read
from tests.tables.workbooks import Merged, Month, write_workbook

SUNDAY = dt.date(2026, 1, 4)  # MMWR week 1 begins then, and ISO week 1 six days earlier
WEEKS = [(0, 7, 5), (7, 14, 6), (14, 21, 7)]


def day(number, start=SUNDAY):
    return start + dt.timedelta(days=number)


def dated(data, start=SUNDAY, places=None, **settings):
    """The periods, with their regions if there are `places`, and the notes."""
    time = {"start": start, "end": 200}
    case = on_islands(places, data, time=time, **settings) if places else mixed(data, time=time, **settings)
    periods, notes = read(case)
    return [period[not places :] for period in periods], notes


def three(folder, times, heading="t", **keys):
    return table(folder, zip(times, (5, 6, 7), strict=True), f"{heading},n", time_column=heading, **keys)


def without(entry, *keys):
    return {key: value for key, value in entry.items() if key not in keys}


@pytest.mark.parametrize("form", ["2026-0{}", "20260{}", "2026-W0{}", "{}", "2026W{}", "Week {}", "{}/2026"])
@pytest.mark.parametrize(("weeks", "start"), [("mmwr", SUNDAY), ("iso", day(-6))])
def test_weeks_in_either_calendar(tmp_path, form, weeks, start):
    assert dated(three(tmp_path, map(form.format, (1, 2, 3)), weeks=weeks), start) == (WEEKS, "")


def test_weeks_across_a_new_year_and_around_a_gap(tmp_path):
    start = dt.date(2025, 12, 21)
    for times in (["2025-W52", "2025-W53", "2026-W01"], [52, 53, 54]):
        assert dated(three(tmp_path, times, weeks="mmwr"), start) == (WEEKS, "")
    rows = [(2025, 52, 5), (2025, 53, 6), (2026, 2, 7)]
    data = table(tmp_path, rows, "year,week,n", time_column=["year", "week"], weeks="mmwr")
    periods, notes = dated(data, start)
    assert periods == [*WEEKS[:2], (21, 28, 7)]
    assert "no row covers the time from: 2026-01-04 (1 in all)" in notes
    with pytest.raises(InputError, match=r'time_column = \["year", "week"\]'):
        dated(data | {"time_column": "week"}, start)
    with pytest.raises(InputError, match="start again from 1"):
        dated(three(tmp_path, [52, 53, 1], weeks="mmwr"), start)
    with pytest.raises(InputError, match="2025 has 52 ISO weeks"):
        dated(data | {"weeks": "iso", "table": three(tmp_path, ["2025-53"] * 3)["table"], "time_column": "t"})


@pytest.mark.parametrize(
    ("heading", "times", "key"),
    [
        ("epiweek", ["2026-02", "2026-03", "2026-04"], 'weeks = "mmwr"'),
        ("semana", ["2026-02", "2026-03", "2026-04"], 'weeks = "mmwr"'),
        ("semana", ["2026-10", "2026-11", "2026-12"], 'weeks = "mmwr"'),
        ("t", ["2026-12", "2026-13", "2026-14"], 'weeks = "mmwr"'),
        ("week", [1, 2, 3], 'weeks = "mmwr"'),
        ("t", [202601, 202602, 202603], 'weeks = "mmwr"'),
        ("t", ["2025-W52", "2025-W53", "2026-W01"], 'weeks = "mmwr"'),
        ("week_start", [day(7), day(14), day(21)], 'dates_mark = "start"'),
        ("t", [day(8), day(15), day(22)], 'dates_mark = "start"'),
        ("t", [day(0), day(1), day(2)], 'dates_mark = "start"'),
        ("t", ["2026-02-01", "2026-03-01", "2026-04-01"], 'dates_mark = "start"'),
        ("t", [f"{day(n)}T23:00:00Z" for n in (1, 2, 3)], "time zone"),
    ],
)
def test_times_that_could_mean_two_things_name_the_key(tmp_path, heading, times, key):
    try:
        told = dated(three(tmp_path, times, heading))[1]
    except InputError as error:
        told = str(error)
    assert key in told


def test_dates_that_begin_or_end_their_periods(tmp_path):
    assert dated(three(tmp_path, map(day, (0, 7, 14)), dates_mark="start")) == (WEEKS, "")
    assert dated(three(tmp_path, map(day, (7, 14, 21)))) == (WEEKS, "")
    totals = three(tmp_path, map(day, (0, 7, 14)), dates_mark="start", cumulative=True)
    assert dated(totals)[0] == [(None, 7, 5), (7, 14, 1), (14, 21, 1)]
    months = three(tmp_path, ["2026-01-01", "2026-02-01", "2026-03-01"], dates_mark="start")
    assert dated(months, day(-3))[0] == [(0, 31, 5), (31, 59, 6), (59, 90, 7)]
    evenings = three(tmp_path, [f"{day(n)}T23:00:00Z" for n in range(3)], dates_mark="start")
    assert dated(evenings)[0] == [(0, 1, 5), (1, 2, 6), (2, 3, 7)]


@pytest.mark.parametrize("scale", [1, 1000])
def test_unix_times(tmp_path, scale):
    stamps = [(day(n) - dt.date(1970, 1, 1)).days * 86400 * scale for n in (7, 14, 21)]
    assert dated(three(tmp_path, stamps)) == (WEEKS, "")


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_a_workbook_is_read_as_it_shows(tmp_path, suffix):
    rows = [["t", "place", "sex", "n"]]
    for month in (1, 2):
        rows += [[Merged(Month(2026, month, 1)), Merged("A"), "f", month], ["", "", "m", 10]]
    path = write_workbook(tmp_path / f"a{suffix}", data=[*rows, [Month(2026, 1, 15), "B", "f", 99]])
    data = table(tmp_path, [], table=str(path), where={"place": "A"}, sum_over="sex")
    assert dated(data, day(-3)) == ([(0, 31, 11), (31, 59, 12)], "")
    write_workbook(path, data=[rows[0], [1, "A", "f", Merged(4)], [1, "A", "m", ""]])
    with pytest.raises(InputError, match="line 3, column 'n' is merged"):
        dated(data)


def test_rows_that_where_or_the_layout_leaves_out_are_counted(tmp_path):
    rows = [(1, "A", 1), (1, "", 2), ("see below", "", ""), (2, "A", 3), (2, "", 4), ("Total", "A", 10)]
    notes = dated(table(tmp_path, rows, "t,place,n", where={"place": "A"}))[1]
    for told in ("`where` leaves out 2 row(s)", "passed over 1 row(s) among the data", "1 row(s) are totals"):
        assert told in notes


def test_a_line_list_counts_rows_and_the_days_and_districts_without_any(tmp_path):
    rows = [(day(2), "A"), (day(2), "A"), (f"{day(4)} 09:30", "A"), (day(3), "B"), ("", "B")]
    data = without(table(tmp_path, rows, "t,place", name_column="place", line_list=True), "column")
    periods, notes = dated(data, places=["A", "B", "C"])
    assert [period[1:3] for period in periods] == [(0, 1), (1, 2), (2, 3), (3, 4)] * 3
    assert [period[3] for period in periods] == [0, 2, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0]
    assert "1 row(s) have no time" in notes
    later = dated(
        data | {"dates_mark": "start", "every": 3, "where": {"place": "A"}}, places=["A", "B"], until=9
    )
    assert later[0] == [(0, 0, 3, 2), (0, 3, 6, 1), (0, 6, 9, 0)]
    plain = table(tmp_path, [(1, "A", 1)] * 3, "t,place,n", name_column="place")
    assert "2 row(s) repeat" in (notes := dated(plain, places=["A"])[1])
    assert "line_list = true" in notes
    assert dated(plain | {"line_list": True}, places=["A"])[0] == [(0, 0, 1, 3)]


def test_a_wide_table(tmp_path):
    header = "Cases by week,,,,,\nplace,lat,1/11/26,1/18/26,1/25/26,Total"
    data = table(tmp_path, [("A", 45.5, 5, 6, 7, 18), ("B", 46.5, 1, "", "NA", 1)], header)
    data = without(data, "time_column", "column") | {"name_column": "place"}
    periods, notes = dated(data, places=["A", "B"])
    assert periods == [*((0, *week) for week in WEEKS), (1, 0, 7, 1)]
    assert "1 column(s) are headed by no time, and are left out: 'Total'" in notes
    assert dated(data | {"missing": 0}, places=["A", "B"])[0][3:] == [(1, 0, 7, 1), (1, 7, 14, 0)]
    table(tmp_path, [("f", 2, 3, 3), ("m", 3, 3, 4)], "sex,1,2,3")
    assert dated(without(data, "name_column") | {"weeks": "mmwr", "sum_over": "sex"}) == (WEEKS, "")


@pytest.mark.parametrize("total", ["All ages", "Everybody"])
def test_ages_are_summed_but_never_with_their_total(tmp_path, total):
    parts = [(t, "A", age, n) for _, t, sum_ in WEEKS for age, n in (("young", 2), ("old", sum_ - 2))]
    data = table(tmp_path, parts, "t,place,age,n", name_column="place")
    with pytest.raises(InputError, match=r'sum_over = \["age"\]'):
        dated(data, places=["A"])
    assert dated(data | {"sum_over": "age"}, places=["A"]) == ([(0, *week) for week in WEEKS], "")
    data = table(tmp_path, [*parts, *((t, "A", total, n) for _, t, n in WEEKS)], "t,place,age,n")
    periods, notes = dated(data)
    assert periods == WEEKS
    assert f"age = '{total}' are the total" in notes


def test_a_table_that_leaves_out_zeros(tmp_path):
    data = table(
        tmp_path, [(2, "A", 3), (5, "A", 4), (3, "B", 1)], "t,place,n", name_column="place", missing=0
    )
    periods, notes = dated(data, places=["A", "B"])
    assert [period[3] for period in periods] == [0, 3, 0, 0, 4, 0, 0, 1, 0, 0]
    assert "(7 in all)" in notes
    totals = dated(data | {"cumulative": True}, places=["A", "B"])[0]
    assert [period[3] for period in totals] == [3, 0, 0, 1, 0, 1, 0, 0]


def test_suppressed_counts_are_fitted_as_ranges(tmp_path):
    times = np.arange(0, 21)
    counts = np.random.default_rng(1).poisson(infections(times, 0.3))
    shown = [(t, "<5" if n < 5 else n) for t, n in zip(times[1:], counts, strict=True)]

    def cost(beta):
        means = infections(times, beta)
        return -np.where(
            counts < 5, stats.poisson.logcdf(4, means), stats.poisson.logpmf(counts, means)
        ).sum()

    best = optimize.minimize_scalar(cost, bounds=(0.25, 0.35), options={"xatol": 1e-7})
    found = fit(mixed(table(tmp_path, shown, noise="poisson"), ["beta"], time={"end": 20}, starts=1))
    assert (counts < 5).sum() > 3
    assert found.parameters["beta"]["value"] == pytest.approx(best.x, rel=1e-4)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    rows = Plan(mixed(table(tmp_path, enumerate(["≤5", "1-4", 7, "< 3"], 1), every=2))).rows
    assert [list(rows.low), list(rows.high)] == [[1, 7], [9, 9]]
    rows = Plan(mixed(table(tmp_path, enumerate(["<5", "<5", 7, 9]), cumulative=True))).rows
    assert [list(rows.end), list(rows.low), list(rows.high)] == [[2, 3], [3, 2], [7, 2]]


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"weeks": "cdc"}, 'expected "mmwr" or "iso"'),
        ({"weeks": "iso"}, "needs time.start"),
        ({"dates_mark": "middle"}, 'expected "start" or "end"'),
        ({"missing": 1}, "can only be 0"),
        ({"line_list": True, "cumulative": True}, "no running totals"),
        ({"line_list": True, "observed": "I"}, "observe a count"),
        ({"sum_over": "age"}, "no column 'age'"),
        ({"group_column": "t"}, r"no \[groups\]"),
    ],
)
def test_bad_keys_name_the_mend(tmp_path, keys, told):
    with pytest.raises(InputError, match=told):
        Plan(mixed(table(tmp_path, [(1, 1), (2, 1)], **keys)))


def county_with_town(folder, width, **domain):
    """A town of 20,000 within a county of 80,000, whose people all fall ill at one rate."""

    def ring(low, high):
        return [[low, low], [high, low], [high, high], [low, high], [low, low]]

    hole = ring(0.1, 0.1 + width)
    districts = [("Town", "02", 20000, [hole]), ("County", "01", 80000, [ring(0, 0.3), hole])]
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "code": code, "population": people},
            "geometry": {"type": "Polygon", "coordinates": rings},
        }
        for name, code, people, rings in districts
    ]
    (folder / "d.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    names = {"name_field": "name", "id_field": "code", "fields": ["population"]}
    return {
        "model": {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: rate*S"]},
        "domain": {"region": str(folder / "d.geojson"), "size": 10, **names, **domain},
        "parameters": {"rate": 0.05},
        "diffusion": {"S": 0, "I": 0},
        "initial": {"S": "population"},
        "time": {"end": 3, "tolerance": 1e-6},
    }


def test_a_district_too_small_for_the_mesh_keeps_its_cases(tmp_path):
    rows = [(t, *place, n) for t in (1, 2) for *place, n in (("Town", "02", 20), ("County", "01", 80))]
    tables = county_with_town(tmp_path, 0.005)
    for keys in ({"name_column": "name"}, {"id_column": "code"}):
        case = make_case(
            **tables, fit={"free": ["rate"], "data": table(tmp_path, rows, "t,name,code,n", **keys)}
        )
        periods, notes = read(case)
        assert periods == [(0, 0, 1, 100), (0, 1, 2, 100)]
        assert "Town in County" in notes


@pytest.mark.parametrize("mixed_by_region", [False, True])
def test_districts_that_touch_give_back_their_own_rates(tmp_path, mixed_by_region):
    truth = {"Town": (20000, 0.2), "County": (80000, 0.02)}
    rows = [
        (t, name, people * np.exp(-rate * t) * np.expm1(rate))
        for t in (1, 2, 3)
        for name, (people, rate) in truth.items()
    ]
    data = table(tmp_path, rows, "t,name,n", name_column="name", noise="normal")
    tables = county_with_town(tmp_path, 0.1, mixed_by_region=mixed_by_region)
    tables["parameters"] = {"rate": {"regions": {"Town": 0.1, "County": 0.03}}}
    found = fit(make_case(**tables, fit={"free": ["rate"], "starts": 1, "data": data}))
    for name, (_, rate) in truth.items():
        assert found.parameters[f"rate[{name}]"]["value"] == pytest.approx(rate, rel=1e-4)


def test_the_summary_does_not_flatter_and_the_worst_district_comes_first(tmp_path):
    means = infections([0, 7, 14, 21], 0.3)
    values = {"Good": means, "Bad": means[::-1], "Fair": 1.2 * means}
    rows = [(7 * t + 7, name, round(own[t])) for name, own in values.items() for t in range(3)]
    data = table(tmp_path, rows, "t,place,n", name_column="place", noise="normal")
    found = fit(on_islands(list(values), data, time={"end": 21}, starts=1))
    seen = np.round(list(values.values()))
    model = infections([0, 7, 14, 21], found.parameters["beta"]["value"])
    flat = np.sum((seen - seen.mean(axis=1, keepdims=True)) ** 2)
    assert found.skill == pytest.approx(1 - np.sum((seen - model) ** 2) / flat, abs=5e-3)
    assert "In 1 of 3 curves the flat mean is closer" in words.quality(found.summary)
    assert figures.curves_of(found)[0].name == "Bad"
    assert summed_districts(found.curves).rows.value == pytest.approx(seen.sum(axis=0))


def test_months_by_name(tmp_path):
    periods = dated(three(tmp_path, ["Dec 2025", "January 2026", "feb-2026"]), dt.date(2025, 12, 1))
    assert periods == ([(0, 31, 5), (31, 62, 6), (62, 90, 7)], "")


@pytest.mark.parametrize(("ages", "warns"), [(("0-4", "0-59", "60+"), True), (("0-5", "5-60", "60+"), False)])
def test_ages_that_overlap_are_told(tmp_path, ages, warns):
    rows = [(t, age, n + k) for _, t, n in WEEKS for k, age in enumerate(ages)]
    notes = dated(table(tmp_path, rows, "t,age,n", sum_over="age"))[1]
    assert ("'0-4' and '0-59' are added up" in notes) if warns else not notes


def test_a_row_that_is_smaller_than_another_is_no_total_whatever_its_label(tmp_path):
    rows = [row for _, t, n in WEEKS for row in ((t, "Alle", 1), (t, "Bex", n - 1))]
    assert dated(table(tmp_path, rows, "t,town,n"))[0] == WEEKS


def test_totals_of_the_year_to_date_are_told(tmp_path):
    rows = [(202552, 50), (202553, 60), (202601, 20), (202602, 70)]
    data = table(tmp_path, rows, weeks="mmwr", cumulative=True)
    assert "start again with the year" in dated(data, dt.date(2025, 12, 21))[1]


def test_check_shows_the_first_and_the_last_period(cli, tmp_path):
    folder = write_case(tmp_path)
    entry = 'table = "data.csv", time_column = "t", column = "n", observed = "new_infections", weeks = "mmwr"'
    arguments = "check", folder, "--set", "time.start=2026-01-04", "--set", "time.end=30"
    arguments += ("--set", "fit.free=['beta']", "--set", f"fit.data={{ {entry} }}")
    assert "does not exist" in cli(*arguments).err
    three(folder, [1, 2, 3])
    lines = [line.split() for line in cli(*arguments).out.splitlines()]
    assert ["n", "first", "2026-01-04", "to", "2026-01-11", "5"] in lines
    assert ["n", "last", "2026-01-18", "to", "2026-01-25", "7"] in lines
    shorter = cli(*arguments, "--set", "time.end=10")  # which can be run, but not fitted
    assert shorter.status == 0
    assert "`fit` will refuse this case" in shorter.err
    assert "beyond time.end" in shorter.err


@pytest.mark.slow
def test_virginia_rewritten_gives_the_periods_of_its_own_file(tmp_path, need):
    folder = Path(need(os.environ.get("FEM_EPI_DATA"), "FEM_EPI_DATA, a folder with Virginia's files"))
    path, start = folder / "virginia" / "VDH-COVID-19-PublicUseDataset-Cases.csv", dt.date(2020, 3, 15)
    with path.open(encoding="utf-8-sig") as stream:
        published = list(csv.DictReader(stream))
    totals = {(row["FIPS"], row["ReportDate"]): row["TotalCases"] for row in published}
    codes, dates = (list(dict.fromkeys(key[part] for key in totals)) for part in (0, 1))
    entry = {"id_column": "FIPS", "observed": "new_infections"}

    def periods(data, **keys):
        found, _ = dated(entry | data | keys, start, codes, until=189)
        return {(codes[region], begin or 0, end): n for region, begin, end, n in found if end <= 189}

    running = {"time_column": "ReportDate", "column": "TotalCases", "cumulative": True}
    own = periods({"table": str(path), **running}, every=7)
    rows = [(code, *(totals[code, date] for date in dates)) for code in codes]
    wide = table(tmp_path, rows, ",".join(["FIPS", *dates]))
    assert periods(without(wide, "time_column", "column"), cumulative=True, every=7) == own

    # A total that falls joins two weeks, which neither a table of weeks nor a list of cases can say.
    plain = {code for code in codes if {end for c, _, end in own if c == code} == set(range(7, 190, 7))}
    weekly = {key: n for key, n in own.items() if key[0] in plain}
    assert len(plain) > 40
    rows = [(f"2020{11 + end / 7:02.0f}", code, f"{n:.0f}") for (code, _, end), n in weekly.items()]
    assert periods(table(tmp_path, rows, "t,FIPS,n"), weeks="mmwr") == weekly
    daily = periods({"table": str(path), **running})
    cases = Counter({(day(end, start), code): int(n) for (code, _, end), n in daily.items() if code in plain})
    listed = without(table(tmp_path, cases.elements(), "t,FIPS"), "column")
    assert {
        key: n for key, n in periods(listed, line_list=True, every=7).items() if key[0] in plain
    } == weekly
