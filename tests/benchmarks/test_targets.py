"""A target is only called met on evidence."""

import pytest

from benchmarks.measurements import best_of, cap_for
from benchmarks.problems import Problem
from benchmarks.solvers import PEERS
from benchmarks.tables import cells
from benchmarks.targets import verdicts


def finished(seconds, error=5e-4):
    return {"stepping": seconds, "command": seconds + 1, "error": error}


def capped(seconds):
    return {"stepping": seconds, "command": seconds + 1, "capped": True}


def status(start, problems=None, extras=None):
    entries = {name: {"solvers": solvers, "cross_check": 0} for name, solvers in (problems or {}).items()}
    judged = verdicts({"problems": entries, "extras": extras or {}})
    (found,) = (verdict.status for verdict in judged if verdict.target.startswith(start))
    return found


@pytest.mark.parametrize(
    ("peers", "expected"),
    [
        ([finished(10), capped(15), finished(12)], "met"),
        ([capped(10)] * 3, "met"),
        ([finished(9.9), capped(15), capped(15)], "missed"),
        ([finished(9.9), capped(8)], "missed"),
        ([finished(12), capped(8), capped(15)], "open"),
        ([finished(8, error=2e-3), capped(15), capped(15)], "open"),
        ([finished(12), capped(15), {"absent": "not installed"}], "open"),
        ([], "not measured"),
    ],
)
def test_five_times_the_libraries(peers, expected):
    solvers = {"fem-epi": finished(2), **dict(zip(["dolfinx", "py-pde", "cvode"], peers, strict=False))}
    assert status("front-250k: stepping 5×", {"front-250k": solvers | {"rkc": finished(3)}}) == expected


@pytest.mark.parametrize(("error", "expected"), [(5e-4, "met"), (2e-3, "open")])
def test_we_only_win_if_accurate(error, expected):
    solvers = {"fem-epi": finished(2, error), "rkc": finished(6)}
    assert status("stiff-250k: stepping 3×", {"stiff-250k": solvers}) == expected


@pytest.mark.parametrize(("problem", "expected"), [("lombardy", "met"), ("front-25k", "open")])
def test_a_peer_is_only_excused_where_it_cannot_solve(problem, expected):
    solvers = {name: finished(3) for name in PEERS if name != "py-pde"} | {"fem-epi": finished(2)}
    assert status(f"{problem}: whole", {problem: solvers}) == expected


@pytest.mark.parametrize(("command", "expected"), [(2.9, "met"), (3.1, "missed")])
def test_within_one_and_a_half_times_of_the_quickest_command(command, expected):
    solvers = {name: finished(1) for name in PEERS} | {"py-pde": {"command": 5, "capped": True}}
    solvers["fem-epi"] = finished(0.1) | {"command": command}
    assert status("stiff-25k: whole", {"stiff-25k": solvers}) == expected


@pytest.mark.parametrize(
    ("name", "start", "row", "expected"),
    [
        ("report", "`report`", {"ours": 9, "yardstick": 5}, "met"),
        ("report", "`report`", {"ours": 11, "yardstick": 5}, "missed"),
        ("report", "`report`", {"failed": "exit status 2"}, "not measured"),
        ("output", "The demo's output", {"ours": 151}, "missed"),
        ("switch", "A warm `simulate`", {"ours": 1, "yardstick": 2}, "missed"),
        ("spatial stability", "`stability` with", {"ours": 1, "yardstick": 5, "cut short": True}, "missed"),
    ],
)
def test_a_command_against_its_limit(name, start, row, expected):
    assert status(start, extras={"commands": {name: row}}) == expected


@pytest.mark.parametrize(("cross_check", "expected"), [(1e-6, "met"), (5e-4, "open")])
def test_our_error_only_counts_against_a_confirmed_reference(cross_check, expected):
    entry = {"solvers": {"fem-epi": finished(2)}, "cross_check": cross_check}
    assert verdicts({"problems": {"lombardy": entry}, "extras": {}})[0].status == expected


def test_nothing_is_met_without_measurements():
    results = {"problems": {}, "extras": {"million": {"failed": "out of memory"}}}
    assert {verdict.status for verdict in verdicts(results)} == {"not measured"}


def test_a_peer_is_stopped_late_enough_to_settle_its_target():
    large, small = (cap_for(Problem(n), PEERS["py-pde"], finished(6)) for n in ("front-250k", "front-25k"))
    assert large.seconds > 5 * 6
    assert small.seconds > 7
    assert (large.from_start, small.from_start) == (False, True)


def test_a_stopped_repeat_is_never_the_best():
    rows = [finished(6) | {"command": 9}, finished(7), capped(5)]
    assert best_of(rows) == finished(6) | {"command": 8}


def test_bounds_and_large_errors_are_marked():
    row = {"solver": "peer", "settings": {}, "memory": 1e8, "threads": 1, "stepping_cpu": 1}
    assert cells(row | capped(15), finished(2))[1:4] == ["> 15", "> 7.50", "> 16"]
    assert "too large" in cells(row | finished(15, error=1.1e-3))[4]
    assert "too large" not in cells(row | finished(15))[4]
