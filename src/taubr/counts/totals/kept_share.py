"""`fraction`: a sample's `cut` keeps a random share f of its events, and cannot be applied to a given total.

The total N is then multiplied by f. But the number of decays that the cut keeps is not f N: it fluctuates about that.
Each of the N decays is kept and selected with the chance f eps, so for eps = n / (f N)

    var(eps) = eps (1 - f eps) / (f N)

where a total that is known exactly would give eps (1 - eps) / (f N). At eps = 0.95 and f = 0.5, the error is 3.2 times
as large. With M the number that the cut keeps, this follows from

    cov(n, f N) = f cov(n, M)        var(f N) = f^2 var(N) = f var(M)

So the tally is completed as if M were f N, and each of its products that involves such a total is multiplied by f.
"""

from dataclasses import replace

import numpy as np

from taubr.config.schema import Config
from taubr.counts.products import Products
from taubr.counts.samples.recipes import GeneratedTotal, Recipe
from taubr.counts.samples.sample_files import find_production
from taubr.counts.tally import ALL, Tally
from taubr.errors import TaubrError
from taubr.expressions.columns import Array


def given_fraction(config: Config, recipe: Recipe) -> float | None:
    """Return the `fraction` that holds for an MC sample: its production's, or else that of `mc`."""
    production = find_production(config, recipe)
    if production is not None and production.fraction is not None:
        return production.fraction
    return config.mc.fraction


def is_beyond_cut(total: GeneratedTotal, tally: Tally) -> bool:
    """Return whether a sample's `cut` was not applied to one of its totals.

    That is so for a number, a histogram and a parameter. Whether it is for a sum over another tree depends on that
    tree's branches, which counting has noted.

    Raises:
        TaubrError: The counts are of a release that did not note it.
    """
    if "expression" not in total.settings:
        return True
    if "tree" not in total.settings:
        return False
    if tally.uncut is None:
        raise TaubrError(
            f"{total.config_key}: these counts do not say whether the `cut` was applied to it, which `fraction` "
            "depends on. Count again."
        )
    return bool(tally.uncut[total.column])


def kept_shares(config: Config, recipe: Recipe, tally: Tally) -> Array:
    """Return the factor on each total of an MC sample: `fraction` if it is beyond the cut, or else 1. Shape (K,)."""
    shares = np.ones(len(recipe.modes) + 1)
    fraction = given_fraction(config, recipe)
    if fraction is None:
        return shares
    for total in recipe.totals():
        if is_beyond_cut(total, tally):
            shares[total.column] = fraction
    return shares


def with_kept_totals(tally: Tally, shares: Array) -> Tally:
    """Return the tally with what it read outside its events cut down to the kept shares, of shape (columns,).

    There are fewer events, of the same weights. So the sums of squared weights get one factor, as the sums do.
    """
    if (shares == 1).all():
        return tally
    pairs = None if tally.pairs is None else with_kept_totals(tally.pairs, np.repeat(shares, len(shares)))
    derivatives = tally.outside_derivatives.scaled(shares)
    return replace(tally, outside=tally.outside * shares, outside_derivatives=derivatives, pairs=pairs)


def with_sampling_errors(completed: Tally, shares: Array) -> Tally:
    """Return a completed tally with the errors that it has if its totals are these shares of known ones.

    Args:
        completed: The tally, with the decays that its skim dropped.
        shares: For each column, f or 1. Shape (columns,).
    """
    if (shares == 1).all():
        return completed
    products = completed.products
    if products is not None:
        cell_shares = np.ones_like(completed.sums)
        cell_shares[ALL] = shares
        left, right = np.divmod(products.keys, cell_shares.size)
        factors = np.minimum(cell_shares.take(left), cell_shares.take(right))  # f once, even for two such totals
        products = Products(products.keys, products.values * factors)
    return replace(completed, products=products, sampling_variances=(1 - shares) * completed.squares[ALL])
