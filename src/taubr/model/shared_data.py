"""The predicted covariance of data that several periods have events of.

Only the data can tell which of their events two periods share, as that may hang on a `cut` that the MC lacks. But a
fit must not be weighed by the observed counts: see `data_covariance`. So the measured covariance V is brought to the
expected counts, with r_i = expected_i / observed_i:

    predicted[i, k] = min(r_i, r_k) V[i, k]

That is a covariance, as the matrix min(r_i, r_k) is one too. Two rows that hold the same events stay one and the same
while the model expects as many in both. If it expects more in one, they are the same only by chance, and their
difference gets the Poisson variance of the events that are missing. With sqrt(r_i r_k) it would get none, and the fit
would take an accident of the data for an exact constraint.
"""

import numpy as np
from numpy.typing import NDArray

from taubr.model.model import Model, Observed
from taubr.stats.covariance import Floats


def rows_with_shared_data(model: Model, covariance: Floats) -> NDArray[np.bool_]:
    """Return which rows belong to a period whose data are correlated with another's, of shape (rows,)."""
    is_shared = np.zeros(model.rows, bool)
    for _, rows in model.periods_with_rows():
        is_shared[rows] = covariance[rows, : rows.start].any() or covariance[rows, rows.stop :].any()
    return is_shared


def with_shared_data(model: Model, data: Observed, values: Floats, predicted: Floats) -> Floats:
    """Return the predicted covariance of the data, with what the periods share.

    Args:
        model: The model.
        data: The data, whose covariance has the blocks between the periods.
        values: The model's parameters.
        predicted: The covariance that each period predicts for its own rows, of shape (rows, rows). It is kept for the
            periods that share nothing, and gives the variance of a row that is empty in the data.
    """
    is_shared = rows_with_shared_data(model, data.covariance)
    if not is_shared.any():
        return predicted

    expected, _ = model.expected(values)
    for period, rows in model.periods_with_rows():
        if period.predicted_covariance is None:  # its variances do not follow from its counts
            expected[rows] = data.counts[rows]
    shared = np.ix_(is_shared, is_shared)
    measured = Observed(data.counts[is_shared], data.covariance[shared])
    covariance = predicted.copy()
    covariance[shared] = at_expected_counts(measured, expected[is_shared], np.diagonal(predicted)[is_shared])
    return covariance


def at_expected_counts(measured: Observed, expected: Floats, variances_if_empty: Floats) -> Floats:
    """Return a covariance brought to other counts, by the formula at the top of this module.

    Of two rows that have the same 4 events, the second is expected to have 2 more:

    >>> measured = Observed(np.array([4.0, 4.0]), np.full((2, 2), 4.0))
    >>> at_expected_counts(measured, np.array([5.0, 7.0]), np.zeros(2)).tolist()
    [[5.0, 5.0], [5.0, 7.0]]

    Args:
        measured: Counts with their covariance.
        expected: The counts to bring it to, of shape (rows,).
        variances_if_empty: The variance of each row that has no event, of shape (rows,).
    """
    ratios = np.ones(len(expected))
    np.divide(np.abs(expected), np.abs(measured.counts), out=ratios, where=measured.counts != 0)
    is_empty = np.diagonal(measured.covariance) == 0
    return np.asarray(np.minimum.outer(ratios, ratios) * measured.covariance + np.diag(variances_if_empty * is_empty))
