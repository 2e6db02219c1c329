"""Every share is done exactly once, whatever the workers are doing."""

import threading
import time

import numpy as np

from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.team import Team


@Kernel
def _count(low, high, share, sizes, visits):
    for node in range(low, high):
        visits[node] += 1
    sizes[share, 0] = high - low


def _visit(team, visits):
    return team.gather(_count, team.spans(len(visits)), (1,), visits)


def test_shares_are_done_once_while_workers_watch_sleep_and_wake(team):
    visits = np.zeros(999)
    for round_ in range(20_000):
        assert (_visit(team, visits) == 999 / team.size).all()
        if round_ % 2000 == 0:
            time.sleep(0.02)
    assert (visits == 20_000).all()


def test_the_leader_needs_no_workers_and_leaves_none_behind(team):
    visits, before = np.zeros(999), threading.active_count()
    _visit(Team(1000), visits)
    with Team(1000) as started:
        _visit(started, visits)
        assert threading.active_count() == before + team.size - 1
    assert (visits == 2).all() and threading.active_count() == before
