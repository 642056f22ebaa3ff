"""A wrong config is refused with a message that gives the place, the cause and the remedy."""

import json
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import taubr
from taubr import limits
from taubr.config.loading import load_config

from support import CONFIG, NUMBERS, PROJECT, cli, config, refusal, saved


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("normalisation:\n  decays: 1,5", ["line 4", "decimal comma"]),
        ("normalisation: {decays: {value: 1,5, error: 0,1}}", ["line 3", "decimal comma", "1.5"]),
        ("fractions: {values: [0,27, 0,36]}", ["line 3", "decimal comma"]),
        ("mc:\n\tfiles: a.root", ["line 4", "tab"]),
        ("modes: [c]", ["line 3", "repeated", "line 1"]),
        ("preselection: !veto", ["line 3", "quotes"]),
        ("preselection: ! veto", ["line 3", "quotes"]),
        ("title: !!python/object/apply:os.getcwd []", ["line 3", "tag"]),
        ("preselection: a ? b : c", ["line 3", "quotes"]),
        ("mc: {files: *.root}", ["line 3", "uote"]),
        ("mc: &loop {define: *loop}", ["line 3", "alias"]),
        ("---\ntitle: x", ["line 4", "second"]),
        ("event_id: [" + "x, " * 100_000 + "]", ["over 5000 entries"]),
        ("title: " + "[" * 5000, ["nested"]),
        ("a0: &a0 [x, x]\n" + "\n".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]" for k in range(60)), ["aliases expand"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_slips_in_the_text(line, words):
    Path("analysis.yaml").write_text(f"modes: [a, b]\nselections: [a, b]\n{line}\n")
    message = cli("run", "analysis.yaml", status=2).stderr
    assert all(word in message for word in ["analysis.yaml", *words]), message


def test_all_errors_come_at_once_with_lines_and_hints():
    Path("analysis.yaml").write_text(
        "mc: {wieght: w}\nmodes: {pion: x = 1}\nselections: [a]\nderived: {r: poin}\ncorrelations: some\n"
    )
    lines = cli("check", "analysis.yaml", status=2).stderr.splitlines()[1:]
    expected = [
        "mc.wieght: unknown key. Did you mean 'weight'",
        "modes.pion: cannot read",
        "Did you mean 'pion'",
        "'full' or 'none'",
    ]
    for line, number, words in zip(lines, (1, 2, 4, 5), expected, strict=True):
        assert f"line {number}" in line
        assert words in line


@pytest.mark.parametrize(
    "title", ["Распады тау".encode("cp1251"), "タウ粒子の崩壊".encode("cp932"), "é".encode() + "é".encode("cp1252")]
)
def test_other_code_pages_are_not_guessed(title):
    Path("analysis.yaml").write_bytes(b"title: " + title)
    assert "Save it as UTF-8" in refusal("analysis.yaml")


def test_a_repeated_key_in_json():
    Path("a.json").write_text('{\n\t"modes": ["a"],\n\t"modes": ["b"]\n}')
    assert "line 3: the key 'modes' is repeated" in refusal("a.json")


