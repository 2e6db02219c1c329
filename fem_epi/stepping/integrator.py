"""Runs the stepper from one jump of the coefficients to the next, and yields the outputs."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.timeline import SAME_TIME, inside
from fem_epi.fem.system import System
from fem_epi.limits import available_threads
from fem_epi.stepping.accuracy import Scales
from fem_epi.stepping.bdf import Bdf
from fem_epi.stepping.compiled.ahead import compiling_ahead
from fem_epi.stepping.compiled.cache import KernelError
from fem_epi.stepping.conservation import Conservation
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.direct import DirectCorrector
from fem_epi.stepping.esdirk import Esdirk
from fem_epi.stepping.events import Events
from fem_epi.stepping.newton import Corrector
from fem_epi.stepping.stepper import Stepper
from fem_epi.stepping.vectors import Vectors
from fem_epi.stepping.watch import Watch

# The most unknowns, by dimension, for which sparse LU beats compiling and iterating.
DIRECT_UNKNOWNS = {0: np.inf, 1: 10_000, 2: 4000, 3: 1500}
_CROWDED = 6  # steps of the one-step method, which cost about as much as a start of the multistep one
_SWEEPING = 100  # the same in a sweep, whose errors only the one-step method sums node by node
_FIRST_ONE_STEP = 1 / 200  # of the run
_STRETCH = 1.05  # by which a step may be lengthened to land on a jump
_SHORTEST_STEP, _SHORTEST_FIRST_STEP = 4e-15, 1e-60  # of the clock's time, and of the stretch


@dataclass
class Snapshot:
    """All that is needed to report on the time `t`, and to go on from it.

    Attributes:
        state: (nodes, compartments), in the mesh's order; under MPI a part's, with its ghosts.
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


