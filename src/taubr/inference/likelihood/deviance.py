"""-2 ln of one row's likelihood ratio, with the noise of every sample behind it profiled (Barlow and Beeston).

A row has n events, and expects `offset` plus, from each sample, a * m: m of its events, each of which stands for a.
The true mean of each m is unknown. Maximising over them all comes down to one number t for the row:

    D = 2 max_t [n ln(1 - t) + sum m ln(1 + a t) + offset t - v t^2 / 2]        -1 / a <= t <= 1

v is the variance of whatever is Gaussian. At the maximum the fitted means are m / (1 + a t), and t = 1 - n / (the row's
fitted mean). With no sample and no v, t = 1 - n / offset, and D is Poisson's 2 (offset - n + n ln(n / offset)).
A sample with no event in the row adds only its bound on t, beyond which its mean rises from zero.
"""

from dataclasses import dataclass

import numpy as np

from taubr.stats.covariance import Floats

_MOST_STEPS = 200


@dataclass(frozen=True)
class Deviance:
    values: Floats  # D, of shape (rows,)
    tension: Floats  # t, which is half of dD / d offset. It is positive where more is expected than seen
    shifts: Floats  # (rows, samples): how far the fit moves each a * m


def deviance(n: Floats, offset: Floats, v: Floats, a: Floats, m: Floats, highest: Floats) -> Deviance:
    """`a` and `m` have the shape (rows, samples). `highest` is 1, or infinite for a Gaussian row, whose n is 0.

    With 4 events, and 2 in a sample of twice the size, both are fitted by 2 in the data and 4 in the sample:

    >>> one = np.ones(1)
    >>> found = deviance(4 * one, 0 * one, 1e-12 * one, np.array([[0.5]]), np.array([[2.0]]), one)
    >>> found.shifts.round(6).item(), found.values.round(3).item()  # 2 (4 ln(4 / 2) + 2 ln(2 / 4))
    (1.0, 2.773)
    """
    yields, coarsest = a * m, a.max(axis=1)

    def excess(t: Floats) -> tuple[Floats, Floats]:
        """The fitted mean less n / (1 - t), which falls with t, and minus its slope."""
        damping, rest = 1 / np.maximum(1 + a * t[:, None], 1e-100), 1 / np.maximum(1 - t, 1e-100)
        fitted = yields * damping
        return offset - v * t + fitted.sum(axis=1) - n * rest, v + (fitted * a * damping).sum(axis=1) + n * rest**2

    # Without the samples the root would be at these ends or within them.
    mean = offset + yields.sum(axis=1)
    bound = -1 / np.maximum(coarsest, 1e-100)
    low = np.maximum(bound, np.minimum(mean, 0) / v - np.sqrt(n / v))
    high = np.minimum(highest, np.maximum(mean, 0) / v)
    at_low, at_high = excess(low)[0] <= 0, excess(high)[0] >= 0
    t = (mean - n) / (np.where(n > 0, np.abs(mean), 0) + v + (yields * a).sum(axis=1))
    t = np.where(at_low, low, np.where(at_high, high, np.where((low < t) & (t < high), t, (low + high) / 2)))
    low, high = np.where(at_low | at_high, t, low), np.where(at_low | at_high, t, high)
    for _ in range(_MOST_STEPS):  # Newton's method, with bisection where it would leave the bracket
        lack, slope = excess(t)
        low, high, step = np.where(lack > 0, t, low), np.where(lack < 0, t, high), lack / slope
        if (is_done := (np.abs(lack * step) < 1e-14) | (high - low <= 1e-14 * np.abs(t))).all():
            break
        t = np.where(is_done, t, np.where((low < t + step) & (t + step < high), t + step, (low + high) / 2))

    pulled = np.maximum(a * t[:, None], 1e-15 - 1)
    values = n * np.log1p(-np.minimum(t, 1 - 1e-16)) + (m * np.log1p(pulled)).sum(axis=1) + (offset - v * t / 2) * t
    shifts = -yields * pulled / (1 + pulled)
    shifts[np.arange(len(t)), a.argmax(axis=1)] -= np.where(at_low & (t == bound), lack, 0)
    return Deviance(np.maximum(2 * values, 0), t, shifts)
