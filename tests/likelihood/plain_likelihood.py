"""This is -2 ln L as docs/formula.md has it, written out slowly and with nothing from taubr.

The symbols are those of that page, and the comments in quotes name its sections. An event is a list of candidates, and
the parameters x are a dict by name. Arrays are indexed [row i, component c].

`Likelihood.__call__` is the formula, `fit_cells` is D, and `Likelihood.factors` is the systematics' effect. Those are
all that independent rows need. The second half of the class makes Q.

The caller names the rows, which are all Poisson. Every shift is profiled whole. Periods share all their samples and no
data. Each free parameter must give over one selected event at the best fit, so that none is raised.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import permutations, product
from math import log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

PRESELECTION = "preselection"


class Candidate(NamedTuple):
    passes: set  # the names of its selections, with PRESELECTION
    component: str = ""  # its mode or background
    weight: float = 1.0
    scale_factor: float = 1.0


class Row(NamedTuple):
    selection: str
    less: tuple = ()  # the selections that are taken out of it
    period: str = ""


class Component(NamedTuple):
    name: str
    size: Callable  # s, of x and the period
    is_mode: bool = False
    given: dict | None = None  # in place of events: each selection's count and error
    generated: float | None = None  # a background's known total
    subtracted: bool = False  # whether its scale is given as negative


@dataclass
class Analysis:
    rows: list
    data: dict  # the events of each period
    components: list
    simulated: list  # the events of all the counted components
    constraints: dict  # x0 and sigma, by parameter
    systematics: dict = field(default_factory=dict)  # `simulated` under the up and the down side, or None for a side
    held_sum: float = 1.0  # under `normalisation: sample`, the sum of the ratios at which the cells are taken: B0


# Sums over events


def counts(candidates, rows, in_preselection=1.0):
    """The preselection has no scale factor. A mode's candidates count there with 1 / sum(B)."""
    total = np.zeros(len(rows))
    for candidate, (i, row) in product(candidates, enumerate(rows)):
        for name in candidate.passes:
            times = (name == row.selection) - (name in row.less)
            total[i] += times * candidate.weight * (in_preselection if name == PRESELECTION else candidate.scale_factor)
    return total


def of(component, events):
    return [candidate for event in events for candidate in event if candidate.component == component.name]


def measured_values(analysis, events):
    """T is a mode's efficiency, or a background's count."""
    columns = []
    for component in analysis.components:
        candidates = of(component, events)
        if component.given:
            columns.append([component.given.get(row.selection, (0, 0))[0] for row in analysis.rows])
        elif component.is_mode:
            columns.append(
                counts(candidates, analysis.rows, 1 / analysis.held_sum) / sum(one.weight for one in candidates)
            )
        else:
            columns.append(counts(candidates, analysis.rows))
    return np.array(columns, float).T


def covariance_of_values(analysis, T):
    """cov(T_ic, T_kd) is the sum over events of the product of how each moves the two. It is indexed [i, c, k, d]."""
    rows = analysis.rows
    moves = np.zeros((len(analysis.simulated), *T.shape))
    covariance = np.zeros(T.shape * 2)
    for c, component in enumerate(analysis.components):
        weights = np.array([candidate.weight for candidate in of(component, analysis.simulated)])
        for e, event in enumerate(analysis.simulated):
            for candidate in of(component, [event]):
                if component.is_mode:
                    selected = counts([candidate], rows, 1 / analysis.held_sum)
                    moves[e, :, c] += (selected - T[:, c] * candidate.weight) / weights.sum()
                else:
                    moves[e, :, c] += counts([candidate], rows)
        if component.generated:
            covariance[:, c, :, c] -= (
                np.outer(T[:, c], T[:, c]) * (weights @ weights / weights.sum()) / component.generated
            )
        for (i, row), (k, other) in product(enumerate(rows), repeat=2):
            if component.given and row.selection == other.selection:
                covariance[i, c, k, c] = component.given.get(row.selection, (0, 0))[1] ** 2
    return covariance + np.tensordot(moves, moves, (0, 0))


