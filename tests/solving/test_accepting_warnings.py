"""Codes reach every output, and `accept` lets a warning pass --strict while it stays listed."""

import json
import re
from pathlib import Path

import pytest

import taubr
from taubr.warnings.codes import UNCODED

from support import CONFIG, NUMBERS, PROJECT, cli, config, counted, refusal, saved, simulate, write

WARNED = 3  # the exit code under --strict

# One warning arises while the events are counted, and so is stored with the counts. The other is about the solution.
WHILE_COUNTING = "number_as_condition"
AFTER_SOLVING = "derived_not_finite"
BOTH = [WHILE_COUNTING, AFTER_SOLVING]
TWO_WARNINGS = config(data__cut="abs(p - 3)", derived={"bad": "log(b - 2)"})


def printed_warnings(outcome):
    """Return the heading and the code of each warning that a command printed."""
    return re.findall(r"(?m)^(Warning|Accepted warning): .* \[(\w+)\]$", outcome.stderr)


@pytest.mark.usefixtures("samples")
@pytest.mark.parametrize("accept", [[], [WHILE_COUNTING], [AFTER_SOLVING], BOTH, [*BOTH, "poor_fit"]], ids="+".join)
def test_strict_passes_only_if_every_warning_is_accepted(accept):
    path = saved(config(TWO_WARNINGS, accept=accept))
    status = 0 if set(BOTH) <= set(accept) else WARNED
    expected = [("Accepted warning" if code in accept else "Warning", code) for code in BOTH]
    assert printed_warnings(cli("run", path, "--strict", "--no-report", status=status)) == expected
    assert printed_warnings(cli("run", path, "--no-report")) == expected


@pytest.mark.usefixtures("samples")
def test_saved_counts_keep_their_codes_and_serve_a_config_that_accepts_them():
    counting = cli("count", saved(TWO_WARNINGS), "-o", "counts.root")
    assert printed_warnings(counting) == [("Warning", WHILE_COUNTING)]
    solve = ("solve", "--counts", "counts.root", "--strict", "--no-report")
    cli(*solve, saved(config(TWO_WARNINGS, accept=AFTER_SOLVING)), status=WARNED)
    solving = cli(*solve, saved(config(TWO_WARNINGS, accept=BOTH)))
    assert printed_warnings(solving) == [("Accepted warning", code) for code in BOTH]


@pytest.mark.usefixtures("samples")
def test_the_cache_keeps_codes_and_does_not_depend_on_what_is_accepted():
    first = taubr.run(TWO_WARNINGS)
    entries = sorted(Path("cache").rglob("*"))
    second = taubr.run(config(TWO_WARNINGS, accept=WHILE_COUNTING))
    assert entries
    assert sorted(Path("cache").rglob("*")) == entries
    assert second.warnings == first.warnings
    assert second.warning_codes == first.warning_codes == tuple(BOTH)
    assert (first.accepted_codes, second.accepted_codes) == ((), (WHILE_COUNTING,))


@pytest.mark.usefixtures("samples")
@pytest.mark.parametrize("file", ["results.json", "results.root"])
def test_a_saved_result_keeps_its_codes(file):
    result = taubr.run(config(TWO_WARNINGS, accept=AFTER_SOLVING))
    taubr.save(result, "results", report=False)
    loaded = taubr.load(f"results/{file}")
    assert loaded.warnings == result.warnings
    assert loaded.warning_codes == tuple(BOTH)
    assert loaded.accepted_codes == (AFTER_SOLVING,)
    assert json.loads(Path("results/results.json").read_text(encoding="utf-8"))["warning_codes"] == BOTH


def test_check_of_numbers():
    content = config(NUMBERS, derived={"bad": "log(b - 2)"})
    cli("check", saved(content), "--strict", status=WARNED)
    outcome = cli("check", saved(config(content, accept=AFTER_SOLVING)), "--strict")
    assert printed_warnings(outcome) == [("Accepted warning", AFTER_SOLVING)]


