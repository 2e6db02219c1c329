"""Taylor tests of the gradient, and the search's own solves against the stepper of `run`."""

import numpy as np
import pytest

from fem_epi import InputError
from fem_epi.studies.control import adjoint
from fem_epi.studies.control.adjoint import Adjoint
from fem_epi.studies.control.optimum import ControlPlan
from fem_epi.studies.control.problem import Problem
from tests.studies.epidemics import SIR, sir, two_districts

MOVING = {"S": 0.02, "I": 0.05, "R": 0}
CONTROL = {
    "free": {"v": [0, 0.2], "cut": [0, 0.8]},
    "every": 2,
    "by": "node",
    "minimise": "I + v^2 + cut^2*S + new_infections",
    "at_end": "5*I^2 + cut*R",
    "limits": {"doses": 1, "I": 1},
}
COUPLED = SIR | {"flows": ["S -> I: beta*S*met", *SIR["flows"][1:]]}


def coupled(**keys):
    return {"model": COUPLED, "couplings": {"met": {"of": "(1 - cut)*I"} | keys}}


FEATURES = {
    "diffusion": {},
    "stiff diffusion": {"diffusion": {"S": 3, "I": 5, "R": 0}},
    "stiff reactions": {"parameters": {"gamma": 20, "beta": 2}},
    "relative to a density": {"diffusion": MOVING | {"I": {"rate": 0.1, "relative_to": "1 + x"}}},
    "nonlinear diffusion": {"diffusion": MOVING | {"I": "0.1*(S + I + t/9)"}},
    "tensor": {"diffusion": MOVING | {"I": {"tensor": [["0.05*(1 + R)", 0.01], [0.01, 0.02]]}}},
    "advection": {"advection": {"I": ["0.1 + t/50", "0.1*S"]}},
    "cross-diffusion": {"cross_diffusion": {"S": {"I": "0.1*S"}}},
    "boundaries": {"boundary": {"all": {"S": {"fixed": 0.9}, "I": "-0.1*cut*I"}}},
    "derived parameters": {
        "parameters": {
            "beta": {"times": [0, 3], "values": [0.5, {"regions": {"West": "half*x"}, "default": 0.4}]},
            "half": "exp(-cut)*(1 + sin(t))/2",
        }
    },
    "range": coupled(range=0.5),
    "kernel": coupled(kernel="exp(-r^2)"),
    "domain": coupled(over="domain"),
    "region": coupled(over="region"),
    "commuting": coupled(among="S + (1 - v)*I + R", commuting="trips.csv"),
    "nested": {
        "model": COUPLED,
        "couplings": {"met": {"of": "S*far", "range": 1}, "far": {"of": "I*(1 - cut)", "over": "region"}},
    },
    "groups": coupled(contacts=[[1, 0.5], [0.5, 2]], range=0.5)
    | {"groups": {"names": ["a", "b"]}, "control": CONTROL | {"by": ["region", "group"]}},
    "campaign": {
        "model": SIR | {"flows": [*SIR["flows"], "S -> R: w*S"]},
        "campaigns": {"w": {"of": "S", "doses": 0.3, "from": 1.3, "to": 4.1}},
    },
    "mixed districts": {"domain": {"mesh": two_districts(3, 1), "mixed_by_region": True}},
}
QUICK = ("stiff diffusion", "derived parameters", "commuting")


def controlled(**more):
    usual = {
        "domain": two_districts(6, 3, shaken=0.45),
        "diffusion": MOVING,
        "initial": {"S": "1 - x/9", "I": "0.1*exp(-x - 3*y)"},
        "time": {"end": 6},
        "counts": {"doses": "v*S"},
        "control": CONTROL,
    }
    return sir(**usual | more)


def schedule(problem, random):
    return problem.low + (problem.high - problem.low) * random.uniform(0.2, 0.8, problem.shape)


@pytest.fixture(params=[pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in FEATURES])
def feature(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trips.csv").write_text(
        "origin,destination,trips\nWest,West,5\nWest,East,2\nEast,East,9\nEast,West,1\n"
    )
    return controlled(**FEATURES[request.param])


def test_the_gradient_has_order_two_and_the_cost_is_that_of_a_run(feature):
    plan, random = ControlPlan(feature, None, 0), np.random.default_rng(0)
    problem = plan.problem
    solver, values = Adjoint(problem), schedule(problem, random)
    solved, direction = solver.solve(values), schedule(problem, random) - values
    seeds = np.append([1, 1], random.random(len(solved.outputs) - 2) / 20)
    slope = np.sum(solved.gradient(seeds) * direction)
    steps = [4e-3, 2e-3, 1e-3]
    left = [
        abs(seeds @ (solver.solve(values + h * direction).outputs - solved.outputs) - h * slope)
        for h in steps
    ]
    assert -np.diff(np.log2(left)) == pytest.approx([2, 2], abs=0.05)
    run, outputs = plan._run(plan.scheduled(values)), solver.finer().solve(values).outputs
    highest = max(outputs[2:].max(), *problem.cap_starts)
    assert [*outputs[:2], highest] == pytest.approx([run.cost, run.used("doses"), run.used("I")], rel=3e-4)


@pytest.mark.parametrize("rate", [0.001, 0.3], ids=["explicit", "implicit"])
def test_the_steps_have_order_four(rate):
    case = controlled(domain={"interval": [0, 3], "cells": 12}, diffusion=dict.fromkeys("SIR", rate))
    problem = Problem(case)
    # The total of I at the end of each of the longest steps.
    found = [Adjoint(problem, at).solve(problem.start).outputs[: 1 : -4 * 2**at] for at in (0, 1, 2)]
    assert -np.diff(np.log2(np.linalg.norm(np.diff(found, axis=0), axis=1))) > 3.7


def test_checkpoints_give_the_same_gradient_from_few_stages(monkeypatch):
    problem = Problem(controlled(**FEATURES["stiff diffusion"]))
    values, whole = schedule(problem, np.random.default_rng(0)), Adjoint(problem, 1)
    monkeypatch.setattr(adjoint, "STAGE_BYTES", 0)
    sparing = Adjoint(problem, 1)
    first, second = (each.solve(values) for each in (whole, sparing))
    assert np.array_equal(*(each.gradient(np.ones(len(first.outputs))) for each in (first, second)))
    assert sparing.stages_kept < whole.stages_kept / 10


@pytest.mark.parametrize(
    ("more", "named"),
    [
        (coupled(delay=1), "the delay of couplings.met"),
        ({"diffusion": MOVING | {"I": "0.1*(1 - cut)"}}, "a control in diffusion.I"),
        ({"initial": {"S": "1 - v", "I": 0.1}}, "a control in initial.S"),
        ({"boundary": {"all": {"S": {"fixed": "1/(1 + t)"}}}}, "the changing value of boundary"),
    ],
)
def test_many_controls_with_a_term_that_has_no_adjoint_are_refused_by_name(more, named):
    with pytest.raises(InputError, match=f"{named}.* has no adjoint"):
        ControlPlan(controlled(**more), None, 0)
