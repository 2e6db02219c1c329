"""incidence.csv and region_incidence.csv."""

import csv
import datetime
import shutil
from pathlib import Path

import numpy as np
import pytest

from fem_epi import InputError, load_result, make_case, simulate
from fem_epi.case.building import build_case
from tests.output.stored_runs import EAST, WEST, halves


def outbreak(end, every=1, **time):
    """Nobody moves, so a region's new infections are its fall in S."""
    return make_case(
        "sir",
        domain=halves((4, 2)),
        parameters={"beta": "0.5 + x", "gamma": 0.2},
        diffusion=dict.fromkeys("SIR", 0),
        initial={"S": "1 + y", "I": 0.01},
        time={"end": end, "every": every, **time},
    )


def rows(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.reader(stream))


@pytest.mark.parametrize("how", ["in memory", "stored", "resumed"])
def test_new_infections_are_the_fall_in_the_susceptible(tmp_path, how):
    if how == "resumed":
        simulate(outbreak(3), tmp_path)
    result = simulate(outbreak(8), None if how == "in memory" else tmp_path, resume=how == "resumed")
    pairs = [(result.totals, result.incidence)]
    pairs += [(result.regions[name], result.region_incidence[name]) for name in (WEST, EAST)]
    for totals, incidence in pairs:
        fall = -np.diff(totals["S"], prepend=totals["S"][0])
        assert incidence["new_infections"] == pytest.approx(fall, rel=1e-3)
    if how != "in memory":
        assert rows(tmp_path / "incidence.csv")[:2] == [["t", "new_infections"], ["0.0", "0.0"]]
        assert rows(tmp_path / "region_incidence.csv")[0] == ["t", "region", "new_infections"]


def test_a_run_that_counted_nothing_resumes_with_its_early_rows_empty(cli, tmp_path):
    shutil.copytree(Path(__file__).parent / "format_1", tmp_path, dirs_exist_ok=True)
    assert load_result(tmp_path / "stored").incidence == {}
    outcome = cli("run", tmp_path, "-o", tmp_path / "stored", "--resume", "--set", "time.end=4")
    assert "Incidence was not counted" in outcome.err
    cli("run", tmp_path, "--set", "time.end=4")
    resumed, whole = (
        load_result(tmp_path / name).incidence["new_infections"] for name in ("stored", "output")
    )
    assert np.isnan(resumed[:3]).all() and resumed[3:] == pytest.approx(whole[3:], rel=2e-3)


def test_a_users_own_incidence_table_is_left_alone_and_ours_goes_with_its_run(tmp_path):
    (tmp_path / "incidence.csv").write_text("mine")
    for _ in range(2):
        result = simulate(outbreak(1), tmp_path, overwrite=True)
    assert (tmp_path / "incidence.csv").read_text() == "mine" and result.incidence == {}
    assert any("incidence.csv is not a run's" in warning for warning in result.warnings)
    decay = make_case({"compartments": ["U"], "flows": ["U ->: U"]}, initial={"U": 1}, time={"end": 1})
    simulate(decay, tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.glob("*.csv")} == {"incidence.csv", "totals.csv"}


def test_a_delay_resumes_with_its_past(tmp_path):
    def delayed(end):
        document = {
            "model": {"compartments": ["U"], "equations": {"U": "past"}},
            "couplings": {"past": {"of": "U", "delay": 1}},
            "initial": {"U": 1},
            "time": {"end": end, "every": 0.5, "tolerance": 1e-7},
        }
        return build_case(document, tmp_path)

    for end in (1.5, 1.5, 3):
        result = simulate(delayed(end), tmp_path, resume=True)
    assert result.totals["U"][-1] == pytest.approx(
        1 + 3 + 2**2 / 2 + 1 / 6, rel=1e-6
    )  # by the method of steps
    (history,) = tmp_path.glob(".*.npz")
    history.write_bytes(history.read_bytes()[:-30])
    with pytest.raises(InputError, match="damaged"):
        simulate(delayed(4), tmp_path, resume=True)


@pytest.mark.parametrize(
    ("every", "dates"),
    [(2, ["2020-02-28", "2020-03-01"]), (0.5, ["2020-02-28T00:00:00", "2020-02-28T12:00:00"])],
)
def test_every_table_ends_in_a_date(tmp_path, every, dates):
    simulate(outbreak(2, every, start=datetime.date(2020, 2, 28)), tmp_path)
    result = simulate(outbreak("2020-03-03", every, start="2020-02-28"), tmp_path, resume=True)
    for name in ("totals", "regions", "incidence", "region_incidence"):
        column = [row[-1] for row in rows(tmp_path / f"{name}.csv")]
        assert list(dict.fromkeys(column))[:3] == ["date", *dates]
    assert (list(result.totals), result.summary["date"][:10]) == (["S", "I", "R"], "2020-03-03")
    assert list(result.regions[WEST]) == ["S", "I", "R"] and list(result.incidence) == ["new_infections"]
    with pytest.raises(InputError, match=r"time\.start"):
        simulate(outbreak(6, every, start="2020-02-27"), tmp_path, resume=True)
