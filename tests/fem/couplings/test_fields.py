"""Values against closed forms, and linearisations against differences."""

from dataclasses import replace

import numpy as np
import pytest

from fem_epi import make_case
from fem_epi.domain.shapes import interval, rectangle
from fem_epi.fem.couplings import screening
from fem_epi.fem.system import System
from tests.builders import side_by_side, unstructured


def system_of(mesh, couplings):
    model = {"compartments": ["S", "I"], "flows": [f"S -> I: S*({' + '.join(couplings)})"]}
    tables = {"diffusion": {"S": 1, "I": 1}, "initial": {"S": 1}, "couplings": couplings}
    return System(make_case(model, domain=mesh, **tables), renumber=True)


def value_of(mesh, entry, field):
    system = system_of(mesh, {"w": {"of": "I", **entry}})
    state = np.c_[np.ones(len(field)), field][system.order]
    return system.in_mesh_order(system.couplings.values(0.0, state)["w"])


def halves(mesh):
    left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    return replace(mesh, regions={"West": np.flatnonzero(left), "East": np.flatnonzero(~left)})


def test_a_range_damps_a_mode_by_its_symbol_and_keeps_the_total():
    mesh = unstructured(2, 0.04)
    wave = np.cos(np.pi * mesh.points[:, 0])
    found = value_of(mesh, {"range": 0.3}, 1 + wave)
    assert found == pytest.approx(1 + wave / (1 + 0.09 * np.pi**2), abs=2e-3)
    assert mesh.node_measures @ found == pytest.approx(mesh.node_measures @ (1 + wave), rel=1e-12)


def test_a_range_follows_its_tail_down_and_stays_on_its_piece():
    mesh = side_by_side(interval([0, 100], 4000), interval([0, 1], 10), gap=0.01)
    found = value_of(mesh, {"range": 1}, 1.0 * (np.arange(len(mesh.points)) == 0))
    assert found[3200] / found[0] == pytest.approx(np.exp(-80), rel=0.01, abs=0)
    assert not found[4001:].any()


def test_a_range_by_iteration_agrees_with_its_factors_on_each_piece(monkeypatch):
    mesh = side_by_side(unstructured(3, 0.2), unstructured(3, 0.2))
    field = np.random.default_rng(0).random(len(mesh.points)) * np.where(mesh.pieces, 1e-40, 1)
    expected = value_of(mesh, {"range": 0.3}, field)
    monkeypatch.setitem(screening._MOST_FACTORED, 3, 0)
    assert value_of(mesh, {"range": 0.3}, field) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("cells", [400, 2000])
def test_a_kernel_is_not_normalised_at_the_edge(cells):
    mesh = interval([0, 1], cells)
    x = mesh.points[:, 0]
    found = value_of(mesh, {"kernel": "exp(-r/0.2)/0.4"}, np.ones(len(x)))
    assert found == pytest.approx(1 - (np.exp(-x / 0.2) + np.exp((x - 1) / 0.2)) / 2, rel=1e-4)


def test_means_over_the_domain_and_over_regions():
    mesh = halves(interval([0, 1], 4))
    x = mesh.sites.points[:, 0]
    assert value_of(mesh, {"over": "domain"}, x) == pytest.approx(np.full(6, 0.5))
    assert value_of(mesh, {"over": "region"}, x) == pytest.approx(np.repeat([0.25, 0.75], 3))


def test_the_jacobian_of_chained_couplings_is_exact_and_has_its_transpose(tmp_path):
    (tmp_path / "trips.csv").write_text(",West,East\nWest,7,3\nEast,1,5\n")
    system = system_of(
        halves(rectangle([[0, 0], [1, 1]], [4, 3])),
        {
            "met": {"of": "near*I", "among": "S + level", "commuting": str(tmp_path / "trips.csv")},
            "near": {"of": "S*far^2*(1 + x)", "range": 0.2, "delay": 1},
            "far": {"of": "I^2", "kernel": "exp(-r)"},
            "level": {"of": "S*I", "over": "region"},
        },
    )
    rng, couplings = np.random.default_rng(0), system.couplings
    state, change = rng.uniform(0.5, 2, (2, *system.shape))
    above, below = (couplings.values(0.0, state + step * change) for step in (1e-6, -1e-6))
    found = couplings.linearised(0.0, state)(change)
    for name in above:
        assert found[name] == pytest.approx((above[name] - below[name]) / 2e-6, rel=1e-7)
    weights = {name: rng.random(len(state)) for name in found}
    back = couplings.transposed(0.0, state)(weights)
    assert (back * change).sum() == pytest.approx(sum(weights[name] @ found[name] for name in found))
