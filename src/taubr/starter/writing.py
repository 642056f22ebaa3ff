"""The text of a commented config to start from, made from what a ROOT file holds.

There are three cases. An MC tree alone gives placeholders for the modes and selections. With a data tree beside it, the
truth and the cuts are guessed. A file with no tree gives a config for histograms.
"""

import json
import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from taubr.errors import TaubrError, quote_names
from taubr.expressions.columns import Column
from taubr.reading.histograms import read_histogram
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.base import url_scheme
from taubr.reading.trees.tree import Tree
from taubr.redaction import MARK, redact_location
from taubr.starter.branches import SAMPLED_ENTRIES, has_two_per_entry, numeric_branches, sample_branches, value_ranges
from taubr.starter.guessing import TRUTH_NAME, Cut, guess_selections, rank_truth_branches, value_shares

_GENERATOR_WEIGHT_NAME = re.compile(r"_*(gen|mc|evt|event)?_?weight_*", re.IGNORECASE)

# A branch with one of these names needs backquotes, as the word means something else in an expression or a truth.
_RESERVED_WORDS = ("and", "or", "not", "in", "true", "false", "ktrue", "kfalse", "rest")

_WEIGHT_PLACEHOLDER = "  # weight: EXPRESSION  # the generator's"
_PRESELECTION_PLACEHOLDER = (
    "# preselection: {STEP: EXPRESSION}  # ANDed into every selection; named steps give a cutflow"
)


def starter_config(location: str, data: str | None, folder: Path) -> str:
    """Return the text of a starter config.

    Args:
        location: The path or URL of an MC file.
        data: That of a data file, if there is one.
        folder: Where the config will be, as its paths are relative to that.

    Raises:
        TaubrError: If a file cannot be read, or holds nothing to start from.
    """
    lines = ["# A starter config. Fill in what is marked EDIT, then: taubr check CONFIG, and taubr run CONFIG"]
    if any(redact_location(given) != given for given in (location, data) if given):
        lines.append(f"# EDIT: in `files`, put the URL's password or query back in place of {MARK}.")
    mc_path = _config_path(location, folder)
    data_path = _config_path(data, folder) if data else mc_path

    with ExitStack() as open_files:
        mc_file = open_files.enter_context(RootFile(location))
        data_file = open_files.enter_context(RootFile(data)) if data else None
        mc_trees = {name: Tree(mc_file, name) for name in mc_file.trees()}
        if not mc_trees:
            lines += _config_for_histograms(mc_file, mc_path, data_path)
        elif data_file is None:
            lines += _config_for_mc_alone(mc_trees, mc_path)
        else:
            lines += _config_for_mc_and_data(mc_trees, data_file, mc_path=mc_path, data_path=data_path)
    return "\n".join(lines) + "\n"


def _config_for_mc_alone(mc_trees: Mapping[str, Tree], mc_path: str) -> list[str]:
    """Return the lines of a config for the largest tree, with placeholders for the modes and the selections."""
    tree_name = _largest_tree(mc_trees)
    tree = mc_trees[tree_name]
    branches = numeric_branches(tree)
    truth = branches[0] if branches else "truth_branch"
    observables = [branch for branch in branches[1:] if not TRUTH_NAME.search(branch)]
    observable = observables[0] if observables else truth
    has_pairs = len(branches) > 0 and has_two_per_entry(tree, truth)
    return [
        *_opening_lines(mc_trees, tree_name, mc_path),
        _WEIGHT_PLACEHOLDER,
        "",
        "data:",
        "  expected: 100000  # EDIT: until there are data, this predicts the precision. Then give `files` instead.",
        "",
        _PRESELECTION_PLACEHOLDER,
        "",
        *_pairs_lines(has_pairs),
        "",
        "modes:  # EDIT: what each MC candidate truly is",
        _entry("first", f"{_quote_branch(truth)} == 1"),
        "  second: rest",
        "  # With one MC file a mode, drop mc.files and write this, where N is the number generated before any skim:",
        "  # NAME: {files: FILE.root, generated: N}",
        "",
        "selections:  # EDIT: at least one for each mode",
        _entry("first", f"{_quote_branch(observable)} > 1"),
        _entry("second", f"{_quote_branch(observable)} <= 1"),
        "",
        *_closing_lines(tree, tree_name),
    ]


