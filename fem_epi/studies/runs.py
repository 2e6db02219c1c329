"""Solves a study's draws through the journal, and keeps a few numbers of each."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.outcomes import Outcome
from fem_epi.case.varying import with_values
from fem_epi.errors import InputError
from fem_epi.fitting.journal import Journal
from fem_epi.model.expressions import names_in
from fem_epi.output.fingerprint import fingerprint
from fem_epi.stepping.batch.solving import Batch
from fem_epi.stepping.batch.workers import Workers
from fem_epi.stepping.outcomes import Gauge, precise, resolved

# Told the stage, and how many of how many solves of it are done.
Progress = Callable[[str, int, int], None]
Members = list[dict[str, float]]
_BLOCK, _BLOCKS_AT_ONCE = 16, 256  # draws in a record of the journal; records handed to the workers together
_AGREEMENT = 30  # tolerances, between the two ways to solve
_ROUGH = 3e-2  # of a peak, when every other time is left out


@dataclass
class Runs:
    """Who solves, where the results are stored as they come, and who is told of it."""

    workers: Workers = field(default_factory=Workers)
    journal: Journal | None = None
    progress: Progress = lambda *_: None

    def remembered(self, name: str, arguments: Floats, compute: Callable[[], Floats]) -> Floats:
        """Returns what the journal holds for these `arguments`, or else computes and stores it."""
        if (found := self._stored(name, arguments)) is None:
            self._store(name, arguments, found := compute())
        return found

    def rows(
        self,
        stage: str,
        solve: Callable[[Members], Iterator[Any]],
        names: Sequence[str],
        draws: Floats,
        size: int,
    ) -> Iterator[Floats]:
        """Yields blocks with `size` numbers for each draw, in order. A draw that `solve` fails has NaN."""
        blocks = [draws[first : first + _BLOCK] for first in range(0, len(draws), _BLOCK)]
        for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
            some = blocks[first : first + _BLOCKS_AT_ONCE]
            known = [self._stored(stage, block) is not None for block in some]
            wanted = [
                row for block, has in zip(some, known, strict=True) if not has for row in block.tolist()
            ]
            computed = solve([dict(zip(names, row, strict=True)) for row in wanted]) if wanted else iter(())
            for at, (block, has) in enumerate(zip(some, known, strict=True), first):
                self.progress(stage, at * _BLOCK, len(draws))
                if not has or (found := self._stored(stage, block)) is None:
                    outcomes = islice(computed, len(block))
                    found = np.array([np.full(size, np.nan) if isinstance(v, str) else v for v in outcomes])
                    self._store(stage, block, found)
                yield found.reshape(len(block), size)

    def _stored(self, name: str, arguments: Floats) -> Floats | None:
        return self.journal.get(_key(name, arguments), []) if self.journal else None

    def _store(self, name: str, arguments: Floats, numbers: Floats) -> None:
        if self.journal:
            self.journal.add(_key(name, arguments), [], numbers.ravel())


def _key(name: str, arguments: Floats) -> str:
    return f"{name} {arguments.shape} {hashlib.blake2b(arguments.astype('<f8').tobytes()).hexdigest()}"


def described(case: Case) -> dict[str, Any]:
    """Returns all on which a case's outcomes depend, item by item, for the journal."""
    time = case.require_time()
    typed = {name: str(case.document.get(name)) for name in ("initial", "outcomes")}
    return fingerprint(case) | typed | {"time": [time.end, time.every, time.tolerance]}


def _solved(batch: Batch, workers: Workers, members: Members) -> Iterator[Any]:
    """Yields each member's numbers, or why it fails."""
    faults = _senseless(batch.case, members)
    found = batch.solve([each for each, fault in zip(members, faults, strict=True) if not fault], workers)
    return (fault or next(found) for fault in faults)


def _senseless(case: Case, members: Members) -> list[str | None]:
    """Names what the solver would take without a word: a coverage above 1, or a negative diffusion."""

    def drawn(expressions: Iterable[Any]) -> set[str]:
        return members[0].keys() & set(case.parameters.needed_by(names_in(*expressions)))

    dosing = drawn(number for campaign in case.campaigns for number in campaign.numbers.values())
    moving = drawn(each for term in case.terms for each in term.expressions)
    lowest = {name: min(each[name] for each in members) for name in moving}
    # The whole check is slow, so it is kept for the parameters whose lowest draw fails it.
    signed = [name for name, low in lowest.items() if low < 0 and _fault(case, {name: low}, True)]
    return [
        _fault(case, each, True)
        if any(each[name] < 0 for name in signed)
        else _fault(case, {name: each[name] for name in dosing}, False)
        for each in members
    ]