def test_check_of_files(samples):
    write("fakes.root", {name: samples["fakes"][name] for name in ("x", "p")})
    content = config(backgrounds={"fakes": {"files": "fakes.root"}}, systematics={"s": {"up": {"weight": "2 * w"}}})
    cli("check", saved(content), "--strict", status=WARNED)
    outcome = cli("check", saved(config(content, accept="background_not_varied")), "--strict")
    assert printed_warnings(outcome) == [("Accepted warning", "background_not_varied")]


@pytest.mark.usefixtures("samples")
def test_scan():
    content = config(define={"least": 1}, preselection="p > least", data__cut="abs(p - 3)", accept=WHILE_COUNTING)
    scan = taubr.scan(content, "least", ["2", "1e6"])
    assert scan.warning_codes == (WHILE_COUNTING, "scan_value_unsolved")
    assert scan.accepted_codes == (WHILE_COUNTING,)
    cli("scan", saved(content), "least", "2", "--strict", "--no-report")
    cli("scan", saved(content), "least", "2", "1e6", "--strict", "--no-report", status=WARNED)


@pytest.mark.usefixtures("samples")
def test_closure():
    content = config(mc__cut="abs(p - 3)")
    assert taubr.closure(content).warning_codes == (WHILE_COUNTING,)
    cli("closure", saved(content), "--strict", status=WARNED)
    outcome = cli("closure", saved(config(content, accept=WHILE_COUNTING)), "--strict")
    assert printed_warnings(outcome) == [("Accepted warning", WHILE_COUNTING)]


@pytest.mark.usefixtures("samples")
def test_a_failed_closure():
    content = config(systematics={"gross": {"up": {"replace": {"x": "x + 0.5"}}}})
    closure = ("closure", "--distort", "gross", "--strict")
    assert printed_warnings(cli(*closure, saved(content), status=WARNED)) == [("Warning", "closure_failed")]


@pytest.mark.usefixtures("samples")
def test_a_warning_of_one_period_keeps_its_code():
    write("later.root", simulate(4, 4000, ratios=(0.3, 0.3, 0.3, 0.1)))
    periods = {"early": {}, "late": {"data": {"files": "later.root", "cut": "abs(p - 3)"}}}
    content = config(CONFIG, periods=periods)
    result = taubr.run(content)
    assert result.warning_codes == (WHILE_COUNTING,)
    assert result.warnings[0].startswith("periods.late: ")
    cli("run", saved(content), "--strict", "--no-report", status=WARNED)
    cli("run", saved(config(content, accept=WHILE_COUNTING)), "--strict", "--no-report")


def test_a_blind_result_keeps_its_codes_names_and_thresholds():
    content = counted([[0.5]], [10], 2, modes=["3pi"], accept="few_data_events")
    true = taubr.run(content)
    blind = taubr.run(config(content, blind="a phrase"))
    assert blind.warning_codes == true.warning_codes == ("few_data_events", "unphysical_ratio")
    assert blind.accepted_codes == ("few_data_events",)
    assert "'3pi' is more than 2 sigma outside [0, 1]" in blind.warnings[1]


def test_blinding_hides_a_measured_number_that_equals_a_threshold():
    content = counted([[0.5]], [5000], 1000)
    assert "sum to 10 +- 0.14," in taubr.run(content).warnings[0]
    assert "sum to # +- #, which is more than 1." in taubr.run(config(content, blind="a phrase")).warnings[0]


def test_an_unknown_code_is_refused_with_the_nearest():
    message = refusal(config(NUMBERS, accept=["poor_fit", "few_data_event"]))
    assert "'few_data_event' is no warning's code. Did you mean 'few_data_events'?" in message


def test_warnings_from_before_there_were_codes_cannot_be_accepted():
    assert "is no warning's code" in refusal(config(NUMBERS, accept=UNCODED))


def test_the_example_in_the_docs():
    page = (PROJECT / "docs/warnings.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page))
    arguments = blocks["sh"].split()[1:]
    Path("small.yaml").write_text(blocks["yaml"], encoding="utf-8")
    accepted = cli(*arguments)
    assert blocks["text"] in accepted.stderr
    Path("small.yaml").write_text(re.sub(r"accept:.*", "", blocks["yaml"]), encoding="utf-8")
    assert cli(*arguments, status=WARNED).stdout == accepted.stdout