def _config_for_mc_and_data(
    mc_trees: Mapping[str, Tree], data_file: RootFile, mc_path: str, data_path: str
) -> list[str]:
    """Return the lines of a config with guesses at the weight, the modes and the selections.

    The truth and the weight are sought among the branches that only the MC has, and the cuts among the shared ones.
    """
    mc_tree_name, data_tree_name = _choose_trees(mc_trees, data_file)
    mc_tree = mc_trees[mc_tree_name]
    data_branches = set(numeric_branches(Tree(data_file, data_tree_name)))
    mc_branches = numeric_branches(mc_tree)

    # Only so many branches are read, so those named like a truth go first.
    mc_only_branches = [branch for branch in mc_branches if branch not in data_branches]
    mc_only_branches.sort(key=lambda branch: not TRUTH_NAME.search(branch))
    mc_only_columns = sample_branches(mc_tree, mc_only_branches)
    truth_branches = rank_truth_branches(mc_only_columns)
    if not truth_branches:
        raise TaubrError(
            "the first file has no branch of a few whole numbers that the second lacks, so its truth cannot be told. "
            "Give the MC first and the data second, or the MC alone."
        )
    truth = truth_branches[0]

    observables = [branch for branch in mc_branches if branch in data_branches and not TRUTH_NAME.search(branch)]
    selections = guess_selections(mc_only_columns[truth], sample_branches(mc_tree, observables))
    return [
        *_opening_lines(mc_trees, mc_tree_name, mc_path),
        _weight_line(mc_only_branches),
        "",
        "data:",
        f"  files: {data_path}",
        _entry("tree", data_tree_name),
        "",
        "# backgrounds:  # EDIT: whatever in the data is no tau decay. Without it, the ratios take it in.",
        "#   NAME: {files: FILE.root, scale: {value: 0.1, error: 0.002}}",
        "",
        _PRESELECTION_PLACEHOLDER,
        "",
        *_pairs_lines(has_two_per_entry(mc_tree, truth)),
        "",
        *_guessed_lines(truth_branches, mc_only_columns[truth], selections),
        "",
        *_closing_lines(mc_tree, mc_tree_name),
    ]


def _config_for_histograms(mc_file: RootFile, mc_path: str, data_path: str) -> list[str]:
    """Return the lines of a config that takes the file's first TH2 for the selected counts."""
    th2_names = [name for name, class_name in mc_file.classes.items() if class_name.startswith("TH2")]
    if not th2_names:
        contents = quote_names(mc_file.classes) if mc_file.classes else "nothing"
        raise TaubrError(f"{mc_file.location} has no tree and no TH2 to start from. It holds {contents}.")
    histogram = read_histogram(mc_file, th2_names[0])
    x_labels, y_labels = histogram.labels
    x_size, y_size = histogram.values.shape
    return [
        "title: My analysis",
        "",
        "mc:",
        f"  files: {mc_path}",
        "  histograms:",
        f"    selected: {_quote_yaml(th2_names[0])}",
        "    # generated: NAME  # EDIT: a TH1 of the decays generated in each mode",
        "    truth_axis:  # EDIT: x or y, the axis that holds the modes. If y, swap the two lists below.",
        "",
        "data:",
        f"  files: {data_path}",
        "  histograms: {selected: NAME, total: NAME}  # EDIT",
        "",
        f"modes: {_bin_names(x_labels, x_size)}",
        f"selections: {_bin_names(y_labels, y_size)}",
        "",
        "# The file holds:",
        *(_comment(f"  {name:32} {class_name}") for name, class_name in mc_file.classes.items()),
    ]


def _largest_tree(trees: Mapping[str, Tree]) -> str:
    """Return the name of the tree with the most entries."""
    return max(trees, key=lambda name: trees[name].entries)


def _choose_trees(mc_trees: Mapping[str, Tree], data_file: RootFile) -> tuple[str, str]:
    """Return the names of the MC's tree and the data's: each file's largest, unless both have a tree of that name."""
    data_names = data_file.trees()
    if not data_names:
        raise TaubrError(f"{data_file.location} has no tree, though the MC's file has. Check the two paths.")
    mc_name = _largest_tree(mc_trees)
    if mc_name in data_names:
        return mc_name, mc_name
    data_name = _largest_tree({name: Tree(data_file, name) for name in data_names})
    if data_name in mc_trees:
        return data_name, data_name
    return mc_name, data_name


# Sections of the config


def _opening_lines(mc_trees: Mapping[str, Tree], tree_name: str, mc_path: str) -> list[str]:
    """Return the start of a config for trees, which ends within the section `mc`."""
    return [
        *(_comment(f"The file has the tree {name} with {tree.entries} entries.") for name, tree in mc_trees.items()),
        "title: My analysis",
        "# blind: any phrase  # EDIT: before the first run on real data, so that it does not show the result",
        "",
        "mc:",
        f"  files: {mc_path}  # EDIT: one or a list of paths, globs or URLs",
        _entry("tree", tree_name),
    ]


def _closing_lines(tree: Tree, tree_name: str) -> list[str]:
    """Return the end of a config for trees: the normalisation, and a list of the branches."""
    lines = [
        "normalisation: sample  # or unitarity, {decays: N}, or {luminosity: L, cross_section: S}",
        "",
        _comment(f"The branches of {tree_name}, and their ranges in the first {SAMPLED_ENTRIES} entries:"),
    ]
    ranges = value_ranges(tree)
    for branch, type_name in tree.types().items():
        description = f"  {_quote_branch(branch):32} {type_name:16} {ranges.get(branch, '')}"
        lines.append(_comment(description.rstrip()))
    return lines


