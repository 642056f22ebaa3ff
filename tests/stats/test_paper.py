import numpy as np
import pytest
import uncertainties
from uncertainties import unumpy

from taubr import TaubrError, stats

WELL = np.array([[0.7, 0.2], [0.4, 0.6]])
NEAR = np.array([[0.4, 0.5], [0.4, 0.6]])
TABLE_1 = [
    [5.269, -2.245, -4.490, 2.514],
    [-2.245, 1.603, 2.514, -2.619],
    [-4.490, 2.514, 6.413, -5.238],
    [2.514, -2.619, -5.238, 7.172],
]
TABLE_2 = [
    [2.498, -2.269, -1.815, 1.650],
    [-2.269, 2.078, 1.650, -1.513],
    [-1.815, 1.650, 1.330, -1.210],
    [1.650, -1.513, -1.210, 1.110],
]


# The heading of Table 2 says 1e-4, but its values are in units of 1.
@pytest.mark.parametrize(("matrix", "table", "unit"), [(WELL, TABLE_1, 1e-4), (NEAR, TABLE_2, 1)])
def test_the_analytic_columns_of_the_tables(matrix, table, unit):
    computed = stats.inverse_covariance(matrix, 0.01 * matrix).reshape(4, 4) / unit
    np.testing.assert_allclose(computed, table, rtol=0, atol=5.0001e-4)


def test_appendix_b():
    errors = np.array([[0.01, 0.02], [0.03, 0.05]])
    (alpha, beta), (gamma, delta) = np.linalg.inv(WELL)
    variance = np.dot([alpha**4, alpha**2 * gamma**2, alpha**2 * beta**2, beta**2 * gamma**2], errors.ravel() ** 2)
    # The paper misprints the last term with beta cubed.
    terms = [alpha**3 * beta, alpha**2 * gamma * delta, alpha * beta**3, beta**2 * gamma * delta]
    assert stats.inverse_variances(WELL, errors)[0, 0] == pytest.approx(variance, rel=1e-12)
    assert stats.inverse_covariance(WELL, errors)[0, 0, 0, 1] == pytest.approx(
        np.dot(terms, errors.ravel() ** 2), rel=1e-12
    )


def test_the_ten_sigma_test():
    well, near = (stats.determinant(matrix, 0.01 * matrix) for matrix in (WELL, NEAR))
    assert (well.value, well.error) == pytest.approx((0.34, 0.01 * np.sqrt(2 * (0.42**2 + 0.08**2))))
    assert (round(well.significance, 2), well.reliable, near.reliable) == (56.23, True, False)


def test_the_significance_survives_an_underflow():
    matrix = 1e-3 * np.eye(400)
    computed = stats.determinant(matrix, 1e-3 * matrix)
    assert (computed.value, computed.significance) == (0, pytest.approx(50))


def determinant_by_elimination(rows):
    if len(rows) == 1:
        return rows[0, 0]
    return rows[0, 0] * determinant_by_elimination(rows[1:, 1:] - np.outer(rows[1:, 0], rows[0, 1:]) / rows[0, 0])


@pytest.mark.parametrize("size", range(1, 9))
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.filterwarnings("ignore:the matrix subclass")  # inside uncertainties
def test_against_uncertainties(size, correlated):
    rng = np.random.default_rng(size)
    matrix, fractions = rng.random((size, size)) / size + np.eye(size), rng.random(size)
    factors = [1e-3 * rng.normal(size=(n, n)) for n in (size**2, size)]
    of_matrix, of_fractions = (factor @ factor.T for factor in factors)
    of_matrix = of_matrix if correlated else np.diag(np.diag(of_matrix))
    given = of_matrix.reshape((size,) * 4) if correlated else np.sqrt(np.diag(of_matrix)).reshape(size, size)

    elements = np.reshape(uncertainties.correlated_values(matrix.ravel(), of_matrix), (size, size))
    inverse = unumpy.ulinalg.inv(elements)
    expected = np.array(uncertainties.covariance_matrix(inverse.ravel()))
    ratios = inverse @ np.array(uncertainties.correlated_values(fractions, of_fractions))

    np.testing.assert_allclose(stats.inverse_covariance(matrix, given).reshape(expected.shape), expected, atol=1e-15)
    np.testing.assert_allclose(stats.inverse_variances(matrix, given).ravel(), np.diag(expected), rtol=1e-9)
    computed = stats.ratio_covariance(matrix, given, fractions, of_fractions)
    np.testing.assert_allclose(computed, uncertainties.covariance_matrix(ratios), atol=1e-15)
    assert stats.determinant(matrix, given).error == pytest.approx(
        determinant_by_elimination(elements).std_dev, rel=1e-9
    )


@pytest.mark.parametrize(("matrix", "excess"), [(WELL, 0.0), (NEAR, 0.11)])
def test_the_monte_carlo_check(matrix, excess):
    sampled = stats.monte_carlo_inverse_covariance(matrix, 0.01 * matrix, count=200_000)
    np.testing.assert_allclose(1 - stats.inverse_covariance(matrix, 0.01 * matrix) / sampled, excess, atol=0.015)


def test_the_older_approximations():
    errors, fractions = 0.01 * WELL, np.array([0.27, 0.36])
    # With errors proportional to the matrix, inv sigma inv is the same proportion of the inverse.
    np.testing.assert_allclose(stats.approximate_inverse_errors(WELL, errors), 0.01 * np.abs(np.linalg.inv(WELL)))
    by_hand = np.sqrt(1.765**2 * 0.003**2 + 0.588**2 * 0.004**2 + 5.269e-4 * 0.27**2 + 1.603e-4 * 0.36**2)
    assert stats.approximate_ratio_errors(WELL, errors, fractions, [0.003, 0.004])[0] == pytest.approx(
        by_hand, rel=1e-3
    )


@pytest.mark.parametrize(
    ("matrix", "errors", "words"),
    [([[1, 2], [2, 4]], np.ones((2, 2)), "singular"), ([[1, 2, 3]], [[1, 1, 1]], "square"), (WELL, [1, 2], "shape")],
)
def test_refusals(matrix, errors, words):
    with pytest.raises(TaubrError, match=words):
        stats.determinant(matrix, errors)
