"""Explicit steps of order 5 for eight members, each with its own time, step and verdict.

The pair is that of Dormand and Prince (J. Comput. Appl. Math. 6, 1980). The step control and the test for
stiffness follow Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.2. As in
accuracy.py, errors are relative at every site, and their constants are tried by the differential tests.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.timeline import SAME_TIME
from fem_epi.stepping.accuracy import DEEP_EDGE, EDGE
from fem_epi.stepping.batch.machine import LANES, ROW, Tape, execute, helper
from fem_epi.stepping.compiled.lanes import at, greater, if_negative, lesser, put, zero

STEADY, RATES, RECORD = range(3)  # the routines of the tape
STAGES = 7
_C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_APART = _A[6] - _A[5]  # the last two stages are at one time, and this far apart
_STIFF = 2.5  # step times eigenvalue; the method is stable up to 3.3

_BUDGET, _EARLY_STEPS = 10.0, 50  # the n-th step may err by budget·tolerance / (50 + n)
# A tail far below EDGE may time a town's outbreak. Only at first are its errors swamped by what follows.
_FAINT, _FADING = 100.0, 30.0  # so many times the error is allowed there, less so many e-foldings in the run
_SINKING = 150.0  # e-foldings by which the depth that is followed sinks in the run, from DEEP_EDGE
_BESIDE_MOVEMENT = 3.0  # near rest, errors must be small beside the change: an instability magnifies both
_HORIZON = 0.01  # of the run: the least time over which that change is taken
_SLIP = 1e-5  # of the run. An error like a delay of this times the tolerance passes, so a switch is crossed
_ROUNDING, _SMALLEST = 2e-14, 1e-280
_SHORT, _SHORTEST = 1e-7, 1e-15  # steps, as shares of the run

# The rows at the start of the memory.
TIME, STEP, KEPT, YOUNG, SLACK, DEPTH, WORST, SPEED, PULL, GAP, RESERVED = range(11)

MEMBER = np.dtype(
    [
        *((name, float) for name in ("t", "step", "wanted", "behind", "ahead", "reached", "error")),
        *((name, np.int64) for name in ("own", "steps", "rejected", "hard")),
        *((name, bool) for name in ("alive", "jumped")),
    ],
    align=True,
)


class Plan(NamedTuple):
    """Where things lie in the memory, by their first rows, and what is asked.

    A state has a run of `sites` rows for each compartment, and then one of `zones` rows for each count.
    """

    sites: int
    compartments: int
    columns: int
    zones: int
    size: int
    state: int
    trial: int  # the state that the tape reads
    rates: int
    spacing: int  # from one stage's rates to the next
    peaks: int
    recorded: int
    end: float
    tolerance: float
    patience: float  # so many stiff steps cost as much as the implicit stepper


class Stops(NamedTuple):
    """The times at which steps must end."""

    times: Floats  # of all members
    outputs: Indices  # each one's place in the results, or -1
    jumps: Mask  # whether the rates may jump there
    own: Floats  # (members, any): those of single members, in order and ending with infinity


def advance(
    tape: Tape, memory: Floats, plan: Plan, members: Any, stops: Stops, span: Any, together: bool, found: Any
) -> None:
    """Goes on from each stop in `span` to the next. A member that is stiff or fails is no longer `alive`.

    `found` is (members, outputs, places, columns). Members that go `together` take the same steps.
    """
    # Numba would compile a helper again for each literal number that it is given.
    steady, rates, record, unshifted = np.int64(STEADY), np.int64(RATES), np.int64(RECORD), np.int64(0)
    execute(tape, steady, memory, unshifted)
    for index in range(span[0], span[1]):
        if stops.outputs[index] >= 0:
            put(memory, TIME, zero(ROW) + stops.times[index])
            execute(tape, record, memory, unshifted)
            _record(memory, plan, found, stops.outputs[index])
        if index + 1 == len(stops.times):
            break
        for lane in range(LANES):
            members[lane].jumped |= stops.jumps[index]
        while _aim(memory, plan, members, stops.own, stops.times[index + 1]):
            if _mark_jumps(memory, members):  # else a step begins with the rates at which the last one ended
                _set_time(memory, plan, members, _C[0])
                execute(tape, rates, memory, (STAGES - 1) * plan.spacing)
                _keep(memory, plan)
            for stage in range(1, STAGES):
                _combine(memory, plan, stage)
                _set_time(memory, plan, members, _C[stage])
                execute(tape, rates, memory, stage * plan.spacing)
            _measure(memory, plan)
            _judge(memory, plan, members, together)
            _keep(memory, plan)


@helper
def _record(memory: Floats, plan: Plan, found: Any, output: int) -> None:
    _, _, places, columns = found.shape
    for lane in range(LANES):
        for place in range(places):
            for column in range(columns):
                row = plan.recorded + column * places + place
                found[lane, output, place, column] = memory[row * LANES + lane]


@helper
def _aim(memory: Floats, plan: Plan, members: Any, own: Floats, stop: float) -> bool:
    """Divides each member's way to its next stop evenly. Returns whether any has a step to take."""
    moving = False
    for lane in range(LANES):
        member = members[lane]
        while own[lane, member.own] <= member.t:
            member.own, member.jumped = member.own + 1, True
        member.ahead, member.step = min(stop, own[lane, member.own]), 0.0
        if member.alive and member.t < stop:
            count = np.ceil((member.ahead - member.t) / member.wanted)
            member.step, moving = (member.ahead - member.t) / count, True
            member.reached = member.ahead if count == 1 else min(member.t + member.step, member.ahead)
        memory[STEP * LANES + lane] = member.step
        memory[SLACK * LANES + lane] = _FAINT * math.exp(-_FADING * member.t / plan.end)
        memory[DEPTH * LANES + lane] = DEEP_EDGE * math.exp(-_SINKING * member.t / plan.end)
    return moving