def _weight_line(mc_only_branches: list[str]) -> str:
    """Return the line `weight`, with the first branch that is named like a generator's weight, or a placeholder."""
    for branch in mc_only_branches:
        if _GENERATOR_WEIGHT_NAME.fullmatch(branch):
            return _entry("weight", _quote_branch(branch)) + "  # EDIT: a guess at the generator's"
    return _WEIGHT_PLACEHOLDER


def _pairs_lines(has_pairs: bool) -> list[str]:
    """Return the lines on `pairs`, which is turned on if the truth is a list of two, and otherwise only suggested."""
    reason = "# A tag, a trigger or a veto makes each efficiency depend on how the other tau decayed."
    if has_pairs:
        return [reason, "pairs: true  # each event has two candidates"]
    return [
        reason,
        "# pairs: true  # EDIT: if each event has two candidates",
        "# pairs: {other: {SIGNAL_TRUTH: TAG_TRUTH}}  # EDIT: if a row has one, and the other tau's truth",
    ]


def _guessed_lines(
    truth_branches: list[str], truth_column: Column, selections: Mapping[int, list[tuple[Cut, ...]]]
) -> list[str]:
    """Return the sections `modes` and `selections`, after a comment on the truth's values.

    Args:
        truth_branches: The branches that could be the truth. The first is taken for it.
        truth_column: The values of that first one.
        selections: For each value that becomes a mode, its cuts, as `guess_selections` gives them.
    """
    truth = _quote_branch(truth_branches[0])
    shares = value_shares(truth_column)
    lines = [_comment(f"The data lack {truth}, so it is taken for the truth. Its values, and their shares:")]
    for code, share in sorted(shares.items()):
        lines.append(f"#   {code:>6}  {share:6.1%}")
    if len(truth_branches) > 1:
        lines.append(_comment(f"It might also be {quote_names(truth_branches[1:], 5)}."))

    mode_names = {code: f"mode_{code}".replace("-", "minus_") for code in selections}
    if not mode_names:
        mode_names = {0: "all"}
    commonest_code = max(mode_names, key=lambda code: shares.get(code, 0))
    lines.append(
        "# EDIT: if the tree is a skim, each mode needs its number of decays: NAME: {truth: ..., generated: N}"
    )
    lines.append("modes:  # EDIT: name them. `rest` also takes the values that have no mode here")
    for code, name in mode_names.items():
        condition = "rest" if code == commonest_code else f"{truth} == {code}"
        lines.append(_entry(name, condition))

    lines.append("")
    lines.append("selections:  # EDIT: these cuts were found from the MC alone, to tell the modes apart")
    for code, name in mode_names.items():
        lines.append(_entry(name, _selection_expression(selections.get(code, []))))
    return lines


def _selection_expression(leaves: list[tuple[Cut, ...]]) -> str:
    """Return the expression that takes the candidates of these leaves, which is "true" if there are no cuts."""
    if not any(leaves):
        return "true"
    alternatives = []
    for cuts in leaves:
        conditions = [f"{_quote_branch(cut.branch)} {cut.sign} {cut.threshold:.15g}" for cut in cuts]
        alternatives.append(" and ".join(conditions))
    return " or ".join(alternatives)


# Writing names and paths so that they are read back as they were


def _entry(key: str, value: str) -> str:
    """Return the line of a key within a section."""
    return f"  {key}: {_quote_yaml(value)}"


def _quote_yaml(text: str) -> str:
    """Return text as a YAML scalar, in quotes unless it is plainly safe without. A JSON string is valid YAML."""
    if re.fullmatch(r"[\w./][\w./ =<>-]*", text) and text.lower() != "null":
        return text
    return json.dumps(text, ensure_ascii=False)


def _quote_branch(branch: str) -> str:
    """Return a branch's name as an expression, in backquotes if it needs them."""
    if re.fullmatch(r"[^\W\d]\w*(\.\w+)*", branch) and branch.lower() not in _RESERVED_WORDS:
        return branch
    return f"`{branch}`"


def _comment(text: str) -> str:
    """Return a comment line. Unprintable characters become ?, so that a name in a file cannot start a new line."""
    printable = "".join(character if character.isprintable() else "?" for character in text)
    return f"# {printable}"


def _config_path(location: str, folder: Path) -> str:
    """Return a file's location as a YAML scalar: a relative path as seen from `folder`, and a URL without secrets."""
    if url_scheme(location) or Path(location).is_absolute():
        return _quote_yaml(redact_location(location))
    return _quote_yaml(os.path.relpath(location, folder))


def _bin_names(labels: Mapping[int, str], size: int) -> str:
    """Return a YAML list with a name for each bin of a histogram's axis.

    Args:
        labels: The labels of the bins that have one, by ROOT's bin number.
        size: The number of bins, with the underflow and the overflow, which get no name.
    """
    names = [labels.get(number, f"bin{number}") for number in range(1, size - 1)]
    return json.dumps(names, ensure_ascii=False)
