"""How fast the reactions act, taken over every node and every rank."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.system import System
from fem_epi.model.program import Program

_ENTRIES = 2**18  # of Jacobians, held at a time
_SLACK = 0.02  # by which a growth rate may be understated, relatively
_FEW = 16  # matrices, whose eigenvalues cost less than bounding them
_ROUNDS = 4


class Growth:
    """`groups` are the sets of compartments that can grow back from a trace. All methods are collective."""

    def __init__(self, system: System, groups: list[list[int]]) -> None:
        self.system, everyone = system, list(range(system.shape[1]))
        self._programs = {tuple(group): _block(system, group) for group in (*groups, everyone)}

    def fastest(self, t: float, state: Floats, group: Sequence[int], nodes: Indices | None = None) -> float:
        """The largest rate at which a trace of that group grows at one of `nodes`; −∞ if there is none."""
        rates = map(largest_abscissa, self._jacobians(t, state, group, nodes))
        return float(self.system.comm.largest(max(rates, default=-np.inf)))

    def reaction_time(self, t: float, state: Floats) -> float:
        """That of the fastest node. For real eigenvalues Σλ² = Σ J_ij·J_ji, whatever the units."""
        squares = [
            np.abs(blocks * blocks.transpose(1, 0, 2)).sum(axis=(0, 1)).max()
            for blocks in self._jacobians(t, state, range(self.system.shape[1]), None)
        ]
        return float(1 / np.sqrt(self.system.comm.largest(max(squares)) + 1e-300))

    def _jacobians(
        self, t: float, state: Floats, group: Sequence[int], nodes: Indices | None
    ) -> Iterator[Floats]:
        """(group, group, nodes), a batch at a time. Couplings are taken as local and instant."""
        system, size, members = self.system, len(group), list(group)
        system.coefficients(t)  # collective, even for a rank without such nodes
        batch = max(_ENTRIES // (size if system.couplings is None else system.shape[1]) ** 2, _FEW)
        for first in range(0, len(state if nodes is None else nodes), batch):
            chosen = slice(first, first + batch) if nodes is None else nodes[first : first + batch]
            if system.couplings is None:
                blocks = system.run(self._programs[tuple(group)], t, state, chosen).reshape(-1, size, size)
            else:
                blocks = system.couplings.local_blocks(t, state, chosen)[:, members][:, :, members]
            blocks[~np.isfinite(blocks)] = 0.0  # as in Newton's method
            yield np.ascontiguousarray(blocks.transpose(1, 2, 0))


def _block(system: System, group: list[int]) -> Program:
    return Program(system.source_derivatives[i * system.shape[1] + j] for i in group for j in group)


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
