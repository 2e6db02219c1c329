"""Small models for the tests of the local analysis."""

from unittest import mock

from fem_epi import make_case
from fem_epi.analysis.stability import analyse, reproduction_number
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.model.loading import load_model


def model(compartments, infected, *flows, **more):
    return {"compartments": compartments.split(), "infected": infected.split(), "flows": list(flows), **more}


def deaths(compartments):
    return [f"{name} ->: mu*{name}" for name in compartments.split()]


def case(table, parameters, initial=None, diffusion=1, length=None, **more):
    """Well mixed unless it has a `length`."""
    if not isinstance(diffusion, dict):
        diffusion = dict.fromkeys(load_model(table).compartments, diffusion)
    if length:
        more["domain"] = {"interval": [0, length], "cells": 100}
    return make_case(table, parameters=parameters, initial=initial, diffusion=diffusion, **more)


TURING = model("S I", "I", "-> S: 1", "S -> I: beta*S*I^2", "S ->: S", "I ->: 2.8*I")
BRUSSELATOR = {"compartments": ["u", "v"], "equations": {"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"}}
TWO_STRAINS = model("S I J", "I J", "-> S: 1", "S -> I: b*S*I", "S -> J: c*S*J", *deaths("S I J"))
SATURATED_TREATMENT = model("S I", "I", "-> S: 1", "S -> I: beta*S*I", "I -> S: r*I/(1 + I)", *deaths("S I"))
PREDATOR_PREY = {
    "compartments": ["S", "I", "P"],
    "infected": ["I"],
    "equations": {
        "S": "S*(1 - (S + I)/K) - 0.1*S*I - 0.5*S*P/(1 + 0.3*S)",
        "I": "0.1*S*I - 0.3*I - 0.6*I*P",
        "P": "0.25*S*P/(1 + 0.3*S) + 0.3*I*P - 0.5*P",
    },
}
HIV = {
    **{"Q0": 20, "u1": 0.1, "beta1": 0.2, "beta2": 0.08, "beta3": 0.02, "c1": 3, "c2": 2, "c3": 1},
    **{"theta": 0.15, "delta": 0.1, "kappa": 0.05, "mu": 0.02, "alpha": 0.3},
}
HIV_DIFFUSION = {"S": 1, "I1": 0.5, "I2": 0.2, "A": 0.05}


def age_groups(contacts, *more):
    """Closed SIR groups; `more` are further flows, with {} for the group's number."""
    groups = range(len(contacts))
    forces = [" + ".join(f"{c}*I{j}/(S{j} + I{j} + R{j})" for j, c in enumerate(row)) for row in contacts]
    flows = [f"S{i} -> I{i}: S{i}*({force})" for i, force in enumerate(forces)]
    flows += [flow.replace("{}", str(i)) for i in groups for flow in ("I{} -> R{}: I{}", *more)]
    names = " ".join(f"{letter}{i}" for i in groups for letter in "SIR")
    return case(
        model(names, " ".join(f"I{i}" for i in groups), *flows), {}, {f"S{i}": 10 + i for i in groups}
    )


def turing(length, beta=35, d_I=1):
    return case(TURING, {"beta": beta}, diffusion={"S": 6, "I": d_I}, length=length)


def in_space(case, t=0.0, explained=True):
    """The result of the route in space, whichever route the case would take by itself."""
    with mock.patch("fem_epi.analysis.stability.is_uniform", return_value=False):
        return analyse(case, 1, t, Domains(case.mesh), explained).spatial


def spatial_R0(case, t=0.0):
    with mock.patch("fem_epi.analysis.stability.is_uniform", return_value=False):
        return reproduction_number(case, t)
