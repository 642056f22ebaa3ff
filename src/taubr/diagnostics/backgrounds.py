"""Warnings about the backgrounds."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.solved_period import NOTICEABLE, SolvedPeriod
from taubr.errors import listed
from taubr.model.model import Model, Observed
from taubr.warnings.warning import CodedWarning


def inconsistent_backgrounds(model: Model, data: Observed, rows: list[int]) -> Iterator[CodedWarning]:
    """A selection that follows from others is left out, so its backgrounds must follow from theirs too."""
    for period, span in model.spans():
        kept = np.isin(np.arange(span.start, span.stop - 1), rows)
        if kept.all():
            continue
        spread = data.covariance[span]
        known = np.hstack([period.efficiency.mean, spread / np.abs(spread).max(initial=1e-300)])[:-1]
        relations = np.linalg.lstsq(known[kept].T, known[~kept].T)[0].T
        for name, background in period.backgrounds.items():
            counts = background.unscaled.counts
            is_off = np.abs(relations @ counts[:-1][kept] - counts[:-1][~kept]) > 1e-4 * np.abs(counts).max()
            if odd := listed(compress(compress(period.selections, ~kept), is_off)):
                yield CodedWarning.from_text(
                    "inconsistent_backgrounds",
                    (
                        f"the selection {odd} follows from earlier ones and is left out, but its count in "
                        f"backgrounds.{name} does not follow from theirs. Check those counts."
                    ),
                )


def empty_backgrounds(totals: Totals) -> Iterator[CodedWarning]:
    for name, section in totals.config.backgrounds.items():
        if section.counts is None:
            sums = totals.background(name).sums[
                : ALL if totals.config.normalisation_kind.uses_preselected_count else PRESELECTED
            ]
            if not sums.any():
                yield CodedWarning.from_text(
                    "empty_backgrounds",
                    (
                        f"backgrounds.{name} is empty: none of its events is selected, so nothing is subtracted. Check its "
                        "`files`, `cut` and `weight`, or remove it."
                    ),
                )


def unaccounted_unmatched(evidence: SolvedPeriod) -> Iterator[CodedWarning]:
    """`unmatched: ignore` leaves the selected candidates of no mode to a background."""
    config, mc = evidence.totals.config, evidence.totals.mc
    if mc is None or config.backgrounds or config.data.expected or config.fractions:
        return
    ratios, decays = evidence.solution.ratios, evidence.period.decays.at(evidence.solution.values)
    strays = np.append(mc.sums[:PRESELECTED, -1], 0) * decays * ratios.sum() / evidence.totals.composition[:-1].sum()
    if (sigmas := evidence.in_sigmas(strays)) > NOTICEABLE:
        yield CodedWarning.from_text(
            "unaccounted_unmatched",
            (
                f"MC candidates of no mode pass the selections, and no background accounts for them, which biases a ratio "
                f"by about {sigmas:.1f} sigma. Add a mode with `truth: rest`, or a background."
            ),
        )
