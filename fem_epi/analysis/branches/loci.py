"""Follows a bifurcation of constant steady states through the plane of two parameters.

With g(s) the characteristic determinant, a real eigenvalue adds g(0) = 0 to the steady equations. A pair
±√-κ adds the even part of g, and the odd part over s. Both are smooth in κ, so a Hopf curve runs into
its Bogdanov-Takens point, at κ = 0, as into any other.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fem_epi.analysis.branches.constant import Characteristic, Constant
from fem_epi.analysis.branches.curves import FAILURES, FIRST_STEP, Bordered, Curve, Lost, Step, dense
from fem_epi.analysis.branches.normal_form import lyapunov_coefficient
from fem_epi.analysis.branches.records import R0_ONE
from fem_epi.analysis.branches.walking import OWN, Spectra
from fem_epi.arrays import Floats

TAKENS = "Bogdanov-Takens"
_CORNER, _EDGE = "another block leads", "the uniform state turns"
_MOST_STEPS = 500
_NEAR = 4e-3  # the distance within which a point lies on a curve


class Node(NamedTuple):
    """A point of a locus, with the name of what happens there, if anything."""

    x: Floats
    event: str = ""


class Locus(Curve):
    """Where one `block` of a constant state's spectra is critical.

    The unknowns are κ, which is 0 for a real eigenvalue, the densities, and the two places.
    """

    axes, longest = 2, 0.04

    def __init__(self, track: Constant, block: Hashable, frequency: float) -> None:
        self.track, self.block, self.frequency = track, block, frequency
        self.nodes: list[Node] = []
        self.stuck = False

    def _determinant(self, x: Floats) -> Callable[[complex], Any]:
        """Returns g, in which no conserved total has a root at 0."""
        track, places = self.track, x[-2:]
        if isinstance(self.block, tuple):
            slopes = track.reactions.slopes(places, track.state(x[1:])[0])
            matrix = Characteristic({0.0: slopes[np.ix_(self.block, self.block)]})
        elif isinstance(self.block, int):
            matrix = track.characteristic(x[1:], track.reactions.eigenvalues(places)[1 + self.block])
        elif not track.family.delayed:
            matrix = Characteristic({0.0: track.jacobian(x[1:])})
        else:
            matrix = track.characteristic(x[1:])
            return lambda s: np.linalg.det(matrix(s) / track.pace) / (s / track.pace) ** track.neutral
        return lambda s: np.linalg.det(matrix(s) / track.pace)

    def _parts(self, x: Floats, square: float) -> tuple[float, float]:
        """Returns the even part of g, and its odd part over s, at s² = -`square`."""
        g, least = self._determinant(x), 1e-5 * (self.frequency or self.track.pace)
        s = np.sqrt(complex(-square if abs(square) > least**2 else -(least**2)))
        here = g(s)
        there = g(-s) if s.real else np.conj(here)
        return (here + there).real / 2, ((here - there) / (2 * s)).real * self.track.pace

    def residual(self, x: Floats) -> Floats:
        if self.frequency:
            return np.r_[self.track.residual(x[1:]), self._parts(x, x[0])]
        steady = self.block == OWN and self.track.family.delayed
        g = (
            np.linalg.det(self.track.jacobian(x[1:]) / self.track.pace)
            if steady
            else self._determinant(x)(0.0)
        )
        return np.r_[self.track.residual(x[1:]), g, x[0]]

    def sizes(self, x: Floats) -> Floats:
        return np.r_[max(4 * abs(x[0]), self.frequency**2) or 1.0, self.track.sizes(x[1:])]

    def linearised(self, x: Floats) -> Bordered:
        here, nudges = self.residual(x), 1e-7 * self.sizes(x)
        nudges[-2:] *= np.where(x[-2:] < 0.5, 1, -1)
        return dense(np.column_stack([self.residual(x + each) - here for each in np.diag(nudges)]) / nudges)

    def kind(self, x: Floats) -> str:
        """Names the bifurcation at x. A mode that is not the first to grow has no name."""
        spectra = self.track.spectra(x[1:])
        if isinstance(self.block, tuple):
            infected = self.track.family.typical.infected
            first = np.isin(self.block, infected).any() and not self.track.present[infected].any()
            return (
                "Hopf"
                if self.frequency
                else R0_ONE
                if first and self.rival(spectra)[0] < 0
                else "transcritical"
            )
        if self.block == OWN:
            return "Hopf" if self.frequency else "fold"
        saddle = ((spectra[OWN].real > 0) & (spectra[OWN].imag == 0)).sum() % 2
        return "" if saddle or self.rival(spectra)[0] > 0 else "wave" if self.frequency else "Turing"

    def rival(self, spectra: Spectra) -> tuple[float, Hashable]:
        """Returns the largest growth rate among the other blocks of the same sort, and that block.

        Long waves that oscillate only echo the uniform state, so they are no rivals of a standing pattern.
        """
        rivals = [
            (rate.real, block)
            for block, rates in spectra.items()
            if type(block) is type(self.block) and block != self.block
            for rate in rates
            if self.frequency or not rate.imag
        ]
        return max(rivals, key=lambda pair: pair[0], default=(-self.track.pace, None))

    def _tests(self, first: Step) -> Iterator[tuple[str, Callable[[Floats], float]]]:
        """Yields the functions whose roots are events."""
        track = self.track
        if self.frequency:
            yield TAKENS if self.block == OWN else _EDGE, lambda x: x[0] / self.frequency**2
        if self.block != OWN:
            yield _CORNER, lambda x: self.rival(track.spectra(x[1:]))[0] / track.pace
        if isinstance(self.block, int):
            yield _EDGE, lambda x: np.linalg.det(track.jacobian(x[1:]) / track.pace)
            yield "Turing-Hopf", lambda x: self._oscillation(x) if not self.frequency else -1.0
        elif self.block == OWN and self.frequency:
            yield "Bautin", self._lyapunov
        elif self.block == OWN:
            yield TAKENS, lambda x: self._parts(x, 0.0)[1]
            yield "cusp", lambda x: float(self.step_at(x, first.tangent).tangent[-2:] @ first.tangent[-2:])

    def _oscillation(self, x: Floats) -> float:
        rates = self.track.spectra(x[1:])[OWN]
        return float(rates.real[rates.imag != 0].max(initial=-self.track.pace) / self.track.pace)

    def _lyapunov(self, x: Floats) -> float:
        return lyapunov_coefficient(self.track.oscillator(x[1:]), np.sqrt(x[0])) if x[0] > 0 else np.nan

    def _events(self, first: Step, second: Step, known: dict[str, float]) -> list[Node]:
        """Returns the events between two steps. `known` has the tests' values at `first`, and is renewed."""
        found = []
        for name, test in self._tests(first):
            with suppress(*FAILURES):
                before = known[name] if name in known and name not in ("cusp", _EDGE) else test(first.x)
                known[name] = after = test(second.x)
                if before * after < 0:
                    share, x = self.located(first, second, test)
                    if abs(test(x)) < 1e-3 * min(abs(before), abs(after)) + 1e-9:  # and not a pole or a jump
                        found.append((share, Node(x, name)))
        return [node for _, node in sorted(found, key=lambda pair: pair[0])]

    def follow(self, guess: Floats) -> None:
        """Fills `nodes` with the whole curve through a point near `guess`."""
        heading = self.step_at(
            guess, np.random.default_rng(0).uniform(0.5, 1, len(guess)) * self.sizes(guess)
        )
        step = self.step_at(self.corrected(guess, heading.metric * heading.tangent), heading.tangent)
        onward, closed = self._leg(step)
        self.nodes = [*([] if closed else self._leg(step.reversed())[0][::-1]), Node(step.x), *onward]

    def _leg(self, start: Step) -> tuple[list[Node], bool]:
        """Returns the nodes after `start`, and whether they lead back to it."""
        nodes, step, length, known = list[Node](), start, FIRST_STEP, dict[str, float]()
        for count in range(_MOST_STEPS):
            inner = Step(step.x[1:], step.tangent[1:], step.metric[1:], step.bordered)
            if self.leaves(step) or not (room := self.track.room(inner)[0]):
                return nodes, False
            try:
                following, length = self.advanced(step, min(length, room))
            except Lost:
                self.stuck |= not self.leaves(step, 1e-3)
                return nodes, False
            for node in self._events(step, following, known):
                nodes.append(node)
                if self.frequency and abs(node.x[0]) < 1e-6 * self.frequency**2:
                    return nodes, False
            if count > 5 and self._distance(start.x, np.array([step.x, following.x])) < _NEAR / 4:
                return [*nodes, Node(start.x)], True
            nodes.append(Node(following.x))
            step = following
        self.stuck = True
        return nodes, False

    def _distance(self, x: Floats, points: Floats) -> float:
        """Returns the distance from x to the broken line through `points`."""
        offsets = ((points - x) / self.sizes(x))[:, 1:]
        chords = np.diff(offsets, axis=0)
        shares = (-(offsets[:-1] * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300)).clip(0, 1)
        return float(np.linalg.norm(offsets[:-1] + shares[:, None] * chords, axis=1).min(initial=np.inf))

    def holds(self, other: "Locus", x: Floats) -> bool:
        """Whether the point x of another locus is on this one."""
        alike = self.block == other.block and bool(self.frequency) == bool(other.frequency)
        alike = alike and np.array_equal(self.track.present, other.track.present)
        return alike and self._distance(x, np.array([node.x for node in self.nodes])) < _NEAR

    def stretches(self) -> Iterator[tuple[str, list[Node]]]:
        """Yields the parts between which the name of the bifurcation can change, each with its name."""
        cuts = [index for index, node in enumerate(self.nodes) if node.event in (_CORNER, _EDGE)]
        for begin, end in pairwise([0, *cuts, len(self.nodes) - 1]):
            part = self.nodes[begin : end + 1]
            if len(part) > 1:
                yield (
                    self.kind(part[len(part) // 2].x if len(part) > 2 else (part[0].x + part[1].x) / 2),
                    part,
                )

    def successors(self, part: list[Node]) -> Iterator[tuple["Locus", Floats]]:
        """Yields the loci of the blocks that take the lead at the ends of a part, with a point of each."""
        for node in (each for each in (part[0], part[-1]) if each.event == _CORNER):
            spectra = self.track.spectra(node.x[1:])
            rates = spectra[block := self.rival(spectra)[1]]
            frequency = abs(rates[np.abs(rates.real).argmin()].imag)
            yield Locus(self.track, block, frequency), np.r_[frequency**2, node.x[1:]]
