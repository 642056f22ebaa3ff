"""The result of an analysis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from taubr.errors import nearest
from taubr.results import summary
from taubr.results.binned import binned_forms
from taubr.results.values import Values

if TYPE_CHECKING:
    from hist import Hist


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Values):
    """The attributes are the keys of results.json, with arrays in numpy. `result["pi"]` gives one mode's ratio.

    Results come from `taubr.run`, `taubr.solve` and `taubr.load`; the constructor is not public.
    """

    def hist(self, name: str = "branching_ratios") -> "Hist[Any]":
        """A vector, a matrix or a plot's histogram, by its name in results.root. Variances are the errors squared."""
        import hist

        forms = binned_forms(self)
        if name not in forms:
            raise KeyError(f"there is no histogram {name!r}. {nearest(name, forms)}")
        form = forms[name]
        axes: list[Any] = [
            hist.axis.StrCategory(labels, name=axis, overflow=False) for axis, labels in form.axes if labels
        ]
        if form.edges is not None:
            axes = [hist.axis.Variable(form.edges, name=form.folders[1], label=form.axes[0][0])]
        histogram: Hist[Any] = hist.Hist(*axes, storage=hist.storage.Weight(), name=name)
        histogram[...] = np.stack(
            [form.values, np.zeros_like(form.values) if form.errors is None else form.errors**2], -1
        )
        return histogram

    def __repr__(self) -> str:
        return "\n".join([summary.as_text(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        return summary.as_html(self)
