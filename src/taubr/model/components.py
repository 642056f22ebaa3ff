"""The model taken apart by mode and background.

    expected[i] = sum_c size[c] * template[i, c]

The components c are the modes, the decays of no mode, the backgrounds, and last the data, which have no template and
move only with a correction. A mode's size is N B and its template is its efficiencies. A background's size is its
scale, and its template is its unscaled counts.
"""

import numpy as np

from taubr.model.model import Model, Period
from taubr.stats.covariance import Floats


def background_names(model: Model) -> list[str]:
    """Return the names of the backgrounds of all periods, in the order of their components."""
    return list(dict.fromkeys(name for period in model.periods for name in period.backgrounds))


def component_count(model: Model) -> int:
    """Return the number of components: the modes, no mode, the backgrounds and the data."""
    return len(model.modes) + 1 + len(background_names(model)) + 1


def background_component(model: Model, name: str) -> int:
    """Return the position of a background among the components."""
    return len(model.modes) + 1 + background_names(model).index(name)


def component_sizes(model: Model, period: Period, values: Floats) -> tuple[Floats, Floats]:
    """Return the size of each component in one period, and its derivatives by the parameters.

    Returns:
        The sizes, of shape (components,), and their Jacobian, of shape (components, parameters).
    """
    modes = len(model.modes)
    sizes = np.zeros(component_count(model))
    jacobian = np.zeros((len(sizes), len(values)))

    decays = period.decays.at(values)
    shares = period.shares(values[:modes])
    columns = len(shares)
    shares_by_ratio = np.vstack([np.eye(modes), -np.ones(modes)])[:columns]  # the share of no mode is 1 - sum(B)
    sizes[:columns] = decays * shares
    jacobian[:columns] = np.outer(shares, period.decays.gradient(values))
    jacobian[:columns, :modes] += decays * shares_by_ratio

    for name, background in period.backgrounds.items():
        component = background_component(model, name)
        sizes[component] = background.scale.at(values)
        jacobian[component] = background.scale.gradient(values)
    sizes[-1] = 1  # the data
    return sizes, jacobian


def row_factors(period: Period, ratios: Floats) -> Floats:
    """Return 1 for each selection, and 1 / sum(shares) for the preselection, whose fraction is sum(p B) / sum(B)."""
    factors = np.ones(period.rows)
    factors[-1] /= period.shares(ratios).sum() or 1
    return factors


def varied_templates(model: Model, varied: Model, values: Floats) -> Floats:
    """Return the templates of `varied`, of shape (the model's rows, components), for the sizes of `model`.

    So a variation's factor on N or on a background's scale shows as a change of the templates.
    """
    ratios = values[: len(model.modes)]
    templates = np.zeros((model.rows, component_count(model)))
    for nominal_period, (period, rows) in zip(model.periods, varied.periods_with_rows(), strict=True):
        efficiency = period.efficiency.at(ratios) * row_factors(period, ratios)[:, None]
        templates[rows, : efficiency.shape[1]] = efficiency * period.decays.constant / nominal_period.decays.constant
        for name, background in period.backgrounds.items():
            factor = background.scale.constant / nominal_period.backgrounds[name].scale.constant
            templates[rows, background_component(model, name)] = factor * background.unscaled.counts
    return templates


def component_names(model: Model) -> list[str]:
    """Return a name for each component. A background's is that of its source of error."""
    return [*model.modes, "no mode", *(f"background:{name}" for name in background_names(model)), "data"]


def sizes_by_row(model: Model, values: Floats) -> Floats:
    """Return each component's size in each of the model's rows, of shape (the model's rows, components)."""
    sizes = np.zeros((model.rows, component_count(model)))
    for period, rows in model.periods_with_rows():
        sizes[rows], _ = component_sizes(model, period, values)
    return sizes


def next_event_weights(model: Model, period: Period) -> Floats:
    """Return what one more event would add to each component's template in one period, or 0 for given numbers."""
    weights = np.zeros(component_count(model))
    weights[: period.efficiency.mean.shape[1]] = period.event_weights
    for name, background in period.backgrounds.items():
        weights[background_component(model, name)] = background.event_weight
    return weights
