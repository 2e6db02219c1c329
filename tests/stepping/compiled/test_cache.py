"""Kernels that one process compiled serve another."""

import errno
import os
import shutil
import subprocess
import sys
import time

import numba
import pytest

from fem_epi.files import prune_cache
from fem_epi.stepping.compiled.cache import KernelError
from fem_epi.stepping.compiled.dependencies import described
from fem_epi.stepping.compiled.jit import compiled, inlined

RUN = """
import sys
from fem_epi import make_case, simulate
from fem_epi.stepping.integrator import DIRECT_UNKNOWNS

DIRECT_UNKNOWNS[1] = 0
for power in sys.argv[1:]:
    model = {"compartments": ["A", "B", "C"], "flows": [f"A -> B: A^{power}"]}
    tables = {"diffusion": dict.fromkeys("ABC", 0), "initial": {"A": 1}, "time": {"end": 1}}
    print(simulate(make_case(model, domain={"interval": [0, 1], "cells": 4}, **tables)).totals["A"][-1])
"""


@pytest.mark.slow
def test_models_compiled_apart_are_not_mixed_up_when_loaded_together(tmp_path, monkeypatch):
    def survivors(*powers):
        done = subprocess.run(
            [sys.executable, "-c", RUN, *powers], capture_output=True, text=True, check=True
        )
        return list(map(float, done.stdout.split()))

    monkeypatch.setenv("FEM_EPI_CACHE", str(tmp_path))
    survivors("1")  # so that the next two compile nothing but their model, and number it alike
    apart = survivors("2") + survivors("3")
    assert survivors("2", "3") == apart == pytest.approx([1 / 2, 3**-0.5], rel=1e-3)


@pytest.mark.slow
def test_the_kernels_compiled_ahead_are_those_that_a_run_needs(own_cache):
    def entries_after(*arguments):
        subprocess.run([sys.executable, *arguments], check=True, env=os.environ | {"FEM_EPI_THREADS": "1"})
        return {path.parent for path in own_cache.glob("kernels/*/sha256")}

    for entry in (ahead := entries_after("-m", "fem_epi.stepping.compiled.ahead", "3", "1")):
        os.utime(entry, (began := time.time() - 3600, began))
    entries_after("-c", RUN.replace('"ABC", 0', '"ABC", 1').replace(": 4}", ": 400}"), "1")
    used = [entry for entry in ahead if entry.stat().st_mtime > began + 1800]
    assert len(used) >= 10


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FEM_EPI_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def double(number):
    return 2 * number


def loaded():
    """Whether `double` came from the cache. It must work either way."""
    kernel = compiled(double, (numba.int64,))
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


def flip_a_bit(data):
    return data[:999] + bytes([data[999] ^ 1]) + data[1000:]


@pytest.mark.parametrize(
    ("pattern", "damage"), [("*.nbi", lambda data: b""), ("*.nbc", flip_a_bit), ("sha256", lambda data: b"")]
)
def test_a_damaged_entry_is_compiled_again(own_cache, pattern, damage):
    assert [loaded(), loaded()] == [False, True]
    (path,) = own_cache.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [loaded(), loaded()] == [False, True]


def test_a_deleted_cache_is_made_again_and_its_paths_are_short(own_cache):
    loaded()
    shutil.rmtree(own_cache)
    assert [loaded(), loaded()] == [False, True]
    assert max(len(str(path.relative_to(own_cache))) for path in own_cache.rglob("*")) < 80


def test_a_cache_that_cannot_be_written_costs_only_time(own_cache, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.core.caching.Cache, "save_overload", full)
    assert [loaded(), loaded()] == [False, False]


def test_a_kernel_that_does_not_compile_says_so(own_cache):
    with pytest.raises(KernelError, match="TypingError"):
        compiled(lambda number: number.no_such_thing, (numba.int64,))


def test_only_entries_unused_for_a_month_are_pruned(own_cache):
    def age(entry, days):
        for path in (*entry.rglob("*"), entry):
            os.utime(path, (time.time() - days * 86400,) * 2)

    days = {"kernels/old": 40, "kernels/recent": 20, "kernels-0123456789ab": 40, "kernels-of-mine": 40}
    for name, old in days.items():
        (own_cache / name).mkdir(parents=True)
        (own_cache / name / "file").touch()
        age(own_cache / name, old)
    loaded()
    assert [(own_cache / name).exists() for name in days] == [False, True, False, True]
    age(entry := next(own_cache.rglob("k.py")).parent, 40)
    loaded()
    prune_cache(own_cache / "kernels", "*")
    assert entry.exists()


def test_a_kernel_is_keyed_on_what_it_reads_and_nothing_else():
    def key(source):
        names = {"inlined": inlined, "__name__": __name__}
        exec(source, names)
        return described(names["kernel"])

    source = "RATE = 2\nOTHER = 1\nhelper = inlined(lambda x, by=5: RATE * x + by)\n"
    source += "kernel = lambda x: helper(x) + 3"
    assert key(source) == key("# moved\n" + source.replace("OTHER = 1", "OTHER = 7"))
    for old, new in (("RATE = 2", "RATE = 4"), ("RATE * x", "RATE / x"), ("by=5", "by=6"), ("+ 3", "+ 3.0")):
        assert key(source) != key(source.replace(old, new))
