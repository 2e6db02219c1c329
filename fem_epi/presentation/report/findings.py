"""The analysis of a stored run, or the reason why there is none."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_epi.analysis.beside import beside
from fem_epi.analysis.global_stability.assessment import assess
from fem_epi.analysis.reproduction.effective import EffectiveNumber
from fem_epi.analysis.results import Stability
from fem_epi.analysis.stability import analyse
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.analysis.wording.last_day import last_day
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.output.result import Result, site_state
from fem_epi.presentation.figures.frames import Frames, site_frames
from fem_epi.presentation.report.stored_case import stored_case

_MODES, _MOST_MODES = 20, 80
_MOST_FRAMES = 151
_LARGE = 5000  # nodes, from which finding the modes takes longer than drawing all the figures


class Effective(NamedTuple):
    """The effective reproduction number through time."""

    times: Floats
    values: Floats
    meaning: str


@dataclass
class Findings:
    """As much as could be found.

    Attributes:
        missing: why `local`, or else `overall`, is None.
        later: what the infection is doing at the end of the run.
        overall: the global assessment.
        analysing: on a large mesh, the work on `local` and `overall`, which `wait` sees to its end.
    """

    frames: Frames
    missing: str = ""
    case: Case | None = None
    effective: Effective | None = None
    later: str = ""
    local: Stability | None = None
    overall: dict[str, Any] | None = None
    analysing: Future[None] | None = None

    def wait(self) -> None:
        if self.analysing is not None:
            self.analysing.result()


def analysed(result: Result, folder: Path, at: float | None) -> Findings:
    """`folder` is the case's. Stability is analysed at the time `at`, and with None not at all."""
    found = Findings(site_frames(result, result.compartments, _MOST_FRAMES))
    with _noting_failure(found):
        found.case = stored_case(result, folder)
    if (case := found.case) is None:
        return found
    if at is not None and len(case.initial) > _LARGE:
        found.analysing = beside(partial(_analyse, found, case, at))
    with _noting_failure(found):
        found.effective = _effective(found.frames, case)
        if found.effective is not None:
            found.later = last_day(case, float(result.times[-1]), site_state(result, -1))
    if at is not None and found.analysing is None:
        _analyse(found, case, at)
    return found


def _analyse(found: Findings, case: Case, at: float) -> None:
    with _noting_failure(found):
        found.local = _local(case, at)
        found.overall = assess(case, found.local, at)


@contextmanager
def _noting_failure(found: Findings) -> Iterator[None]:
    """Whatever goes wrong here, the rest of the report is still worth having."""
    try:
        yield
    except (ValueError, RuntimeError, ArithmeticError) as error:  # our own two errors, and the libraries'
        found.missing = str(error)
    except MemoryError:
        found.missing = "there is too little memory here for this mesh."


def _effective(frames: Frames, case: Case) -> Effective | None:
    if not case.model.infected:
        return None
    number, states = EffectiveNumber(case), map(np.column_stack, zip(*frames.values.values(), strict=True))
    values = np.array(list(map(number, frames.times.tolist(), states)), float)
    return Effective(frames.times, values, number.meaning) if (values > 0).any() else None


def _local(case: Case, at: float) -> Stability:
    """On a large mesh, modes are found only where they bear on a verdict."""
    domains, count = Domains(case.mesh), 0 if case.plain and len(case.initial) > _LARGE else _MODES
    local = analyse(case, count, at, domains)
    if not count and any(each.unstable_bands and each.well_mixed != "unstable" for each in local.equilibria):
        local = analyse(case, count := _MODES, at, domains)
    wanted = _modes_to_show(local)
    return analyse(case, wanted, at, domains) if wanted > _MODES else local


def _modes_to_show(local: Stability) -> int:
    """Enough to span a Turing band, so that the dispersion curve shows the modes that make the pattern."""
    patterned = [each for each in local.equilibria if each.instability in ("Turing", "wave")]
    within_reach = [index for each in patterned for index in each.unstable_modes if index < _MOST_MODES]
    return max(within_reach, default=0) + 4
