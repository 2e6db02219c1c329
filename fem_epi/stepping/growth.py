"""How fast the reactions act, taken over every node and every rank."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.case.couplings import Coupling, as_local
from fem_epi.fem.system import System
from fem_epi.model.differentiation import directional_program, jacobian_program
from fem_epi.model.program import Program, Value

_ENTRIES = 2**18  # of Jacobians, held at a time
_SLACK = 0.02  # by which a growth rate may be understated, relatively
_FEW = 16  # matrices, whose eigenvalues cost less than bounding them
_ROUNDS = 4
_WIDE = 6  # compartments in a strain
_WIDE_SLACK, _POWERS = 0.1, 20
_TELLING = 4  # nodes whose eigenvalues are taken in a round


class Growth:
    """Couplings are taken as local and instant. All methods are collective.

    A wide model's Jacobians would cost more than its steps, so they are taken only where a bound fails.
    """

    def __init__(self, system: System) -> None:
        self.system, case = system, system.case
        scaled = [Coupling(c.name, sympy.Symbol(f"{c.name}.gain") * c.local) for c in case.couplings]
        self._sources = Program([as_local(rate, scaled) for rate in case.sources])
        self._programs: dict[tuple[tuple[int, ...], bool], Program] = {}
        self._vectors: dict[tuple[int, ...], Floats] = {}  # of each wide group's fastest growth so far

    def fastest(self, t: float, state: Floats, group: Sequence[int], nodes: Indices | None = None) -> float:
        """Returns the largest rate at which a trace of `group` grows at one of `nodes`; −∞ without nodes."""
        nodes = np.arange(len(state)) if nodes is None else nodes
        self.system.coefficients(t)  # collective, even for a rank without such nodes
        if len(group) > _WIDE and len(nodes) > _TELLING:
            rate = self._fastest_of_wide(t, state, tuple(group), nodes)
        else:
            rate = max(map(largest_abscissa, self._jacobians(t, state, tuple(group), nodes)), default=-np.inf)
        return float(self.system.comm.largest(rate))

    def reaction_time(self, t: float, state: Floats) -> float:
        """Returns the time in which the fastest node reacts. For real eigenvalues Σλ² = Σ J_ij·J_ji."""
        nodes, width = np.arange(len(state)), state.shape[1]
        if width > 2 * _WIDE:
            fullest = np.unique(state.argmax(axis=0))[:_FEW]
            nodes = np.union1d(nodes[:: 1 + len(nodes) // _FEW], fullest)
        self.system.coefficients(t)
        squares = [
            np.abs(blocks * blocks.transpose(1, 0, 2)).sum(axis=(0, 1)).max()
            for blocks in self._jacobians(t, state, tuple(range(width)), nodes)
        ]
        return float(1 / np.sqrt(self.system.comm.largest(max(squares)) + 1e-300))

    def _fastest_of_wide(self, t: float, state: Floats, group: tuple[int, ...], nodes: Indices) -> float:
        """Rules nodes out by the bound of `largest_abscissa`, which needs one product and no Jacobian.

        Within a strain, compartments feed one another, so J is taken for its own majorant.
        """
        largest, bounds = -np.inf, np.full(len(nodes), np.inf)
        vector, names = self._vectors.get(group, np.ones(len(group))), self.system.case.compartments
        for _ in range(_ROUNDS):
            changes = {f"{names[k]}.change": v for k, v in zip(group, vector, strict=True)}
            grown = self._evaluated(self._program(group, True), t, state, nodes, changes)
            bounds = np.minimum(bounds, (grown / vector).max(axis=1))
            if bounds.max() <= _with_slack(largest):
                return largest
            telling = np.argsort(bounds)[-_TELLING:]
            blocks = np.concatenate(list(self._jacobians(t, state, group, nodes[telling])), axis=2)
            rates = np.linalg.eigvals(blocks.transpose(2, 0, 1)).real.max(axis=1)
            largest = max(largest, float(rates.max()))
            vector = _bounding_vector(blocks[..., np.argmax(rates)], largest)
            if rates.max() == largest:
                self._vectors[group] = vector
            bounds[telling] = -np.inf
            nodes, bounds = (each[bounds > _with_slack(largest)] for each in (nodes, bounds))
            if len(nodes) <= _TELLING:
                break
        for blocks in self._jacobians(t, state, group, nodes):
            largest = _raised_by(np.ascontiguousarray(blocks.transpose(2, 0, 1)), largest, vector)
        return largest

    def _jacobians(self, t: float, state: Floats, group: tuple[int, ...], nodes: Indices) -> Iterator[Floats]:
        """Yields (group, group, nodes) blocks, a batch at a time."""
        size = len(group)
        batch = max(_ENTRIES // size**2, _FEW)
        for first in range(0, len(nodes), batch):
            blocks = self._evaluated(self._program(group, False), t, state, nodes[first : first + batch], {})
            yield np.ascontiguousarray(blocks.reshape(-1, size, size).transpose(1, 2, 0))

    def _program(self, group: tuple[int, ...], directional: bool) -> Program:
        if (group, directional) not in self._programs:
            rows = self._sources.giving([self._sources.outputs[index] for index in group])
            names = [self.system.case.compartments[index] for index in group]
            self._programs[group, directional] = (
                directional_program(rows, {name: f"{name}.change" for name in names})
                if directional
                else jacobian_program(rows, names)
            )
        return self._programs[group, directional]

    def _evaluated(
        self, program: Program, t: float, state: Floats, nodes: Indices, given: Mapping[str, Value]
    ) -> Floats:
        links = self.system.couplings.links if self.system.couplings else {}
        gains = {f"{name}.gain": link.gather.gain for name, link in links.items()}
        found = self.system.run(program, t, state, nodes, {**gains, **given})
        found[~np.isfinite(found)] = 0.0  # as in Newton's method
        return found


def _with_slack(rate: float) -> float:
    return rate * (1 + np.sign(rate) * _WIDE_SLACK)


def _raised_by(blocks: Floats, largest: float, start: Floats) -> float:
    """Returns the larger of `largest` and the growth of the (count, size, size) `blocks`, within the slack.

    The power method tightens each block's own bound, so that few need their eigenvalues.
    """
    diagonal, eye = blocks.diagonal(axis1=1, axis2=2), np.eye(len(start))
    shifts = 1.5 * np.abs(diagonal).max(axis=1) + abs(largest) + 1e-100
    shifted, vectors = np.abs(blocks + shifts[:, None, None] * eye), start[:, None]
    for _ in range(_POWERS):
        vectors = shifted @ vectors
        vectors = vectors / vectors.max(axis=1, keepdims=True) + 1e-100
    bounds = (shifted @ vectors / vectors).max(axis=(1, 2)) - shifts
    for index in np.argsort(-bounds):
        if bounds[index] <= _with_slack(largest):
            break
        largest = max(largest, float(np.linalg.eigvals(blocks[index]).real.max()))
    return largest


def _bounding_vector(block: Floats, rate: float) -> Floats:
    """Returns v > 0 with block·v < r·v for an r just above `rate`, even if an eigenvector has zeros."""
    above = (rate + _with_slack(rate)) / 2 + 1e-9 * np.abs(block).max() + 1e-100
    vector = np.abs(np.linalg.lstsq(above * np.eye(len(block)) - block, np.ones(len(block)), rcond=None)[0])
    return vector / (vector.max() or 1.0) + 1e-12


def largest_abscissa(blocks: Floats) -> float:
    """The largest real part of an eigenvalue of any of the (size, size, count) matrices.

    With M the matrix whose off-diagonal entries are made positive, that is at most max_i (M·v)_i / v_i
    for any v > 0 (Collatz–Wielandt). The eigenvector of the worst matrix so far rules out most others.
    """
    size = len(blocks)
    if size == 1:
        return float(blocks.max())
    if size == 2:
        (a, b), (c, d) = blocks
        return float((a + d + np.sqrt(np.maximum((a - d) ** 2 + 4 * b * c, 0))).max() / 2)
    largest, vector = -np.inf, np.ones(size)
    majorants = np.where(np.eye(size, dtype=bool)[..., None], blocks, np.abs(blocks))
    for _ in range(_ROUNDS if blocks.shape[2] > _FEW else 0):
        bounds = (np.einsum("ijn,j->in", majorants, vector) / vector[:, None]).max(axis=0)
        values, vectors = np.linalg.eig(blocks[..., np.argmax(bounds)])
        vector = np.abs(vectors[:, np.argmax(values.real)]) + 1e-12
        largest = max(largest, float(values.real.max()))
        open_ones = np.flatnonzero(bounds > largest + _SLACK * abs(largest))
        if len(open_ones) < len(bounds):
            blocks, majorants = blocks[..., open_ones], majorants[..., open_ones]
        if len(open_ones) <= _FEW:
            break
    return float(np.linalg.eigvals(blocks.transpose(2, 0, 1)).real.max(initial=largest))
