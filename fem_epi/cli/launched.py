"""What a command does when mpiexec or srun has started it, perhaps many times over."""

import argparse
import signal
import sys
import traceback
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from fem_epi import limits
from fem_epi.cli import compare, fit, run, sensitivity
from fem_epi.cli.common import print_warnings
from fem_epi.errors import InputError
from fem_epi.parallel.launch import SWITCH, Launch

if TYPE_CHECKING:
    from fem_epi.parallel.ranks import Ranks

# Calls an action, prints the message of its error, and gives the exit status.
Reported = Callable[[Callable[[], int | None]], int]
_IN_BATCHES = (fit.execute, compare.execute, sensitivity.execute)  # each rank solves whole cases


def execute(arguments: argparse.Namespace, launch: Launch, reported: Reported) -> int:
    """Only the rank that reports a failure exits with its status. A launcher passes that one on."""
    from fem_epi.parallel.start import connect

    alone = partial(arguments.execute, arguments)
    if arguments.execute not in (run.execute, *_IN_BATCHES):
        if launch.rank == 0 and launch.size > 1:
            print_warnings(
                [
                    f"Only `run`, `fit`, `compare` and `sensitivity` use MPI, so one of the {launch.size} "
                    f"ranks does this and the others stop. Set {SWITCH}=0 if each has a task of its own."
                ]
            )
        return reported(alone) if launch.rank == 0 else 0
    before = signal.signal(signal.SIGINT, signal.SIG_IGN) if launch.rank else None
    try:
        ranks = connect(launch)
    except (InputError, KeyboardInterrupt) as error:
        if launch.size == 1 and isinstance(error, InputError):
            return reported(alone)
        if launch.rank:
            signal.signal(signal.SIGINT, before)
            return 0
        return reported(partial(_raise, error))
    return _run(arguments, ranks, reported)


def _run(arguments: argparse.Namespace, ranks: "Ranks", reported: Reported) -> int:
    try:
        _take_part(arguments, ranks)
    except BaseException as error:
        if not ranks.leave(failed=True):
            return 0
        try:
            status = reported(partial(_raise, error))
        except Exception:
            traceback.print_exc()
            status = 1
        sys.stdout.flush()
        ranks.end_stragglers(status)
        return status
    ranks.leave(failed=False)
    return 0


def _take_part(arguments: argparse.Namespace, ranks: "Ranks") -> None:
    asked = ranks.world.gather((arguments.case.absolute(), arguments.output, arguments.overrides))
    if asked is not None and any(each != asked[0] for each in asked):
        raise InputError(
            "the ranks were given different cases, folders or --set flags, but they share one run. "
            f"Give all the same, or set {SWITCH}=0 so that each runs its own."
        )
    if arguments.execute is fit.execute:
        fit.take_part(arguments, ranks)
        return
    if arguments.execute in _IN_BATCHES:
        from fem_epi.parallel import batches

        arguments.execute(arguments, batches.FirstRank(ranks)) if ranks.first else batches.follow(ranks)
        return
    from fem_epi.parallel.simulation import follow, lead

    if ranks.first:
        with limits.shared_among(ranks.size):
            run.execute(arguments, partial(lead, ranks))
    else:
        follow(ranks)


def _raise(error: BaseException) -> None:
    raise error
