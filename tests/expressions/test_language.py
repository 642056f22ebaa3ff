import math
import operator
from contextlib import suppress

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from taubr import TaubrError
from taubr.expressions.syntax import parse
from taubr.reading.trees.arrays import ArraysInMemory

from support import evaluate

T, F = True, False
ROWS = ArraysInMemory(
    {
        "n": np.array([0, 1, 2], np.int32),
        "u": np.array([0, 1, 255], np.uint8),
        "x": np.array([0.1, 1.5, np.nan], np.float32),
        "code": np.array([1.0, 6.0, 2.5]),
        "mask": np.array([2**63 + 1, 2**63, 1], np.uint64),
        "event": np.array([2**53 + 1, 2**53, -(2**63)], np.int64),
        "flag": np.array([T, F, T]),
        **{name: np.array([1, 2, 3]) for name in ("tau", "pi", "e", "a.b", "2 odd-name", "order", "μ")},
        "pt": ak.Array([[10.0, 30.0], [], [5.0]]),
        "index": ak.Array([[2, -1], [], [1]]),
        "status": ak.Array([[7, 8, 9], [1], [4]]),
    }
)


def values(text, **defines):
    return evaluate(text, ROWS.read, 3, defines)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 && 1", [T, T, T]),
        ("!n", [T, F, F]),
        ("not n == 1", [T, F, T]),
        ("!n == 1", [T, F, F]),
        ("n AND flag Or u > 200", [F, F, T]),
        ("(x > 1) + (n > 0)", [0, 2, 1]),
        ("-flag", [-1, 0, -1]),
        ("x > 0.1", [T, T, F]),
        ("x == 0.1", [F, F, F]),
        ("x == 0.1f", [T, F, F]),
        ("x != 1.5", [T, F, F]),
        ("!(x > 1)", [T, F, T]),
        ("x ? 1 : 0", [1, 1, 0]),
        ("u - 1", [-1, 0, 254]),
        ("u + u", [0, 2, 510]),
        ("u > -1 && u < 300", [T, T, T]),
        ("n / 2", [0, 0.5, 1]),
        ("-n % 2", [0, -1, 0]),
        ("code % 2", [1, 0, 0.5]),
        ("mask & 1", [1, 0, 1]),
        ("(mask & 0x8000000000000001) == 0x8000000000000001ULL", [T, F, F]),
        ("(mask & 1 << 63) != 0", [T, T, F]),
        ("mask >> 63", [1, 1, 0]),
        ("mask > event", [T, T, T]),
        ("(flag ? mask : 0) & 1", [1, 0, 1]),
        ("event == 9007199254740993", [T, F, F]),
        ("event % 2", [1, 0, 0]),
        ("abs(event) > 0", [T, T, T]),
        ("code & 0b10", [0, 2, None]),
        ("(n == 1) & (u > 0) | ~flag", [F, T, F]),
        ("~n", [-1, -2, -3]),
        ("tau + pi + e", [3, 6, 9]),
        ("a.b + `2 odd-name` + order + μ", [4, 8, 12]),
        ("-2^2 + 2**3**2 + 2^-1", [508.5] * 3),
        ("TMath::Abs(-n) + std::max(n, 1) + pow(n, 2)", [1, 3, 8]),
        ("TMath::Pi()", [math.pi] * 3),
        ("n == 0 ? 5 : n == 1 ? 6 : 7", [5, 6, 7]),
        ("code in [1, 2.5]", [T, F, T]),
        ("x not in (1.5, 2)", [T, F, F]),
        ("0 < n <= 1", [F, T, F]),
        ("3 > n > 0", [F, T, T]),
        ("n ≥ 1 and\n  n − 2 < 0", [F, T, F]),
        ("true && !kFALSE", [T, T, T]),
        ("isnan(x)", [F, F, T]),
        ("Entry$", [0, 1, 2]),
        ("pt > 8 and n == 0", [[T, T], [], [F]]),
        ("Sum$(pt) + sum(pt > 8)", [42, 0, 5]),
        ("Length$(pt) + len(status) + pt.size()", [7, 1, 3]),
        ("Max$(pt) - Min$(pt)", [20, 0, 0]),
        ("pt == max(pt)", [[F, T], [], [T]]),
        ("any(pt > 20)", [T, F, F]),
        ("all(pt > 8)", [T, T, F]),
        ("pt[0]", [10, None, 5]),
        ("pt[-1] > 0 or pt[1] != 0", [T, F, F]),
        ("Alt$(pt[1], -1)", [30, -1, -1]),
        ("status[n]", [7, None, None]),
        ("status[code]", [8, None, None]),
        ("status[index]", [[9, None], [], [None]]),
        ("status[index] != 0", [[T, F], [], [F]]),
        ("!(status[index] == 9)", [[F, T], [], [T]]),
        ("index < 0 ? 0 : status[index] + 1", [[10, 0], [], [None]]),
        ("sum(status[index]) + len(status[index])", [10, 0, 0]),
        ("(status[index])[1] > -5", [F, F, F]),
    ],
)
def test_values(text, expected):
    assert values(text) == expected


def test_a_define_may_rescale_the_branch_of_its_own_name():
    assert values("twice + 1", twice="n + n", n="10 * n") == [1, 21, 41]