def typical_weight(events, row, rows):
    """w is that of the row's selection, or of all selections and the preselection if that is empty."""
    for names in [row.selection], {PRESELECTION, *(other.selection for other in rows)}:
        weights = [one.weight for event in events for one in event for name in names if name in one.passes]
        if weights:
            return np.dot(weights, weights) / sum(weights)
    return 1.0


# "Systematics"


def h(alpha):
    return (15 * alpha**2 - 10 * alpha**4 + 3 * alpha**6) / 8 if abs(alpha) < 1 else abs(alpha)


def rho(alpha):
    return 2 * alpha**2 - alpha**3 if 0 < alpha < 1 else max(alpha, 0)


def ramped_part(T, U, signed):
    """U' is what one side moves into a component's empty cells, and the share of its losses that this explains."""
    arriving = np.where((T <= 0) & ~signed, np.maximum(T + U, 0), 0)
    leaving = np.where((T > 0) & ~signed, np.maximum(-U, 0), 0)
    theta = min(1, arriving.sum() / leaving.sum()) if leaving.any() else 0
    return arriving - theta * leaving


def change(T, U, W, signed, alpha):
    """This is one systematic's Delta in the cells of one component."""
    empty = (T <= 0) & ~signed
    U_ramp, W_ramp = ramped_part(T, U, signed), ramped_part(T, W, signed)
    U, W = np.where(empty, 0, U - U_ramp), np.where(empty, 0, W - W_ramp)
    return (U - W) / 2 * alpha + (U + W) / 2 * h(alpha) + U_ramp * rho(alpha) + W_ramp * rho(-alpha)


# "The plain case": the minimum over the true values


def d(n, nu):
    """This is the Poisson deviance. A minimiser's step to a mean of 0 or less is met with a large value."""
    if n == 0:
        return 2 * nu
    return 2 * (nu - n + n * log(n / nu)) if nu > 0 else 1e10


class Cell(NamedTuple):
    T: float
    V: float
    a: float  # what one event adds to a counted cell; 0 for a Gaussian or exact one
    signed: bool

    @property
    def centre(self):
        return self.T if self.signed else max(self.T, 0)

    def term(self, tau):
        if self.a:
            return d(self.centre / self.a, tau / self.a)
        return (tau - self.centre) ** 2 / self.V if self.V else 0


class Fitted(NamedTuple):
    D: float
    nu: np.ndarray
    tau: np.ndarray


def fit_cells(cells, n, u, guard, sf, exact):
    """This minimises D for rows that have the same cells. Their means are sf @ tau + exact."""
    centres = np.array([cell.centre for cell in cells])
    widths = np.array([max(sqrt(cell.V), cell.a) for cell in cells])

    def D(pulls):
        tau = centres + widths * pulls
        of_data = sum(map(d, n / u, (sf @ tau + exact) / u))
        return of_data + sum(map(Cell.term, cells, tau))

    bounds = [(None if cell.signed or not w else -cell.centre / w, None) for cell, w in zip(cells, widths, strict=True)]
    start = 0.1 * np.sign(sf.sum(axis=0))
    while np.any((sf @ (centres + widths * start) + exact)[n > 0] <= 0):  # events need a positive mean
        start *= 2
    found = minimize(D, start, method="SLSQP", jac="3-point", bounds=bounds, tol=1e-13)
    tau = centres + widths * found.x
    # "How it is computed": the guard of an empty row costs its variance over u^2.
    return Fitted(found.fun + np.sum((n == 0) * guard / u**2), sf @ tau + exact, tau)