def _fault(case: Case, values: dict[str, float], checked: bool) -> str | None:
    if not values:
        return None
    try:
        parameters = with_values(case, values, checked=checked).parameters
        for campaign in case.campaigns:
            campaign.check(parameters)
    except InputError as error:
        return str(error)
    return None


class Sample:
    """The outcomes of one case at its own values, and at draws of some parameters.

    Attributes:
        own: the reading at the case's own values.
        values: (draws, places, columns), with NaN for a draw that failed.
        curves: (draws, curves, times), of the first draws only.
    """

    def __init__(self, case: Case, outcomes: Sequence[Outcome], by_region: bool) -> None:
        self.case = precise(case)
        self.gauge, solution = resolved(self.case, outcomes, by_region)
        self.own, self.warnings = self.gauge.read(self.gauge(solution)), list(solution.warnings)
        self.values, self.curves = self.own.values[None][:0], self.own.curves[None][:0]
        if self.own.roughness > _ROUGH:
            self.warnings.append(f"A peak is too sharp to resolve, and may be {self.own.roughness:.1%} off.")

    @property
    def failed(self) -> int:
        return int(np.isnan(self.values[:, 0, 0]).sum())

    def draw(
        self,
        runs: Runs,
        stage: str,
        names: Sequence[str],
        draws: Floats,
        curves: int,
        moments: Any = slice(None),
    ) -> None:
        """Solves for `draws` of the parameters `names`. The first `curves` keep theirs, at `moments`."""
        gauge: Gauge = self.gauge
        self.values = np.empty((len(draws), *self.own.values.shape))
        self.curves = np.empty((min(curves, len(draws)), *self.own.curves[:, moments].shape), np.float32)
        if not names:
            self.values[:], self.curves[:] = self.own.values, self.own.curves[:, moments]
            return
        batch = self._batch(names)
        done = rough = warned = 0
        for block in runs.rows(stage, partial(_solved, batch, runs.workers), names, draws, gauge.size):
            block[~np.isfinite(block).all(axis=1)] = np.nan
            reading, kept = gauge.read(block), self.curves[done : done + len(block)]
            self.values[done : done + len(block)] = reading.values
            kept[:] = reading.curves[: len(kept), :, moments]
            done += len(block)
            rough, warned = rough + (reading.roughness > _ROUGH).sum(), warned + (reading.warned > 0).sum()
        if self.failed:
            self.warnings.append(self._failure(batch, names, draws))
        if rough:
            self.warnings.append(
                f"In {rough:,} draws a peak is too sharp for the output times. Lower time.every."
            )
        if warned and not self.own.warned:
            self.warnings.append(
                f"In {warned:,} draws the solver gave a warning. `run` an extreme one to see it."
            )

    def _batch(self, names: Sequence[str]) -> Batch:
        """Takes explicit steps if, at the case's own values, they confirm the implicit ones."""
        gauge, case = self.gauge, self.case
        batch = Batch(gauge.counting(case), gauge.times, gauge.levels, gauge)
        (numbers,) = batch.solve([{name: case.parameters.constants[name] for name in names}])
        allowed = (
            _AGREEMENT * case.require_time().tolerance * np.abs(self.own.curves).max(axis=1, keepdims=True)
        )
        agree = (
            not isinstance(numbers, str)
            and (abs(gauge.read(numbers).curves - self.own.curves) <= allowed).all()
        )
        return batch if agree else replace(batch, implicit=True)

    def _failure(self, batch: Batch, names: Sequence[str], draws: Floats) -> str:
        index = int(np.isnan(self.values[:, 0, 0]).argmax())
        member = dict(zip(names, draws[index].tolist(), strict=True))
        (outcome,) = _solved(batch, Workers(), [member])
        shown = [f"{name} = {value:.6g}" for name, value in member.items() if not name.startswith("_")][:6]
        return (
            f"{self.failed:,} of {len(draws):,} draws failed and are left out, which may bias the result. "
            f"One{' has ' * bool(shown)}{', '.join(shown)}: "
            f"{outcome if isinstance(outcome, str) else 'an outcome is NaN or infinite.'}"
        )
