"""Names a crossing, and takes the first step on each branch that starts there.

The first step also gives a steady bifurcation its direction. It solves the equations at a small amplitude,
and the way in which the parameter then moves is the sign of the leading coefficient of the normal form.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_epi.analysis.branches.constant import Constant
from fem_epi.analysis.branches.curves import FAILURES, Lost, Step, unit
from fem_epi.analysis.branches.cycles import Cycles
from fem_epi.analysis.branches.normal_form import eigenvector, lyapunov_coefficient, shapes
from fem_epi.analysis.branches.records import R0_ONE, Direction, Point, Threshold
from fem_epi.analysis.branches.steady import Steady
from fem_epi.analysis.branches.varying import FAST, Varying
from fem_epi.analysis.branches.walking import OWN, Crossing, Track
from fem_epi.arrays import Floats, Mask

_AMPLITUDES = {
    "invasion": (1e-6, 1e-4),
    "pattern": (0.01, 0.03, 0.08, 0.2),
    "cycle": (2e-3, 2e-2),
}  # tried in turn
_UPRIGHT = 1e-8  # a slope of the parameter along a new branch that has no sign
_MOST_DOUBLINGS = 2  # that are followed; each leads to another, for ever


class Start(NamedTuple):
    """The first step of a branch, which heads away from where it is born, and may not be `near` there."""

    track: Track
    step: Step
    label: str
    near: bool = True


@dataclass(frozen=True, eq=False)
class Fork:
    """A bifurcation on a branch.

    Attributes:
        starts: finds the branches that are born there; None if there are none that can be followed.
        unfollowed: what is born there but cannot be followed, in words.
    """

    threshold: Threshold
    crossing: Crossing
    point: Point
    starts: Callable[[], list[Start]] | None = None
    direction: Direction | None = None
    unfollowed: str = ""

    def directed(self, starts: list[Start]) -> Direction | None:
        """Returns the direction, which is subcritical if any new branch lies where its parent is stable."""
        slopes = [each.step.tangent[-1] for each in starts if abs(each.step.tangent[-1]) > _UPRIGHT]
        if self.direction or not slopes or self.crossing.turns:
            return self.direction
        return "supercritical" if all((each > 0) == self.crossing.above for each in slopes) else "subcritical"


def fork(track: Track, crossing: Crossing, point: Point, label: str) -> Fork:
    """Returns the bifurcation at `point`, where a branch that is called `label` has that crossing."""
    side = "above" if crossing.above else "below"

    def named(kind: str, description: str, **more: object) -> Fork:
        return Fork(Threshold(point.value, kind, description, point.mean), crossing, point, **more)  # type: ignore[arg-type]

    if isinstance(track, Cycles):
        return _on_cycles(track, crossing, named, side)
    assert isinstance(track, Steady)
    words = label.replace("equilibrium", "steady")
    subject, oscillates = f"the {words} state", abs(crossing.rate.imag) > 1e-6 * track.pace
    if crossing.turns:
        return named(
            "fold", f"two {words} states meet; they exist {'below' if crossing.above else 'above'} it"
        )
    if isinstance(crossing.block, tuple) and not oscillates:
        return _invasion(track, crossing, named, side, subject)
    if isinstance(crossing.block, int):
        assert isinstance(track, Constant)
        text = f"on this domain, mode {track.reactions.modes[crossing.block][0]} of {subject} grows {side} it"
        if oscillates:
            return named("wave", text, unfollowed="cycles that vary in space")
        return named("Turing", text, starts=lambda: list(_patterns(track, crossing)))
    if crossing.block == FAST:
        return named(
            "Hopf", f"oscillations about {subject} grow {side} it", unfollowed="cycles that vary in space"
        )
    if oscillates:
        return _hopf(track, crossing, named, f"about {subject}", side)
    text = f"other steady states branch off {subject}, which has more growing directions {side} it"
    return named("branch point", text, starts=lambda: list(_sideways(track, crossing, label)))


def _invasion(track: Steady, crossing: Crossing, named: Callable[..., Fork], side: str, subject: str) -> Fork:
    group, problem = np.array(crossing.block), track.family.typical

    def starts() -> list[Start]:
        present = track.family.closure(track.present | np.isin(range(problem.width), group))
        state, invader = track.state(crossing.x), track.invader(crossing.x, group)
        invader /= np.abs(invader / track.scales(state)).max()
        return list(
            _stepped(
                on_face(track, present, crossing.x),
                crossing.x[-1],
                state,
                invader,
                "invasion",
                track.family.label(present),
            )
        )

    infects = np.isin(group, problem.infected).any() and not track.present[problem.infected].any()
    if infects and not crossing.growing:
        below, above = ("die out", "start an outbreak")[:: 1 if crossing.above else -1]
        return named(R0_ONE, f"a few cases {below} below it, and {above} above it", starts=starts)
    names = ", ".join(problem.case.compartments[index] for index in group)
    return named("transcritical", f"{names} can invade {subject} {side} it", starts=starts)


def on_face(track: Steady, present: Mask, x: Floats) -> Steady:
    """Returns the track of the same kind, near x, on which other compartments are present."""
    state, places = track.state(x), x[-track.axes :]
    if isinstance(track, Constant):
        return Constant(track.reactions, present, state[0], places)
    return Varying(track.family, present, state, places)


def _stepped(
    track: Steady,
    place: float,
    state: Floats,
    shape: Floats,
    sort: str,
    label: str,
    modes: Floats | None = None,
) -> Iterator[Start]:
    """Yields the start at which `state` has changed by a little of `shape`, if there is one.

    A mesh splits a multiple eigenvalue, and so bends a faint pattern into another mix of its `modes`. The
    pattern is then started where it is strong enough to keep its shape.
    """
    x, heading = np.append(track.gathered(state), place), np.append(track.gathered(shape), 0)

    def keeps_its_shape(found: Floats) -> bool:
        if modes is None:
            return True
        column = np.abs(shape).max(axis=0).argmax()
        wanted, got = (
            np.linalg.lstsq(modes, each[:, column])[0] for each in (shape, track.state(found) - state)
        )
        return bool(wanted @ got > 0.98 * np.linalg.norm(wanted) * np.linalg.norm(got))

    return _first(track, x, heading, sort, label, keeps_its_shape)


def _first(
    track: Track,
    x: Floats,
    heading: Floats,
    sort: str,
    label: str,
    fits: Callable[[Floats], bool] = lambda _: True,
) -> Iterator[Start]:
    for amplitude in _AMPLITUDES[sort]:
        with suppress(Lost):
            found = track.corrected(x + amplitude * heading, track.metric(x) * heading)
            if 0 <= found[-1] <= 1 and fits(found):
                yield Start(track, track.step_at(found, heading), label, amplitude < 0.025)
                return


def _patterns(track: Constant, crossing: Crossing) -> Iterator[Start]:
    assert isinstance(crossing.block, int)
    x, reactions, sites = crossing.x, track.reactions, track.family.typical.case.sites
    assert sites is not None
    modes, pairs, rest = reactions.modes[crossing.block], reactions.pairs, track.state(x)
    basis = pairs.coefficients[:, modes] if sites.mixed else sites.from_nodes(pairs.modes[:, modes])
    response = track.spread(
        track.characteristic(x, reactions.eigenvalues(x[-1:])[1 + crossing.block]).kernel(0).real
    )
    response /= np.abs(response[:, track.present] / rest[:, track.present]).max()
    state, mixing = np.repeat(rest, len(sites), axis=0), basis if len(modes) > 1 else None
    found, rotations = shapes(basis, sites.measures / sites.measures.sum()), track.family.rotations
    if rotations and len(modes) == {1: 2, 3: 3}.get(len(rotations.axes)):  # every mix is one shape, turned
        found = [(found[0][0], "")]
    for shape, word in found:
        change = shape[:, None] * response / np.abs(shape).max()
        varying = Varying(track.family, track.present, state + 1e-4 * change, x[-1:])
        label = f"mode {modes[0]} {word or 'pattern'}"
        yield from _stepped(varying, x[-1], state, change, "pattern", label, mixing)


def _sideways(track: Steady, crossing: Crossing, label: str) -> Iterator[Start]:
    """Yields the starts along the kernel at a branch point."""
    x, state = crossing.x, track.state(crossing.x)
    if isinstance(track, Varying):
        values, vectors = track.eigenpairs(x, vectors=True)
    else:
        assert isinstance(track, Constant)
        values, vectors = np.linalg.eig(track.jacobian(x))
    sizes, weights = track.sizes(x)[:-1], np.broadcast_to(track.weights, len(x))[:-1]
    kernel = vectors[:, np.argsort(np.abs(values))[: crossing.count]] / sizes[:, None]
    kernel = np.linalg.svd(np.hstack([kernel.real, kernel.imag]), full_matrices=False)[0][:, : crossing.count]
    for shape, _ in shapes(kernel, weights / weights.sum()):
        change = track.spread(sizes * shape / np.abs(shape).max())
        yield from _stepped(
            on_face(track, track.present, x), x[-1], state, change, "pattern", f"side branch of {label}"
        )


def _hopf(track: Steady, crossing: Crossing, named: Callable[..., Fork], about: str, side: str) -> Fork:
    x, frequency, direction = crossing.x, abs(crossing.rate.imag), None
    text = f"oscillations {about}, with a period of about {2 * np.pi / frequency:.5g}, grow {side} it"
    if crossing.block != OWN or crossing.count > 2:
        return named("Hopf", text, unfollowed="cycles of several frequencies at once")
    assert isinstance(track, Constant | Varying)
    with suppress(*FAILURES):
        if abs(coefficient := lyapunov_coefficient(track.oscillator(x), frequency)) > 1e-8:
            direction = "supercritical" if coefficient < 0 else "subcritical"
    if isinstance(track, Varying) or track.family.delayed:
        unfollowed = "cycles with delays" if track.family.delayed else "cycles that vary in space"
        return named("Hopf", text, direction=direction, unfollowed=unfollowed)

    def starts() -> list[Start]:
        cycles, rest = Cycles(track.reactions, track.present, seasons=0), x[:-1]
        swing = track.characteristic(x).kernel(1j * frequency) / rest
        wave = np.outer(np.exp(2j * np.pi * cycles.shares), swing / np.abs(swing).max()).real
        cycles.started(np.log(rest) + wave, 1.0, x[-1])
        heading = np.r_[wave.ravel(), 0, 0]
        at_rest = np.r_[np.tile(np.log(rest), len(wave)), np.log(2 * np.pi / frequency), x[-1]]
        return list(_first(cycles, at_rest, heading, "cycle", "cycle"))

    return named("Hopf", text, starts=starts, direction=direction)


def _on_cycles(track: Cycles, crossing: Crossing, named: Callable[..., Fork], side: str) -> Fork:
    angle = abs(crossing.rate.imag)
    if crossing.turns:
        return named("cycle fold", f"two cycles meet; they exist {'below' if crossing.above else 'above'} it")
    if isinstance(crossing.block, tuple):
        names = ", ".join(track.reactions.names[index] for index in crossing.block)
        return named(
            "transcritical", f"{names} can invade the cycle {side} it", unfollowed="cycles after an invasion"
        )
    if isinstance(crossing.block, int):
        text = f"on this domain, mode {track.reactions.modes[crossing.block][0]} of the cycle grows {side} it"
        return named("wave", text, unfollowed="cycles that vary in space")
    if angle < 1e-6:
        return named(
            "branch point", f"other cycles branch off {side} it", unfollowed="cycles at a branch point"
        )
    if angle < np.pi - 1e-6:
        return named("torus", f"a second frequency grows on the cycle {side} it", unfollowed="tori")
    text = f"the cycle of period {track.period(crossing.x):.5g} is unstable to one of twice that {side} it"
    if track.doublings >= _MOST_DOUBLINGS:
        return named("period doubling", text, unfollowed="cycles of further doublings")
    curve, period, knots = track.curve(crossing.x), track.period(crossing.x), track.knots

    def starts() -> list[Start]:
        doubled = Cycles(track.reactions, track.present, 2 * track.seasons, np.r_[knots, 1 + knots[1:]] / 2)
        doubled.doublings = track.doublings + 1
        x = doubled.started(curve(2 * doubled.shares), 2 * period, crossing.x[-1])
        solve = doubled.linearised(x)(unit(len(x), -1))
        kernel = eigenvector(lambda load: solve(load.real), len(x))
        first, second = np.split(doubled.logs(kernel), 2)
        heading = np.zeros(len(x))
        doubled.logs(heading)[:] = np.r_[first - second, second - first] / np.abs(first - second).max()
        return list(_first(doubled, x, heading, "cycle", f"cycle of {2**doubled.doublings} times the period"))

    return named("period doubling", text, starts=starts)