class Likelihood:
    """This is -2 ln L as a function of x, with all that is held taken at the parameters `best`."""

    def __init__(self, analysis, best):
        self.analysis, self.rows, self.components = analysis, analysis.rows, analysis.components
        self.read_samples()
        self.read_data()
        self.hold_covariance(best)
        self.hold_residuals(best)

    def __call__(self, x):
        D = sum(self.fit_group(x, group).D for group in self.groups)
        constraints = sum(((x[name] - x0) / sigma) ** 2 for name, (x0, sigma) in self.analysis.constraints.items())
        constraints += sum(x[name] ** 2 for name in self.analysis.systematics)
        return D + constraints + self.Q(x)

    def Q(self, x):
        z = self.z(x)
        return (z + self.b) @ np.linalg.solve(self.K, z + self.b) - z @ np.linalg.solve(self.K0, z) + self.Q0

    def read_samples(self):
        analysis = self.analysis
        self.T = T = measured_values(analysis, analysis.simulated)
        self.V = np.einsum("icic->ic", covariance_of_values(analysis, T))
        self.signed = np.zeros(T.shape, bool)
        self.N_eff = np.full(len(self.components), np.inf)
        a = np.zeros(T.shape)
        for c, component in enumerate(self.components):
            weights = np.array([candidate.weight for candidate in of(component, analysis.simulated)])
            if component.is_mode:
                self.N_eff[c] = weights.sum() ** 2 / (weights @ weights)
            for i, row in enumerate(self.rows):
                value, error = T[i, c], sqrt(self.V[i, c])
                far_below_0 = bool(component.given or row.less) and value < -3 * error  # "Signed cells"
                self.signed[i, c] = component.subtracted or row.selection == PRESELECTION or far_below_0
                if component.given or self.signed[i, c]:
                    continue
                if error > 0:  # "Weights"
                    a[i, c] = error**2 / max(abs(value), error)
                elif value == 0:
                    a[i, c] = 1 / self.N_eff[c] if component.is_mode else weights @ weights / np.abs(weights).sum()
        self.cells = [list(map(Cell, *row)) for row in zip(T, self.V, a, self.signed, strict=True)]

        self.p = T - measured_values(replace(analysis, held_sum=np.inf), analysis.simulated)
        self.p *= analysis.held_sum

        self.shifts = {}
        for name, sides in analysis.systematics.items():
            U, W = (None if side is None else measured_values(analysis, side) - T for side in sides)
            self.shifts[name] = U, np.where((T > 0) | self.signed, -U, 0) if W is None else W

        # "Samples that periods share": the rows of one selection are a group.
        names = dict.fromkeys(row.selection for row in self.rows)
        self.groups = [[i for i, row in enumerate(self.rows) if row.selection == name] for name in names]

    def read_data(self):
        data = self.analysis.data
        in_period = {period: np.array([row.period == period for row in self.rows]) for period in data}
        x = np.array([counts(event, self.rows) * in_period[period] for period in data for event in data[period]])
        self.n, self.M = x.sum(axis=0), x.T @ x
        self.w = np.array([typical_weight(data[row.period], row, self.rows) for row in self.rows])
        self.guard = 1e-6 * self.w**2  # added to each variance of the data

    def sizes(self, x):
        return np.array([[component.size(x, row.period) for component in self.components] for row in self.rows])

    def factors(self, x):
        """These are s f and s g, for which a cell adds s f tau + s g to its row's mean."""
        T, Delta = self.T, np.zeros(self.T.shape)
        for (name, (U, W)), c in product(self.shifts.items(), range(len(self.components))):
            Delta[:, c] += change(T[:, c], U[:, c], W[:, c], self.signed[:, c], x[name])
        f, g = np.ones(T.shape), np.zeros(T.shape)
        for cell in np.ndindex(T.shape):
            if T[cell] > 0 and not self.signed[cell]:
                phi = 1 + Delta[cell] / T[cell]
                f[cell] = phi if phi >= 0.1 else 0.1 * np.exp(10 * phi - 1)
            else:
                g[cell] = Delta[cell]
        return self.sizes(x) * f, self.sizes(x) * g

    def sum_of_ratios(self, x):
        return sum(x[component.name] for component in self.components if component.is_mode)

    def exact_part(self, x):
        """This is the sum of s g in each row. Under `sample`, it gains the change since B0 of the cells p / sum(B)."""
        gain = self.sizes(x) * self.p * (1 / self.sum_of_ratios(x) - 1 / self.analysis.held_sum)
        return (self.factors(x)[1] + gain).sum(axis=1)

    def fit_group(self, x, group):
        sf, _ = self.factors(x)
        n, u, guard = self.n[group], self.u[group], self.guard[group]
        return fit_cells(self.cells[group[0]], n, u, guard, sf[group], self.exact_part(x)[group])

    def residuals(self, x):
        """e is each row's mean, with its cells as measured, less its count."""
        sf, _ = self.factors(x)
        centres = [[cell.centre for cell in row] for row in self.cells]
        return (sf * centres).sum(axis=1) + self.exact_part(x) - self.n

    # "The data's covariance"

    def predicted_covariance(self, analysis, s):
        """This gives P, and the mean that goes with it."""
        rows, events = self.rows, self.analysis.simulated
        names = list(dict.fromkeys(row.selection for row in rows))
        selections = [Row(name) for name in names]
        differences = np.array([[(name == row.selection) - (name in row.less) for name in names] for row in rows])
        values = measured_values(replace(analysis, rows=selections), events)
        modes = [c for c, component in enumerate(self.components) if component.is_mode]
        parts = [modes] + [[c] for c in range(len(self.components)) if c not in modes]
        P, nu = np.zeros((len(rows), len(rows))), np.zeros(len(rows))
        for period, part in product(self.analysis.data, parts):
            here = differences * np.array([[row.period == period] for row in rows])
            size = s[[row.period for row in rows].index(period)]
            mean = np.abs(values[:, part] @ size[part])
            nu += here @ mean
            if self.components[part[0]].given:
                P += np.diag(here @ mean)
                continue
            x = np.zeros((len(events), len(names)))
            squares, with_preselection = np.zeros((2, len(names)))
            for c in part:
                factor = sqrt(abs(size[c]) / sum(one.weight**2 for one in of(self.components[c], events)))
                for e, event in enumerate(events):
                    for candidate in of(self.components[c], [event]):
                        added = factor * counts([candidate], selections)
                        x[e] += added
                        squares += added**2
                        with_preselection += added * factor * candidate.weight
            x *= np.sqrt(over(mean, squares))
            of_part = x.T @ x
            if PRESELECTION in names:  # what a candidate has in common with itself is set to the selection's mean
                last = names.index(PRESELECTION)
                with_itself = np.sqrt(over(mean, squares) * over(mean, squares)[last]) * with_preselection
                of_part[:last, last] += (mean - with_itself)[:last]
                of_part[last, :last] = of_part[:last, last]
            P += here @ of_part @ here.T
        return P, nu

    def hold_covariance(self, best):
        n, w, s = self.n, self.w, self.sizes(best)
        at_best = replace(self.analysis, held_sum=self.sum_of_ratios(best))  # K and R do not hold the cells at B0
        covariance = covariance_of_values(at_best, measured_values(at_best, at_best.simulated))
        of_samples = np.einsum("ic,ickd,kd->ik", s, covariance, s)
        P, nu = self.predicted_covariance(at_best, s)
        lam = (n / w) ** 2 / ((n / w) ** 2 + 200**2)
        beta = np.where(np.diag(P) > 0, over(nu**2, nu**2 + 3 * np.diag(of_samples)), 0)
        predicted = both(over(beta, nu)) * P + np.diag(1 - beta)
        R = both(over(lam, n)) * self.M + both((1 - lam) * w) * predicted
        self.u = np.maximum(np.diag(R), 0.1 * w)

        self.nu = np.zeros(len(n))
        for group in self.groups:
            self.nu[group] = np.maximum(self.fit_group(best, group).nu, 0)
        of_data = both(self.nu) * R
        np.fill_diagonal(of_data, self.u * self.nu + self.guard)
        self.sigma = np.sqrt(np.diag(of_data + of_samples))
        self.K = correlation(of_data + of_samples)

        in_D = np.diag(np.diag(of_data))
        for group in self.groups:
            for i, k in product(group, repeat=2):
                in_D[i, k] += np.sum(s[i] * s[k] * self.V[i])
        self.K0 = correlation(in_D)

    # "The correlation term". A row that shares no cell is a group of one, with q = 1, K0 = 1 and no contrast.

    def summed_row(self, x, G):
        """This gives the fit of the one row that a group's rows add up to, and its r."""
        group = self.groups[G]
        sf, _ = self.factors(x)
        n, u = self.n[group].sum(keepdims=True), np.array([self.q[group] @ self.u[group]])
        guard, exact = self.guard[group].sum(), self.exact_part(x)[group].sum()
        fitted = fit_cells(self.cells[group[0]], n, u, guard, sf[group].sum(axis=0, keepdims=True), exact)
        return fitted, np.sign(self.residuals(x)[group].sum()) * sqrt(max(fitted.D, 0))

    def contrasts(self, x):
        e, c = self.residuals(x), np.zeros(len(self.rows))
        for group in self.groups:
            omega = sqrt(min(1, np.sum(self.nu[group] / self.u[group])))
            c[group] = omega * (e[group] - self.q[group] * e[group].sum()) / self.sigma[group]
        return c

    def norm(self, c):
        return sqrt(c @ np.linalg.solve(self.K0, c))

    def hold_residuals(self, best):
        covariance = self.K0 * np.outer(self.sigma, self.sigma)
        members = np.array([[i in group for group in self.groups] for i in range(len(self.rows))], float)
        sigma_G = np.sqrt(np.diag(members.T @ covariance @ members))
        self.q = covariance.sum(axis=1) / (members @ sigma_G**2)
        self.shares = members * np.outer(self.q / self.sigma, sigma_G)  # indexed [row, group]
        self.c_hat = self.contrasts(best)

        s, (sf, sg) = self.sizes(best), self.factors(best)
        self.z_hat, self.r_hat, self.k, kappa = np.zeros((4, len(self.groups)))
        y, delta = np.zeros((2, len(self.groups), len(self.components)))
        for G, group in enumerate(self.groups):
            cells, n, u = self.cells[group[0]], self.n[group].sum(), self.q[group] @ self.u[group]
            (_, (nu,), tau), r = self.summed_row(best, G)
            variances = [cell.a * true if cell.a else cell.V for cell, true in zip(cells, tau, strict=True)]
            sigma = sqrt(u * nu + self.guard[group].sum() + sf[group].sum(axis=0) ** 2 @ variances)
            t = (nu - n) / (u * nu) if n else 1 / u
            self.r_hat[G] = r
            self.z_hat[G] = np.clip(self.residuals(best)[group].sum() / sigma, -10 - abs(r), 10 + abs(r))
            self.k[G] = min(r / (t * sigma), 1.25) if abs(r) > 1e-4 else 1

            y[G] = s[group].sum(axis=0) * [cell.centre for cell in cells] / (sigma_G[G] * np.sqrt(self.N_eff))
            fitted_y = (sf[group] * tau + sg[group]).sum(axis=0) / (sigma * np.sqrt(self.N_eff))
            delta[G] = (fitted_y - y[G]) * self.z_hat[G]
            longest = 10 + sqrt(max(self.fit_group(best, group).D, 0))
            kappa[G] = longest / max(longest, self.norm(self.c_hat * members[:, G]))
        self.kappa = members @ kappa

        b, self.Q0 = np.zeros(len(self.groups)), 0
        for i, k in permutations(range(len(self.groups)), 2):
            b[i] += y[i] @ delta[k]
            self.Q0 += delta[i] @ delta[k]
        self.b = self.shares @ b

    def z(self, x):
        r = np.array([self.summed_row(x, G)[1] for G in range(len(self.groups))])
        z_of_groups = self.z_hat + self.k * (r - self.r_hat)
        moved = self.contrasts(x) - self.c_hat
        return self.shares @ z_of_groups + self.kappa * self.c_hat + moved / (1 + (self.norm(moved) / 5) ** 4) ** 0.25


def over(numerator, denominator):
    """This is the quotient, or 0 where there is nothing to divide by."""
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)


def both(v):
    """This is the matrix sqrt(v_i v_k)."""
    return np.sqrt(np.outer(v, v))


def correlation(covariance):
    return covariance / both(np.diag(covariance))
