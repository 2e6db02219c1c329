from itertools import product

import numpy as np
import pytest
import skfem
from scipy.special import jnp_zeros

from fem_epi import InputError, Mesh, neumann_eigenpairs, read_mesh
from fem_epi.analysis.spectrum import laplacian, pencil, solvers
from fem_epi.analysis.spectrum.medium import Medium
from fem_epi.analysis.spectrum.space import Space
from fem_epi.domain import shapes
from fem_epi.domain.reading import as_mesh
from fem_epi.files import shipped_folder

L_SHAPE = [0, 1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979]  # M. Dauge's benchmark


def grid(sides, cells):
    if len(sides) == 1:
        return shapes.interval((0, sides[0]), cells)
    return (shapes.rectangle if len(sides) == 2 else shapes.box)([[0] * len(sides), sides], cells)


def exact(sides, count):
    orders = np.array(list(product(range(count), repeat=len(sides))))
    return np.sort(((np.pi * orders / sides) ** 2).sum(axis=1))[:count]


def copies(mesh, count):
    points = np.vstack([mesh.points + np.array([3 * i, 0, 0]) for i in range(count)])
    return Mesh(points, np.vstack([mesh.cells + i * len(mesh.points) for i in range(count)]))


def assert_honest(pairs, true):
    """Zeros are exact, and each estimate is within a factor of ten of the true error."""
    zero = np.asarray(true) == 0
    assert not pairs.eigenvalues[zero].any()
    assert not pairs.errors[zero].any()
    ratios = pairs.errors[~zero] / (pairs.eigenvalues - true)[~zero]
    assert ratios.min() > 0.1
    assert ratios.max() < 10
    gram = pairs.coefficients.T @ pairs.mass @ pairs.coefficients
    np.testing.assert_allclose(gram, np.eye(len(true)), atol=1e-10)


@pytest.mark.parametrize(
    ("sides", "cells", "tolerance"),
    [
        ([10], 200, 2e-5),
        ([10], 1000, 1e-7),
        ([1, 1], 20, 1e-3),
        ([2e6, 1e6], [24, 12], 1e-3),
        ([2e-9, 1e-9], [24, 12], 1e-3),
        ([100, 1], 30, 2e-2),
        ([1, 1, 1], 5, 2e-2),
    ],
)
def test_grids_at_any_scale(sides, cells, tolerance):
    pairs = neumann_eigenpairs(grid(sides, cells), 20)
    np.testing.assert_allclose(pairs.eigenvalues, exact(sides, 20), rtol=tolerance)
    assert_honest(pairs, exact(sides, 20))
    assert pairs.element == "quadratic"


def test_error_falls_with_the_fourth_power_of_the_size():
    coarse, fine = (neumann_eigenpairs(grid([2, 1], n), 2).eigenvalues[1] - np.pi**2 / 4 for n in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.1)


def test_estimate_covers_rounding_on_a_very_fine_mesh():
    pairs = neumann_eigenpairs(grid([1], 20_000), 4)
    assert (np.abs(pairs.eigenvalues - exact([1], 4)) <= pairs.errors).all()
    assert pairs.errors.max() < 1e-10


@pytest.mark.parametrize("times", [2, 4])
def test_l_shape(times):
    assert_honest(neumann_eigenpairs(skfem.MeshTri.init_lshaped().refined(times), 6), L_SHAPE)


def test_disk():
    first, second, radial = jnp_zeros(1, 1)[0], jnp_zeros(2, 1)[0], jnp_zeros(0, 1)[0]
    pairs = neumann_eigenpairs(skfem.MeshTri.init_circle(4), 6)
    np.testing.assert_allclose(pairs.eigenvalues, np.square([0, first, first, second, second, radial]), 2e-3)


def test_sphere_keeps_every_multiplicity():
    pairs = neumann_eigenpairs(shipped_folder() / "meshes/sphere.vtu", 16)
    np.testing.assert_allclose(
        pairs.eigenvalues, [n * (n + 1) for n in range(4) for _ in range(2 * n + 1)], 5e-3
    )


def test_identical_islands_are_all_found():
    pairs = neumann_eigenpairs(copies(grid([1, 1], 4), 25), 80)
    assert pairs.method == solvers.LANCZOS
    assert_honest(pairs, np.repeat(exact([1, 1], 4), 25)[:80])


def test_a_member_that_lanczos_skips_is_recovered(monkeypatch):
    lanczos = solvers._lanczos

    def skipping(problem, solve, shift, count, known):
        if known.size:
            return lanczos(problem, solve, shift, count, known)
        values, vectors = lanczos(problem, solve, shift, count + 1, known)
        kept = np.argsort(values)[1:]
        return values[kept], vectors[:, kept]

    monkeypatch.setattr(solvers, "_lanczos", skipping)
    assert_honest(neumann_eigenpairs(grid([1, 1], 14), 6), exact([1, 1], 6))


