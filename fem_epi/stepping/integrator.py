"""Runs the stepper from one jump of the coefficients to the next, and yields the outputs."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.timeline import SAME_TIME, Timeline
from fem_epi.fem.system import System
from fem_epi.stepping import failures
from fem_epi.stepping.accuracy import EXTINCT, Scales, longest_step_for_growth
from fem_epi.stepping.bdf import Bdf
from fem_epi.stepping.conservation import Conservation
from fem_epi.stepping.control import MAX_ORDER
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.decay import MOST_FALL
from fem_epi.stepping.direct import DirectCorrector
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.newton import Corrector
from fem_epi.stepping.vectors import Vectors

# The most unknowns, by dimension, for which sparse LU beats compiling and iterating.
DIRECT_UNKNOWNS = {0: np.inf, 1: 10_000, 2: 4000, 3: 1500}
_CHECK_EVERY = 4  # steps between looks at growth and diffusion
_WINDOW = 1000  # attempts over which progress is judged


@dataclass
class Snapshot:
    """All that is needed to report on the time `t`, and to go on from it.

    Attributes:
        state: (nodes, compartments), in the mesh's order.
        exchanged: the people who have entered, left, and crossed the boundary inward since t = 0.
        lost: for each piece, when its infection fell below what is followed; NaN if it has not.
        counted: the people in each count since the start, as `Incidence` arranges them; None for nobody.
        memory: whatever else is needed to go on.
    """

    t: float
    state: Floats
    exchanged: Floats = field(default_factory=lambda: np.zeros(3))
    counts: Counts = field(default_factory=Counts)
    lost: Floats | None = None
    warnings: tuple[str, ...] = ()
    counted: Floats | None = None
    memory: dict[str, Floats] = field(default_factory=dict)


class Integrator(ExitStack):
    """A context manager, since large systems keep worker threads."""

    def __init__(self, case: Case, start: Snapshot, on_step: Callable[[float], None] | None = None) -> None:
        super().__init__()
        self.time, self._start, self._on_step = case.require_time(), start, on_step
        self.system = system = self._system(case)
        self.timeline = Timeline(
            case.parameters, [*case.sources, *case.diffusion, *counted_rates(case).values()], self.time.end
        )
        vectors, self.corrector = self._engine()
        self.incidence = vectors.incidence(system)
        initial, state = case.initial[system.order], start.state[system.order]
        self.scales = Scales(system, vectors.copy_positive(np.maximum(initial, state), np.empty(state.shape)))
        if start.lost is not None:
            self.scales.resume(start.lost, vectors.copy_positive(state, np.empty(state.shape)))
        self.counts = replace(start.counts)
        conservation = Conservation(case, vectors.totals(initial))
        self.bdf = Bdf(
            vectors,
            self.corrector,
            self.scales,
            conservation,
            self.time.tolerance,
            self.counts,
            self.incidence,
        )
        self._warnings = start.warnings
        self._growth, self._next_check, self._next_timing = 0.0, 0, 0
        self._varies = bool(system.names & case.parameters.temporal)

    def _system(self, case: Case) -> System:
        return System(case, renumber=True)

    def _direct_unknowns(self) -> float:
        mesh = self.system.case.mesh
        return DIRECT_UNKNOWNS[mesh.dimension if mesh else 0]

    def _engine(self) -> tuple[Vectors, Corrector]:
        system = self.system
        if system.case.initial.size <= self._direct_unknowns():
            return Vectors(system), DirectCorrector(system)
        from fem_epi.stepping.compiled.krylov import KrylovCorrector
        from fem_epi.stepping.compiled.ordering import interleaved
        from fem_epi.stepping.compiled.team import Team
        from fem_epi.stepping.compiled.vectors import CompiledVectors

        team = self.enter_context(Team(len(system.mass)))
        system.renumber(interleaved(system, team))
        vectors = CompiledVectors(system, team)
        return vectors, KrylovCorrector(system, vectors)

    def snapshots(self, times: Sequence[float] | None = None) -> Iterator[Snapshot]:
        """One for each of `times`, by default the outputs, after the start."""
        start = self._start
        outputs = deque(t for t in times or self.time.outputs if t > start.t * (1 + SAME_TIME))
        jumps = [t for t in self.timeline.jumps if t > start.t * (1 + 4 * SAME_TIME)]
        counted = np.zeros(self.incidence.shape) if start.counted is None else start.counted
        state, exchanged = start.state[self.system.order], np.append(start.exchanged, counted)
        for begin, end in pairwise([start.t, *jumps, self.time.end] if outputs else []):
            for origin, reached in self._steps(begin, end, state, exchanged):
                while outputs and outputs[0] <= reached:
                    t = outputs.popleft()
                    yield self._snapshot(t, min(t - origin, self.bdf.times[0]))
            state, exchanged = self.bdf.state.copy(), self.bdf.exchanged.copy()

    def _steps(
        self, begin: float, end: float, state: Floats, exchanged: Floats
    ) -> Iterator[tuple[float, float]]:
        """Yields the origin of the stepper's clock and the time reached, after each step."""
        bdf, relaxed = self.bdf, False
        self._inside = begin * (1 + 2 * SAME_TIME) + 1e-300, end * (1 - 2 * SAME_TIME)
        self._restart(begin, end, state, exchanged)
        while (now := bdf.times[0]) < (span := end - begin):
            longest = self._longest_step(begin + now)
            step = min(bdf.control.step, longest)
            to = span if now + 1.05 * step >= span else now + min(step, (span - now) / 2)
            if not to - now > max(4e-15 * now, 1e-60 * span) or self._crawls(begin + now):
                if relaxed:
                    raise self._stalled(begin + now)
                self.scales.relax()
                begin, relaxed = begin + now, True
                self._restart(begin, end, bdf.state.copy(), bdf.exchanged.copy())
            elif self._attempt(to, self._coefficient_time(begin + to), longest):
                yield begin, end if to == span else begin + to

    def _coefficient_time(self, t: float) -> float:
        """Just inside the stretch, so that a jump at either end is seen from this side."""
        return min(max(t, self._inside[0]), self._inside[1])

    def _restart(self, begin: float, end: float, state: Floats, exchanged: Floats) -> None:
        t = self._coefficient_time(begin)
        self.scales.expect_swing(t, state, end - begin)
        with np.errstate(all="ignore"):
            self.bdf.start(state, self.corrector.rate(t, state), exchanged, end - begin)
        if not self._varies and self.system.case.mesh is not None:
            self.bdf.layer_time = self.scales.least_reaction_time(t, state)
        self._progress = begin, self.counts.steps, self.counts.rejected_steps
        self._inspect(t)

    def _attempt(self, to: float, t: float, longest: float) -> bool:
        bdf, iterations = self.bdf, self.corrector.iterations
        with np.errstate(all="ignore"):
            accepted = bdf.attempt(to, t, longest)
        self.counts.linear_iterations += self.corrector.iterations - iterations
        if not accepted:
            return False
        if bdf.cut_off > 1e-3 * bdf.step_tolerance or (bdf.cut_off and self.counts.steps % 16 == 0):
            least = 1e-3 * self.time.tolerance * self.scales.maxima / self.time.end
            failures.require_not_drained(self.system, t, bdf.state, least)
        if self.scales.maxima.max() > failures.HUGE:
            raise failures.blow_up(self.system, t, bdf.state)
        if self.counts.steps >= self._next_check:
            self._inspect(t)
        if self._on_step:
            self._on_step(t)
        return True

    def _inspect(self, t: float) -> None:
        state, steps, starting = self.bdf.state, self.counts.steps, len(self.bdf.times) == 1
        self.scales.follow_swing()
        before, self._growth = self._growth, self.scales.hidden_growth(t, state)
        steady = not starting and abs(self._growth - before) < 0.01 * abs(before)
        self._next_check = steps + _CHECK_EVERY * (3 if steady and not self._varies else 1)
        if starting or steps >= self._next_timing:
            self.bdf.reaction_time = self.scales.reaction_time(t, state)
            self._next_timing = steps + 4 * _CHECK_EVERY
        if self.system.transport.mobility is not None:
            failures.require_forward_diffusion(self.system, t, state)
        if not self._warnings and (lost := self.scales.regrowth(t, state)) is not None:
            self._warnings = (
                f"At t = {lost:.6g} an infection fell below {EXTINCT:g} of its peak, too small to resolve, "
                f"and was set to zero. By t = {t:.6g} it could grow again (its reproduction number is above "
                "1), so the exact solution has a later outbreak that this run misses. Add a small inflow of "
                "infection, or start nearer the endemic state.",
            )

    def _longest_step(self, t: float) -> float:
        """The error estimate sees neither growth from a trace nor a pulse that it steps over."""
        decay = self.bdf.decay.fastest
        longest = longest_step_for_growth(self._growth + decay, self.time.end, self.time.tolerance, MAX_ORDER)
        if decay:
            longest = min(longest, MOST_FALL / decay)
        if not self._varies:
            return longest
        ahead = self.timeline.landmarks[np.searchsorted(self.timeline.landmarks, t, side="right") :]
        return min(longest, self.time.end / 50, ahead[1] - t if len(ahead) > 1 else np.inf)

    def _crawls(self, t: float) -> bool:
        """Whether the steps keep failing, at a pace that would take millions more."""
        since, steps, rejected = self._progress
        steps, rejected = self.counts.steps - steps, self.counts.rejected_steps - rejected
        if steps + rejected < _WINDOW:
            return False
        self._progress = t, self.counts.steps, self.counts.rejected_steps
        allowed = 1e6 if rejected > 0.15 * _WINDOW else 1e10
        return (self.time.end - t) * _WINDOW > allowed * (t - since)

    def _stalled(self, t: float) -> Exception:
        bdf, t = self.bdf, self._coefficient_time(t)
        with np.errstate(all="ignore"):
            failures.require_not_drained(self.system, t, bdf.state, np.zeros_like(self.scales.maxima))
            return failures.stalled(self.system, t, bdf.state, bdf.vectors.weights)

    def _snapshot(self, t: float, elapsed: float) -> Snapshot:
        state, exchanged = self.bdf.interpolate(elapsed)
        state = self.system.in_mesh_order(state)
        return Snapshot(
            t,
            state,
            exchanged[:3],
            replace(self.counts),
            self.scales.lost.copy(),
            self._warnings,
            exchanged[3:].reshape(self.incidence.shape),
        )