@helper
def _set_time(memory: Floats, plan: Plan, members: Any, share: float) -> None:
    """Just inside the stretch between two stops, so that a jump at either end is seen from within."""
    for lane in range(LANES):
        member = members[lane]
        t = min(member.t + share * member.step, member.ahead * (1 - 2 * SAME_TIME))
        memory[TIME * LANES + lane] = max(t, member.behind * (1 + 2 * SAME_TIME) + 1e-18 * plan.end)


@helper
def _mark_jumps(memory: Floats, members: Any) -> bool:
    """Marks as KEPT the members whose rates have just jumped, and returns whether there are any."""
    needed = False
    for lane in range(LANES):
        member = members[lane]
        memory[KEPT * LANES + lane] = -1.0 if member.jumped else 1.0
        needed, member.jumped = needed or member.jumped, False
    return needed


@helper
def _combine(memory: Floats, plan: Plan, stage: int) -> None:
    """Makes the trial state of a stage. No rate reads a count, so those are needed only at the last."""
    step, densities = at(memory, STEP, ROW), plan.compartments * plan.sites
    for i in range(plan.size if stage == STAGES - 1 else densities):
        slope = zero(ROW)
        for j in range(STAGES - 1):  # of a fixed length, so that it is unrolled
            if j < stage:
                slope += _A[stage, j] * at(memory, plan.rates + j * plan.spacing + i, ROW)
        value = at(memory, plan.state + i, ROW) + step * slope
        put(memory, plan.trial + i, greater(0.0, value) if i < densities else value)


@helper
def _size(value: Any) -> Any:
    return greater(0.0 - value, value)


@helper
def _first_row(plan: Plan, column: int) -> int:
    return min(column, plan.compartments) * plan.sites + max(column - plan.compartments, 0) * plan.zones


@helper
def _largest(memory: Floats, plan: Plan, column: int) -> Any:
    """A column's size in this step. Until it has grown to YOUNG it has none of its own, and borrows that."""
    before = after = zero(ROW)
    for i in range(_first_row(plan, column), _first_row(plan, column + 1)):
        before = greater(before, _size(at(memory, plan.state + i, ROW)))
        after = greater(after, _size(at(memory, plan.trial + i, ROW)))
    peak, young = greater(at(memory, plan.peaks + column, ROW), before), at(memory, YOUNG, ROW)
    put(memory, plan.peaks + column, peak)
    return greater(greater(before, after), if_negative(peak - young, young, before))


