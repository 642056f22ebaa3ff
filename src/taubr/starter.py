"""A commented config to start from, made from what a ROOT file holds."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from taubr.errors import TaubrError, listed, without_secrets
from taubr.reading.histograms import read_histogram
from taubr.reading.rootfile import RootFile
from taubr.reading.storage import scheme_of
from taubr.reading.trees import Tree

_NUMBERS = re.compile(r"(?:[\w:]+<)?(?:std::)?(?:u?int\d+_t|float|double|bool)(?:>|\[\d*\])?")
_TRUTH = re.compile(r"true|truth|mcmode|genpartflav|decay|mode|pdg", re.IGNORECASE)
_SAMPLED_ENTRIES, _MOST_RANGES = 100_000, 100
_HEADING = "# A starter config. Fill in what is marked EDIT, then: taubr check CONFIG, and taubr run CONFIG\n"


def _yaml(text: str) -> str:
    return (
        text
        if re.fullmatch(r"[\w./][\w./ =<>-]*", text) and text.lower() != "null"
        else json.dumps(text, ensure_ascii=False)
    )


def _spelt(branch: str) -> str:
    is_word = branch.lower() in ("and", "or", "not", "in", "true", "false", "ktrue", "kfalse", "rest")
    return branch if re.fullmatch(r"[^\W\d]\w*(\.\w+)*", branch) and not is_word else f"`{branch}`"


def _comment(text: str) -> str:
    return "# " + "".join(char if char.isprintable() else "?" for char in text)


def starter_config(location: str, folder: Path) -> str:
    """`folder` is where the config will be, as its paths are relative to that."""
    path = _yaml(
        without_secrets(location)
        if scheme_of(location) or Path(location).is_absolute()
        else os.path.relpath(location, folder)
    )
    with RootFile(location) as file:
        trees = {name: Tree(file, name) for name in file.trees()}
        if trees:
            return _HEADING + _for_trees(path, trees)
        planes = [name for name, kind in file.classes.items() if kind.startswith("TH2")]
        if not planes:
            raise TaubrError(
                f"{location} has no tree and no TH2 to start from. It holds {listed(file.classes) or 'nothing'}."
            )
        return _HEADING + _for_histograms(path, file, planes[0])


def _ranges(tree: Tree, branches: list[str]) -> dict[str, str]:
    read, found = tree.columns(range(min(tree.entries, _SAMPLED_ENTRIES))), {}
    for branch in branches if tree.entries else ():
        with suppress(TaubrError):  # `check` says why, if the branch is ever used
            values = read(branch).widened
            if len(values := values[~np.isnan(values)]):
                found[branch] = f"{values.min():.6g} to {values.max():.6g}"
    return found


def _pairs(tree: Tree, truth: str | None) -> list[str]:
    """Turned on where the truth is a list of two."""
    layout = None
    with suppress(TaubrError):
        if truth and tree.entries:
            layout = tree.columns(range(min(tree.entries, _SAMPLED_ENTRIES)))(truth).layout
    reason = "\n# A tag, a trigger or a veto makes each efficiency depend on how the other tau decayed."
    if layout is not None and layout.width == 2:
        return [reason, "pairs: true  # each event has two candidates"]
    return [
        reason,
        "# pairs: true  # EDIT: if each event has two candidates",
        "# pairs: {other: {SIGNAL_TRUTH: TAG_TRUTH}}  # EDIT: if a row has one, and the other tau's truth",
    ]


def _for_trees(path: str, trees: dict[str, Tree]) -> str:
    name = max(trees, key=lambda name: trees[name].entries)
    types = trees[name].types()
    numeric = [branch for branch, kind in types.items() if _NUMBERS.fullmatch(kind) and "`" not in branch]
    numeric = [branch for branch in numeric if branch[0] != "n" or branch[1:] not in types]  # no counters
    # Guesses favour tau branches, and then ones that look like truth codes.
    ranked = sorted(numeric, key=lambda branch: (not branch.lower().startswith("tau"), not _TRUTH.search(branch)))
    ranges = _ranges(trees[name], ranked[:_MOST_RANGES])
    truth = ranked[0] if ranked else "truth_branch"
    observed = next((branch for branch in ranked[1:] if not _TRUTH.search(branch)), truth)
    lines = [
        *(
            _comment(f"The file has the tree {tree_name} with {tree.entries} entries.")
            for tree_name, tree in trees.items()
        ),
        "title: My analysis",
        "\nmc:",
        f"  files: {path}  # EDIT: one or a list of paths, globs or URLs",
        f"  tree: {_yaml(name)}",
        "  # weight: EXPRESSION  # the generator's",
        "\ndata:",
        "  expected: 100000  # EDIT: until there are data, this predicts the precision. Then give `files` instead.",
        "\n# preselection: EXPRESSION  # ANDed into every selection",
        *_pairs(trees[name], truth if ranked else None),
        "\nmodes:  # EDIT: what each MC candidate truly is",
        f"  first: {_yaml(f'{_spelt(truth)} == 1')}",
        "  second: rest",
        "  # With one MC file a mode, drop mc.files and write this, where N is the number generated before any skim:",
        "  # NAME: {files: FILE.root, generated: N}",
        "\nselections:  # EDIT: at least one for each mode",
        f"  first: {_yaml(f'{_spelt(observed)} > 1')}",
        f"  second: {_yaml(f'{_spelt(observed)} <= 1')}",
        "\nnormalisation: sample  # or unitarity, {decays: N}, or {luminosity: L, cross_section: S}",
        "\n" + _comment(f"The branches of {name}, and their ranges in the first {_SAMPLED_ENTRIES} entries:"),
        *(
            _comment(f"  {_spelt(branch):32} {kind:16} {ranges.get(branch, '')}".rstrip())
            for branch, kind in types.items()
        ),
    ]
    return "\n".join(lines) + "\n"


def _for_histograms(path: str, file: RootFile, name: str) -> str:
    histogram = read_histogram(file, name)
    modes, selections = (
        json.dumps([labels.get(number, f"bin{number}") for number in range(1, size - 1)], ensure_ascii=False)
        for labels, size in zip(histogram.labels, histogram.values.shape, strict=True)
    )
    lines = [
        "title: My analysis",
        "\nmc:",
        f"  files: {path}",
        "  histograms:",
        f"    selected: {_yaml(name)}",
        "    # generated: NAME  # EDIT: a TH1 of the decays generated in each mode",
        "    truth_axis:  # EDIT: x or y, the axis that holds the modes. If y, swap the two lists below.",
        "\ndata:",
        f"  files: {path}",
        "  histograms: {selected: NAME, total: NAME}  # EDIT",
        f"\nmodes: {modes}",
        f"selections: {selections}",
        "\n# The file holds:",
        *(_comment(f"  {key:32} {kind}") for key, kind in file.classes.items()),
    ]
    return "\n".join(lines) + "\n"
