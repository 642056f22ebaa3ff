import numpy as np
import pytest
from scipy import stats

from taubr.inference.linear.least_squares import least_squares
from taubr.model.efficiency import edge_widths, multinomial_covariance
from taubr.stats.covariance import FullCovariance

SELECTED, GENERATED = np.array([[50.0, 7], [20, 90], [0, 40]]), np.array([100.0, 200])


def test_multinomial_columns_in_both_forms():
    rng = np.random.default_rng(0)
    factors, vector, left, right = rng.random((3, 2)), rng.random(2), rng.random((4, 3)), rng.random((2, 5))
    expected = np.zeros((3, 2, 3, 2))
    for j, total in enumerate(GENERATED):
        shares = SELECTED[:, j] / total
        expected[:, j, :, j] = stats.multinomial.cov(total, [*shares, 1 - shares.sum()])[:3, :3] / total**2
    scaled = np.einsum("ijkl,ij,kl->ijkl", expected, factors, factors)
    for form in (multinomial_covariance(SELECTED, GENERATED), FullCovariance(expected)):
        form = form.scaled(factors)
        np.testing.assert_allclose(form.tensor(), scaled, atol=1e-16)
        np.testing.assert_allclose(form.variances(), np.einsum("ijij->ij", scaled), atol=1e-16)
        np.testing.assert_allclose(
            form.product_covariance(vector), np.einsum("ijkl,j,l", scaled, vector, vector), atol=1e-16
        )
        np.testing.assert_allclose(
            form.sandwich_variances(left, right), np.einsum("ai,jb,ak,lb,ijkl->ab", left, right, left, right, scaled)
        )
        assert form.weighted_sum_variance(factors) == pytest.approx(np.einsum("ijkl,ij,kl", scaled, factors, factors))
        drawn = np.cov(form.deviations(rng, 100_000).reshape(-1, 6).T)
        np.testing.assert_allclose(drawn, scaled.reshape(6, 6), atol=0.02 * scaled.max())


def test_edges_have_clopper_pearson_intervals():
    interval = stats.binomtest(0, 40).proportion_ci(stats.norm.cdf(1) - stats.norm.cdf(-1), "exact")
    np.testing.assert_allclose(
        edge_widths(np.array([[0.0], [0.5], [1.0]]), np.array([40.0])).ravel(), [interval.high, 0, interval.high]
    )


def test_least_squares_is_the_textbook_estimator():
    rng = np.random.default_rng(1)
    design, root = rng.random((6, 3)), rng.normal(size=(6, 6))
    weights = np.linalg.inv(root @ root.T)
    fit = least_squares(design, root @ root.T)
    expected = np.linalg.solve(design.T @ weights @ design, design.T @ weights)
    np.testing.assert_allclose(fit.left_inverse, expected, atol=1e-10)
    np.testing.assert_allclose(fit.whitening.T @ fit.whitening, weights - weights @ design @ expected, atol=1e-9)
