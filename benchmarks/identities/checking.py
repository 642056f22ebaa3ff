"""What an identity is, and how two results are compared."""

import copy
import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

import taubr

# In units of the ratios' errors. Least squares is exact but for its iteration, and the likelihood's minimiser stops
# further from its goal.
TOLERANCE = {"least_squares": 1e-6, "likelihood": 1e-4}


class BrokenIdentityError(AssertionError):
    """Two things that must be equal are not."""


class NotApplicableError(Exception):
    """The identity says nothing about this analysis."""


@dataclasses.dataclass(frozen=True)
class Identity:
    """A statement that holds exactly for some analyses.

    Attributes:
        check: Takes an `Analysis` and a random generator, and raises an error if the statement is false.
        applies: Takes `Options`, and returns whether the statement must hold for them.
    """

    check: Callable
    applies: Callable

    @property
    def name(self):
        return f"{self.check.__module__.rpartition('.')[2]}.{self.check.__name__}"


def identity(applies=lambda _: True):
    """Return a decorator that makes a function an `Identity`."""
    return lambda check: Identity(check, applies)


def run(config):
    """Return the result of a fresh run."""
    return taubr.run(config, jobs=1, cache=False)


def count(config):
    """Return the counts of a fresh run."""
    return taubr.count(config, jobs=1, cache=False)


def unless_refused(function, *arguments):
    """Return what the function gives, or None if taubr refuses."""
    try:
        return function(*arguments)
    except taubr.TaubrError:
        return None


def overlaid(config, changes):
    """Return a copy of the config with other keys laid over it. A key with the value None is taken away."""
    merged = copy.deepcopy(config)
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, dict):
            below = merged.get(key)
            merged[key] = overlaid(below if isinstance(below, dict) else {}, value)
        else:
            merged[key] = copy.deepcopy(value)
    return merged


def flattened(value, path=""):
    """Return nested mappings and dataclasses as one dict, with paths for keys."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if not isinstance(value, Mapping):
        return {path: value}
    leaves = {}
    for key, item in value.items():
        leaves |= flattened(item, f"{path}.{key}" if path else str(key))
    return leaves


def measurement(result):
    """Return the values, each source of error, the shifts and chi2, by name."""
    names = ("branching_ratios", "covariance", "covariance_sources", "shifts", "variations", "chi2", "ndf")
    numbers = flattened({name: getattr(result, name) for name in names})
    for name, check in result.cross_checks.items():
        numbers[f"cross_checks.{name}.difference"] = check["difference"]
        numbers[f"cross_checks.{name}.errors"] = check["errors"]
    return numbers


def everything(result):
    """Return all that a result holds, but for the record of its config and files, and the counts."""
    fields = {name: value for name, value in vars(result).items() if name not in ("metadata", "counts", "workspace")}
    return flattened(fields)


def assert_close(got, expected, unit, tolerance, what):
    """Raise an error if two arrays differ by more than the tolerance, in the given unit."""
    got = np.asarray(got, dtype=float)
    expected = np.asarray(expected, dtype=float)
    both_missing = np.isnan(got) & np.isnan(expected)
    distance = np.max(np.where(both_missing, 0, np.abs(got - expected) / unit))
    if not distance <= tolerance:
        raise BrokenIdentityError(f"{what} differs by {distance:.2g}: {got.ravel()[:4]}, not {expected.ravel()[:4]}")


def assert_same(got, expected, what, *, suffix="", keep=lambda _: True):
    """Raise an error unless two results have the same `measurement`. A source that one lacks counts as zero.

    Args:
        got: The result under test.
        expected: The result to compare it with, whose errors are the unit.
        what: Says in the message what was compared.
        suffix: Is taken out of the names in both.
        keep: Takes a name in the measurement, and returns whether to compare it.
    """
    tolerance = TOLERANCE[expected.metadata["fit"]]
    ours = {_without(suffix, name): value for name, value in measurement(got).items()}
    theirs = {_without(suffix, name): value for name, value in measurement(expected).items()}
    for name in filter(keep, theirs | ours):
        unit = expected.errors
        if name.startswith("covariance"):
            unit = np.outer(expected.errors, expected.errors)
        if name in ("chi2", "ndf"):
            unit = max(1.0, expected.chi2)
        assert_close(ours.get(name, 0.0), theirs.get(name, 0.0), unit, tolerance, f"{what}: {name}")


def as_in_a_period(name):
    """Return the text as a period's name may have it, which is without a slash."""
    return name.replace("/", "|")


def _without(suffix, name):
    return name.replace(suffix, "").replace(as_in_a_period(suffix), "")


def differences(first, second, tolerance=1e-9):
    """Return the names of all that differs between two results, by more than this share of its largest element."""
    ours = everything(first)
    theirs = everything(second)
    shared = [name for name in ours if name in theirs]
    unshared = sorted(set(ours) ^ set(theirs))
    return [name for name in shared if not _is_equal(ours[name], theirs[name], tolerance)] + unshared


def _is_equal(first, second, tolerance):
    try:
        first_numbers = np.asarray(first, dtype=float)
        second_numbers = np.asarray(second, dtype=float)
    except (TypeError, ValueError):
        return np.array_equal(np.asarray(first, dtype=object), np.asarray(second, dtype=object))
    if first_numbers.shape != second_numbers.shape:
        return False
    largest = np.abs(first_numbers[np.isfinite(first_numbers)]).max(initial=0)
    rounding = 1e-13  # what is left of a number that should be zero
    return np.allclose(first_numbers, second_numbers, rtol=0, atol=tolerance * largest + rounding, equal_nan=True)
