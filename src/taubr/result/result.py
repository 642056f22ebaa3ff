"""The result of an analysis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.errors import nearest
from taubr.result import summary
from taubr.result.binned import binned_forms
from taubr.result.measurement import Measurement
from taubr.result.toys import Toys
from taubr.stats.covariance import Floats
from taubr.stats.paper import Determinant

if TYPE_CHECKING:
    from hist import Hist

    from taubr.counting.counts import Counts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The attributes are the keys of results.json, with arrays in numpy. `result["pi"]` gives one mode's ratio.

    Results come from `taubr.run`, `taubr.solve` and `taubr.load`; the constructor is not public.
    """

    title: str
    modes: tuple[str, ...]
    fixed_modes: tuple[str, ...]
    selections: tuple[str, ...]
    labels: dict[str, str]
    branching_ratios: Floats
    errors: Floats
    errors_independent: Floats
    covariance: Floats
    correlation: Floats
    covariance_sources: dict[str, Floats]
    shifts: dict[str, Floats]
    variations: dict[str, dict[str, Floats]]
    fixed: dict[str, Measurement]
    references: dict[str, Measurement]
    sum_of_ratios: Measurement
    derived: dict[str, Measurement]
    derived_errors: dict[str, dict[str, float]]
    generated: Floats | None
    efficiency: Floats
    efficiency_errors: Floats
    efficiency_intervals: Floats
    inverse: Floats
    inverse_errors: Floats
    inverse_covariance: Floats | None
    data_counts: Floats | None
    background_counts: dict[str, Floats]
    decays: float | None
    fractions: Floats
    fractions_covariance: Floats
    determinant: Determinant
    reliable: bool
    warnings: tuple[str, ...]
    chi2: float
    ndf: int
    p_value: float | None
    redundant_selections: tuple[str, ...]
    toys: Toys | None
    metadata: dict[str, Any]
    counts: "Counts | None"  # None when loaded from results.json, which does not hold them

    def __getitem__(self, name: str) -> Measurement:
        """A measured mode, a fixed mode or a derived quantity."""
        if name in self.modes:
            index = self.modes.index(name)
            return Measurement(float(self.branching_ratios[index]), float(self.errors[index]))
        others = self.fixed | self.derived
        if name not in others:
            raise KeyError(f"there is no mode {name!r}. {nearest(str(name), [*self.modes, *others])}")
        return others[name]

    def hist(self, name: str = "branching_ratios") -> "Hist[Any]":
        """A vector or matrix by its name in results.root, with category axes. Its variances are the errors squared."""
        import hist

        forms = binned_forms(self)
        if name not in forms:
            raise KeyError(f"there is no histogram {name!r}. {nearest(name, forms)}")
        form = forms[name]
        axes = [hist.axis.StrCategory(labels, name=axis, overflow=False) for axis, labels in form.axes]
        histogram: Hist[Any] = hist.Hist(*axes, storage=hist.storage.Weight(), name=name)
        histogram[...] = np.stack(
            [form.values, np.zeros_like(form.values) if form.errors is None else form.errors**2], -1
        )
        return histogram

    def __repr__(self) -> str:
        return "\n".join([summary.as_text(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return summary.as_html(self)
