"""Contact matrices are read as they are published, and averaged so that every contact is kept."""

import os
from pathlib import Path

import numpy as np
import pytest

from fem_epi import InputError, make_case
from tests.builders import require
from tests.case.groups.test_expansion import NAMES, C, N, ages, by_group
from tests.tables.workbooks import write_workbook

AGES = {"names": NAMES, "ages": [0, 18, 65]}
YEARS = np.random.default_rng(1).uniform(500, 1500, 85)  # people
BANDS = np.add.reduceat(YEARS, np.arange(0, 80, 5))
MEETINGS = np.random.default_rng(2).random((16, 16))
FINE = 4000 * (MEETINGS + MEETINGS.T) / BANDS[:, None]
LABELS = [*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+"]


def by_person(matrix, people, band_of_year):
    """Counts the contacts year by year, with no matrix algebra."""
    group, found = np.digitize(np.arange(len(people)), [18, 65]), np.zeros((3, 3))
    in_band = np.bincount(band_of_year, people)
    for i, a in enumerate(band_of_year):
        for j, b in enumerate(band_of_year):
            found[group[i], group[j]] += people[i] * matrix[a, b] * people[j] / in_band[b]
    sizes = np.bincount(group, people)
    return found / sizes[:, None], sizes


EXPECTED, SIZES = by_person(FINE, YEARS, np.minimum(np.arange(85) // 5, 15))


def read(contacts, sizes=SIZES, groups=AGES, **keys):
    couplings = {"met": {"of": "I/N", "contacts": contacts, **keys}}
    return ages(groups=groups, couplings=couplings, initial={"S": by_group(sizes)})


def text(rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


def headed(top, side, corner="", order=range(16)):
    return [[corner, *(top[k] for k in order)], *([side[k], *FINE[k, order].tolist()] for k in order)]


@pytest.fixture
def people(tmp_path):
    path = tmp_path / "ages.csv"
    path.write_text(text([["age", "people"], *enumerate(YEARS.tolist()), ["Total", YEARS.sum()]]))
    return path


LAYOUTS = {
    "bare": text(FINE.tolist()),
    "spaces": text(FINE.tolist(), " "),
    "decimal commas": text(FINE.tolist(), ";").replace(".", ","),
    "header": text([[f"X{k}" for k in range(1, 17)], *FINE.tolist()]),
    "numbered header": text([range(16), *FINE.tolist()]),
    "pandas": text(headed(range(16), range(16))),
    "R": text([LABELS, *headed(LABELS, LABELS)[1:]]),
    "titled": "Contacts, all settings\n\n" + text(headed(LABELS, LABELS, "age")) + "Source: a survey\n",
    "totals": text([[*row, sum(row[1:]) if k else "Total"] for k, row in enumerate(headed(LABELS, LABELS))]),
    "alphabetical": text(headed(LABELS, LABELS, order=np.argsort(LABELS))),
    "upper ends": text(headed(range(5, 85, 5), range(5, 85, 5))),
    "intervals": text(headed(*[[f"[{a},{a + 5})" for a in range(0, 80, 5)]] * 2), "\t"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_contacts_counted_person_by_person(tmp_path, people, layout):
    (tmp_path / "c.csv").write_text(LAYOUTS[layout])
    case = read(tmp_path / "c.csv", people=people)
    assert case.groups.contacts["met"] == pytest.approx(EXPECTED, rel=1e-10)
    assert not case.warnings


def test_people_may_be_a_column_under_its_year(tmp_path):
    rows = [["code", "Age", 2010, 2020], *(["IT", age, 1, count] for age, count in enumerate(YEARS.tolist()))]
    (tmp_path / "p.csv").write_text(text(rows))
    case = read(FINE, people={"table": tmp_path / "p.csv", "column": "2020"})
    assert case.groups.contacts["met"] == pytest.approx(EXPECTED, rel=1e-10)


def test_a_workbook_needs_its_sheet(tmp_path, people):
    write_workbook(tmp_path / "c.xlsx", Italy=FINE.tolist(), Spain=FINE.T.tolist())
    found = read(tmp_path / "c.xlsx", people=people, sheet="Italy").groups.contacts["met"]
    assert found == pytest.approx(EXPECTED, rel=1e-10)
    with pytest.raises(InputError, match="several sheets"):
        read(tmp_path / "c.xlsx", people=people)


def test_headings_that_name_the_groups_set_the_order(tmp_path):
    rows = [["", "Old", "child", "adult"], *([NAMES[g], *C[g, [2, 0, 1]]] for g in (1, 2, 0))]
    (tmp_path / "c.csv").write_text(text(rows))
    assert np.array_equal(read(tmp_path / "c.csv", N).groups.contacts["met"], C)
    (tmp_path / "c.csv").write_text(text(rows).replace("Old", "elderly"))
    with pytest.raises(InputError, match="'elderly' is not a group"):
        read(tmp_path / "c.csv", N)


def test_a_matrix_that_is_not_reciprocal_is_named(people):
    for case in (read(C.T, N), read(FINE.T, people=people), read(C, N[::-1])):
        (warning,) = case.warnings
        assert "couplings.met.contacts" in warning and "transposed" in warning
    assert "as many people" in read(FINE).warnings[0]


@pytest.mark.parametrize(
    ("contacts", "keys", "message"),
    [
        ([[1, 2], [3, 4]], {"groups": {"names": NAMES}}, "is 2 by 2, but there are 3 groups.*groups.ages"),
        ([[1, 2], [3, 4]], {}, "is 2 by 2, but there are 3 groups.*head its rows"),
        ([[1, 2, 3], [3, 4, 5]], {}, "must be square"),
        (C - 1, {}, "row 1, column 3 is negative"),
        ("1,2,3\n4,-5,6\n7,8,9\n", {}, "line 2, column 2: -5 is negative"),
        ("1,2,3\n4,,6\n7,8,9\n", {}, "line 2, column 2 is empty"),
        ("1,2,3\n4,5,6\n", {}, "2 rows of 3 numbers"),
        ("1,2,3\n4,5,6\n7,8,9\n1,1,1\n", {}, "4 rows of 3 numbers"),
        (FINE, {"people": [1, 2]}, "has 2 numbers, but the matrix has 16 bands"),
        (FINE, {"people": BANDS, "groups": AGES | {"ages": [0, 18, 80]}}, "cannot be divided at 80"),
    ],
)
def test_a_bad_matrix_is_refused_with_the_mend(tmp_path, contacts, keys, message):
    if isinstance(contacts, str):
        (tmp_path / "c.csv").write_text(contacts)
        contacts = tmp_path / "c.csv"
    with pytest.raises(InputError, match=message):
        read(contacts, **keys)


def test_virginias_85_single_years():
    folder = Path(require(os.environ.get("FEM_EPI_DATA"), "FEM_EPI_DATA")) / "virginia"
    matrix = np.loadtxt(folder / "contacts_matrix_all.csv", delimiter=",")
    people = np.loadtxt(folder / "age_distribution.csv", delimiter=",", skiprows=1, usecols=1)
    expected, sizes = by_person(matrix, people, np.arange(85))
    case = read(folder / "contacts_matrix_all.csv", sizes, people=folder / "age_distribution.csv")
    assert case.groups.contacts["met"] == pytest.approx(expected, rel=1e-10)
    assert not case.warnings
    assert "transposed" in read(matrix.T, sizes, people=folder / "age_distribution.csv").warnings[0]


def test_a_matrix_without_groups_is_refused():
    with pytest.raises(InputError, match=r"couplings.met: needs groups"):
        make_case("sir", couplings={"met": {"of": "I", "contacts": [[1]]}})
