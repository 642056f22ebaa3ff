"""Trials against generated truth: python benchmarks/trials.py [TRIALS] [FIRST_SEED]

Each trial draws a whole analysis at random, perhaps with one of users' usual slips, generates its events, and compares
the result with the true ratios. A result with no warning must be right, slip or not, and a sound one should have none.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import taubr
from taubr.results.sections.cross_checks import check_pulls

from analyses import Analysis
from choices import SHARED_EVENTS, Choices
from storing import write_analysis
from studies import decorrelated

# This warning tells of a fit with smaller errors, and casts no doubt on the result.
ADVICE = "likelihood_more_precise"
REFUSED = "refused"


class Outcome(NamedTuple):
    choices: Choices
    pulls: np.ndarray
    decorrelated: np.ndarray  # the pulls along the axes of their correlation matrix
    remarks: tuple  # the codes of the warnings, or the refusal
    is_advised: bool = False  # to use the likelihood for smaller errors, which casts no doubt on the result
    differences: tuple = ()  # the pulls of its cross-check


def solve(analysis, config, folder):
    """Return the result, from arrays unless the analysis has something that only files can hold or tell."""
    choices = analysis.choices
    has_totals_in_files = analysis.generated or analysis.histogrammed
    if not (has_totals_in_files or choices.spread_over_files or choices.periods in SHARED_EVENTS):
        return taubr.solve(config, sum(taubr.fill(config, events, name) for name, events in analysis.samples.items()))
    write_analysis(analysis, config, folder)
    return taubr.run(config, jobs=1, cache=False)


def trial(seed, **changes):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        choices = Choices.draw(rng).perhaps_with_shared_events(np.random.default_rng([seed, 1]))
        choices = choices.perhaps_with_extras(np.random.default_rng([seed, 2]))
        choices = choices.perhaps_with_other_systematics(np.random.default_rng([seed, 3]))
        analysis = Analysis(rng, replace(choices, spread_over_files=seed % 5 == 0), Path(folder))
        try:
            result = solve(analysis, analysis.config | changes, Path(folder))
        except taubr.TaubrError as error:
            return Outcome(analysis.choices, np.zeros(0), np.zeros(0), (f"{REFUSED}: {error}",))
    offsets, errors = result.branching_ratios - analysis.true[: len(result.modes)], result.errors
    if result.intervals:  # the side that faces the truth
        errors = np.abs(np.where(offsets > 0, *np.transpose(list(result.intervals.values()))) - result.branching_ratios)
    pulls = offsets / errors
    doubts = tuple(code for code in result.warning_codes if code != ADVICE)
    differences = [pull for name in result.cross_checks for pull in check_pulls(result, name) if np.isfinite(pull)]
    is_advised = ADVICE in result.warning_codes
    return Outcome(analysis.choices, pulls, decorrelated(pulls, result.correlation), doubts, is_advised, differences)


def unwarned_pulls(outcomes, kind="pulls"):
    return np.concatenate([np.zeros(0), *(getattr(outcome, kind) for outcome in outcomes if not outcome.remarks)])


def table_row(name, outcomes):
    pulls, warned = unwarned_pulls(outcomes), np.mean([bool(outcome.remarks) for outcome in outcomes])
    cells = [f"{pulls.mean():+.3f}", f"{pulls.std():.3f}", f"{np.abs(pulls).max():.1f}"] if len(pulls) else [""] * 3
    cells.append(f"{unwarned_pulls(outcomes, 'decorrelated').std():.3f}" if len(pulls) else "")
    return f"| {name} | {len(outcomes)} | {100 * warned:.1f} | {len(pulls)} | {' | '.join(cells)} |"


def report(outcomes):
    sound = [outcome for outcome in outcomes if not outcome.choices.slip]
    print(
        "| analyses | trials | warned or refused (%) | unwarned pulls | mean | width | largest | decorrelated width |\n"
        + "|---" * 8
        + "|"
    )
    print(table_row("all", outcomes), table_row("sound", sound), sep="\n")
    for slip in sorted({outcome.choices.slip for outcome in outcomes} - {None}):
        print(table_row(slip, [outcome for outcome in outcomes if outcome.choices.slip == slip]))
    print(f"\n{np.mean([outcome.is_advised for outcome in sound]):.1%} of the sound ones are told of a better fit.")
    checks = np.concatenate([outcome.differences for outcome in sound])
    print(f"Their cross-checks have {len(checks)} pulls, of mean {checks.mean():+.3f} and width {checks.std():.3f}.")
    print("\nThe sound ones by feature:\n")
    for key in vars(sound[0].choices):
        options = {getattr(outcome.choices, key) for outcome in sound}
        for option in sorted(options) if 1 < len(options) < 9 else ():
            print(
                table_row(f"{key}: {option}", [outcome for outcome in sound if getattr(outcome.choices, key) == option])
            )
    print("\nTheir warnings:\n")
    for remark, number in Counter(remark for outcome in sound for remark in outcome.remarks).most_common():
        print(number, remark)


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), 0][:2] if sys.argv[1:] else (2000, 0)
    with ProcessPoolExecutor() as pool:
        report(list(pool.map(trial, range(first, first + count), chunksize=10)))
