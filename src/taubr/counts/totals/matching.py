"""Whether counts belong to a config."""

from taubr.counts.counts import Counts
from taubr.counts.samples.digests import digests_of
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.totals import Totals
from taubr.errors import TaubrError, listed


def matched(samples: Samples, counts: Counts) -> list[Totals]:
    """Each period with its counts."""
    if extra := [name for name in counts.periods if name not in samples.periods]:
        raise TaubrError(f"the counts have the period {listed(extra)}, and the config has not. Count again.")
    if samples.periods and not counts.periods:
        raise TaubrError("the config has periods, and the counts have none. Count again.")
    periods = []
    for part in samples.parts:
        nothing = Counts(counts.modes, tuple(part.config.selections))
        periods.append(Totals(part, counts.periods.get(part.period, nothing) if samples.periods else counts))
        with part.within():
            _require_match(part, periods[-1].counts)
    return periods


def _require_match(samples: Samples, counts: Counts) -> None:
    config = samples.config
    for section, names in (("modes", counts.modes), ("selections", counts.selections)):
        if names != tuple(getattr(config, section)):
            raise TaubrError(
                f"the counts have other {section} than the config, or another order: {listed(names)}. Count again."
            )
    for source in samples.sample_files:
        for key, digest in digests_of(source.recipe).items():
            if key not in counts.tallies:  # a check's key comes after the nominal one, whose digest covers it
                raise TaubrError(f"the counts have nothing for {key}. Give it `files`, or count it and add its counts.")
            from_objects = counts.recipes[key] == "" and not (key.is_mc and config.counts_events)
            if counts.recipes[key] != digest and not from_objects:
                raise TaubrError(
                    f"the counts of {key} were made with other expressions, tables or settings than the config has. "
                    "Count again."
                )
    if counts.jobs:
        total = counts.jobs[0][1]
        absent = [f"{job}/{total}" for job in range(1, total + 1) if (job, total) not in counts.jobs]
        if absent:
            raise TaubrError(f"the counts lack the jobs {listed(absent)}. Count those, and merge them all.")
