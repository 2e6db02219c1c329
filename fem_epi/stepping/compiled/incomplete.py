"""The preconditioner for mild diffusion at a steady step: modified incomplete LU of one level, MILU(1).

Gaussian elimination of node k from  (m_i + Σ w_ij)·x_i - Σ w_ij·x_j  adds  w_ik·w_kj / pivot_k  to the edge
between each two of its neighbours. Edges of the first such level are kept. Further ones go on the diagonal,

    pivot_i = m_i + Σ_(j later) w_ij + Σ_(k earlier) w_ik·(1 - Σ_(j later than k) w_kj / pivot_k),

so that the row sums are exact, and with them a smooth correction. The factors are found for mass and
diffusion alone; a node's reactions then join its pivot.
"""

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled import smoothing
from fem_epi.stepping.compiled.edges import Edges, edges_of, matrix_of
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import Row, at, greater, lanes_of, lesser, put, rolled, singles, zero
from fem_epi.stepping.compiled.levels import Level
from fem_epi.stepping.compiled.sweeps import Sweeps

_SEAM_ROWS = 3
_LEAST_PIVOT = 0.5  # as a share of unmodified ILU's, which negative weights could otherwise cancel


class IncompleteFactors:
    """Not for a part of a mesh under MPI.

    Attributes:
        error: about the largest share of any correction that one solve gets wrong, as far as diffusion goes.
    """

    def __init__(self, level: Level) -> None:
        self.level, self.team = level, level.team
        self._sweeps = sweeps = Sweeps(_with_fill(level), level.team)
        self._earlier, self._later = (
            (starts, others, singles(int(starts[-1]) * level.width).reshape(-1, level.width))
            for starts, others, _ in (sweeps.earlier, sweeps.later)
        )
        self._excess = np.empty((level.nodes, level.width))
        self._inverse = singles(level.nodes * level.width**2)
        self._ones = (1.0,) * level.width
        self.error = np.inf

    def factor(self, diffusion: Row) -> None:
        level, sweeps = self.level, self._sweeps
        given = diffusion, level.columns, sweeps.earlier, sweeps.later, level.mass
        found = self._earlier[2], self._later[2], self._excess, level.spare
        slots = np.zeros((len(sweeps.stages[0]), level.nodes), np.uint32)
        errors = [
            self.team.gather(_eliminate, spans, (level.width,), *given, *found, slots)
            for spans in sweeps.stages
        ]
        self.error = float(np.concatenate(errors).max())

    def prepare(self, c: float, blocks: Floats) -> None:
        """After `factor`. `blocks` is the reactions' Jacobian times the mass."""
        arrays = self.level.mass, self._excess, c, blocks, self._inverse
        self.team.run(smoothing.invert_blocks, self.level.spans, self._ones, self._ones, *arrays)

    def solve(self, right: Floats, out: Floats) -> None:
        stages, layout = self._sweeps.stages, (self._ones, self._ones)
        for spans in stages:
            self.team.run(smoothing.sweep_up, spans, *layout, self._earlier, self._inverse, right, out)
        for spans in reversed(stages):
            self.team.run(smoothing.sweep_back, spans, *layout, self._later, self._inverse, out)


def _with_fill(level: Level) -> Edges:
    """The level's edges, and ones of no weight between the later neighbours of each node."""
    later, count = level.sweeps.later, len(level.edges[1])
    onward = matrix_of(later, np.ones(later[0][-1], bool), level.nodes)
    backward = onward.T.tocsr()
    fill = backward @ onward
    for seams in level.sweeps.stages[1:]:
        fill += _seam_fill(seams, onward, backward)
    numbers = matrix_of(level.edges, np.arange(2, 2 * count + 2, 2, dtype=np.int32), level.nodes) + fill
    numbers.data[numbers.indices == np.repeat(np.arange(level.nodes), np.diff(numbers.indptr))] = 0
    numbers.eliminate_zeros()
    weights = np.concatenate([np.zeros((1, len(level.columns))), level.edges[2]])
    return edges_of(numbers.indptr, numbers.indices, weights[numbers.data // 2])


def _seam_fill(seams: Indices, onward: sparse.csr_array, backward: sparse.csr_array) -> sparse.csr_array:
    """A seam comes after the span beyond it, so elimination ties it to ever deeper rows of that span."""
    nodes = np.concatenate([np.arange(low, high) for low, high in seams])
    links = sparse.csr_array((np.ones(len(nodes), bool), (nodes, nodes)), onward.shape) @ backward
    for _ in range(_SEAM_ROWS):
        links += links @ onward
    return links + links.T


@Kernel
def _eliminate(
    low: int, high: int, share: int, errors: Floats, diffusion: Row, columns: Row,
    earlier: Edges, later: Edges, mass: Floats, lower: Floats, upper: Floats, excess: Floats, kept: Floats,
    slots: Indices,
) -> None:  # fmt: skip
    """Finds the weights of the `lower` and `upper` factor, and each pivot's `excess` over the mass.

    `kept` is the share of a pivot that is not passed on along later edges.
    """
    starts, others, weights = later
    g, slot, worst = lanes_of(diffusion), slots[share], zero(diffusion)
    for node in range(low, high):
        first, last = starts[node], starts[node + 1]
        onward = inward = plain = repelled = zero(diffusion)
        for edge in range(first, last):
            rolled()
            weight, slot[others[edge]] = g * at(weights, edge, columns), edge
            put(upper, edge, weight)
            plain, repelled = plain + weight, repelled - lesser(0.0, weight)
        for back in range(earlier[0][node], earlier[0][node + 1]):
            rolled()
            before = earlier[1][back]
            begin, end = starts[before], starts[before + 1]
            mirror = begin
            while others[mirror] != node:
                mirror += 1
            weight = at(upper, mirror, diffusion)
            put(lower, back, weight)
            factor = weight / (mass[before] + at(excess, before, diffusion))
            inward += weight * at(kept, before, diffusion)
            plain += g * at(earlier[2], back, columns) - factor * weight
            for edge in range(begin, end):
                rolled()
                target = slot[others[edge]]
                if first <= target and target < last and others[target] == others[edge]:
                    put(upper, target, at(upper, target, diffusion) + factor * at(upper, edge, diffusion))
        for edge in range(first, last):
            rolled()
            onward += at(upper, edge, diffusion)
        # This pivot keeps the row sum, and the `plain` one the diagonal: they differ by what was dropped.
        found = greater(_LEAST_PIVOT * plain, inward + onward)
        pivot = mass[node] + found
        put(excess, node, found)
        put(kept, node, 1.0 - onward / pivot)
        worst = greater(worst, 2.0 * (greater(plain - found, found - plain) + repelled) / pivot)
    put(errors, share, worst)
