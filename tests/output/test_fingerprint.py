"""Whatever acts on a run is compared when it resumes, wherever it came from."""

import pytest
import skfem

from fem_epi import InputError, make_case, simulate
from fem_epi.case.building import build_case
from fem_epi.output.fingerprint import changed_items, fingerprint
from tests.output.stored_runs import halves

RATES = "day,beta\n0,0.5\n2,0.25\n4,0.75\n"
TRIPS = "origin,destination,count\nWest,West,9\nWest,East,1\nEast,East,5\n"


def described(folder, rates=RATES, trips=TRIPS, between="steps", **changes):
    (folder / "rates.csv").write_text(rates)
    (folder / "trips.csv").write_text(trips)
    mesh = halves((4, 2))
    mesh.regions.update(West=mesh.regions.pop(next(iter(mesh.regions))), East=mesh.regions.popitem()[1])
    document = {
        "model": {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: beta*S*met"]},
        "domain": {"mesh": mesh},
        "parameters": {
            "beta": {"table": "rates.csv", "column": "beta", "time_column": "day", "between": between}
        },
        "couplings": {"met": {"of": "I", "among": "S + I", "commuting": "trips.csv"}},
        "diffusion": {"S": 1, "I": 1},
        "initial": {"S": 1, "I": 1},
        "time": {"end": 4},
    }
    return fingerprint(build_case(document | changes, folder))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rates": RATES.replace("0.25", "0.26")}, "the contents of the table of beta"),
        ({"rates": RATES.replace("2,", "3,")}, "the contents of the table of beta"),
        ({"trips": TRIPS.replace("East,1", "East,2")}, "the contents of the table of couplings.met"),
        ({"advection": {"I": [1, 0]}}, "advection.I"),
        ({"counts": {"cases": "I"}}, "counts.cases"),
        ({"boundary": {"left": {"I": {"fixed": 1}}}}, "boundary.left"),
    ],
)
@pytest.mark.parametrize("between", ["steps", "linear"])
def test_a_change_is_named(tmp_path, change, named, between):
    before = described(tmp_path, between=between)
    assert changed_items(before, described(tmp_path, RATES.replace(",", ";"), between=between)) == []
    assert changed_items(before, described(tmp_path, between=between, **change)) == [named]


def test_a_python_form_is_known_by_its_matrix(tmp_path):
    def case(speed, end):
        return make_case(
            {"compartments": ["U"], "flows": ["U ->: U"]},
            domain={"interval": [0, 1], "cells": 4},
            diffusion={"U": 1},
            forms={"U": skfem.BilinearForm(lambda u, v, _: speed * u.grad[0] * v)},
            initial={"U": "1 + x"},
            time={"end": end, "every": 1},
        )

    simulate(case(0.1, 1), tmp_path)
    assert simulate(case(0.1, 2), tmp_path, resume=True).times.tolist() == [0, 1, 2]
    with pytest.raises(InputError, match=r"forms\.U"):
        simulate(case(0.2, 3), tmp_path, resume=True)
