"""Whether counts belong to a config."""

from dataclasses import replace

from taubr.counts.counts import Counts, TallyKey
from taubr.counts.origins import TallyOrigin
from taubr.counts.samples.digests import recipe_digests
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.samples import Samples, tally_origins
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError, quote_names
from taubr.expressions.syntax import parse


def match_counts(samples: Samples, counts: Counts) -> list[Totals]:
    """Return the totals of each period, or of the whole analysis if it has none.

    Raises:
        TaubrError: The counts were made with another config, or lack a sample or a job.
    """
    unknown_periods = [name for name in counts.periods if name not in samples.periods]
    if unknown_periods:
        raise TaubrError(
            f"the counts have the period {quote_names(unknown_periods)}, and the config has not. Count again."
        )
    if samples.periods and not counts.periods:
        raise TaubrError("the config has periods, and the counts have none. Count again.")

    totals = []
    for period in samples.all_periods:
        period_counts = counts
        if samples.periods:
            # A period that is given wholly as numbers needs no counts.
            no_counts = Counts(counts.modes, tuple(period.config.selections))
            period_counts = counts.periods.get(period.period, no_counts)
        with period.period_in_errors():
            _require_same_names(period, period_counts)
            _require_same_recipes(period, period_counts)
            _require_same_origins(period, period_counts)
            _require_both_taus_altered(period, period_counts)
            _require_every_job(period_counts)

        totals.append(Totals(period, _without_stale_parts(period, period_counts)))
    return totals


def _require_same_names(samples: Samples, counts: Counts) -> None:
    """Refuse counts whose rows or columns are not the config's."""
    for section, names in (("modes", counts.modes), ("selections", counts.selections)):
        if names != tuple(getattr(samples.config, section)):
            raise TaubrError(
                f"the counts have other {section} than the config, or another order: {quote_names(names)}. Count again."
            )


def _require_same_recipes(samples: Samples, counts: Counts) -> None:
    """Refuse counts that lack a tally that the config needs, or have it under another digest."""
    for sample in samples.sample_files:
        for key, digest in recipe_digests(sample.recipe).items():
            # A check's key does not get this far: it comes after the nominal one, whose digest covers the checks.
            if key not in counts.tallies and key != sample.recipe.key:
                raise TaubrError(
                    f"the counts have nothing for {key}, or only some of those that were added had it. Count again, "
                    f"so that every file of {key.sample} is counted with this config."
                )
            if key not in counts.tallies:
                raise TaubrError(f"the counts have nothing for {key}. Give it `files`, or count it and add its counts.")
            # Histograms that were handed over in Python have no digest. They cannot serve for an MC of events.
            is_from_python = counts.recipes[key] == ""
            needs_events = key.is_mc and samples.config.counts_events
            if is_from_python and not needs_events:
                continue
            if counts.recipes[key] != digest:
                raise TaubrError(
                    f"the counts of {key} were made with other expressions, tables or settings than the config has. "
                    "Count again."
                )


def _require_same_origins(samples: Samples, counts: Counts) -> None:
    """Refuse tallies that have the config's digests, but were made from other events or for other pairs."""
    for sample in samples.sample_files:
        for key, expected in tally_origins(sample).items():
            origin = counts.origin(key)
            if origin.differs_in_own_files(expected.has_own_files):
                counted = "with" if origin.has_own_files else "without"
                raise TaubrError(
                    f"systematics.{key.variation} was counted {counted} `files` of its own for {key.sample}, unlike "
                    "in the config. Count again."
                )
            if sample.recipe.splits_by_partner and _has_stale_pairs(origin, expected):
                raise TaubrError(
                    f"the counts of {key} tell the other tau's mode by another `truth` or `generated` than the config "
                    f"has. Count again, {key.sample} too."
                )


def _require_both_taus_altered(samples: Samples, counts: Counts) -> None:
    """Refuse counts of format 2 in which a `replace` or a define missed other(x) under `pairs.other`.

    Their digests are the config's, but the releases that wrote that format altered the candidate's x alone.
    """
    for sample in samples.sample_files:
        recipe = sample.recipe
        is_older_format = counts.origin(recipe.key).with_pairs is None
        if not (is_older_format and recipe.other_names and _calls_other(recipe)):
            continue
        altered_names = _names_altered_on_one_tau(recipe)
        if altered_names:
            raise TaubrError(
                f"the counts of {recipe.sample} are of format 2, in which a `replace` or a define of "
                f"{quote_names(altered_names)} did not reach other(). Count again."
            )


def _calls_other(recipe: Recipe) -> bool:
    """Return whether any of the recipe's expressions looks at the other tau."""
    return any(parse(text).calls("other") for text in recipe.expressions())


def _names_altered_on_one_tau(recipe: Recipe) -> list[str]:
    """Return the names in `pairs.other` that are replaced without their counterparts, or defined by themselves."""
    all_defines = [*recipe.defines, *(check.defines for check in recipe.checks.values())]
    names = []
    for name, counterpart in recipe.other_names.items():
        replacements = [change.replacements for change in recipe.changes.values()]
        is_replaced = any(name in replaced and counterpart not in replaced for replaced in replacements)
        definitions = [defines[name] for defines in all_defines if name in defines and counterpart not in defines]
        is_redefined = any(name in parse(text).names() for text in definitions)
        if counterpart != name and (is_replaced or is_redefined):
            names.append(name)
    return names


def _has_stale_pairs(origin: TallyOrigin, expected: TallyOrigin) -> bool:
    """Return whether a tally's sums by pair are known to follow other rules than the config's."""
    return origin.pair_rules is not None and origin.pair_rules != expected.pair_rules


def _without_stale_parts(samples: Samples, counts: Counts) -> Counts:
    """Return the counts without what a fresh run would not have, so that it cannot reach the result.

    That is the tallies and files of samples and variations that the config does not count, as when `data.expected` has
    taken the place of the data. It is also any sums by pair that follow other rules, which only warnings would use.
    """
    expected_origins: dict[TallyKey, TallyOrigin] = {}
    for sample in samples.sample_files:
        expected_origins |= tally_origins(sample)
    counts = counts.with_only(expected_origins)

    tallies = dict(counts.tallies)
    for key, expected in expected_origins.items():
        if _has_stale_pairs(counts.origin(key), expected):
            tallies[key] = replace(tallies[key], pairs=None)

    sample_names = {str(sample.recipe.key) for sample in samples.sample_files}
    inputs = tuple(file for file in counts.inputs if file.sample in sample_names)
    return replace(counts, tallies=tallies, inputs=inputs)


def _require_every_job(counts: Counts) -> None:
    """Refuse counts that hold only some of the N jobs of `--job K/N`."""
    if not counts.jobs:
        return
    _, n_jobs = counts.jobs[0]
    missing = [f"{job}/{n_jobs}" for job in range(1, n_jobs + 1) if (job, n_jobs) not in counts.jobs]
    if missing:
        raise TaubrError(f"the counts lack the jobs {quote_names(missing)}. Count those, and merge them all.")