@helper
def _measure(memory: Floats, plan: Plan) -> None:
    """Finds the WORST relative error and the greatest SPEED. PULL over GAP is the square of the stiffness."""
    step, slack = at(memory, STEP, ROW), at(memory, SLACK, ROW)
    worst = speed = pull = gap = zero(ROW)
    for column in range(plan.columns):
        largest, is_density = _largest(memory, plan, column), column < plan.compartments
        edge, deep = EDGE * largest, at(memory, DEPTH, ROW) * largest + _SMALLEST
        for i in range(_first_row(plan, column), _first_row(plan, column + 1)):
            first = at(memory, plan.rates + i, ROW)
            last = at(memory, plan.rates + (STAGES - 1) * plan.spacing + i, ROW)
            error, slope, apart, rate = _ERROR[STAGES - 1] * last, zero(ROW), zero(ROW), first
            for j in range(STAGES - 1):
                rate = at(memory, plan.rates + j * plan.spacing + i, ROW)
                error, apart = error + _ERROR[j] * rate, apart + _APART[j] * rate
                slope += _A[STAGES - 1, j] * rate
            before, error = at(memory, plan.state + i, ROW), _size(step * error)
            size = greater(_size(before), _size(at(memory, plan.trial + i, ROW)))
            fastest = greater(_size(first), _size(last))
            weight = 1.0 / (size + lesser(edge, slack * size) + deep + _SLIP * plan.end * fastest)
            if is_density:  # what was cut off below zero is an error too
                error, speed = greater(0.0 - before - step * slope, error), greater(speed, fastest * weight)
            worst = greater(worst, error * weight)
            change, apart = (last - rate) * weight, apart * weight
            pull, gap = pull + change * change, gap + apart * apart
    put(memory, WORST, worst + 0.0 * (pull + gap))  # a sum keeps a NaN, which a maximum may drop
    put(memory, SPEED, speed)
    put(memory, PULL, pull)
    put(memory, GAP, gap)


@helper
def _excess(memory: Floats, plan: Plan, member: Any, lane: int) -> float:
    """A member's error over what is allowed."""
    movement = memory[SPEED * LANES + lane] * max(member.step, _HORIZON * plan.end)
    allowed = _BUDGET * plan.tolerance / (_EARLY_STEPS + member.steps) * min(1.0, _BESIDE_MOVEMENT * movement)
    excess = memory[WORST * LANES + lane] / max(allowed, _ROUNDING)
    return excess if excess < 1e30 else 1e30


@helper
def _judge(memory: Floats, plan: Plan, members: Any, together: bool) -> None:
    """Accepts or rejects each member's step, and chooses its next."""
    shared, failed = 0.0, False
    for lane in range(LANES if together else 0):
        if members[lane].step > 0:
            shared = max(shared, _excess(memory, plan, members[lane], lane))
    for lane in range(LANES):
        member, memory[KEPT * LANES + lane] = members[lane], 1.0
        if member.step == 0:
            continue
        excess = shared if together else _excess(memory, plan, member, lane)
        factor = min(max(0.9 * math.pow(max(excess, 1e-10), -0.17) * member.error, 0.2), 5.0)
        if excess <= 1:
            memory[KEPT * LANES + lane], member.error = -1.0, math.pow(max(excess, 1e-4), 0.04)
            member.t, member.steps = member.reached, member.steps + 1
            member.behind = member.t if member.t == member.ahead else member.behind
        else:
            member.rejected += 1
        # A step that was cut short by a stop says nothing against a longer one.
        member.wanted = max(member.step * factor, member.wanted if factor == 5.0 else 0.0)
        stiff = excess <= 1 and memory[PULL * LANES + lane] > _STIFF**2 * memory[GAP * LANES + lane]
        if _is_hopeless(plan, member, stiff):
            member.alive, failed = False, True
    for lane in range(LANES if together and failed else 0):
        members[lane].alive = False


@helper
def _is_hopeless(plan: Plan, member: Any, stiff: bool) -> bool:
    if stiff or member.wanted < _SHORT * plan.end:
        member.hard += 1
    if stiff and member.hard > 30 and (plan.end - member.t) / member.wanted > 3 * plan.patience:
        return True
    endless = member.rejected > 10 * plan.patience or member.steps > 1000 * plan.patience
    return endless or member.hard > plan.patience or member.wanted < _SHORTEST * plan.end


@helper
def _keep(memory: Floats, plan: Plan) -> None:
    """Where KEPT is negative, the trial state and its rates become the member's own."""
    kept, last = at(memory, KEPT, ROW), plan.rates + (STAGES - 1) * plan.spacing
    for i in range(plan.size):
        state, rates = plan.state + i, plan.rates + i
        put(memory, state, if_negative(kept, at(memory, plan.trial + i, ROW), at(memory, state, ROW)))
        put(memory, rates, if_negative(kept, at(memory, last + i, ROW), at(memory, rates, ROW)))
