"""The efficiency matrix and its covariance, from counted MC or from the config's numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubr.config.schema import Efficiency
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import TaubrError, listed
from taubr.stats.covariance import ColumnCovariance, Floats, FullCovariance, MatrixCovariance
from taubr.stats.efficiency import binomial_variances, multinomial_covariance, ratio_covariance_in_place


@dataclass(frozen=True)
class CountedEfficiency:
    """The last row of each matrix is the preselection's."""

    modes: tuple[str, ...]
    tally: Tally
    has_preselection: bool = True  # if not, that row is 1 whatever the tally holds

    def __post_init__(self) -> None:
        if not (np.isfinite(self.tally.sums).all() and np.isfinite(self.tally.squares).all()):
            raise TaubrError("the sums of the MC's weights overflow. Check `weight` and `scale_factor`.")
        empty = [mode for mode, total in zip(self.modes, self.tally.sums[ALL], strict=True) if total <= 0]
        if empty:
            raise TaubrError(
                f"there is no MC for the mode {listed(empty)}: N_j is zero or negative. "
                "Check its `truth` and `generated`, and mc.cut and mc.weight; or remove the mode."
            )

    @property
    def _rows(self) -> list[int]:
        return [*range(len(self.tally.sums) + PRESELECTED), PRESELECTED if self.has_preselection else ALL]

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.tally.sums[self._rows] / self.tally.sums[ALL])

    @property
    def generated(self) -> Floats | None:
        return np.asarray(self.tally.sums[ALL])

    @property
    def effective_generated(self) -> Floats | None:
        return np.asarray(self.tally.sums[ALL] ** 2 / np.maximum(self.tally.squares[ALL], 1e-300))

    def covariance(self, independent: bool) -> MatrixCovariance:
        tally = self.tally
        if independent:
            variances = binomial_variances(
                self.values, tally.sums[ALL], tally.squares[:ALL], tally.cross[:ALL], tally.squares[ALL]
            )
            variances[-1] = 0  # the preselection's error is inside each element's, and is no further independent one
            return ColumnCovariance.independent(variances)
        products = tally.covariance().reshape(tally.sums.shape * 2)
        if not self.has_preselection:
            products[PRESELECTED] = products[ALL]
            products[:, :, PRESELECTED] = products[:, :, ALL]
        return ratio_covariance_in_place(products, self.values, tally.sums[ALL])


@dataclass(frozen=True)
class GivenEfficiency:
    modes: tuple[str, ...]
    numbers: Efficiency

    def __post_init__(self) -> None:
        if self.numbers.generated is not None and not self.numbers.generated.all():
            mode = self.modes[int(np.argmin(self.numbers.generated))]
            raise TaubrError(f"efficiency.generated: there is no MC for the mode {mode!r}. Give its N_j, or remove it.")

    @cached_property
    def values(self) -> Floats:
        numbers = self.numbers
        values = numbers.values if numbers.selected is None else numbers.selected / numbers.generated
        return np.pad(np.asarray(values, float), [(0, 1), (0, 0)], constant_values=1)

    @property
    def generated(self) -> Floats | None:
        return self.numbers.generated

    effective_generated = generated

    def covariance(self, independent: bool) -> MatrixCovariance:
        numbers, last_row = self.numbers, [(0, 1), (0, 0)]
        if numbers.errors is not None:
            return ColumnCovariance.independent(np.pad(numbers.errors**2, last_row))
        covariance: MatrixCovariance
        if numbers.selected is not None and numbers.generated is not None:
            if independent:
                return ColumnCovariance.independent(np.maximum(self.values * (1 - self.values), 0) / numbers.generated)
            covariance = multinomial_covariance(np.pad(numbers.selected, last_row), numbers.generated)
        else:
            covariance = FullCovariance(
                np.pad(np.asarray(numbers.covariance).reshape(self.values[:-1].shape * 2), last_row * 2)
            )
        return ColumnCovariance.independent(covariance.variances()) if independent else covariance
