"""Why a run cannot go on: the time, the place, the compartment and what to try."""

from functools import partial

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import delayed_losses
from fem_epi.case.parameters import place
from fem_epi.case.soundness import ill_posed
from fem_epi.case.terms.term import Probe
from fem_epi.errors import InputError, SolverError
from fem_epi.fem.system import System

HUGE = 1e150  # beyond this, products of densities overflow


def _named(system: System, t: float, badness: Floats) -> tuple[str, str]:
    node, column = np.unravel_index(np.argmax(badness), badness.shape)
    where = place(system.case.mesh, system.mesh_node(int(node)))
    named = system.case.compartments[column], f"at t = {t:.6g}{',' if where else ''}{where}"
    return system.comm.at_largest(float(badness[node, column]), named)


def blow_up(system: System, t: float, state: Floats) -> SolverError:
    (name, when), top = _named(system, t, state), system.comm.largest(state.max())
    return SolverError(
        f"{name} blows up {when}: it has reached {top:.3g} and still grows. Check the signs "
        f"in the equation of {name}, add a term that saturates it, or set time.end before this time."
    )


def stalled(system: System, t: float, state: Floats, weights: Floats) -> SolverError:
    """For steps that have shrunk to nothing."""
    rate, comm = system.rate(t, state), system.comm
    top, rising = comm.at_largest(state.max(), (state.max(), rate.ravel()[np.argmax(state)] > 0))
    if top > 1e4 * comm.largest(system.case.start.max()) and rising:
        return blow_up(system, t, state)
    undefined = ~np.isfinite(system.nodal("sources", t, state))
    badness = undefined if comm.largest(undefined.any()) else np.nan_to_num(np.abs(rate) * weights)
    name, when = _named(system, t, badness)
    return SolverError(
        f"Newton's method cannot follow {name} {when}, however short the step. Its rate may be infinite "
        "or undefined there (a denominator at zero, a root or logarithm of a negative number), or switch "
        "back and forth. Check the model; replace a where() on a compartment by a smooth tanh."
    )


def require_not_drained(system: System, t: float, state: Floats, least_rate: Floats) -> None:
    """Fail if the model takes people from an empty node faster than `least_rate`, by piece."""
    nodes = np.flatnonzero((state == 0).any(axis=1))
    threshold = -least_rate[system.pieces[nodes]]
    suspect = (system.nodal("sources", t, state, nodes) < threshold) & (state[nodes] == 0)
    if not (system.fluxes or system.comm.largest(suspect.any())):
        return
    drain = np.where(state == 0, -system.rate(t, state) - least_rate[system.pieces], 0.0)
    if system.comm.largest((drain > 0).any()):
        name, when = _named(system, t, drain)
        raise SolverError(
            f"the model drives {name} negative {when}: it is empty there, yet still has an outflow. "
            + _mend_for_drain(system.case, name)
        )


def _mend_for_drain(case: Case, name: str) -> str:
    losses = delayed_losses(case.model, case.couplings, case.parameters.constants)
    if (loss := losses.get(case.compartments.index(name))) is None:
        return (
            f"Make each outflow and outward flux vanish with {name}, say by a factor {name}/({name} + 0.01)."
        )
    return (
        f"It loses {loss[0]}, so it must hold all who entered within that delay. Give couplings.{loss[0]} "
        f"history = 0 if no one did before t = 0, let {name} stay put, and count only survivors."
    )


def require_forward_diffusion(system: System, t: float, state: Floats) -> None:
    """Checks again the terms that change with time or the state."""
    if not system.changing_terms:
        return
    system.coefficients(t)  # which is collective, like the next line
    warned = system.ill_posed_at_start
    probe = Probe(partial(system.evaluate, t=t, state=state), lambda node: _where(system, t, node))
    try:
        with system.comm.together():
            for term in system.changing_terms:
                term.require_sound(probe)
            if not warned and (found := ill_posed(system.case, probe)):
                raise InputError(found)
    except InputError as error:
        raise SolverError(str(error)) from None


def _where(system: System, t: float, node: int) -> str:
    return f"{place(system.case.mesh, system.mesh_node(node)) if node >= 0 else ''} at t = {t:.6g}"
