"""The flux of a density that a flow carries, for advection and taxis.

Galerkin's flux takes the mean of the two ends, and would empty a node below zero once the flow outruns
diffusion. Just enough diffusion is added to prevent that (discrete upwinding). It is then taken back as
far as the upwind node's gradient predicts the difference along the edge (Fromm's scheme with van Albada's
limiter), which restores the second order and leaves fronts without wiggles.
"""

from functools import cache
from typing import Any

import skfem
import sympy
from skfem.helpers import grad

from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.case.terms.edge import ZERO, Edge, Flux, greater, limited, positive, size
from fem_epi.case.terms.term import Form
from fem_epi.model.expressions import SPACE

# Differences below this share of the density count as smooth, which keeps the limiter differentiable.
_SMOOTH = sympy.Rational(1, 50)
# The share of diffusion that a flow may cancel. All of it would leave the node upstream only rounding errors.
_USABLE = 1 - sympy.Rational(1, 10**6)


@cache
def convection(axis: int, axes: int) -> Form:
    """∫ u·∂v/∂x for one coordinate: the weak form of -∇·(velocity·u), with no flux through the boundary."""

    @skfem.BilinearForm
    def form(u: Any, v: Any, _: Any) -> Any:
        return u * grad(v)[axis]

    return Form(form, axes)


def carried(edge: Edge, compartment: str, axes: int, flow: sympy.Expr, spread: sympy.Expr = ZERO) -> Flux:
    """Galerkin's flux is  spread·(u_j - u_i) - flow·(u_i + u_j)/2,  with `flow` from node i to node j."""
    here, there = edge.ends(sympy.Symbol(compartment))
    (diffusion,) = (term for term in edge.terms if isinstance(term, Diffusion))
    flows = sum(term.carries for term in edge.terms)  # which share its diffusion
    spare = _USABLE * diffusion.conductance(edge) / flows
    added = positive(size(flow) / 2 - spread - spare)
    # spread + added ± flow/2, written so that nothing cancels upstream.
    out, back = (greater(spread + way / 2, positive(way) - spare) for way in (flow, -flow))
    upwind = back * there - out * here

    # 1 or -1 by the upwind end. It passes through 0 with the flow, so rounding cannot set the ends at odds.
    lean, predicted = flow / (size(flow) + 2 * size(spread)), ZERO
    for axis in range(axes):
        own, other = edge.slope(convection(axis, axes))
        slope = (own + other + lean * (own - other)) / 2
        predicted += slope * edge.difference(sympy.Symbol(SPACE[axis]))
    miss, smooth = predicted - (there - here), _SMOOTH * (here + there) / 2
    trusted = predicted * (1 - 2 * miss**2 / (predicted**2 + miss**2 + smooth**2))
    return Flux(upwind, -added * limited(trusted, edge.least(here, there)))
