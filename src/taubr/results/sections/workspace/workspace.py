"""HistFactory's model, as arrays over the bins of all channels and the components of `taubr.model.components`.

    mean[i] = sum_c gamma[i, c] * (product of the cell's factors) * (yield[i, c] + change[i, c])
    change = sum over the shapes of alpha * odd + bend(alpha) * even

A cell is one component in one bin. Each gamma is constrained to 1 within the cell's relative error. The parameters x
are those of the factors, the alphas of the shapes, and then the gammas that channels share. The other gammas belong to
one bin each, and are not in x.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.model.templates import bend
from taubr.stats.covariance import Floats

Mask = NDArray[np.bool_]

ALPHA_BOUND = 5.0  # pyhf's default, on each side


class Channel(NamedTuple):
    """One period: its name, its bins, and the components that it has."""

    name: str
    bins: slice
    components: list[int]


class SharedCells(NamedTuple):
    """Some cells, by their bins and components, each with the number of its gamma among the shared ones."""

    bins: NDArray[np.intp]
    components: NDArray[np.intp]
    gammas: NDArray[np.intp]


@dataclass(frozen=True)
class Factor:
    """One of taubr's parameters, as a factor on some cells: a normfactor if it is free, and else a normsys.

    Attributes:
        name: The modifier's name.
        position: The parameter's position in taubr's model.
        cells: Which cells it multiplies, of shape (bins, components).
        unit: The value of taubr's parameter at which the factor is 1.
        relative_error: The error of a normsys, and 0 for a normfactor.
        value: Where taubr has fitted it: in its unit if it is free, and else in sigmas.
        error: taubr's total error of that.
    """

    name: str
    position: int
    cells: Mask
    unit: float
    relative_error: float
    value: float
    error: float

    @property
    def is_free(self) -> bool:
        return self.relative_error == 0

    def at(self, x: float) -> tuple[float, float]:
        """Return the factor and its derivative by its parameter."""
        if self.is_free:
            return x, 1.0
        factor, derivative = _normsys(x, np.array(self.relative_error))
        return float(factor), float(derivative)


def _normsys(alpha: float, relative_errors: Floats) -> tuple[Floats, Floats]:
    """Return the factors of a normsys with these errors e, and their derivatives by alpha.

    They are (1 +- e)^|alpha| beyond one sigma. Within, HistFactory's polynomial is all but 1 + e alpha.
    """
    if abs(alpha) <= 1:
        return 1 + relative_errors * alpha, relative_errors
    bases = 1 + relative_errors * np.sign(alpha)
    factors = bases ** abs(alpha)
    return factors, factors * np.log(bases) * np.sign(alpha)


@dataclass(frozen=True)
class Shape:
    """A histosys.

    Attributes:
        name: The modifier's name.
        odd: Half of the change of the yields from -1 to +1 sigma, of shape (bins, components).
        even: The mean of the changes at -1 and +1 sigma, of the same shape.
        value: The alpha at which taubr has fitted it, or 0.
        lower_bound: The least alpha.
        is_of_sample: Whether it stands for the size of a sample.
        overall: The relative errors of a normsys with the same alpha, of shape (bins, components), if it has one. They
            are the same in all the bins of a channel.
    """

    name: str
    odd: Floats
    even: Floats
    value: float = 0.0
    lower_bound: float = -ALPHA_BOUND
    is_of_sample: bool = False
    overall: Floats | None = None

    @classmethod
    def linear(cls, name: str, odd: Floats, value: float = 0.0, lower_bound: float = -ALPHA_BOUND) -> "Shape":
        """Return a shape without an even change, whose bound is no lower than the default one."""
        return cls(name, odd, np.zeros_like(odd), value, max(lower_bound, -ALPHA_BOUND))


@dataclass(frozen=True)
class SharedGammas:
    """The gammas of a sample that several channels share, one for each of their bins.

    pyhf shares no staterror or shapesys between channels. So these are a shapefactor, and the sample's effective counts
    are the data of a further channel. That gives each gamma the Poisson constraint that a shapesys would.

    Attributes:
        name: That of the modifier and of the further channel.
        component: The sample's component.
        channels: The channels that share it, which have equally many bins.
        events: The effective count of the sample in each of those bins, and 1 where it has no error.
    """

    name: str
    component: int
    channels: tuple[Channel, ...]
    events: Floats


@dataclass(frozen=True)
class Workspace:
    """A workspace. Arrays have the shape (bins, components), unless they say otherwise.

    Attributes:
        channels: The channels.
        sample_names: The name of each component's sample.
        counts: The data, of shape (bins,).
        yields: Each cell's yield with every factor at 1 and every alpha at 0.
        factors: The normfactors and the normsys.
        shapes: The histosys.
        relative_errors: The error of each cell's gamma, or 0 if it has none.
        is_poisson: Which gammas have a Poisson constraint (shapesys), and not a Gaussian one (staterror).
        is_pooled: Which cells share one gamma with the other such cells of their bin. They all hold its error.
        shared: The gammas that channels share. Their cells have no others.
        correlated: The components whose samples' errors are shapes, and not gammas.
    """

    channels: tuple[Channel, ...]
    sample_names: tuple[str, ...]
    counts: Floats
    yields: Floats
    factors: tuple[Factor, ...]
    shapes: tuple[Shape, ...]
    relative_errors: Floats
    is_poisson: Mask
    is_pooled: Mask
    shared: tuple[SharedGammas, ...] = ()
    correlated: tuple[int, ...] = ()

    @property
    def start(self) -> Floats:
        """x at taubr's result, with the shared gammas at 1."""
        of_modifiers = [factor.value for factor in self.factors] + [shape.value for shape in self.shapes]
        return np.concatenate([of_modifiers, np.ones_like(self.shared_events)])

    @property
    def names(self) -> set[str]:
        """The names of the factors, the shapes and the shared gammas."""
        modifiers: list[Factor | Shape | SharedGammas] = [*self.factors, *self.shapes, *self.shared]
        return {modifier.name for modifier in modifiers}

    @property
    def alphas(self) -> slice:
        """The place of the shapes' alphas in x."""
        return slice(len(self.factors), len(self.factors) + len(self.shapes))

    @property
    def shared_gammas(self) -> slice:
        """The place of the shared gammas in x."""
        return slice(self.alphas.stop, None)

    @cached_property
    def shared_events(self) -> Floats:
        """The effective count that constrains each of the shared gammas."""
        return np.concatenate([np.zeros(0), *(gammas.events for gammas in self.shared)])

    @cached_property
    def shared_cells(self) -> SharedCells:
        """The cells that the shared gammas multiply."""
        cells = []
        first_gamma = 0
        for gammas in self.shared:
            for channel in gammas.channels:
                rows = range(channel.bins.start, channel.bins.stop)
                cells += [(row, gammas.component, gamma) for gamma, row in enumerate(rows, first_gamma)]
            first_gamma += len(gammas.events)
        return SharedCells(*np.array(cells, np.intp).reshape(-1, 3).T)

    @cached_property
    def free(self) -> dict[int, int]:
        """The index in x of each normfactor, by the position of its parameter in taubr's model."""
        return {factor.position: index for index, factor in enumerate(self.factors) if factor.is_free}

    @cached_property
    def _factor_cells(self) -> Floats:
        return np.array([factor.cells for factor in self.factors], float)

    @cached_property
    def _odd(self) -> Floats:
        return np.reshape([shape.odd for shape in self.shapes], (len(self.shapes), *self.yields.shape))

    @cached_property
    def _even(self) -> Floats:
        return np.reshape([shape.even for shape in self.shapes], self._odd.shape)

    def sizes(self, x: Floats) -> Floats:
        """Return the product of each cell's factors and any shared gamma. Those in x must all be above 0."""
        factors, _ = self._factors_at(x)
        sizes: Floats = np.exp(np.tensordot(np.log(factors), self._factor_cells, axes=1))
        for shape, alpha in zip(self.shapes, x[self.alphas], strict=True):
            if shape.overall is not None:
                sizes *= _normsys(alpha, shape.overall)[0]
        cells = self.shared_cells
        sizes[cells.bins, cells.components] *= x[self.shared_gammas][cells.gammas]
        return sizes

    def cell_means(self, x: Floats) -> Floats:
        """Return what each cell adds to its bin's mean, before its own gamma."""
        alphas = x[self.alphas]
        bent_alphas, _ = bend(alphas)
        changes = np.tensordot(alphas, self._odd, axes=1) + np.tensordot(bent_alphas, self._even, axes=1)
        return np.asarray(self.sizes(x) * (self.yields + changes))

    def jacobian(self, x: Floats, gammas: Floats) -> Floats:
        """Return the derivatives of the means by x, with the gammas held, of shape (bins, parameters)."""
        factors, derivatives = self._factors_at(x)
        cell_means = gammas * self.cell_means(x)
        multiplied_means = np.einsum("fic,ic->if", self._factor_cells, cell_means)
        by_factor = multiplied_means * derivatives / factors

        _, bend_derivatives = bend(x[self.alphas])
        scales = gammas * self.sizes(x)
        through_odd = np.einsum("aic,ic->ia", self._odd, scales)
        through_even = np.einsum("aic,ic->ia", self._even, scales)
        by_alpha = through_odd + through_even * bend_derivatives
        for index, (shape, alpha) in enumerate(zip(self.shapes, x[self.alphas], strict=True)):
            if shape.overall is not None:
                overall_factors, overall_derivatives = _normsys(alpha, shape.overall)
                by_alpha[:, index] += (cell_means * overall_derivatives / overall_factors).sum(axis=1)

        cells = self.shared_cells
        by_gamma = np.zeros((len(cell_means), len(self.shared_events)))
        by_gamma[cells.bins, cells.gammas] = cell_means[cells.bins, cells.components]
        return np.hstack([by_factor, by_alpha, by_gamma / x[self.shared_gammas]])

    def _factors_at(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each factor and its derivative, both of shape (factors,)."""
        factors, derivatives = np.transpose([factor.at(x[index]) for index, factor in enumerate(self.factors)])
        return factors, derivatives
