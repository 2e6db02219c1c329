"""Random models keep their verdicts however they are typed, and runs bear them out."""

import pytest

from tests.analysis.routes.check import check

SEEDS = (0, 4, 7001, 7002, 7003, 7005, 7006, 7008, 8010, 8023, 8050, 8070, 8089, 8241, 8296, 8307)
SLOW = [pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS]


@pytest.mark.parametrize("seed", [1, 3, *SLOW])
def test_the_routes_agree_with_each_other_and_with_runs(seed):
    tally = check(seed)
    assert tally.contradictions == []
    assert tally.agreed >= 5
