"""Checking a config against its files, before any event is read."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from taubr.counts.counts import Counts
from taubr.counts.filling.files import FileCounter
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.counting.histograms import ambiguous_bin_order
from taubr.errors import BadFileError, TaubrError, prefix_errors
from taubr.reading.histograms import Histogram
from taubr.reading.readers import requested_reader, require_known_reader
from taubr.reading.trees.friends import TreeWithFriends
from taubr.reading.trees.inputs import Input, OpenInput
from taubr.running.alternatives import OptionalBranches
from taubr.running.listing import list_files, tell_files_apart
from taubr.running.tasks import SkipPolicy, skipped_file_counts
from taubr.warnings.warning import CodedWarning

_MAX_LISTED_ERRORS = 50  # a judgement: about one screen

# In a message about a branch, these words part the mistake from the tree and the file in which it was met.
_BEFORE_TREE_AND_FILE = " in the tree "


@dataclass
class SurveyedSample:
    """What the survey has learnt of one sample.

    Attributes:
        sample_files: The sample's recipe, and its files as the config names them.
        skip_policy: What to do about a file of it that cannot be read.
        inputs: The files that could be identified.
        skipped: For each of the others, counts that hold only the record that it is skipped.
        entries_per_byte: In the first file that has any entries, or 0 if there is none. It sizes the tasks.
        branch_count: The number of branches in that file's tree.
    """

    sample_files: SampleFiles
    skip_policy: SkipPolicy
    inputs: list[Input] = field(default_factory=list)
    skipped: list[Counts] = field(default_factory=list)
    entries_per_byte: float = 0.0
    branch_count: int = 0

    @property
    def recipe(self) -> Recipe:
        return self.sample_files.recipe


class Survey:
    """The files of one period, listed and checked against the config. Making one carries out the survey.

    Args:
        period: The period, or the whole analysis if it has no periods.
        all_sample_files: Those of its samples that are to be counted.
        skip_bad_files: Leave out the files that cannot be read, where the result stays right without them.
        thorough: Open every file and read a little of each branch in use, as `taubr check` does. Otherwise each sample
            is opened only up to its first file with events, which is enough to show a slip in the config at once.

    Attributes:
        samples: What was learnt of each sample.
        optional_branches: What was learnt of the branches in Alt$.
        warnings: Those about single files, and those about several together.

    Raises:
        TaubrError: One that lists all the errors that were met.
    """

    def __init__(
        self, period: Samples, all_sample_files: list[SampleFiles], skip_bad_files: bool = False, thorough: bool = False
    ) -> None:
        require_known_reader(requested_reader())  # before any file is touched

        self.samples: list[SurveyedSample] = []
        self.optional_branches = OptionalBranches(period)
        self.warnings: list[CodedWarning] = []
        self._thorough = thorough
        self._folder = period.loaded.folder
        self._errors: list[str] = []
        self._joint_warnings: list[CodedWarning] = []  # about several files together
        self._used_replacements: set[tuple[str, str]] = set()  # each a variation, and a name in its `replace`
        self._selection_axes: dict[str, tuple[Histogram, int]] = {}  # by sample, in its first file of histograms

        for sample_files in all_sample_files:
            sample = SurveyedSample(sample_files, SkipPolicy(skip_bad_files, sample_files.needed_whole))
            self.samples.append(sample)
            with self._collect_errors():
                self._list_sample(sample)
                self._inspect_sample(sample)

        # These two look for what no file has, so they would mislead if a file had failed.
        if not self._errors:
            self._check_replacements_are_used()
            with self._collect_errors():
                self._joint_warnings += self.optional_branches.check()

        self.warnings += self._joint_warnings
        if self._errors:
            raise TaubrError(_summarise_errors(self._errors))

    def warnings_across_files(self, selections: Sequence[str]) -> tuple[CodedWarning, ...]:
        """Return the warnings that no single file's counting can give. `selections` are the names of the rows."""
        axes = list(self._selection_axes.values())
        label_warnings = ambiguous_bin_order(axes, selections, "selections")
        return (*label_warnings, *self._joint_warnings)

    @contextmanager
    def _collect_errors(self) -> Iterator[None]:
        """Keep the message of a TaubrError that is raised inside, and carry on after the block."""
        try:
            yield
        except TaubrError as error:
            self._errors.append(str(error))

    def _list_sample(self, sample: SurveyedSample) -> None:
        """Fill in a sample's `inputs` and `skipped`, and refuse a file that it has twice."""
        config_key = f"{sample.sample_files.section}.files"
        for location, outcome in list_files(sample.sample_files, self._folder):
            if isinstance(outcome, Input):
                sample.inputs.append(outcome)
                continue
            with self._collect_errors(), prefix_errors(config_key):
                sample.skip_policy.require_skippable(outcome)
                sample.skipped.append(skipped_file_counts(sample.recipe, location, reason=str(outcome)))

        with self._collect_errors(), prefix_errors(config_key):
            self._joint_warnings += tell_files_apart(str(sample.recipe.key), sample.inputs)

    def _inspect_sample(self, sample: SurveyedSample) -> None:
        """Inspect a sample's files up to the first with events or histograms, or all of them if thorough."""
        for identified in sample.inputs:
            with self._collect_errors():
                try:
                    self._inspect_file(sample, identified)
                except BadFileError as error:
                    sample.skip_policy.require_skippable(error)  # the file's task records the skip

            has_seen_enough = sample.entries_per_byte > 0 or bool(sample.recipe.histograms) or bool(self._errors)
            if has_seen_enough and not self._thorough:
                return

    def _inspect_file(self, sample: SurveyedSample, identified: Input) -> None:
        """Compile the sample's recipe against one file, which checks its trees, branches and histograms."""
        with OpenInput(identified) as opened:
            counter = FileCounter(sample.recipe, opened)
            self.warnings += counter.warnings
            for axis in counter.selection_axes:
                self._selection_axes.setdefault(sample.recipe.sample, axis)

            for tree, plans in counter.trees:
                if not sample.entries_per_byte:
                    sample.entries_per_byte = tree.entries / identified.file.size
                if not sample.branch_count:
                    sample.branch_count = tree.tree.branch_count
                self._used_replacements.update(plans.replaced)
                self.optional_branches.add_tree(sample.recipe, sample.inputs, tree=tree, plans=plans)
                self.warnings += plans.warnings
                if self._thorough:
                    with prefix_errors(opened.file.location):
                        _read_first_entry(tree, plans.branches)

    def _check_replacements_are_used(self) -> None:
        """Add an error for each name in a systematic's `replace` that no expression of any sample uses."""
        replacements: set[tuple[str, str]] = set()
        for sample in self.samples:
            has_events = sample.entries_per_byte > 0
            is_signal_mc = bool(sample.recipe.rules)
            # A background's replacements are held to this only if the survey has given no warning.
            if has_events and (is_signal_mc or not self.warnings):
                for variation, change in sample.recipe.changes.items():
                    replacements.update((variation, name) for name in change.replacements)

        for variation, name in sorted(replacements - self._used_replacements):
            self._errors.append(
                f"systematics.{variation}.replace: no expression of the simulation uses {name!r}, so replacing it "
                "changes nothing. Check the name."
            )


