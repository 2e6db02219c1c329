"""Tables of trips as people save them."""

from dataclasses import replace

import numpy as np
import pytest

from fem_epi import InputError
from fem_epi.case.couplings.commuting import read_trips
from fem_epi.domain.shapes import interval

MESH = replace(
    interval([0, 1], 3), regions={name: np.array([at]) for at, name in enumerate(["Lecco", "Forlì", "Lodi"])}
)
LIST = "origin,destination,count\nLecco,Lecco,6\nLecco,Forlì,2\nForlì,Forlì,5\nLodi,Lecco,1\nLodi,Lodi,9\n"
SHARES = np.array([[0.75, 0.25, 0], [0, 1, 0], [0.1, 0, 0.9]])


@pytest.fixture
def read(tmp_path):
    def read(text, mesh=MESH):
        (tmp_path / "trips.csv").write_text(text, encoding="utf-8")
        regions, trips, warnings = read_trips(tmp_path / "trips.csv", mesh, {})
        order = [regions.index(name) for name in MESH.regions]
        return trips.toarray()[np.ix_(order, order)], " ".join(warnings)

    return read


@pytest.mark.parametrize(
    "text",
    [
        LIST,
        LIST.replace("Lodi,Lodi,9", "LODI,lodi,4\nLodi,Lodi,5").replace("ì", "i"),
        "Census\n\nN;To;From\n6;Lecco;Lecco\n2;Forlì;Lecco\n5;Forlì;Forlì\n0,5;Lecco;Lodi\n4,5;Lodi;Lodi\n",
        ",Lodi,Lecco,Forlì,Total\nLecco,,6,2,8\nForlì,0,0,5,5\nLodi,9,1,0,10\nTotal,9,7,7,23\n",
    ],
)
def test_lists_and_matrices_give_the_same_shares(read, text):
    shares, warnings = read(text)
    assert shares == pytest.approx(SHARES)
    assert not warnings


def test_trips_to_and_from_outside_are_reported_and_left_out(read):
    shares, warnings = read(f"{LIST}Lodi,Lecce,1\nLecco,Roma,4\nRoma,Lodi,2\nRoma,Lecce,99\n")
    assert shares == pytest.approx(SHARES)
    assert "7 trips (23.3%)" in warnings
    assert "Roma, Lecce" in warnings


def test_a_region_with_no_row_stays_at_home(read):
    shares, warnings = read(LIST.replace("Forlì,Forlì,5\n", ""))
    assert shares == pytest.approx(SHARES)
    assert "no trips start in Forlì" in warnings


def test_a_table_without_those_who_stay_is_warned_of(read):
    assert "no trip stays inside Lodi" in read(LIST.replace("Lodi,Lodi,9\n", ""))[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LIST.replace("Lodi,Lecco", "Lodi,Leco"), r"no region 'Leco' \(nearest: 'Lecco'\)"),
        (LIST.replace("Forlì", "Forlì Cesena"), "no region 'Forlì Cesena'"),
        (f"{LIST}Atlantis,Lodi,3\n", "no region 'Atlantis'"),
        ("origin,destination,count\nA,B,1\n", "no trip between regions of the mesh"),
        (LIST.replace(",9", ",-9"), "negative"),
        (LIST.partition("\n")[2], "has no header"),
        ("a,b,c,d\nLodi,Lodi,1,2\n", "needs the columns origin, destination and count"),
        ("Lecco,Forlì,Lodi\n1,0,0\n0,1,0\n0,0,1\n", "origins in its first column"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_region_that_holds_others_takes_part_only_if_it_is_listed(read):
    mesh = replace(MESH, regions={"All": np.arange(3), **MESH.regions})
    assert read(LIST, mesh)[0] == pytest.approx(SHARES)
    with pytest.raises(InputError, match="overlap"):
        read(f"{LIST}All,All,1\n", mesh)
