"""How an entry of these tables is written, and how its advice is followed.

An entry has a faulty analysis, and a remedy for each thing that its message offers. A remedy quotes the words that it
follows, so a message cannot lose its advice unnoticed. It must end the complaint, and give the right result.
"""

import json
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest

import taubr
from taubr.warnings.codes import CODES

from support import assert_covariance, config, write

TRUTH = {"a": 0.5, "b": 0.3, "c": 0.2}
SIGMAS = 3.5  # several hundred ratios are compared with their truth
LARGEST_ERROR = 0.06  # past which agreement with the truth would say little


@dataclass(frozen=True, eq=False)
class Analysis:
    """A config with its inputs.

    Attributes:
        keys: The config.
        inputs: By file name: a tree's branches, a text, or a function that writes that path. A name without a suffix
            stands for a ROOT file.
        action: What to do with the config once the files are written. Without one, the events are filled in memory.
    """

    keys: dict
    inputs: dict = field(default_factory=dict)
    action: Callable | None = None

    def but(self, **changes):
        """Return this with other keys. `mc__weight=...` changes a nested key, and None removes one."""
        return replace(self, keys=config(self.keys, **deepcopy(changes)))

    def reading(self, **inputs):
        return replace(self, inputs=self.inputs | inputs)

    def by(self, action):
        return replace(self, action=action)

    def from_files(self, **options):
        return self.by(lambda keys: taubr.run(keys, jobs=1, cache=False, **options))

    def counts(self):
        return sum(taubr.fill(self.keys, self.inputs[Path(path).stem], name) for name, path in samples_in(self.keys))

    @cached_property
    def result(self):
        self._write_inputs(with_trees=self.action is not None)
        if self.action:
            return self.action(self.keys)
        if any(samples_in(self.keys)):
            return taubr.solve(self.keys, self.counts())
        return taubr.run(self.keys, jobs=1, cache=False)

    def _write_inputs(self, with_trees):
        named = json.dumps(self.keys, default=str)
        for name, content in self.inputs.items():
            path = Path(name if "." in name else f"{name}.root")
            if isinstance(content, str):
                path.write_text(content, encoding="utf-8")
            elif callable(content):
                content(path)
            elif with_trees and f'"{path}"' in named:
                tree(content)(path)


def tree(branches, **others):
    """Return what writes a file with these events, and with other trees or histograms beside them."""
    return lambda path: write(path, branches, others=others, basket=10**6, compression=None)


def samples_in(keys):
    """Yield each sample's name for `fill`, with each of its files. Periods need `from_files`."""
    sections = {"mc": keys.get("mc"), "data": keys.get("data")}
    groups = {
        "productions": keys.get("mc", {}).get("productions"),
        "backgrounds": keys.get("backgrounds"),
        "modes": keys.get("modes"),
    }
    for group, members in groups.items():
        if isinstance(members, dict):
            sections |= {f"{group}.{name}": section for name, section in members.items()}
    for name, section in sections.items():
        if isinstance(section, dict):
            for path in np.atleast_1d(section.get("files", [])):
                yield name, str(path)


def near(truth):
    """Return a check that each measured ratio is within its errors of the truth."""

    def check(result):
        for mode, ratio, error in zip(result.modes, result.branching_ratios, result.errors, strict=True):
            assert error < LARGEST_ERROR
            assert abs(ratio - truth[mode]) <= SIGMAS * error + 1e-9, f"{mode} is {ratio} +- {error}"

    return check


def interval_holds(truth):
    """Return a check that the likelihood's intervals, widened to three sigma, hold the truth."""

    def check(result):
        for mode, (low, high) in result.intervals.items():
            value = result[mode].value
            assert value - 3 * (value - low) <= truth[mode] <= value + 3 * (high - value)
            assert high - low < truth[mode]

    return check


def closes(result):
    assert result.passed


def same_as(sound, errors_within=1e-6):
    """Return a check that the ratios and their covariance are those of a sound analysis, in any order of the modes."""

    def check(result):
        expected = sound.result
        order = [result.modes.index(mode) for mode in expected.modes]
        np.testing.assert_allclose(result.branching_ratios[order], expected.branching_ratios, rtol=1e-6)
        assert_covariance(result.covariance[np.ix_(order, order)], expected.covariance, errors_within)

    return check


@dataclass(frozen=True)
class Remedy:
    """One thing that a message says to do.

    Attributes:
        words: Those of the message that are followed, or of the remedy that the docs list for the warning's code.
        analysis: The analysis once that is done.
        right: The sound analysis that it must then equal, or a check of its result. By default the truth.
        leaves: The codes of the warnings that it may still give. They include the entry's own only where the advice is
            on how to read the result, or where taubr cannot see that it was followed.
    """

    words: str
    analysis: Analysis
    right: Analysis | Callable = field(default=near(TRUTH))
    leaves: tuple[str, ...] = ()

    def check(self, advice):
        assert self.words in advice, advice
        result = self.analysis.result
        assert set(result.warning_codes) <= set(self.leaves), result.warnings
        check_result = same_as(self.right) if isinstance(self.right, Analysis) else self.right
        check_result(result)


def warned(code, faulty, *remedies, marks=()):
    """Return the entry of a warning."""
    return pytest.param(code, faulty, remedies, id=code, marks=marks)


def refused(words, faulty, *remedies, marks=()):
    """Return the entry of the refusal that has these words."""
    return pytest.param(words, faulty, remedies, id=words, marks=marks)


def follow_warning(code, faulty, remedies):
    result = faulty.result
    assert code in result.warning_codes, result.warnings
    message = result.warnings[result.warning_codes.index(code)]
    assert remedies
    for remedy in remedies:
        remedy.check(f"{message} {CODES[code].remedy}")


def follow_refusal(words, faulty, remedies):
    with pytest.raises(taubr.TaubrError) as caught:
        _ = faulty.result
    assert words in str(caught.value), caught.value
    assert remedies
    for remedy in remedies:
        remedy.check(str(caught.value))