@pytest.mark.usefixtures("samples")
def test_files_that_are_no_config():
    Path("empty.yaml").touch()
    with Path("huge.yaml").open("wb") as file:
        file.truncate(limits.CONFIG_BYTES + 1)
    words_by_name = {
        "empty.yaml": "keys with values",
        "mc.root": "taubr init",
        "huge.yaml": "at most",
        "none": "cannot read",
        ".": "cannot read",
    }
    for name, words in words_by_name.items():
        assert words in refusal(name)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (config(selections__high=None), "2 selections cannot determine 3"),
        (config(modes__c="rest"), "only one mode can take the rest"),
        (config(modes__c={"label": "c"}), "needs a `truth`"),
        (config(modes__d__fixed=5.03), "less than or equal to 1"),
        (config(modes__d__generated={"histogram": "h"}), "`histogram` and `bin` together"),
        (config(selections={f"s{k}": "x" for k in range(1400)}), "0.39 GB, and at most 0.35"),
        (config(selections=["a", "b", "c"]), "needs an expression"),
        (config(modes={"a": {"files": "a.root"}}), "mc.files: has no meaning when every mode has its own"),
        (config(modes__a="a.root"), "write {files: a.root}"),
        (config(modes__d__label="$\tau$"), "single quotes"),
        (config(systematics={"s": {"up": {"weight": 2}, "samples": []}}), "is empty"),
        (
            config(backgrounds={"b": {"counts": {}}}, systematics={"s": {"up": {"weight": 2}, "samples": "b"}}),
            "no events",
        ),
        (
            config(backgrounds={"b": {}}, systematics={"s": {"up": {"files": "o"}, "samples": "b"}}),
            "files: has no meaning",
        ),
        (config(data=None), "data: needs `files`"),
        (config(data__scale_factor="1"), "unknown key"),
        (config(backgrounds={"b": {"counts": {"low": 3}}}), "needs `total`"),
        (config(backgrounds={"b": {"counts": {"lwo": 3}}}), "Did you mean 'low'"),
        (config(normalisation={"luminosity": 3}), "`luminosity` with `cross_section`"),
        (config(normalisation={"decays": 0}), "greater than 0"),
        (config(normalization="sample", normalisation="sample"), "Keep one"),
        (config(candidates=[{"a": "x"}, {"b": "x"}]), "same names"),
        (config(define={"u": "v", "v": "u"}), "circle"),
        (config(derived={"r": "r + a"}), "through itself"),
        (config(systematics={"s": {"up": {}}}), "changes something"),
        (config(systematics={"s": {"relative": 0.1, "modes": ["z"]}}), "'z' is not in `modes`"),
        (config(systematics={"s": {"up": {"weight": 2}, "modes": "a"}}), "modes: has no meaning without `relative`"),
        (config(systematics={"s": {"up": {"files": "o.root"}, "samples": "modes.z"}}), "'modes.z' is no background"),
        (config(accept="no_such_code"), "'no_such_code' is no warning's code"),
        (config(systematics={"s": {"up": {"normalisation_factor": 1.1}}}), "no meaning with `normalisation: sample`"),
        (config(modes__d__generated=9, systematics={"s": {"up": {"files": "o.root"}}}), "not this sample's"),
        (config(NUMBERS, efficiency=None, mc={"files": "a", "histograms": {"selected": "h"}}), "truth_axis"),
        (config(NUMBERS, modes=["a", "a"]), "listed twice"),
        (config(NUMBERS, normalisation={"decays": 5}), "already divided"),
        (config(NUMBERS, efficiency__values=[[1, 2, 3], [4, 5, 6]]), "must have shape [2, 2]"),
        (config(NUMBERS, efficiency__values=[[1, 2], [4]]), "different lengths"),
        (config(NUMBERS, efficiency__errors=None), "exactly one of"),
        (config(NUMBERS, fractions__values=[float("nan"), 1]), "finite"),
        (config(NUMBERS, fractions__errors=[-1, 1]), "negative"),
        (config(NUMBERS, fractions={"values": [1, 1], "covariance": [[1, 0.5], [0.4, 1]]}), "not symmetric"),
        (config(NUMBERS, fractions={"values": [1, 1], "covariance": [[1, 2], [2, 1]]}), "positive semi-definite"),
        (
            config(
                NUMBERS,
                efficiency__errors=None,
                efficiency__covariance=[[1.9 * (i == k) - 0.9 for i in range(4)] for k in range(4)],
            ),
            "semi-definite",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_configs_that_cannot_be_meant(content, words):
    assert words in refusal(content)


@pytest.mark.usefixtures("samples")
def test_a_branch_that_several_files_lack_is_one_error():
    content = config(data={"files": ["data.root", "fakes.root"], "weight": "absent"})
    message = cli("check", saved(content), status=2).stderr
    assert message.count("there is no branch 'absent'") == 1
    assert "So too in 1 more file(s)." in message


TEXT = (PROJECT / "configs/tau_analysis.yaml").read_bytes()
PIECES = st.binary(max_size=4) | st.text("{}[]:,&*!|>-?#'\"%@`\\\t\n 1e.<U", max_size=6).map(str.encode)


@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 30), PIECES), min_size=1, max_size=3))
def test_any_damage_to_the_text_loads_or_raises_our_error(edits):
    text = TEXT
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    Path("damaged.yaml").write_bytes(text)
    with suppress(taubr.TaubrError):
        assert load_config("damaged.yaml").config.modes


def key_paths(content, path=()):
    """Yield the path of every key and list item in a config, at any depth."""
    if isinstance(content, dict):
        keys = list(content)
    elif isinstance(content, list):
        keys = range(len(content))
    else:
        return
    for key in keys:
        yield (*path, key)
        yield from key_paths(content[key], (*path, key))


KEYS = st.sampled_from(
    ["value", "error", "truth", "files", "fixed", "up", "relative", "covariance", "selected", "decays", "a", ""]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | KEYS,
    lambda items: st.lists(items, max_size=3) | st.dictionaries(KEYS, items, max_size=3),
    max_leaves=6,
)
BASES = [
    CONFIG,
    config(NUMBERS, derived={"r": "a / b"}, systematics={"s": {"relative": 0.1}}, normalisation="unitarity"),
]


@given(st.sampled_from([(base, path) for base in BASES for path in key_paths(base)]), VALUES)
def test_any_value_anywhere_solves_or_raises_our_error(place, value):
    base, path = place
    content = json.loads(json.dumps(base))
    section = content
    for key in path[:-1]:
        section = section[key]
    section[path[-1]] = value
    with suppress(taubr.TaubrError):
        assert load_config(content).config.modes
        if "efficiency" in content:
            assert repr(taubr.run(content))
