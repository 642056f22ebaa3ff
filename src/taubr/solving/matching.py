"""Whether counts belong to a config."""

from contextlib import suppress
from pathlib import Path, PurePath

from taubr.config.schema import Config
from taubr.counting.counts import Counts
from taubr.counting.recipes import Source
from taubr.errors import TaubrError, listed
from taubr.reading.locations import find_files
from taubr.reading.storage import scheme_of


def require_match(config: Config, sources: list[Source], counts: Counts) -> None:
    for section, names in (("modes", counts.modes), ("selections", counts.selections)):
        if names != tuple(getattr(config, section)):
            raise TaubrError(
                f"the counts have other {section} than the config, or another order: {listed(names)}. Count again."
            )
    for source in sources:
        for key, digest in source.recipe.digests().items():
            if key not in counts.tallies:
                raise TaubrError(f"the counts have nothing for {key}. Give it `files`, or count it and add its counts.")
            from_objects = counts.recipes[key] == "" and not (key.is_mc and config.counts_events)
            if counts.recipes[key] != digest and not from_objects:
                raise TaubrError(
                    f"the counts of {key} were made with other expressions or settings than the config has. "
                    "Count again."
                )
    if counts.jobs:
        total = counts.jobs[0][1]
        absent = [f"{job}/{total}" for job in range(1, total + 1) if (job, total) not in counts.jobs]
        if absent:
            raise TaubrError(f"the counts lack the jobs {listed(absent)}. Count those, and merge them all.")


def other_files(sources: list[Source], counts: Counts, folder: Path) -> list[str]:
    """Warnings for samples whose local files are not those that were counted. The files need not be at hand."""
    warnings = []
    skipped = {PurePath(path).name for path in counts.skipped}
    for source in sources:
        counted = {PurePath(file.path).name for file in counts.inputs if file.sample == str(source.recipe.key)}
        if counted and source.files and not any(map(scheme_of, source.files)):
            with suppress(TaubrError):
                named = {PurePath(path).name for path in find_files(source.files, folder)}
                if odd := sorted((named ^ counted) - skipped):
                    warnings.append(
                        f"the counts of {source.recipe.key} and the config's files differ in {listed(odd)}."
                    )
    return warnings
