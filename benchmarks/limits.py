"""The likelihood beside pyhf, in one process: python benchmarks/limits.py [PYHF_TOYS]

pyhf's toys need numpy under 2.4. It is timed on a few hundred at one value of the ratio, as a whole limit would take it
most of an hour, and that time is scaled to the toys that the same precision needs.
"""

import sys
import time

import numpy as np
import pyhf

import taubr

LEAST_POINTS = 3  # values of the ratio, to bracket and interpolate a limit


def search(signal, backgrounds, seen, **keys):
    efficiency = np.transpose([signal])
    return {
        "modes": {"rare": {}},
        "selections": {"mass": {"bins": list(range(len(seen) + 1))}},
        "efficiency": {"values": efficiency, "errors": 0 * efficiency},
        "data": {"counts": {"mass": seen}},
        "backgrounds": {
            name: {"counts": {"mass": counts}, "scale": scale} for name, (counts, scale) in backgrounds.items()
        },
        "normalisation": {"decays": 1e8},
        "fit": "likelihood",
    } | keys


def timed(work):
    start = time.perf_counter()
    outcome = work()
    return outcome, time.perf_counter() - start


def for_pyhf(result):
    """Its model and data, and the ratio that its parameter's 1 stands for."""
    workspace = pyhf.Workspace(result.workspace["histfactory"])
    model = workspace.model()
    return model, workspace.data(model), float(model.config.poi_name.partition("/")[2] or 1)


def limit(toys):
    backgrounds = {
        "flat": ([0.6] * 5, {"value": 1, "error": 0.2}),
        "falling": ([0.9, 0.5, 0.3, 0.2, 0.1], {"value": 1, "error": 0.3}),
    }
    keys = {"modes": {"rare": {"limit": 0.9}}, "systematics": {"efficiency": {"relative": 0.08}}}
    content = search([0.05, 0.2, 0.45, 0.2, 0.1], backgrounds, [2, 1, 2, 0, 1], **keys)
    results, seconds = zip(*(timed(lambda seed=seed: taubr.run(content, seed=seed)) for seed in range(8)), strict=True)
    limits, ours = np.array([result.limits["rare"].cls for result in results]), np.median(seconds)
    model, data, unit = for_pyhf(results[0])
    np.random.seed(0)  # noqa: NPY002  (which is what pyhf draws from)
    options = {"calctype": "toybased", "ntoys": toys, "track_progress": False, "return_tail_probs": True}
    (cls, (_, without)), theirs = timed(lambda: pyhf.infer.hypotest(limits.mean() / unit, data, model, **options))
    # The relative error of CLs = 0.1 from binomial tails, over the slope d ln CLs / d ln B, is that of the limit.
    slope = np.log(0.5) / np.log(
        limits.mean() / taubr.run(content | {"modes": {"rare": {"limit": 0.95}}}).limits["rare"].cls
    )
    needed = (1 / (0.1 * without) + 1 / without - 2) / (0.01 * slope) ** 2
    whole = theirs / toys * needed * LEAST_POINTS
    print(f"| a limit from 5 sparse bins with 3 nuisances, to 1% | {ours:.2f} | {whole:.0f} | {whole / ours:.0f} |")
    return (
        f"The limit is {limits.mean():.3g}, and spreads by {limits.std(ddof=1) / limits.mean():.2%} between seeds. "
        f"There pyhf's {toys} toys take {theirs:.1f} s and give CLs = {cls:.3f}. It needs {needed:.0f} a value."
    )


def template_fit():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    signal, shapes = (
        np.exp(-((x - 0.5) ** 2) / 0.01) / 50,
        [12 * np.exp(-((x - k / 48) ** 2) / 0.005) for k in range(49)],
    )
    backgrounds = {f"b{k}": (shape, {"value": 1, "error": 0.05}) for k, shape in enumerate(shapes)}
    seen = rng.poisson(900 * signal + rng.normal(1, 0.05, 49) @ shapes)
    content = search(signal, backgrounds, seen, systematics={"efficiency": {"relative": 0.03}})
    result, ours = timed(lambda: taubr.run(content))
    model, data, unit = for_pyhf(result)
    best, theirs = timed(lambda: pyhf.infer.mle.fit(data, model))
    work, offset = f"a fit of 200 bins with {len(result.nuisances)} nuisances", best[model.config.poi_index] * unit
    print(f"| {work} | {ours:.2f} | {theirs:.1f} | {theirs / ours:.1f} |")
    return f"The fits differ by {abs(offset - result['rare'].value) / result['rare'].error:.3f} sigma."


if __name__ == "__main__":
    print("| work | taubr (s) | pyhf (s) | pyhf's time / taubr's |\n|---|---|---|---|")
    print("", limit(int(sys.argv[1]) if len(sys.argv) > 1 else 500), template_fit(), sep="\n")
