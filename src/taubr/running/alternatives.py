"""Checking the optional branches: those that an expression gives an alternative for, as in `Alt$(HLT_new, 0)`.

A file that lacks such a branch takes the alternative. A misspelt name would do so in every file, without a sign. So
some file of the analysis must have each optional branch.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

from taubr.counts.filling.files import open_trees
from taubr.counts.filling.plans import Plans
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.samples import Samples
from taubr.diagnostics.counting.events import alt_branch_not_in_sample
from taubr.errors import TaubrError
from taubr.reading.trees.friends import TreeWithFriends
from taubr.reading.trees.inputs import Input, OpenInput
from taubr.running.listing import STORAGE_THREADS, list_files, map_in_threads
from taubr.warnings.warning import CodedWarning


@dataclass
class _SampleBranches:
    """What is known so far of the optional branches in one sample.

    Attributes:
        recipe: The sample's recipe, which names its trees.
        inputs: All its files.
        absent: The branches that one of the surveyed files lacks, each with a config key that uses it.
        present: The branches that some file has, each with whether it is a collection.
    """

    recipe: Recipe
    inputs: Sequence[Input]
    absent: dict[str, str] = field(default_factory=dict)
    present: dict[str, bool] = field(default_factory=dict)

    def search(self, branches: set[str]) -> None:
        """Open files until all these branches are in `present`, or no file is left.

        The search starts with the last file alone, as later runs have more triggers and that one often has them all.
        """
        last_first = list(reversed(self.inputs))
        later_starts = range(1, len(last_first), STORAGE_THREADS)
        later_batches = [last_first[start : start + STORAGE_THREADS] for start in later_starts]

        for batch in [last_first[:1], *later_batches]:
            missing = branches.difference(self.present)
            if not missing:
                return
            for present_in_file in map_in_threads(partial(self._search_file, missing), batch):
                self.present.update(present_in_file)

    def _search_file(self, branches: set[str], identified: Input) -> dict[str, bool]:
        """Return those of the branches that one file has, each with whether it is a collection."""
        present = {}
        try:
            with OpenInput(identified) as opened:
                for _, tree in open_trees(self.recipe, opened):
                    for branch in branches:
                        if tree.entries and tree.has(branch):
                            present[branch] = _is_collection(tree, branch)
        except TaubrError:  # the file's task will say what is wrong with it
            return {}
        return present


class OptionalBranches:
    """The optional branches of one period. The survey calls `add_tree` for each tree that it opens, and then `check`.

    Attributes:
        collections: After `check`, the optional branches that hold a list for each entry. A file that lacks one cannot
            tell that by itself, so every task is told.
    """

    def __init__(self, period: Samples) -> None:
        self.collections: tuple[str, ...] = ()
        self._period = period
        self._samples: dict[str, _SampleBranches] = {}
        self._absence_messages: dict[str, str] = {}  # by branch, about the first tree that lacks it

    def add_tree(self, recipe: Recipe, inputs: Sequence[Input], tree: TreeWithFriends, plans: Plans) -> None:
        """Record which optional branches one tree has and lacks.

        Args:
            recipe: That of the tree's sample.
            inputs: All that sample's files.
            tree: A tree of one of them.
            plans: The recipe, compiled against that tree.
        """
        sample = self._samples.setdefault(str(recipe.key), _SampleBranches(recipe, inputs))
        for branch, is_absent in plans.program.optional.items():
            if is_absent:
                config_key = plans.optional_branch_keys[branch]
                sample.absent.setdefault(branch, config_key)
                if branch not in self._absence_messages:
                    self._absence_messages[branch] = f"{config_key}: {tree.missing_name_message(branch)}"
            elif branch not in sample.present and tree.has(branch):
                sample.present[branch] = _is_collection(tree, branch)

    def check(self) -> list[CodedWarning]:
        """Search further files for the branches that were absent, set `collections`, and return any warnings.

        Raises:
            TaubrError: If no file of any sample or period has one of the branches.
        """
        # For a branch in a cut it matters whether each sample has it. For the others, one file of any sample is enough.
        for sample in self._samples.values():
            sample.search({branch for branch, config_key in sample.absent.items() if _is_cut(config_key)})
        is_collection = self._search_all_samples()
        self.collections = tuple(sorted(branch for branch in is_collection if is_collection[branch]))

        unknown_branches = sorted(set(self._absence_messages).difference(is_collection))
        if unknown_branches:
            reason = "No other file has it either, and Alt$ stands in only for a branch that some file has."
            raise TaubrError("\n".join(f"{self._absence_messages[branch]} {reason}" for branch in unknown_branches))
        return list(self._warn_of_unequal_cuts())

    def _search_all_samples(self) -> dict[str, bool]:
        """Return the branches that some file has, each with whether it is a collection.

        Samples are searched only while a branch is missing. Those of other periods come last, and are not even listed
        before they are needed.
        """
        present: dict[str, bool] = {}
        for sample in self._samples.values():
            present.update(sample.present)

        missing = set(self._absence_messages).difference(present)
        if not missing:
            return present
        for sample in chain(self._samples.values(), self._samples_of_other_periods()):
            sample.search(missing)
            present.update(sample.present)
            missing = missing.difference(present)
            if not missing:
                break
        return present

    def _samples_of_other_periods(self) -> Iterator[_SampleBranches]:
        """Yield the other periods' samples, with their readable files."""
        for sample_files in self._period.files_of_other_periods:
            if not sample_files.files:
                continue
            with suppress(TaubrError):  # that period's own survey will report it
                files = list_files(sample_files, self._period.loaded.folder)
                inputs = [file.outcome for file in files if isinstance(file.outcome, Input)]
                yield _SampleBranches(sample_files.recipe, inputs)

    def _warn_of_unequal_cuts(self) -> Iterator[CodedWarning]:
        """Yield a warning for each branch in a cut that one sample lacks throughout while another has it."""
        for name, sample in self._samples.items():
            for branch, config_key in sample.absent.items():
                if branch in sample.present or not _is_cut(config_key):
                    continue
                samples_with_branch = [other for other in self._samples if branch in self._samples[other].present]
                if samples_with_branch:
                    yield from alt_branch_not_in_sample(config_key, branch, name, samples_with_branch[0])


def _is_collection(tree: TreeWithFriends, branch: str) -> bool:
    """Return whether a branch holds a list for each entry, which its first entry shows."""
    read_branch = tree.columns(range(1))
    return read_branch(branch).layout is not None


def _is_cut(config_key: str) -> bool:
    """Return whether a config key is the preselection or a selection, which must mean the same in every sample."""
    return config_key.startswith(("preselection", "selections."))
