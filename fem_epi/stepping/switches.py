"""Switches of single nodes within a step, so that a front may cross thousands of them in a few steps.

If a node's rate jumps by Δ at the time τ, then u = v + Δ·max(t − τ, 0), and the rate of v does not jump.
The method steps v, and the rest is added exactly.
"""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.model.program import Program
from fem_epi.stepping.events import Events
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.stepper import EXCHANGES, Stepper


class Switches:
    """Those within the present step. All methods are collective."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, system = stepper, stepper.system
        self._program = Program(
            [*system.case.sources, *system.exchanges, *counted_rates(system.case).values()]
        )
        self._any = False

    def find(self, events: Events, begin: float, end: float) -> None:
        """Δ is the change over the whole step, which is near enough: any Δ leaves u the same."""
        system, state = self.stepper.system, self.stepper.state
        self._any = events.has_local and events.after(begin) < end
        self._times, self.nodes = events.switches(begin, end if self._any else begin)
        if not self._any:
            return
        before, after = (system.run(self._program, t, state, self.nodes) for t in (begin, end))
        width = system.shape[1]
        self._jumps, self._exchanges, self._counts = np.hsplit(after - before, [width, width + EXCHANGES])
        self._weights = self.stepper.incidence.weights[self.nodes].T

    def passed(self, t: float) -> Floats:
        return 1.0 * (t >= self._times)

    def elapsed(self, t: float) -> Floats:
        return np.maximum(t - self._times, 0.0)

    def add(self, factors: Floats, state: Floats, integrals: Floats) -> None:
        """Adds each switch's Δ times its factor."""
        if not self._any:
            return
        system = self.stepper.system
        state[self.nodes] += factors[:, None] * self._jumps
        exchanged = (factors * system.mass[self.nodes]) @ self._exchanges
        added = np.append(exchanged, self._weights @ (factors[:, None] * self._counts))
        integrals += system.comm.total(added)
