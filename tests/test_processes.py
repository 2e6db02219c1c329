"""Worker processes and thread limits leave nothing behind."""

import multiprocessing
import os
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fem_epi import SolverError
from fem_epi.processes import Pool, available_processes, one_thread

# As on Windows, the worker's `getppid` never changes.
KILLED = """
import os, time
from fem_epi.processes import Pool

def blinded(parent):
    os.getppid = lambda: parent
    return os.getpid()

with Pool(1) as pool:
    print(*pool.map(blinded, [os.getpid()]), flush=True)
    time.sleep(60)
"""


def test_limits_that_overlap_leave_the_settings_as_they_were(monkeypatch):
    monkeypatch.setenv("FEM_EPI_THREADS", "3")
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ExitStack() as first, ExitStack() as second:
            first.enter_context(one_thread())
            second.enter_context(one_thread())
            first.close()
            assert os.environ["FEM_EPI_THREADS"] == "1"
            assert available_processes() == 3
        assert os.environ["FEM_EPI_THREADS"] == "3"
        assert threadpool_info() == before


def test_a_worker_of_another_pool_starts_no_process(monkeypatch):
    monkeypatch.setenv("FEM_EPI_THREADS", "3")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(available_processes) == 1


def test_a_lost_worker_is_told():
    with Pool(1) as pool, pytest.raises(SolverError, match="was lost"):
        list(pool.map(os._exit, [1]))


def test_a_worker_ends_with_its_killed_parent():
    with subprocess.Popen(
        [sys.executable, "-c", KILLED], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    try:
        worker.wait(10)
    except psutil.TimeoutExpired:  # a container may have no one to reap it
        assert worker.status() == psutil.STATUS_ZOMBIE
