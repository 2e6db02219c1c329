"""A target is only called met on evidence."""

import pytest

from benchmarks.tables import cells
from benchmarks.targets import RIVALS, verdicts


def finished(seconds, error=5e-4):
    return {"stepping": seconds, "error": error}


def capped(seconds):
    return {"stepping": seconds, "capped": True}


@pytest.mark.parametrize(
    ("peers", "status"),
    [
        ([finished(10), capped(15), capped(15), finished(12)], "met"),
        ([capped(10)] * 4, "met"),
        ([finished(9.9), capped(15), capped(15), capped(15)], "missed"),
        ([finished(12), capped(8), capped(15), capped(15)], "open"),
        ([finished(8, error=2e-3), capped(15), capped(15), capped(15)], "open"),
        ([finished(12), capped(15), capped(15), {"absent": "not installed"}], "open"),
        ([], "not measured"),
    ],
)
def test_five_times_the_fastest_peer(peers, status):
    solvers = {"fem-epi": finished(2), **dict(zip(RIVALS, peers, strict=False))}
    judged = verdicts({"problems": {"front-250k": {"solvers": solvers, "cross_check": 0}}, "extras": {}})
    assert [v.status for v in judged if v.target.startswith("front-250k")] == [status]


@pytest.mark.parametrize(("cross_check", "status"), [(1e-6, "met"), (5e-4, "open")])
def test_our_error_only_counts_against_a_confirmed_reference(cross_check, status):
    entry = {"solvers": {"fem-epi": finished(2)}, "cross_check": cross_check}
    assert verdicts({"problems": {"lombardy": entry}, "extras": {}})[0].status == status


def test_nothing_is_met_without_measurements():
    results = {"problems": {}, "extras": {"million": {"failed": "out of memory"}}}
    assert {verdict.status for verdict in verdicts(results)} == {"not measured"}


def test_bounds_and_large_errors_are_marked():
    row = {"solver": "peer", "settings": {}, "command": 20, "memory": 1e8, "threads": 1, "stepping_cpu": 1}
    assert cells(row | capped(15), finished(2))[1:4] == ["> 15", "> 7.5", "> 20"]
    assert "too large" in cells(row | finished(15, error=1.1e-3))[4]
    assert "too large" not in cells(row | finished(15))[4]
