"""A commented config to start from, made from what a ROOT file holds."""

import json
import os
import re
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np

from taubr.errors import TaubrError, listed
from taubr.expressions.columns import Column
from taubr.reading.histograms import read_histogram
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.base import scheme_of
from taubr.reading.trees.tree import Tree
from taubr.redaction import MARK, shown
from taubr.starter.guessing import TRUTH, selections_for, shares_of, truth_branches

_NUMBERS = re.compile(r"(?:[\w:]+<)?(?:std::)?(?:u?int\d+_t|float|double|bool)(?:>|\[\d*\])?")
_SAMPLED_ENTRIES, _MOST_READ = 100_000, 100
_NO_WEIGHT = "  # weight: EXPRESSION  # the generator's"
_NO_PRESELECTION = "\n# preselection: {STEP: EXPRESSION}  # ANDed into every selection; named steps give a cutflow"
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


def _path(location: str, folder: Path) -> str:
    is_whole = scheme_of(location) or Path(location).is_absolute()
    return _yaml(shown(location) if is_whole else os.path.relpath(location, folder))


def starter_config(location: str, data: str | None, folder: Path) -> str:
    """`folder` is where the config will be, as its paths are relative to that."""
    path, has_secrets = _path(location, folder), any(shown(given) != given for given in (location, data) if given)
    heading = _HEADING + f"# EDIT: in `files`, put the URL's password or query back in place of {MARK}.\n" * has_secrets
    with RootFile(location) as file, RootFile(data) if data else nullcontext() as recorded:
        if trees := {name: Tree(file, name) for name in file.trees()}:
            name = max(trees, key=lambda name: trees[name].entries)
            if not (data and recorded):
                return heading + _for_trees(path, trees, name, _to_edit(trees[name]))
            if not (names := recorded.trees()):
                raise TaubrError(f"{recorded.location} has no tree, though the MC's file has. Check the two paths.")
            theirs = name if name in names else max(names, key=lambda other: Tree(recorded, other).entries)
            name = theirs if theirs in trees else name
            lines = ["\ndata:", f"  files: {_path(data, folder)}", f"  tree: {_yaml(theirs)}"]
            weight, analysis = _guessed(trees[name], Tree(recorded, theirs))
            return heading + _for_trees(path, trees, name, [weight, *lines, *analysis])
        planes = [name for name, kind in file.classes.items() if kind.startswith("TH2")]
        if not planes:
            raise TaubrError(
                f"{file.location} has no tree and no TH2 to start from. It holds {listed(file.classes) or 'nothing'}."
            )
        return heading + _for_histograms(path, _path(data or location, folder), file, planes[0])


def _numeric(tree: Tree) -> list[str]:
    """Guesses favour tau branches, and then ones that look like truth codes."""
    types = tree.types()
    numeric = [branch for branch, kind in types.items() if _NUMBERS.fullmatch(kind) and "`" not in branch]
    numeric = [branch for branch in numeric if branch[0] != "n" or branch[1:] not in types]  # no counters
    return sorted(numeric, key=lambda branch: (not branch.lower().startswith("tau"), not TRUTH.search(branch)))


def _sampled(tree: Tree, branches: list[str]) -> dict[str, Column]:
    read, found = tree.columns(range(min(tree.entries, _SAMPLED_ENTRIES))), {}
    for branch in branches[:_MOST_READ] if tree.entries else ():
        with suppress(TaubrError):  # `check` says why, if the branch is ever used
            found[branch] = read(branch)
    return found


def _ranges(tree: Tree) -> dict[str, str]:
    known = {name: column.widened[~np.isnan(column.widened)] for name, column in _sampled(tree, _numeric(tree)).items()}
    return {name: f"{values.min():.6g} to {values.max():.6g}" for name, values in known.items() if len(values)}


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


def _to_edit(tree: Tree) -> list[str]:
    ranked = _numeric(tree)
    truth = ranked[0] if ranked else "truth_branch"
    observed = next((branch for branch in ranked[1:] if not TRUTH.search(branch)), truth)
    return [
        _NO_WEIGHT,
        "\ndata:",
        "  expected: 100000  # EDIT: until there are data, this predicts the precision. Then give `files` instead.",
        _NO_PRESELECTION,
        *_pairs(tree, truth if ranked else None),
        "\nmodes:  # EDIT: what each MC candidate truly is",
        f"  first: {_yaml(f'{_spelt(truth)} == 1')}",
        "  second: rest",
        "  # With one MC file a mode, drop mc.files and write this, where N is the number generated before any skim:",
        "  # NAME: {files: FILE.root, generated: N}",
        "\nselections:  # EDIT: at least one for each mode",
        f"  first: {_yaml(f'{_spelt(observed)} > 1')}",
        f"  second: {_yaml(f'{_spelt(observed)} <= 1')}",
    ]


