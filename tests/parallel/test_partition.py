"""Cutting a case into parts, which needs no MPI."""

import numpy as np
import pytest

import fem_epi
from fem_epi.fem.system import System
from fem_epi.parallel.partition import bisect, numberings, packed, unpacked
from tests.parallel.mpi_jobs import write_case


@pytest.mark.parametrize("parts", [1, 2, 3, 7, 100])
def test_shares_differ_by_at_most_one_point(parts):
    counts = np.bincount(bisect(np.random.default_rng(0).random((100, 3)), parts))
    assert len(counts) == parts
    assert np.ptp(counts) <= 1


def test_a_square_is_cut_into_quadrants():
    points = np.array([[x, y, 0] for x in range(8) for y in range(8)], float)
    np.testing.assert_array_equal(bisect(points, 4), 2 * (points[:, 0] > 3) + (points[:, 1] > 3))


@pytest.mark.parametrize("name", ["crowding", "spike"])
def test_parts_give_the_rates_of_the_whole_on_their_own_nodes(tmp_path, name):
    case = fem_epi.load_case(write_case(tmp_path, name))
    state = np.random.default_rng(1).random(case.initial.shape) ** 8
    parts = [unpacked(packed(case, case.mesh, numbering)) for numbering in numberings(case.mesh, 3)]
    rate = np.full_like(state, np.nan)
    for part in parts:
        nodes, owned = part.numbering.nodes, part.numbering.owned
        rate[nodes[:owned]] = System(part.case).rate(0.0, state[nodes])[:owned]
        sources = [parts[rank].numbering.nodes[node] for rank, node in part.numbering.sources]
        assert sources == nodes[owned:].tolist()
        assert part.case.sources == case.sources
    np.testing.assert_allclose(rate, System(case).rate(0.0, state), rtol=1e-10, atol=1e-12)
    written = np.concatenate([part.numbering.cells[part.numbering.written] for part in parts])
    assert sorted(written) == list(range(len(case.mesh.cells)))