def require_jit() -> None:
    """Raises KernelError if Numba is told not to compile, since the kernels are not plain Python."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0"):
        raise KernelError("NUMBA_DISABLE_JIT is set")


class Integrator(ExitStack):
    """A context manager, since large systems keep worker threads."""

    _resumable = True  # from each of its snapshots

    def __init__(self, case: Case, start: Snapshot, on_step: Callable[[float], None] | None = None) -> None:
        super().__init__()
        self.time, self._case, self._on_step = case.require_time(), case, on_step
        self._compiled, self._may_compile = False, True
        try:
            self._build(start)
        except KernelError as error:
            self._fall_back(start, error)

    def _build(self, start: Snapshot) -> None:
        self._latest, self.counts = start, replace(start.counts)
        self.system = system = self._system(self._case)
        vectors, self.corrector = self._engine()
        initial, state = self._case.start[system.order], start.state[system.order]
        scales = Scales(system, vectors.copy_positive(np.maximum(initial, state), np.empty(state.shape)))
        if start.lost is not None:
            scales.resume(start.lost, vectors.copy_positive(state, np.empty(state.shape)))
        conservation = Conservation(self._case, vectors.totals(initial))
        self.stepper = Stepper(system, vectors, self.corrector, scales, conservation, self.counts)
        self.stepper.load(state, start.exchanged, start.counted)
        self.events = Events(system, self.time.end)
        self.watch = Watch(self.stepper, self.events, start.warnings)
        self._past = None if system.couplings is None else system.couplings.history
        if self._past is not None and start.memory:
            self._past.resume(start.memory)
        self.bdf = Bdf(self.stepper, starts=len(self.events.times))
        self.bdf.decay.allowed = self._past is None  # delays interpolate the past by plain polynomials
        self.esdirk = Esdirk(self.stepper, self.events, _FIRST_ONE_STEP * self.time.end)
        self.method: Bdf | Esdirk = self.bdf

    def _system(self, case: Case) -> System:
        return System(case, renumber=True)

    def _direct_unknowns(self) -> float:
        mesh = self._case.mesh
        return DIRECT_UNKNOWNS[mesh.dimension if mesh else 0]

    def _engine(self) -> tuple[Vectors, Corrector]:
        system = self.system
        self._compiled = self._may_compile and self._case.start.size > self._direct_unknowns()
        if not self._compiled:
            return Vectors(system), DirectCorrector(system)
        require_jit()
        if available_threads() > 1:
            self.enter_context(compiling_ahead(system.shape[1], system.transport.weights.shape[1]))
        try:
            from fem_epi.stepping.compiled.krylov import KrylovCorrector
            from fem_epi.stepping.compiled.ordering import interleaved
            from fem_epi.stepping.compiled.team import Team
            from fem_epi.stepping.compiled.vectors import CompiledVectors
        except (ImportError, AttributeError, OSError) as error:  # we use names that Numba keeps private
            raise KernelError(str(error)) from error
        team = self.enter_context(Team(len(system.mass)))
        system.renumber(interleaved(system, team))
        vectors = CompiledVectors(system, team)
        return vectors, KrylovCorrector(system, vectors)

    def _fall_back(self, start: Snapshot, error: KernelError) -> None:
        if not self._compiled:  # under MPI there is no other solver
            raise error
        self.close()
        self._may_compile = False
        mend = (
            "Unset it." if "DISABLE_JIT" in str(error) else "Reinstall Numba, or try another version of it."
        )
        warning = (
            f"The compiled kernels failed ({error}), so this run used NumPy and sparse LU, which is slower "
            f"on large meshes. {mend}"
        )
        self._build(replace(start, warnings=tuple(dict.fromkeys([*start.warnings, warning]))))

    def snapshots(self, times: Sequence[float] | None = None) -> Iterator[Snapshot]:
        """One for each of `times`, by default the outputs, after the start."""
        outputs = deque(t for t in times or self.time.outputs if t > self._latest.t * (1 + SAME_TIME))
        while outputs:
            try:
                for reached in self._steps(self._latest.t):
                    while outputs and outputs[0] <= reached:
                        self._latest = self._output(outputs[0])
                        outputs.popleft()
                        yield self._latest
                    if not outputs:
                        return
            except KernelError as error:  # each kernel is compiled when it is first called
                self._fall_back(self._latest, error)

    def _steps(self, t: float) -> Iterator[float]:
        """Yields the time reached after each step."""
        while t < self.time.end:
            if self._is_crowded(t):
                yield from self._by_one_step(t)
                t = self.esdirk.t
            else:
                begin, t = t, self.events.after(t)
                yield from self._by_multistep(begin, t)
                self.esdirk.step = min(2 * self.esdirk.step, self.time.end)  # so it is tried again in time

    def _is_crowded(self, t: float) -> bool:
        """Whether the next jump is too near for a multistep method to pay for its start."""
        if self._past is not None:  # delays need the multistep method's polynomials
            return False
        steps = _SWEEPING if self.events.is_sweeping(t) else _CROWDED
        return t < self.events.after(t) <= t + steps * min(self.esdirk.step, self.watch.longest_step(t))

    def _by_one_step(self, begin: float) -> Iterator[float]:
        self.method = esdirk = self.esdirk
        self.watch.start(inside(begin, begin, self.events.after(begin)))
        esdirk.start(begin)
        while self._is_crowded(now := esdirk.t):
            step, jump = min(esdirk.step, self.watch.longest_step(now)), self.events.after(now)
            if (count := math.ceil((jump - now) / (_STRETCH * step))) > 1:
                to = now + (jump - now) / count  # equal steps share their factors
            else:
                to = self.events.furthest(now, now + _STRETCH * step)
            if self._attempt(to, inside(to, now, to), step):
                yield to

    def _by_multistep(self, begin: float, end: float) -> Iterator[float]:
        self.method = bdf = self.bdf
        relaxed = False  # whether tiny values have been given up at the start of this clock
        self._restart(begin, end)
        while (now := bdf.times[0]) < (span := end - begin):
            longest = self.watch.longest_step(begin + now, bdf.decay.fastest)
            step = min(bdf.control.step, longest)
            to = span if now + _STRETCH * step >= span else now + min(step, (span - now) / 2)
            shortest = max(_SHORTEST_STEP * now, _SHORTEST_FIRST_STEP * span)
            if not to - now > shortest or self.watch.crawls(begin + now):
                if relaxed and not self._past_has_returned(now):
                    raise self.watch.stalled(inside(begin + now, begin, end))
                self.stepper.scales.relax()
                begin, relaxed = begin + now, True
                self._restart(begin, end)
            elif self._attempt(to, inside(begin + to, begin, end), longest):
                yield end if to == span else begin + to

    def _past_has_returned(self, elapsed: float) -> bool:
        """Whether a delay may have brought a sudden inflow again, as each time that it carries a pulse."""
        return bool((self.events.lags[:1] / 2 < elapsed).any())

    def _restart(self, begin: float, end: float) -> None:
        t = inside(begin, begin, end)
        self.watch.start(t)
        if self._past is not None:
            self._past.record(t, self.stepper.state, 0)
        with np.errstate(all="ignore"):
            self.bdf.start(begin, t, end - begin)
        if not self.watch.varies and self._case.mesh is not None:
            self.bdf.layer_time = self.stepper.reaction_time

    def _attempt(self, to: float, t: float, longest: float) -> bool:
        iterations = self.corrector.iterations
        with np.errstate(all="ignore"):
            accepted = self.method.attempt(to, t, longest)
        self.counts.linear_iterations += self.corrector.iterations - iterations
        if accepted:
            if self._past is not None:
                self._past.record(t, self.stepper.state, self.bdf.last_order)
            self.watch.check(t)
            if self._on_step:
                self._on_step(t)
        return accepted

    def _output(self, t: float) -> Snapshot:
        state, integrals = self.method.interpolate(t)
        exchanged, counted = self.stepper.split(integrals)
        memory = {} if self._past is None or not self._resumable else self._past.saved(t, state)
        state = self.system.in_mesh_order(state)
        counts, lost = replace(self.counts), self.stepper.scales.lost.copy()
        return Snapshot(t, state, exchanged, counts, lost, self.watch.warnings, counted, memory)