def _read_first_entry(tree: TreeWithFriends, branches: Iterable[str]) -> None:
    """Read one entry of each branch, as one basket shows whether its type and its compression can be read."""
    for branch in branches:
        read_branch = tree.columns(range(1))
        read_branch(branch)


def _summarise_errors(errors: Sequence[str]) -> str:
    """Return the errors as one message. A branch that several files lack is one mistake, and gets one line.

    >>> _summarise_errors(["no branch 'w' in the tree 't' of a.root.", "no branch 'w' in the tree 't' of b.root."])
    "no branch 'w' in the tree 't' of a.root. So too in 1 more file(s)."
    """
    distinct_lines = dict.fromkeys("\n".join(errors).split("\n"))
    lines_by_mistake: dict[str, list[str]] = {}
    for line in distinct_lines:
        mistake, _, _ = line.partition(_BEFORE_TREE_AND_FILE)
        lines_by_mistake.setdefault(mistake, []).append(line)

    summaries = []
    for lines in lines_by_mistake.values():
        summary = lines[0]
        if len(lines) > 1:
            summary += f" So too in {len(lines) - 1} more file(s)."
        summaries.append(summary)

    listed_summaries = summaries[:_MAX_LISTED_ERRORS]
    if len(summaries) > _MAX_LISTED_ERRORS:
        listed_summaries.append(f"and {len(summaries) - _MAX_LISTED_ERRORS} more")
    return "\n".join(listed_summaries)
