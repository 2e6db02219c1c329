"""Checks drawn models, and counts the outcomes. For the seeds 100 to 199:

python -m tests.analysis.routes.check 100 200 [--all-changes] [--show]
"""

import argparse
import math
import time
from collections import Counter
from pprint import pprint

import numpy as np

from fem_epi import InputError, SolverError, stability
from tests.analysis.routes.comparing import CHANGES, DECIDED, changes_for, compare
from tests.analysis.routes.drawing import draw
from tests.analysis.routes.running import hold_against_runs

_CHANGES_TRIED = 2  # of each model, unless all are asked for


class Tally:
    """The outcomes of one model's checks. `under` names the check that is being made."""

    def __init__(self):
        self.under, self.agreed, self.open, self.contradictions = "", 0, [], []

    @property
    def outcome(self):
        return "contradicted" if self.contradictions else "not judged" if self.open else "agreed"

    def agree(self):
        self.agreed += 1

    def unjudged(self, what):
        self.open.append(f"{self.under}: {what}")

    def contradict(self, what):
        self.contradictions.append(f"{self.under}: {what}")

    def same(self, what, first, second):
        """None stands for no claim. Returns whether both make the same claim."""
        if first == second:
            self.agree()
        else:
            (self.unjudged if None in (first, second) else self.contradict)(f"{what}: {first}, then {second}")
        return first == second and first is not None

    def verdicts(self, what, first, second):
        return self.same(what, *(verdict if verdict in DECIDED else None for verdict in (first, second)))

    def numbers(self, what, first, second, share, slack=0.0):
        """A number that only one of the two gives is a contradiction too."""
        both = None not in (first, second)
        if first == second or (both and math.isclose(first, second, rel_tol=share, abs_tol=slack + 1e-12)):
            self.agree()
        else:
            self.contradict(f"{what}: {first}, then {second}")


def check(seed, all_changes=False):
    drawn, tally = draw(seed), Tally()
    names = changes_for(drawn)
    if not all_changes:
        names = np.random.default_rng([seed, 1]).choice(names, _CHANGES_TRIED, replace=False).tolist()
    try:
        tally.under = "as drawn"
        plain = stability(case := drawn.case(), k=1)
        for tally.under in names:
            typing = CHANGES[tally.under]
            compare(plain, stability(drawn.case(typing), k=1), case.mesh, typing, tally)
        tally.under = "in a run"
        hold_against_runs(drawn, plain, tally)
    except (InputError, SolverError) as error:
        tally.contradict(f"it fails: {error}")
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("stop", type=int, nargs="?", help="the seed after the last")
    parser.add_argument("--all-changes", action="store_true", help=f"not just {_CHANGES_TRIED} of them")
    parser.add_argument("--show", action="store_true", help="print each model's tables")
    arguments, counts, checks = parser.parse_args(), Counter(), 0
    for seed in range(arguments.first, arguments.stop or arguments.first + 1):
        if arguments.show:
            pprint(draw(seed).tables(), sort_dicts=False, width=110)
        began, tally = time.process_time(), check(seed, arguments.all_changes)
        counts[tally.outcome] += 1
        checks += tally.agreed
        print(f"{tally.outcome} in {time.process_time() - began:.1f} s: {draw(seed)}", flush=True)
        for line in (*(f"! {each}" for each in tally.contradictions), *(f"? {each}" for each in tally.open)):
            print(f"    {line}")
    outcomes = ", ".join(f"{counts[each]} {each}" for each in ("agreed", "not judged", "contradicted"))
    print(f"Models: {outcomes}. Single checks that agreed: {checks}.")
    return bool(counts["contradicted"])


if __name__ == "__main__":
    raise SystemExit(main())
