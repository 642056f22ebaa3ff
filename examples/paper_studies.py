"""Both Monte Carlo studies of hep-ex/9909031 and its four figures: python examples/paper_studies.py [DIR]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from taubr import stats

MATRICES = {"well_conditioned": np.array([[0.7, 0.2], [0.4, 0.6]]), "near_singular": np.array([[0.4, 0.5], [0.4, 0.6]])}
RELATIVE_ERROR, INSTANCES = 0.01, 10_000
rng = np.random.default_rng(1999)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "paper-figures")
folder.mkdir(exist_ok=True)


def compare(matrix, seed):
    """The Monte Carlo and the analytic covariance of the inverse, and the signed det / sigma."""
    errors = RELATIVE_ERROR * matrix
    determinant = stats.determinant(matrix, errors)
    sampled = stats.monte_carlo_inverse_covariance(matrix, errors, INSTANCES, seed)
    return sampled, stats.inverse_covariance(matrix, errors), determinant.value / determinant.error


def draw_contours(inverses, matrix, analytic):
    figure = Figure(layout="constrained")
    panel = figure.subplots()
    x, y, (x0, y0) = inverses[:, 0, 0], inverses[:, 0, 1], np.linalg.inv(matrix)[0]
    counts, *edges = np.histogram2d(x, y, [np.arange(values.min(), values.max(), 6.25e-3) for values in (x, y)])
    panel.contour(*(edge[:-1] + 3.125e-3 for edge in edges), counts.T, levels=[50, 100, 150, 200, 250])
    major_axis = np.linalg.eigh(analytic[0, :, 0, :])[1][:, -1]
    panel.axline((x0, y0), slope=major_axis[1] / major_axis[0], color="black", label="analytic major axis")
    panel.plot(x0, y0, "k+", markersize=20)
    panel.set(xlabel=r"$\epsilon^{-1}_{11}$", ylabel=r"$\epsilon^{-1}_{12}$", aspect="equal")
    panel.legend()
    figure.savefig(folder / "1_inverse_elements.png")


def draw_determinants(determinants, name):
    figure = Figure((8, 3.5), layout="constrained")
    for panel, values, label in zip(
        figure.subplots(1, 2), (determinants, 1 / determinants), ("det", "1 / det"), strict=True
    ):
        panel.hist(values, 60, histtype="step")
        panel.set(xlabel=label, ylabel="Matrices")
    figure.savefig(folder / f"{name}.png")


for number, (name, matrix) in enumerate(MATRICES.items(), 2):
    sampled, analytic, significance = compare(matrix, seed=number)
    difference = np.mean((1 - analytic / sampled).reshape(4, 4)[np.triu_indices(4)])
    print(f"{name}: det/sigma {significance:.2f}, mean difference {difference:+.1%}")
    print("Monte Carlo", sampled.reshape(4, 4), "analytic", analytic.reshape(4, 4), sep="\n")
    instances = rng.normal(matrix, RELATIVE_ERROR * matrix, (INSTANCES, 2, 2))
    draw_determinants(np.linalg.det(instances), f"{number}_determinant_{name}")
    if name == "well_conditioned":
        draw_contours(np.linalg.inv(instances), matrix, analytic)

studies = [compare(rng.random((2, 2)), seed) for seed in range(5000)]
differences = np.array([1 - analytic[0, 0, 1, 0] / sampled[0, 0, 1, 0] for sampled, analytic, _ in studies])
significances = np.array([significance for *_, significance in studies])
near = differences[(np.abs(significances) >= 10) & (np.abs(significances) < 20)]
print(f"5000 random matrices: largest |det/sigma| {np.abs(significances).max():.1f}")
print(f"from 10 to 20 sigma: mean difference {near.mean():.2%}, spread {near.std():.2%}")

figure = Figure((7, 7), layout="constrained")
scatter, profile = figure.subplots(2, sharex=True, height_ratios=(2, 1))
scatter.plot(significances, differences, ".", markersize=2)
scatter.set(ylim=(-0.2, 1.1), ylabel="(Monte Carlo − analytic) / Monte Carlo")
for low in set(range(-70, 70, 10)) - {-10, 0}:
    inside = differences[(significances >= low) & (significances < low + 10)]
    profile.errorbar(low + 5, inside.mean(), inside.std(), 5, "ko", markersize=3)
profile.set(xlabel=r"det / $\sigma$(det)", ylabel="Mean and spread")
figure.savefig(folder / "4_random_matrices.png")
