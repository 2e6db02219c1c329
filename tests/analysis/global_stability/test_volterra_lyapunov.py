import numpy as np
import pytest
import sympy

from fem_epi.analysis.global_stability.volterra_lyapunov import find_weights, judge


def disguised(matrix, random):
    """Positive diagonal factors on either side change neither strictness nor its lack."""
    size = len(matrix)
    return 10 ** random.uniform(-6, 6, (size, 1)) * matrix * 10 ** random.uniform(-6, 6, (1, size))


def exactly_negative_definite(matrix, diagonal):
    """Sylvester's criterion, in fractions."""
    product = sympy.diag(*map(sympy.Rational, diagonal)) * sympy.Matrix(matrix).applyfunc(sympy.Rational)
    form = -(product + product.T)
    return all(form[:size, :size].det() > 0 for size in range(1, form.rows + 1))


@pytest.mark.parametrize("seed", range(12))
def test_badly_scaled_matrices_are_told_apart(seed):
    random = np.random.default_rng(seed)
    size = 2 + seed % 6
    skew, root, still = (random.normal(size=(size, size)) for _ in range(3))
    stable = 10 * (skew - skew.T) - root @ root.T - 1e-3 * np.eye(size)
    chain = 100 * np.tril(skew, -1) - np.eye(size)
    for matrix in (disguised(stable, random), disguised(chain, random)):
        found = find_weights(matrix)
        assert found.result == "strict" and found.margin > 0
        assert exactly_negative_definite(matrix, found.diagonal)
    projector = np.eye(size) - np.outer(still[0], still[0]) / (still[0] @ still[0])
    assert find_weights(disguised(projector @ stable @ projector, random)).result == "semidefinite"
    assert (
        find_weights(disguised(projector @ stable @ projector + 1e-4 * np.eye(size), random)).result == "none"
    )


def test_two_by_two_matrices_follow_cross_s_criterion():
    random = np.random.default_rng(0)
    for matrix in random.normal(size=(80, 2, 2)) - 0.5 * np.eye(2):
        expected = matrix[0, 0] < 0 and matrix[1, 1] < 0 and np.linalg.det(matrix) > 0
        assert find_weights(matrix).result == ("strict" if expected else "none")


@pytest.mark.parametrize(("gain", "result"), [(7.999, "strict"), (8, "semidefinite"), (8.001, "none")])
def test_a_cycle_of_three_follows_the_secant_condition(gain, result):
    assert find_weights(np.array([[-1, 0, -gain], [1, -1, 0], [0, 1, -1.0]])).result == result


def test_the_margin_is_minus_the_largest_eigenvalue():
    matrix = np.array([[-1.0, -5], [2, -0.1]])
    found = find_weights(matrix)
    product = np.diag(found.diagonal) @ matrix
    assert found.margin == pytest.approx(-np.linalg.eigvalsh(product + product.T).max())


def test_a_diagonal_entry_within_its_error_is_not_strictly_negative():
    found = find_weights(np.array([[-4.0, -2], [3, -4e-16]]), np.full((2, 2), 1e-13))
    assert found.result == "semidefinite"
    assert found.diagonal == pytest.approx([1, 2 / 3])


def test_a_vanishing_weight_or_a_wrong_one_is_no_certificate():
    assert find_weights(np.array([[-1.0, 1], [0, 0]])).result == "none"
    assert find_weights(np.array([[-1.0, np.nan], [0, -1]])).result == "none"
    assert judge(np.array([[-1.0, -5], [2, -0.1]]), np.ones(2)).result == "none"