def test_a_member_that_lobpcg_skips_is_recovered(monkeypatch):
    monkeypatch.setitem(pencil.MOST_FACTORED, 2, 0)
    lobpcg = solvers.lobpcg

    def skipping(stiffness, block, *others, **options):
        if block.shape[1] > 9:
            return lobpcg(stiffness, block, *others, **options)
        return wider.eigenvalues[2:], wider.coefficients[:, 2:]

    wider = neumann_eigenpairs(grid([1, 1], 12), 11)
    monkeypatch.setattr(solvers, "lobpcg", skipping)
    assert_honest(neumann_eigenpairs(grid([1, 1], 12), 6), exact([1, 1], 6))


def test_more_pieces_than_modes():
    pairs = neumann_eigenpairs(copies(grid([1], 2), 5), 3)
    assert pairs.eigenvalues.tolist() == [0, 0, 0]
    assert pairs.modes.sum(axis=0) == pytest.approx([3, 3, 3])


@pytest.mark.parametrize(("sides", "cells", "count"), [([1], 1, 3), ([1], 4, 9), ([1, 1], 1, 9)])
def test_more_modes_than_unknowns(sides, cells, count):
    pairs = neumann_eigenpairs(grid(sides, cells), 1000)
    assert_honest(pairs, exact(sides, count))
    assert f"only {count} eigenvalues" in pairs.warnings[0]


def test_modes_are_the_cosines_at_the_nodes():
    mesh = grid([4], 100)
    modes = neumann_eigenpairs(mesh, 3).modes
    cosines = np.cos(np.outer(mesh.points[:, 0], np.arange(3) * np.pi / 4)) * np.sqrt([1 / 4, 1 / 2, 1 / 2])
    np.testing.assert_allclose(modes * np.sign(modes[0]), cosines, atol=1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_paths_for_large_meshes(monkeypatch, degree):
    monkeypatch.setitem(pencil.MOST_FACTORED, 3, 0)
    monkeypatch.setitem(laplacian._MOST_QUADRATIC_CELLS, 3, 10**6 * (degree - 1))
    pairs = neumann_eigenpairs(grid([1, 1, 1], 12 // degree), 8)
    assert (pairs.method, pairs.element) == (solvers.LOBPCG, ("linear", "quadratic")[degree - 1])
    assert_honest(pairs, exact([1, 1, 1], 8))


@pytest.mark.parametrize(
    ("mesh", "element", "degree"),
    [
        (skfem.MeshTri.init_circle(1), skfem.ElementTriP3, 3),
        (skfem.MeshTet.init_ball(0), skfem.ElementTetP2, 2),
    ],
)
def test_spaces_have_the_spectrum_of_scikit_fems(mesh, element, degree):
    from scipy.linalg import eigvalsh
    from skfem.models import laplace, mass

    basis, space = skfem.Basis(mesh, element()), Space(Medium(as_mesh(mesh)), degree)
    theirs = eigvalsh(laplace.assemble(basis).toarray(), mass.assemble(basis).toarray())
    ours = eigvalsh(space.matrix(1, 0).toarray(), space.matrix(0, 1).toarray())
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("k", [0, -1, 2.5, True])
def test_bad_k(k):
    with pytest.raises(InputError, match="whole number"):
        neumann_eigenpairs(grid([1], 4), k)


def test_too_many_modes_are_refused_before_any_is_computed(monkeypatch):
    monkeypatch.setattr(laplacian.limits, "memory_bytes", lambda: 10**8)
    with pytest.raises(InputError, match="Ask for fewer"):
        neumann_eigenpairs(grid([1], 5000), 5000)


@pytest.mark.slow
def test_lombardy():
    mesh = read_mesh(shipped_folder() / "meshes/lombardy.vtu")
    pairs = neumann_eigenpairs(mesh, 50)
    assert (pairs.eigenvalues == 0).sum() == mesh.components
    assert (pairs.errors <= 0.01 * pairs.eigenvalues).all()
    # Kröger's bound for Neumann eigenvalues in the plane.
    assert (pairs.eigenvalues <= 8 * np.pi * np.arange(50) / mesh.measure).all()


@pytest.mark.slow
def test_large_cube():
    pairs = neumann_eigenpairs(grid([1, 1, 1], 18), 20)
    assert pairs.method == solvers.LOBPCG
    assert_honest(pairs, exact([1, 1, 1], 20))
