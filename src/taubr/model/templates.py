"""The model taken apart, as a likelihood and HistFactory need it.

    expected[i] = sum_c size[c] * template[i, c]

The components c are the modes, the decays of no mode, the backgrounds, and last the data, which have no template and
move only with a correction. A mode's size is N B and its template its efficiencies; a background's size is its scale.
A systematic is a parameter alpha, in sigmas, that changes the templates by

    alpha * odd + bend(alpha) * even        odd = (up - down) / 2        even = (up + down) / 2

where up and down are the changes under its two sides. `bend` is |alpha|, rounded off within one sigma.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from taubr.model.model import Model, Period
from taubr.stats.covariance import Floats

_NEGLIGIBLE = 1e-4  # of a count's variance: what the directions of a source that are left out would add


def bend(alpha: Floats) -> tuple[Floats, Floats]:
    """With its derivative. This is HistFactory's interpolation of shapes.

    >>> bend(np.array([-2.0, 0.0, 1.0]))[0].tolist()
    [2.0, 0.0, 1.0]
    """
    inside, square = np.abs(alpha) < 1, alpha**2
    return (
        np.where(inside, square * (15 - 10 * square + 3 * square**2) / 8, np.abs(alpha)),
        np.where(inside, alpha * (30 - 40 * square + 18 * square**2) / 8, np.sign(alpha)),
    )


def backgrounds_of(model: Model) -> list[str]:
    return list(dict.fromkeys(name for period in model.periods for name in period.backgrounds))


def sizes_of(model: Model, period: Period, values: Floats) -> tuple[Floats, Floats]:
    """Of shape (components,), with their derivatives, of shape (components, parameters)."""
    modes, names = len(model.modes), backgrounds_of(model)
    sizes, slopes = np.zeros(modes + len(names) + 2), np.zeros((modes + len(names) + 2, len(values)))
    decays, shares = period.decays.at(values), period.shares(values[:modes])
    sizes[: len(shares)], sizes[-1] = decays * shares, 1
    slopes[: len(shares)] = np.outer(shares, period.decays.gradient(values))
    slopes[: len(shares), :modes] += decays * np.vstack([np.eye(modes), -np.ones(modes)])[: len(shares)]
    for name, part in period.backgrounds.items():
        place = modes + 1 + names.index(name)
        sizes[place], slopes[place] = part.scale.at(values), part.scale.gradient(values)
    return sizes, slopes


@dataclass(frozen=True)
class Templates:
    """For the rows `basis` @ (the model's rows), each of which lies in one period."""

    basis: Floats  # (rows, the model's rows)
    periods: list[slice]  # the rows of each
    nominal: Floats  # (rows, components)
    variances: Floats  # (rows, components), from the size of each sample
    event_weights: Floats  # (rows, components): what one more event of the sample would add; 0 for numbers
    sources: tuple[str, ...]  # of each alpha
    odd: Floats  # (alphas, rows, components)
    even: Floats

    @classmethod
    def of(cls, model: Model, values: Floats, basis: Floats) -> "Templates":
        """Under `pairs` the efficiencies are those at these values."""
        nominal = basis @ _stacked(model, model, values)
        ends = np.cumsum([basis[:, span].any(axis=1).sum() for _, span in model.spans()]).tolist()
        periods = list(map(slice, [0, *ends], ends))
        variances, event_weights, sizes = np.zeros((3, *nominal.shape))
        for rows, (period, span) in zip(periods, model.spans(), strict=True):
            variances[rows], event_weights[rows] = _noise(model, period, values, basis[rows, span])
            sizes[rows] = sizes_of(model, period, values)[0]
        changes = list(_changes(model, values, basis, nominal, sizes))
        sources = tuple(source for source, odd, _ in changes for _ in odd)
        odd, even = (np.concatenate([np.zeros((0, *nominal.shape)), *(c[k] for c in changes)]) for k in (1, 2))
        return cls(basis, periods, nominal, variances.clip(0), event_weights, sources, odd, even)


def _on_columns(period: Period, ratios: Floats) -> Floats:
    """Factors on the rows of eps, by which the last is sum(p B) / sum(B)."""
    return np.append(np.ones(len(period.selections)), 1 / (period.shares(ratios).sum() or 1))


def _stacked(model: Model, varied: Model, values: Floats) -> Floats:
    """The templates of `varied`, for the sizes of `model`."""
    modes, names = len(model.modes), backgrounds_of(model)
    found, ratios = np.zeros((model.rows, modes + len(names) + 2)), values[:modes]
    for nominal, (period, span) in zip(model.periods, varied.spans(), strict=True):
        efficiency = period.efficiency.at(ratios) * _on_columns(period, ratios)[:, None]
        found[span, : efficiency.shape[1]] = efficiency * period.decays.constant / nominal.decays.constant
        for name, part in period.backgrounds.items():
            factor = part.scale.constant / nominal.backgrounds[name].scale.constant
            found[span, modes + 1 + names.index(name)] = factor * part.unscaled.counts
    return found


def _noise(model: Model, period: Period, values: Floats, basis: Floats) -> tuple[Floats, Floats]:
    modes, names, columns = len(model.modes), backgrounds_of(model), period.efficiency.mean.shape[1]
    variances, event_weights = np.zeros((2, len(basis), modes + len(names) + 2))
    spread, left = period.efficiency.covariance(values[:modes]), basis * _on_columns(period, values[:modes])
    is_mixed = np.count_nonzero(basis, axis=1) > 1
    variances[:, :columns], event_weights[:, :columns] = left**2 @ spread.variances(), period.event_weights
    if is_mixed.any():
        variances[is_mixed, :columns] = spread.of_sandwich(left[is_mixed], np.eye(columns))
    for name, part in period.backgrounds.items():
        place = modes + 1 + names.index(name)
        variances[:, place], event_weights[:, place] = (
            (basis @ part.unscaled.covariance * basis).sum(axis=1),
            part.event_weight,
        )
    return variances, event_weights


def _changes(
    model: Model, values: Floats, basis: Floats, nominal: Floats, sizes: Floats
) -> Iterator[tuple[str, Floats, Floats]]:
    """Each source with its odd and even changes, of shape (alphas, rows, components)."""
    for name, systematic in model.systematics.items():
        changes = {
            side: (basis @ _stacked(model, varied, values) - nominal).ravel()
            for side, varied in systematic.models.items()
        }
        odd, even = (
            part.reshape(-1, *nominal.shape) for part in systematic.kind.odd_and_even(changes, nominal.ravel())
        )
        if not systematic.kind.is_one_parameter:
            odd = _condensed(odd, nominal, sizes)
            even = np.zeros_like(odd)
        yield f"systematic:{name}", odd, even
    for name, tables in _corrections(model, values).items():
        odd = _condensed(basis @ np.concatenate(list(tables.values())), nominal, sizes)
        yield f"correction:{name}", odd, np.zeros_like(odd)


def _corrections(model: Model, values: Floats) -> Mapping[str, Mapping[str, Floats]]:
    """By name and table, the changes of the templates, of shape (errors, the model's rows, components)."""
    modes, names, found = len(model.modes), backgrounds_of(model), dict[str, dict[str, Floats]]()
    for period, span in model.spans():
        for name, correction in period.corrections.items():
            blank = np.zeros((correction.of_data.shape[1], model.rows, modes + len(names) + 2))
            moves = found.setdefault(name, {}).setdefault(correction.table, blank)
            for column, alone in enumerate(np.eye(period.efficiency.mean.shape[1])):
                moves[:, span, column] = correction.of_mc(values[:modes], alone).T * _on_columns(period, values[:modes])
            for background, part in correction.of_backgrounds.items():
                moves[:, span, modes + 1 + names.index(background)] = part.T
            moves[:, span, -1] = -correction.of_data.T
    return found


def _condensed(changes: Floats, nominal: Floats, sizes: Floats) -> Floats:
    """Many independent changes -> the few combinations of them that matter, the largest first.

    What matters is their effect on the counts, at these sizes and with any one component three errors larger.
    """
    noise = np.sqrt(np.abs(sizes * nominal).sum(axis=1, keepdims=True) + 1)
    reach = 3 / np.maximum(np.linalg.norm(nominal / noise, axis=0), 1e-300) * nominal.any(axis=0)
    effects = np.hstack([(changes * sizes / noise).sum(axis=2), (changes * reach / noise).reshape(len(changes), -1)])
    directions, errors, _ = np.linalg.svd(effects, full_matrices=False)
    kept = max(int((np.cumsum(errors[::-1] ** 2) > _NEGLIGIBLE).sum()), 1)
    signs = np.where(directions.sum(axis=0) < 0, -1, 1)
    return np.tensordot((directions * signs).T[:kept], changes, 1)
