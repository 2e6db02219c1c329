"""A result stays true, travels between processes, and is analysed only when asked."""

import pickle
import shutil
import signal

import numpy as np
import pytest

from fem_epi import InputError, load_result, make_case, read_mesh, simulate, simulation
from fem_epi.domain import vtu
from fem_epi.domain.shapes import interval
from fem_epi.stepping.integrator import Integrator


def sis(beta=2, domain=True, end=20, start=0.01):
    tables = {"domain": {"interval": [0, 1], "cells": 4}, "diffusion": {"S": 1, "I": 1}} if domain else {}
    return make_case(
        "sis",
        parameters={"beta": beta, "gamma": 1},
        initial={"S": 0.99, "I": start},
        time={"end": end, "every": 10},
        **tables,
    )


def with_functional():
    model = {
        "compartments": ["S", "I"],
        "infected": ["I"],
        "flows": ["-> S: 1", "S ->: S", "S -> I: S*I/2", "I ->: I"],
        "lyapunov": {"disease-free": {"integrand": "S - 1 - log(S) + I"}},
    }
    return make_case(model, initial={"S": 2, "I": 1}, time={"end": 4, "every": 1})


def test_a_result_never_shows_the_densities_of_the_run_that_replaced_it(tmp_path):
    first = simulate(sis(start="x/50"), tmp_path)
    simulate(sis(start="x/50", end=30), tmp_path, resume=True)
    assert first.final[:, 1] == pytest.approx(0.5, rel=1e-3)
    loaded = load_result(tmp_path)
    simulate(sis(start="(1 - x)/50"), tmp_path, overwrite=True)  # its totals are the same
    for result in (first, loaded):
        with pytest.raises(InputError, match="replaced by another run"):
            result.fields["I"]
    shutil.rmtree(tmp_path)
    with pytest.raises(InputError, match="or removed"):
        first.state(0)


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("domain", [True, False])
def test_results_can_be_pickled(tmp_path, stored, domain):
    result = simulate(sis(domain=domain), tmp_path if stored else None)
    assert result.fields["I"][-1] == pytest.approx(0.5, rel=1e-3)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary == result.summary
    assert (copy.fields["I"] == result.fields["I"]).all() and (copy.totals["I"] == result.totals["I"]).all()


def test_simulate_analyses_only_when_asked_and_then_finds_what_a_stored_run_does(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(simulation, "monitor_for", lambda *_: pytest.fail("analysed"))
        result = simulate(sis())
        assert result.totals["I"][-1] == pytest.approx(result.fields["I"][-1, 0])
    kept, stored = simulate(with_functional()), simulate(with_functional(), tmp_path)
    healthy, sick = kept.totals["S"], kept.totals["I"]
    assert kept.totals["lyapunov"] == pytest.approx(healthy - 1 - np.log(healthy) + sick)
    assert kept.totals["lyapunov"].tolist() == stored.totals["lyapunov"].tolist()
    assert kept.summary == {key: value for key, value in stored.summary.items() if key != "checkpoint"}


@pytest.mark.parametrize("kind", [TimeoutError, ValueError])
@pytest.mark.parametrize("doing", ["stepping", "reading"])
def test_a_callers_timeout_stays_its_own(tmp_path, monkeypatch, kind, doing):
    def give_up(*_):
        raise kind("this sample took too long")

    def alarm(*_):
        signal.raise_signal(signal.SIGTERM)

    vtu.write_mesh(interval([0, 1], 2), tmp_path / "a.vtu")
    monkeypatch.setattr(Integrator, "snapshots", alarm)
    monkeypatch.setattr(vtu.StoredFile, "values", alarm)
    before = signal.signal(signal.SIGTERM, give_up)
    try:
        with pytest.raises(kind, match=r"^this sample took too long$"):
            simulate(sis(), tmp_path / "out") if doing == "stepping" else read_mesh(tmp_path / "a.vtu")
    finally:
        signal.signal(signal.SIGTERM, before)
