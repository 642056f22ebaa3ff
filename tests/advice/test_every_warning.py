"""No warning is added without an entry that follows its advice."""

from taubr.warnings.codes import CODES

from advice import test_counting_warnings, test_input_warnings, test_period_warnings, test_solution_warnings


def test_every_code_has_an_entry():
    entries = [
        *test_counting_warnings.ENTRIES,
        *test_input_warnings.ENTRIES,
        *test_period_warnings.ENTRIES,
        *test_solution_warnings.ENTRIES,
    ]
    assert {entry.values[0] for entry in entries} == set(CODES)
