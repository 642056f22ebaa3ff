"""Finding the files that several periods read in the same role, and so must be counted together once more.

Samples that have the same recipe and the same files have the very same tally, so one of them stands for all. One MC
for many periods therefore needs no further pass, and nor do periods with files of their own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from taubr.counts.counts import Counts
from taubr.counts.filling.shared_files import Reader
from taubr.counts.samples.digests import recipe_digests
from taubr.counts.samples.recipes import Change, Recipe
from taubr.counts.samples.samples import Samples
from taubr.counts.samples.steps import CutflowSteps
from taubr.reading.readers import reader_in_use
from taubr.reading.trees.inputs import Input
from taubr.redaction import redact_location
from taubr.running.survey import Survey, SurveyedSample


class SharedFile(NamedTuple):
    """A file with the samples that read it, and the survey of one of them, which tells how much work it is."""

    readers: tuple[Reader, ...]
    sample: SurveyedSample


@dataclass(frozen=True)
class _DistinctSample:
    """A sample that stands for all those with its recipe and its files.

    Attributes:
        periods: The periods that have it, sorted by name.
        surveyed: The first one's survey of it.
        recipe: What the shared pass evaluates of its recipe.
    """

    periods: list[str]
    surveyed: SurveyedSample
    recipe: Recipe


def find_shared_files(samples: Samples, surveys: Mapping[str, Survey], counts: Counts) -> list[SharedFile]:
    """Return each file that distinct samples of different periods read in one role.

    Args:
        samples: The analysis.
        surveys: Each period's survey, by its name.
        counts: The periods' own counts. A file that one of them skipped is not shared with that one.
    """
    users_by_file: dict[tuple[str, str], list[tuple[_DistinctSample, Input]]] = {}
    for distinct in _distinct_samples(surveys):
        # Every job must find the same list of files to take its share of, and knows only its own skips.
        skipped = () if counts.jobs else counts.periods[distinct.periods[0]].skipped
        for identified in distinct.surveyed.inputs:
            users = users_by_file.setdefault((distinct.recipe.key.role, identified.file.digest), [])
            if redact_location(identified.file.location) not in skipped:
                users.append((distinct, identified))

    steps = CutflowSteps(samples.all_periods)
    shared_files = []
    for users in users_by_file.values():
        readers = []
        for position, (distinct, identified) in enumerate(users):
            # Two samples of one period are taken to be independent, and so they are between periods too.
            earlier = [other for other in range(position) if set(users[other][0].periods).isdisjoint(distinct.periods)]
            reader = Reader(
                period=distinct.periods[0],
                recipe=distinct.recipe,
                input=replace(identified, reader=reader_in_use()),
                earlier=tuple(earlier),
                required_steps=tuple(steps.required[distinct.periods[0]]),
                cutflow=steps.alignment,
            )
            readers.append(reader)
        if any(reader.earlier for reader in readers):
            first_user, _ = users[0]
            shared_files.append(SharedFile(tuple(readers), first_user.surveyed))
    return shared_files


def _distinct_samples(surveys: Mapping[str, Survey]) -> list[_DistinctSample]:
    """Return the nominal samples of events that differ in their recipe or their files, in the order of the names."""
    by_identity: dict[object, _DistinctSample] = {}
    for period in sorted(surveys):
        survey = surveys[period]
        for surveyed in survey.samples:
            recipe = surveyed.recipe
            if recipe.histograms or recipe.key.variation:
                continue
            files = frozenset(_identify_input(identified) for identified in surveyed.inputs)
            identity = (recipe_digests(recipe)[recipe.key], tuple(recipe.selections), recipe.splits_by_partner, files)
            if identity not in by_identity:
                collections = survey.optional_branches.collections
                nominal = replace(recipe, changes={"": Change()}, plots={}, optional_lists=collections)
                by_identity[identity] = _DistinctSample([], surveyed, nominal)
            by_identity[identity].periods.append(period)
    return list(by_identity.values())


def _identify_input(identified: Input) -> tuple[str | None, ...]:
    """Return what tells a file with its tree and its friends from any other, under whatever paths."""
    return (identified.tree, *(file.digest for file in identified.files))
