"""`fill` takes jagged branches as uproot's `library="np"` gives them: numpy arrays whose rows are objects."""

import awkward as ak
import numpy as np
import pytest
import uproot
from uproot.containers import STLVector

import taubr

from support import simulate, write

CONTENT = {
    "mc": {"weight": "w"},
    "modes": {"a": "mode == 0", "b": "rest"},
    "selections": {"low": "x < 0.5", "high": "x >= 0.5"},
}


def objects(*rows):
    array = np.empty(len(rows), object)
    for number, row in enumerate(rows):
        array[number] = row
    return array


def passing(selection, **branches):
    content = {"modes": {"a": "1"}, "selections": {"s": selection}}
    return next(iter(taubr.fill(content, branches, "data").tallies.values())).sums[0, 0]


def test_a_file_gives_the_same_counts_with_either_library():
    write("mc.root", simulate(1, 500))
    with uproot.open("mc.root:Events") as tree:
        as_numpy = tree.arrays(library="np")
        as_awkward = tree.arrays()
    assert as_numpy["x"].dtype == object

    (tally,) = taubr.fill(CONTENT, as_numpy, "mc").tallies.values()
    (expected,) = taubr.fill(CONTENT, as_awkward, "mc").tallies.values()
    assert expected.sums[:, :2].all()
    np.testing.assert_array_equal(tally.sums, expected.sums)
    np.testing.assert_array_equal(tally.covariance(), expected.covariance())


@pytest.mark.parametrize(
    ("selection", "rows", "expected"),
    [
        ("x > 1", [np.array([1, 2], ">f4"), np.array([3], ">f4")], 2),
        ("x > 1", [np.zeros(0), np.zeros(0)], 0),
        ("(x & 2) > 0", [np.array([1, 2, 3]), np.array([])], 2),  # the empty row does not make floats of them
        ("x > 1", [[1, 2], [], [3]], 2),
        ("x > 1", [1, 2.5, None], 1),
        ("x[0][1] == 2", [STLVector(objects(STLVector([1, 2]), STLVector([3]))), STLVector([])], 1),
        ("x[0][1] == 2", [np.array([[1, 2], [3, 4]]), np.array([[2, 1]])], 1),
    ],
)
def test_other_forms_of_rows(selection, rows, expected):
    assert passing(selection, x=objects(*rows)) == expected


def test_single_precision_is_compared_as_it_is_in_an_awkward_array():
    values = np.array([0.1, 0.1, 0.3], np.float32)
    assert passing("x > 0.1", x=objects(values[:2], values[2:])) == passing("x > 0.1", x=ak.unflatten(values, [2, 1]))


@pytest.mark.parametrize("rows", [["e", "mu"], [np.array([1.0]), 2.0], [["e"], []], [{"p": 1}], [np.array(["e"])]])
def test_rows_that_are_not_numbers_are_refused(rows):
    with pytest.raises(taubr.TaubrError, match=r"'x' .*numbers"):
        passing("x > 1", x=objects(*rows))
