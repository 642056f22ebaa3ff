"""What a warning is, the list of codes, and that the checks agree with that list."""

import ast
import pickle
import re
from pathlib import Path
from string import Formatter

import pytest

import taubr
from taubr.diagnostics.solved.cross_checks import unsolved_cross_check, unsolved_scan_value
from taubr.errors import TaubrError
from taubr.warnings.codes import CODES, TOPICS, UNCODED
from taubr.warnings.reference import reference_page
from taubr.warnings.warning import CodedWarning

from support import PROJECT, python

PACKAGE = Path(taubr.__file__).parent
EXAMPLE = CodedWarning(
    code="unphysical_ratio",
    template="{mode} is {ratio:.4g} ({change:+.0%}) in {count} periods, over {threshold} sigma out.",
    shown={"mode": "3pi", "threshold": 2},
    measured={"ratio": 1.2345678, "change": -0.25, "count": 10},
)


def warnings_in_source():
    """Return the arguments, as syntax trees, of every `CodedWarning(...)` in the package."""
    calls = []
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "CodedWarning":
                assert not node.args, f"{path}:{node.lineno}: name the arguments"
                calls.append({keyword.arg: keyword.value for keyword in node.keywords})
    return calls


def values_in_source(arguments, group):
    """Return the syntax tree of each of a warning's `shown`, `measured` or `quoted` values, by its name."""
    if group not in arguments:
        return {}
    return {key.value: value for key, value in zip(arguments[group].keys, arguments[group].values, strict=True)}


def test_each_listed_code_is_given_by_one_check_and_there_are_no_others():
    given = [ast.literal_eval(arguments["code"]) for arguments in warnings_in_source()]
    listed = []
    for entries in TOPICS.values():
        listed += [entry.code for entry in entries]
    assert sorted(given) == sorted(listed) == sorted(CODES)
    assert UNCODED not in CODES


def test_no_check_makes_a_warning_from_finished_text():
    for path in (PACKAGE / "diagnostics").rglob("*.py"):
        assert "from_text" not in path.read_text(encoding="utf-8"), path


def test_templates_are_plain_text_with_a_field_for_each_value():
    for arguments in warnings_in_source():
        template = ast.literal_eval(arguments["template"])  # which refuses an f-string
        fields = {name for _, name, _, _ in Formatter().parse(template) if name is not None}
        values = []
        for group in ("shown", "measured", "quoted"):
            values += values_in_source(arguments, group)
        assert sorted(values) == sorted(fields), template


def test_a_formatted_number_is_measured_unless_it_is_a_constant():
    for arguments in warnings_in_source():
        template = ast.literal_eval(arguments["template"])
        shown = values_in_source(arguments, "shown")
        for _, name, specification, _ in Formatter().parse(template):
            if specification and name in shown:
                assert re.fullmatch(r"[A-Z_]+", ast.unparse(shown[name])), template


def test_codes_are_snake_case_and_are_described_in_sentences():
    for entry in CODES.values():
        assert re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)+", entry.code)
        for text in (entry.cause, entry.remedy):
            assert re.fullmatch(r"[A-Z`][^|]*\.", text), entry.code


def test_the_list_is_cheap_to_import():
    script = "import sys, taubr.warnings.codes, taubr.warnings.listed; print('numpy' in sys.modules)"
    assert python("-c", script).strip() == "False"


def test_the_checks_that_workers_run_do_not_import_the_inference():
    script = "import sys, taubr.running.tasks; print([name for name in sys.modules if 'taubr.inference' in name])"
    assert python("-c", script).strip() == "[]"


def test_the_page_is_current():
    assert (PROJECT / "docs/warnings.md").read_text(encoding="utf-8") == reference_page()


def test_blinding_hides_exactly_the_measured_numbers():
    assert EXAMPLE.text == "3pi is 1.235 (-25%) in 10 periods, over 2 sigma out."
    blind = EXAMPLE.located("periods.2019").blinded()
    assert blind.text == "periods.2019: 3pi is # (#%) in # periods, over 2 sigma out."
    assert blind.code == EXAMPLE.code
    assert blind.blinded() == blind
    assert "1.23" not in repr(blind)


def test_blinding_searches_a_finished_message_for_its_numbers():
    error = TaubrError("the ratios of '3pi' sum to 1.054.")
    (of_check,) = unsolved_cross_check(error)
    (of_scan,) = unsolved_scan_value(error)
    stored = CodedWarning.from_text(UNCODED, str(error))
    for warning in (of_check, of_scan, stored):
        assert warning.text.startswith(str(error))
        assert warning.blinded().text.startswith("the ratios of '3pi' sum to #.")


@pytest.mark.parametrize("text", ["{ratio}", "{", "}}{0!r:>9}", "100% %s %(mode)s"])
def test_braces_and_percent_signs_of_users_stay_text(text):
    named = CodedWarning(code="empty_background", template="{name} is empty.", shown={"name": text})
    assert named.located(text).located("all").blinded().text == f"all: {text}: {text} is empty."
    assert CodedWarning.from_text(UNCODED, text).located(text).text == f"{text}: {text}"


def test_a_stored_or_pickled_warning_is_the_same_warning():
    stored = CodedWarning.from_text(EXAMPLE.code, EXAMPLE.text)
    unpickled = pickle.loads(pickle.dumps(EXAMPLE))
    assert len({EXAMPLE, stored, unpickled}) == 1
    assert pickle.loads(pickle.dumps(unpickled.blinded())).text == EXAMPLE.blinded().text
    assert CodedWarning.from_text(UNCODED, EXAMPLE.text) != EXAMPLE
    assert EXAMPLE.located("periods.run1") != EXAMPLE