def _guessed(mc: Tree, data: Tree) -> tuple[str, list[str]]:
    """The line of the MC's weight, and those of the modes and selections."""
    shared = set(_numeric(data))
    own = sorted((branch for branch in _numeric(mc) if branch not in shared), key=lambda name: not TRUTH.search(name))
    only_in_mc = _sampled(mc, own)
    if not (truths := truth_branches(only_in_mc)):
        raise TaubrError(
            "the first file has no branch of a few whole numbers that the second lacks, so its truth cannot be told. "
            "Give the MC first and the data second, or the MC alone."
        )
    truth, column = _spelt(truths[0]), only_in_mc[truths[0]]
    found = selections_for(
        column, _sampled(mc, [name for name in _numeric(mc) if name in shared and not TRUTH.search(name)])
    )
    shares, names = shares_of(column), {code: f"mode_{code}".replace("-", "minus_") for code in found} or {0: "all"}
    rest = max(names, key=lambda code: shares.get(code, 0))
    selections = {
        names[code]: " or ".join(" and ".join(f"{_spelt(a)} {sign} {b:.15g}" for a, sign, b in cuts) for cuts in leaves)
        for code, leaves in found.items()
    }
    weights = [name for name in own if re.fullmatch(r"_*(gen|mc|evt|event)?_?weight_*", name, re.IGNORECASE)]
    return f"  weight: {_yaml(_spelt(weights[0]))}  # EDIT: a guess at the generator's" if weights else _NO_WEIGHT, [
        "\n# backgrounds:  # EDIT: whatever in the data is no tau decay. Without it, the ratios take it in.",
        "#   NAME: {files: FILE.root, scale: {value: 0.1, error: 0.002}}",
        _NO_PRESELECTION,
        *_pairs(mc, truths[0]),
        "\n" + _comment(f"The data lack {truth}, so it is taken for the truth. Its values, and their shares:"),
        *(f"#   {code:>6}  {share:6.1%}" for code, share in sorted(shares.items())),
        *([_comment(f"It might also be {listed(truths[1:], 5)}.")] if truths[1:] else []),
        "# EDIT: if the tree is a skim, each mode needs its number of decays: NAME: {truth: ..., generated: N}",
        "modes:  # EDIT: name them. `rest` also takes the values that have no mode here",
        *(f"  {name}: {_yaml('rest' if code == rest else f'{truth} == {code}')}" for code, name in names.items()),
        "\nselections:  # EDIT: these cuts were found from the MC alone, to tell the modes apart",
        *(f"  {name}: {_yaml(selections.get(name) or 'true')}" for name in names.values()),
    ]


def _for_trees(path: str, trees: dict[str, Tree], name: str, analysis: list[str]) -> str:
    types, ranges = trees[name].types(), _ranges(trees[name])
    lines = [
        *(_comment(f"The file has the tree {key} with {tree.entries} entries.") for key, tree in trees.items()),
        "title: My analysis",
        "# blind: any phrase  # EDIT: before the first run on real data, so that it does not show the result",
        "\nmc:",
        f"  files: {path}  # EDIT: one or a list of paths, globs or URLs",
        f"  tree: {_yaml(name)}",
        *analysis,
        "\nnormalisation: sample  # or unitarity, {decays: N}, or {luminosity: L, cross_section: S}",
        "\n" + _comment(f"The branches of {name}, and their ranges in the first {_SAMPLED_ENTRIES} entries:"),
        *(
            _comment(f"  {_spelt(branch):32} {kind:16} {ranges.get(branch, '')}".rstrip())
            for branch, kind in types.items()
        ),
    ]
    return "\n".join(lines) + "\n"


def _for_histograms(path: str, data: str, file: RootFile, name: str) -> str:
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
        f"  files: {data}",
        "  histograms: {selected: NAME, total: NAME}  # EDIT",
        f"\nmodes: {modes}",
        f"selections: {selections}",
        "\n# The file holds:",
        *(_comment(f"  {key:32} {kind}") for key, kind in file.classes.items()),
    ]
    return "\n".join(lines) + "\n"