def test_shared_parts_are_computed_once():
    doubling = {f"d{k}": f"d{k - 1} + d{k - 1}" for k in range(1, 41)}
    assert values("d40", d0="n", **doubling) == [0, 2**40, 2**41]
    assert values(" + ".join(["n"] * 3000)) == [0, 3000, 6000]
    assert parse("(" * 30 + "n" + " in [1, 2, 3])" * 30).names() == {"n"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n == 1 & u > 2", r"&& .* \(a == 1\) & \(b > 2\)"),
        ("u | 4 != 0", "ambiguous"),
        ("n > 0 == u > 0", "ambiguous"),
        ("n = 1", "=="),
        ("abs(x < 1)", "misplaced bracket"),
        ("x > 0,5", "decimal comma"),
        ("3pi / e", "backquotes"),
        ("(n > 1", "brackets"),
        ("n >", "at its end"),
        ("n == 'tau'", "not text"),
        ("__import__('os')", "not text"),
        ("sqr(n)", "Did you mean 'sqrt'"),
        ("abs(n, u)", "takes 1 argument"),
        ("p4.Rapidity()", "is a method, and the only ones"),
        ("pt[0].Theta()", "is a method, and the only ones"),
        ("(n + 1).x", "must follow a name"),
        ("0x1ffffffffffffffff", "64 bits"),
        ("pt > status", "'pt' and 'status' are collections of different lengths"),
        ("n[0]", "only a collection"),
        ("-" * 500 + "n", "nested more than"),
        ("n+" * 20_000 + "n", "characters"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals(text, words):
    with pytest.raises(TaubrError, match=words):
        values(text)


def test_defines_in_a_circle_or_too_deep():
    with pytest.raises(TaubrError, match="a -> b -> a"):
        values("a", a="b", b="a")
    with pytest.raises(TaubrError, match="nested more than"):
        values("d0", **{f"d{k}": f"d{k + 1}" for k in range(2000)})


@given(st.floats(width=32), st.floats(allow_nan=False, allow_infinity=False), st.sampled_from([0, 1e-9, -1e-9, None]))
def test_single_precision_compares_as_a_double(stored, bound, nudge):
    bound = stored * (1 + nudge) if nudge is not None and math.isfinite(stored) else bound
    row = ArraysInMemory({"x": np.array([stored], np.float32)})
    for sign, compare in {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}.items():
        assert evaluate(f"x {sign} {bound!r}", row.read, 1) == [compare(stored, bound)]


ATOMS = st.sampled_from(
    [
        "n",
        "u",
        "x",
        "mask",
        "event",
        "flag",
        "pt",
        "index",
        "status",
        "0",
        "-1",
        "64",
        "1e400",
        "0xffffffffffffffff",
        "true",
    ]
)
FORMS = [
    *(
        f"({{}}) {sign} ({{}})"
        for sign in ("+", "-", "*", "/", "%", "^", "<", "==", "!=", "&", "|", "<<", ">>", "&&", "or")
    ),
    *(f"{name}({{}})" for name in ("-", "!", "~", "abs", "sqrt", "sum", "any", "all", "len", "Max$", "min", "isnan")),
    *("({})[{}]", "Alt$({}, {})", "max({}, {})", "({}) ? ({}) : ({})", "({}) in [{}, {}]"),
]
EXPRESSIONS = st.recursive(
    ATOMS, lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts, parts), max_leaves=20
)


@given(st.lists(EXPRESSIONS, min_size=5, max_size=5))
def test_any_well_formed_expression_gives_values_or_our_error(texts):
    for text in texts:
        with suppress(TaubrError):
            assert len(values(text)) == 3


@given(st.text() | st.text("0123456789.xef+-*/^<>=!&|()[],?:`$ nai٣"))
def test_any_text_parses_or_raises_our_error(text):
    with suppress(TaubrError):
        assert parse(text).depth >= 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("other(x)", [[2, 1], [None], [], [None, None, None], [8, 7]]),
        ("other(x) > 1", [[True, False], [False], [], [False, False, False], [True, True]]),
        ("other(other(x) * 10 + x)", [[12, 21], [None], [], [None, None, None], [78, 87]]),
        ("Alt$(other(x[x - 1]), -1)", [[2, 1], [-1], [], [-1, -1, -1], [-1, -1]]),
        ("sum(other(x))", [3, 0, 0, 0, 15]),
    ],
)
def test_the_other_candidate(text, expected):
    events = ArraysInMemory({"x": ak.Array([[1, 2], [3], [], [4, 5, 6], [7, 8]])})
    assert evaluate(text, events.read, 5) == expected


def test_collections_as_nanoevents_holds_them():
    taus = [[{"pt": 3.0, "eta": 0.0, "phi": 0.0, "mass": 4.0}], []]
    events = ArraysInMemory(ak.Array({"Tau": taus, "run": [1, 2]}))
    evaluated = {text: evaluate(text, events.read, 2, has=events.has) for text in ("nTau", "Tau_pt", "Tau[0].E()")}
    assert evaluated == {"nTau": [1, 0], "Tau_pt": [[3], []], "Tau[0].E()": [5, None]}
    assert not any(map(events.has, ("nrun", "nJet", "Tau_charge")))


def test_a_define_may_name_an_object():
    events = ArraysInMemory({"a.x": [1, 2], "b.x": ak.Array([[3, 4], [5]]), "c": [0, 1], "n": [7, 8]})
    cases = [
        ("a.x", {"a": "b[0]"}, [3, 5]),
        ("b.x", {"b": "b[c]"}, [3, None]),
        ("p.x", {"p": "q", "q": "a"}, [1, 2]),
        ("a.x + a", {"a": "a.x > 1"}, [1, 3]),
        ("a.x + a", {"a": "n"}, [8, 10]),
        ("a", {"a": "a.x"}, [1, 2]),
    ]
    assert [evaluate(text, events.read, 2, defines, events.has) for text, defines, _ in cases] == [x for *_, x in cases]
