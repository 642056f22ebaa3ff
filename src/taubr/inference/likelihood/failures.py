"""What a fit that fails tells the user: which selection, mode or systematic is to blame, and what to change."""

from collections.abc import Iterable

import numpy as np

from taubr.errors import FitError, quote_names
from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.shared_data import is_well_filled
from taubr.model.model import Model
from taubr.stats.covariance import Floats

# These are judgements.
_SUSPECT_PULL = 2  # sigmas: a constraint that the fit has pulled less is not named
_SUSPECT_MISFIT = 0.5  # of the largest: a fit spreads one row's misfit over others, so all of these are named


def row_names(likelihood: Likelihood, rows: Iterable[int]) -> str:
    """Return these rows as words for a message, such as "the selection 'mu'"."""
    names = [likelihood.rows.names[row] for row in rows]
    selections = [name for name in names if name]
    phrases = []
    if selections:
        phrases.append(f"the selection {quote_names(selections)}")
    if len(selections) < len(names):
        phrases.append("the part of the preselection that no selection takes")
    return " and ".join(phrases)


def config_key(likelihood: Likelihood, position: int) -> str:
    """Return the key of the config that gives the parameter at this position in x, such as `modes.mu`."""
    sources = [parameter.source for parameter in likelihood.model.parameters]
    sources += likelihood.templates.sources
    kind, _, name = sources[position].partition(":")
    keys = {
        "ratio": f"modes.{name}",
        "fixed": f"modes.{name}.fixed",
        "background": f"backgrounds.{name}.scale",
        "systematic": f"systematics.{name}",
        "correction": f"corrections.{name}",
    }
    return keys.get(kind, kind)


def not_settled(likelihood: Likelihood, point: Point) -> FitError:
    """Return the error of a fit that has got no further than this point, which is no minimum."""
    misfits = np.abs(np.nan_to_num(point.deviance_residuals, nan=np.inf)) * likelihood.is_used
    is_suspect = misfits >= _SUSPECT_MISFIT * misfits.max()
    # To reach one row's excess, a fit may overshoot all the others and leave those with the larger misfits.
    is_suspect[np.argmax(divide_or_zero(likelihood.counts, point.means) * likelihood.is_used)] = True
    worst_rows = np.flatnonzero(is_suspect)
    message = (
        f"it does not settle on a minimum, and is furthest from the data in {row_names(likelihood, worst_rows)}. Add "
        "any background that is missing there, and check the `scale` of the others."
    )
    if not is_well_filled(likelihood.rows.data)[worst_rows].all():
        message += " Merge selections that have few events."

    pulls = np.abs(point.x - likelihood.centres) * np.sqrt(likelihood.precisions)
    if pulls.max() > _SUSPECT_PULL:
        message += f" Check the size of {config_key(likelihood, int(np.argmax(pulls)))}, which it pulls furthest."
    return FitError(message + _advice_on_fixed_modes(likelihood.model))


def undetermined(likelihood: Likelihood, positions: Iterable[int]) -> FitError:
    """Return the error of a fit in which the parameters at these positions can move together at no cost."""
    keys = dict.fromkeys(config_key(likelihood, position) for position in positions)
    message = (
        f"the data do not determine {quote_names(keys)}. Each needs events in a selection that shows it, or else a "
        "value: `fixed` for a mode, and a number for a `scale` or the `normalisation`."
    )
    return FitError(message + _advice_on_fixed_modes(likelihood.model))


def require_positive_decays(model: Model, x: Floats) -> None:
    """Raise a FitError unless the N of every period is positive at x."""
    for period in model.periods:
        if not period.decays.at(x) > 0:
            raise FitError(
                "it finds no positive number of decays, as the backgrounds explain all the data in "
                f"{quote_names(period.selections)}. Check `data.cut`, the `preselection` and the backgrounds' `scale`, "
                "or give `normalisation: {decays: N}`."
            )


def _advice_on_fixed_modes(model: Model) -> str:
    """Return a sentence on the modes that set the scale of the ratios, or nothing if N is known without them."""
    if not model.is_relative:
        return ""
    names = quote_names(model.modes[position] for position in model.fixed)
    return (
        f" Under `normalisation: free`, the fixed mode must have events: check the selection of {names}, or "
        "fix another mode in its place."
    )
