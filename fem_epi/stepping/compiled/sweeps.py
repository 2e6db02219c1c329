"""The order in which threads sweep a grid, and its edges sorted by that order.

Each thread takes a span of nodes. Between two spans lies a seam, wide enough that they share no edge.
A sweep up does all spans at once and then all seams, so it is an exact Gauss-Seidel sweep in that order,
and its result does not depend on timing.
"""

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.stepping.compiled.edges import Edges
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.lanes import Row, row_of, singles
from fem_epi.stepping.compiled.team import Team


class Sweeps:
    """Edges to ghost nodes, which follow a rank's own under MPI, count as later ones.

    Attributes:
        stages: the spans, and then the seams if there are any.
        earlier, later: each node's edges to those that a sweep up reaches before it, and the others.
            Their weights are in single precision, which is enough for a preconditioner.
        degree: the sum of each node's rounded weights.
    """

    def __init__(self, edges: Edges, team: Team) -> None:
        starts, others, weights = edges
        nodes, width = len(starts) - 1, weights.shape[1]
        self.stages = sweep_stages(starts, others, team)
        self.earlier, self.later = (
            (np.zeros_like(starts), np.empty_like(others), singles(weights.size).reshape(-1, width))
            for _ in range(2)  # memory is only taken when touched
        )
        self.degree = np.zeros((nodes, width))
        arrays = edges, _ranks(self.stages, others), self.earlier, self.later, self.degree
        team.run(_sort_edges, team.alone(nodes), row_of(np.zeros(width)), *arrays)


def sweep_stages(starts: Indices, others: Indices, team: Team) -> list[Indices]:
    """A cut is dropped if its seam would touch the one before, or leave nothing after it."""
    nodes, bounds = len(starts) - 1, [0]

    def reach(cut: int) -> int:
        return max(cut, int(others[: starts[cut]].max(initial=0)) + 1)

    for cut in team.spans(nodes)[1:, 0].tolist():
        if cut >= reach(bounds[-1]) and (end := reach(cut)) < nodes:
            bounds += [cut, end]
    spans, seams = np.array([*bounds, nodes], np.uint32), np.array(bounds[1:], np.uint32)
    return [stage.reshape(-1, 2) for stage in (spans, seams) if len(stage)]


def _ranks(stages: list[Indices], others: Indices) -> Indices:
    """Numbers that rise through the spans, then through the seams, then through the ghosts."""
    nodes = int(stages[0][-1, 1])
    ranks = np.arange(max(nodes, int(others.max(initial=0)) + 1), dtype=np.uint32)
    ranks[nodes:] += nodes
    for seams in stages[1:]:
        for low, high in seams:
            ranks[low:high] += nodes
    return ranks


@Kernel
def _sort_edges(
    low: int, high: int, columns: Row, edges: Edges, ranks: Indices,
    earlier: Edges, later: Edges, degree: Floats,
) -> None:  # fmt: skip
    starts, others, weights = edges
    before = after = 0
    for node in range(low, high):
        for edge in range(starts[node], starts[node + 1]):
            # Written to both, and kept in one, so that there is no branch to guess.
            earlier[1][np.uint32(before)] = later[1][np.uint32(after)] = others[edge]
            for p in range(len(columns)):
                weight = np.float32(weights[edge, p])
                earlier[2][np.uint32(before), p] = later[2][np.uint32(after), p] = weight
                degree[node, p] += weight
            is_later = ranks[others[edge]] > ranks[node]
            before, after = before + 1 - is_later, after + is_later
        earlier[0][node + 1], later[0][node + 1] = before, after
