"""One case solved for many members, each of which gives some parameters its own values.

Members go eight at a time through the processor's vector lanes, by explicit steps. One that is stiff or fails
there is left to the implicit stepper, which can also say why. So is a case with a term that the lanes lack.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import chain, groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError
from fem_epi.stepping.batch.workers import Workers
from fem_epi.stepping.solver import Solution, Solver, Values

if TYPE_CHECKING:
    from fem_epi.stepping.batch.explicit import Explicit

FAILURES = (SolverError, InputError, ArithmeticError, np.linalg.LinAlgError)
_GROUP = 8  # the lanes of machine.py, which is imported late since it brings Numba
BESIDE_BASE = _GROUP - 1  # members of `differences` that share their steps
_WAVE = 64 * BESIDE_BASE  # members whose outcomes may be held at once
_FINEST_CHECK, _AGREEMENT = 1e-5, 5.0  # the implicit stepper's tolerance in a check, and how many may part us


@dataclass(frozen=True, eq=False)
class Batch:
    """Solves a case from t = 0 to the last of `times`, within its `time.tolerance`.

    An outcome is a `Solution`, or what `reduce` makes of it, or the text of why there is none.

    Attributes:
        levels: the densities that are integrated at those times; by default the compartments.
        reduce: is applied to each solution where it was computed, so that only its result is kept.
        by_site: whether solutions also hold the levels at each site.
        implicit: whether to use the implicit stepper alone.
    """

    case: Case
    times: Sequence[float] | Floats
    levels: Sequence[sympy.Expr] | None = None
    reduce: Callable[[Solution], Any] | None = None
    by_site: bool = False
    implicit: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def solver(self) -> Solver:
        """The implicit stepper, which also knows the `regions` and the `count_names`."""
        return Solver(self.case, self.times, self.levels, self.by_site)

    def solve(self, members: Sequence[Values], workers: Workers | None = None) -> Iterator[Any]:
        """Yields each member's outcome in order. It depends on that member's values alone."""
        workers = workers or Workers()
        for wave in _pieces(members, _WAVE):
            jobs = [(group, False) for group in _groups(wave, _GROUP)]
            found = chain.from_iterable(workers.map(self._in_lanes, jobs))
            for index, outcome in enumerate(found):
                if outcome is _LEFT:
                    yield from self._completed(wave[index:], [outcome, *found], workers)
                else:
                    yield outcome

    def differences(
        self, base: Values, moved: Sequence[Values], workers: Workers | None = None
    ) -> Iterator[tuple[Any, Any]]:
        """Yields the outcomes of `base` and of each `moved` member, from the same steps in time.

        So their errors cancel, and a small difference keeps its digits. A member names what it moves.
        """
        workers, implicit_base = workers or Workers(), _LEFT
        for wave in _pieces(moved, _WAVE):
            members = [{**base, **member} for member in wave]
            jobs = [([base, *group], True) for group in _groups(members, BESIDE_BASE)]
            pairs = [(first, each) for first, *others in workers.map(self._in_lanes, jobs) for each in others]
            outcomes = self._completed(members, [each for _, each in pairs], workers)
            for (first, _), outcome in zip(pairs, outcomes, strict=True):
                if first is _LEFT and implicit_base is _LEFT:
                    implicit_base = self._one_by_one(base)
                yield implicit_base if first is _LEFT else first, outcome

    def is_explicit(self, values: Values) -> bool:
        """Whether a member with these values is solved in the lanes."""
        return self._in_lanes.solutions([values], False)[0] is not None

    def checked(self, values: Values) -> "Batch":
        """Returns this batch if the implicit stepper confirms it at `values`, or else one that uses that."""
        (ours,) = self._in_lanes.solutions([values], False)
        if ours is None:
            return self
        time = self.case.require_time()
        time = replace(time, tolerance=max(time.tolerance, _FINEST_CHECK))
        theirs = Batch(replace(self.case, time=time), self.times, self.levels)._one_by_one(values)
        agree = not isinstance(theirs, str) and _agree(ours, theirs, _AGREEMENT * time.tolerance)
        return self if agree else replace(self, implicit=True)

    @cached_property
    def _in_lanes(self) -> "_InLanes":
        return _InLanes(self)

    @cached_property
    def _one_by_one(self) -> "_OneByOne":
        return _OneByOne(self)

    def _completed(self, members: Sequence[Values], found: list[Any], workers: Workers) -> Iterator[Any]:
        left = [member for member, outcome in zip(members, found, strict=True) if outcome is _LEFT]
        solved = workers.map(self._one_by_one, left)
        return (next(solved) if outcome is _LEFT else outcome for outcome in found)

    def _outcome(self, solve: Callable[[], Solution]) -> Any:
        try:
            return solve() if self.reduce is None else self.reduce(solve())
        except FAILURES as error:
            return str(error)


_LEFT: Any = NotImplemented  # the outcome of a member that is left to the implicit stepper


class _OneByOne:
    """The task of solving one member implicitly."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    def __call__(self, values: Values) -> Any:
        return self._batch._outcome(lambda: self._batch.solver.solve(values))


class _InLanes:
    """The task of solving a group of members explicitly, apart or together."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._engines = batch, dict[frozenset[str], "Explicit | None"]()

    def __reduce__(self) -> tuple[Any, ...]:
        return _InLanes, (self._batch,)

    def __call__(self, job: tuple[Sequence[Values], bool]) -> list[Any]:
        return [
            _LEFT if each is None else self._batch._outcome(lambda: each)  # noqa: B023
            for each in self.solutions(*job)
        ]

    def solutions(self, group: Sequence[Values], together: bool) -> Sequence[Solution | None]:
        names = _names(group[-1])
        if self._batch.implicit or names is None or group[0].keys() != names:
            return [None] * len(group)
        from fem_epi.stepping.batch.explicit import Explicit, Unsupported
        from fem_epi.stepping.compiled.cache import KernelError

        try:
            if names not in self._engines:
                self._engines[names] = Explicit(self._batch.solver, sorted(names))
            if (engine := self._engines[names]) is not None:
                with np.errstate(all="ignore"):
                    return engine.solve(group, together)
        except (Unsupported, KernelError, InputError):
            self._engines[names] = None
        return [None] * len(group)


def _names(member: Values) -> frozenset[str] | None:
    """The parameters to which a member gives numbers; None if it gives anything else."""
    is_plain = all(issubclass(kind, float | int) for kind in set(map(type, member.values())))
    return frozenset(member) if is_plain else None


def _groups(members: Sequence[Values], size: int) -> list[Sequence[Values]]:
    return [group for _, alike in groupby(members, _names) for group in _pieces(list(alike), size)]


def _pieces(members: Sequence[Values], size: int) -> Iterator[Sequence[Values]]:
    return (members[first : first + size] for first in range(0, len(members), size))


def _agree(ours: Solution, theirs: Solution, share: float) -> bool:
    """Each level and count is judged by its largest value."""

    def close(name: str) -> bool:
        found, right = getattr(ours, name), getattr(theirs, name)
        sizes = np.abs(right).max(axis=tuple(range(right.ndim - 1)), initial=0)
        return bool(np.isclose(found, right, rtol=0, atol=share * sizes, equal_nan=True).all())

    return all(map(close, ("totals", "region_totals", "counts", "region_counts")))
