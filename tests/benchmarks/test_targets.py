"""A target is only called met on evidence."""

import pytest

from benchmarks.measurements import cap_for, seconds_at
from benchmarks.tables import markdown, ratio
from benchmarks.targets import verdicts


def curve(*points):
    """Each point is its seconds and its error, or its seconds alone if it was stopped."""
    rows = [dict(zip(("stepping", "error"), point, strict=False)) for point in points]
    return {"points": rows, "command": 9.0, "memory": 1e8, "capped": "error" not in rows[0]}


def status(start, solvers=None, extras=None, cross_check=0):
    problems = {"cube-100k": {"solvers": solvers, "cross_check": cross_check}} if solvers else {}
    judged = verdicts({"problems": problems, "extras": extras or {}})
    return next(verdict.status for verdict in judged if verdict.target.startswith(start))


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([(1, 1e-2), (100, 1e-6)], (10, False)),  # a method of order 2
        ([(5, 1e-7)], (5, False)),
        ([(3, 1e-5), (2, 1e-6), (9, 1e-3)], (2, False)),
        ([(2, 1e-3)], (2, True)),
        ([(2, 1e-3), (8,)], (2, True)),
        ([(8,)], (8, True)),
    ],
)
def test_a_curve_is_read_between_its_points_and_never_beyond(points, expected):
    assert seconds_at(curve(*points), 1e-4) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("peers", "expected"),
    [
        ([curve((2.1, 9e-4)), curve((3,))], "met"),
        ([curve((1.9, 9e-4)), curve((3,))], "missed"),
        ([curve((2.1, 9e-4)), curve((1.5,))], "open"),
        ([curve((1, 2e-3))], "open"),
        ([{"absent": "not installed"}], "not measured"),
    ],
)
def test_a_race_at_equal_error(peers, expected):
    solvers = {"fem-epi": curve((4, 1e-4), (1, 1e-2)), **dict(zip(["rkc", "rk4"], peers, strict=False))}
    assert status("cube-100k", solvers) == expected


def test_we_only_win_if_accurate_and_against_a_confirmed_reference():
    peer = {"rkc": curve((9, 9e-4))}
    assert status("cube-100k", peer | {"fem-epi": curve((1, 2e-3))}) == "not measured"
    assert status("cube-100k", peer | {"fem-epi": curve((1, 5e-4))}, cross_check=5e-4) == "open"


@pytest.mark.parametrize(
    ("name", "start", "row", "expected"),
    [
        ("report", "`report`", {"ours": 9, "yardstick": 5, "release": 8}, "met"),
        ("report", "`report`", {"ours": 11, "yardstick": 5}, "missed"),
        ("report", "`report`", {"failed": "exit status 2"}, "not measured"),
        ("output", "The demo's output", {"ours": 151}, "missed"),
        ("switch", "A warm `simulate`", {"ours": 1, "yardstick": 2}, "missed"),
        ("spatial stability", "`stability` with", {"ours": 1, "yardstick": 5, "cut short": True}, "missed"),
    ],
)
def test_a_command_against_its_limit(name, start, row, expected):
    assert status(start, extras={"commands": {name: row}}) == expected


def test_nothing_is_met_without_measurements_and_a_failure_is_shown():
    machine = {"cores": 2, "processor": "any", "load": 0}
    results = {"machine": machine, "problems": {}, "extras": {"million": {"failed": "out of memory"}}}
    assert {verdict.status for verdict in verdicts(results)} == {"not measured"}
    assert "million FAILED: out of memory" in markdown(results)


def test_a_peer_is_only_stopped_once_it_is_behind_at_every_error():
    assert cap_for(curve((4, 1e-3), (10, 1e-4))) > 10


def test_bounds_and_losses_are_marked():
    assert [
        ratio((seconds, bound), (2, False)) for seconds, bound in ((3, True), (1, False), (3, False))
    ] == [
        "> 1.50",
        "**0.50**",
        "1.50",
    ]
