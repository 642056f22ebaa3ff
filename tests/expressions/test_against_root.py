"""Real ROOT writes a tree and evaluates each expression with TTreeFormula."""

import json

import numpy as np
import pytest

from taubr.reading.rootfile import RootFile
from taubr.reading.trees.tree import Tree

from support import evaluate, needs, python

pytestmark = [pytest.mark.slow, needs(module="ROOT")]

SAME = [
    "2 && 1",
    "!n",
    "!n == 0",
    "(x > 1) + (n > 0)",
    "tenth > 0.1",
    "tenth == 0.1",
    "u - 1",
    "u - 1 < 0",
    "n / 2",
    "-n % 3",
    "x^2",
    "x**2",
    "-x^2",
    "2 * x^2",
    "n - u - 1",
    "n / 2 * 3",
    "n > 1 || x > 0 && u == 0",
    "(n == 1) & (u > 0)",
    "(n == 1) | (u > 0)",
    "u & 0x2",
    "u | 4",
    "u << 2",
    "u >> 1",
    "mask > 0",
    "tau + pi + e",
    "n > 1 ? x : -x",
    "abs(x)",
    "TMath::Abs(x)",
    "sqrt(u)",
    "exp(x)",
    "log(u + 1)",
    "log10(u + 1)",
    "sin(x) + cos(x) + tan(x)",
    "atan2(x, n)",
    "pow(x, 2)",
    "TMath::Power(x, 3)",
    "max(x, n)",
    "TMath::Min(x, n)",
    "TMath::Floor(x)",
    "TMath::Pi()",
    "fmod(x, 2)",
    "1e-1 * x + .5",
    "Entry$",
    "pt",
    "pt > 20 && n > 1",
    "pt * x",
    "Sum$(pt)",
    "Sum$(pt > 20)",
    "Length$(pt)",
    "Max$(pt)",
    "Min$(pt)",
    "Max$(-pt)",
    "pt == Max$(pt)",
    "pt[0]",
    "pt[1] + pt[0]",
    "Alt$(pt[1], -1)",
    "status[index]",
    "vec",
    "vec[1]",
    "Sum$(vec)",
    "fixed[2]",
    "fixed * 2",
]
# Expression: what ROOT gives, and what taubr gives, in the first entry. docs/expressions.md says why.
DIFFERENT = {
    "1 < 2 < 3": (0, 1),
    "1 / (n - n)": (0, np.inf),
    "sqrt(n - n - 4)": (2, np.nan),
    "log(n - n)": (0, -np.inf),
    "(n - n + 5.5) % 2": (1, 1.5),
    "nan != 1": (1, 0),
    "!nan": (0, 1),
    "(mask | 1) & 1": (0, 1),
}
SCRIPT = """
import json, sys
import numpy as np, ROOT
rng = np.random.default_rng(5)
file, tree = ROOT.TFile("tree.root", "RECREATE"), ROOT.TTree("T", "")
leaves = ["n/I", "u/i", "x/F", "tenth/F", "nan/D", "mask/l", "tau/I", "pi/I", "e/I", "nj/I", "pt[nj]/F", "index[nj]/I",
          "ng/I", "status[ng]/I", "fixed[3]/D"]
types = {"I": "i4", "i": "u4", "F": "f4", "D": "f8", "l": "u8"}
buffers = {leaf.split("/")[0].split("[")[0]: np.zeros(4, types[leaf[-1]]) for leaf in leaves}
for (name, buffer), leaf in zip(buffers.items(), leaves):
    tree.Branch(name, buffer, leaf)
vector = ROOT.std.vector["float"]()
tree.Branch("vec", vector)
for entry in range(60):
    for name, buffer in buffers.items():
        buffer[:] = rng.integers(0, 4, 4)
    buffers["x"][:], buffers["tenth"][:], buffers["nan"][:] = rng.normal(0, 2), 0.1, np.nan
    buffers["pt"][:], buffers["ng"][:] = rng.exponential(25, 4), 4
    buffers["mask"][:] += np.uint64(2**62)
    vector.clear()
    for value in rng.normal(size=rng.integers(0, 4)):
        vector.push_back(value)
    tree.Fill()
tree.Write()
values = {}
for text in json.loads(sys.argv[1]):
    formula = ROOT.TTreeFormula("f", text, tree)
    assert formula.GetNdim(), text
    values[text] = []
    for entry in range(60):
        tree.LoadTree(entry)
        values[text].append([formula.EvalInstance(k) for k in range(formula.GetNdata())])
print(json.dumps(values))
"""


def test_values_agree_but_for_the_documented_differences():
    in_root = json.loads(python("-c", SCRIPT, json.dumps([*SAME, *DIFFERENT])))
    with RootFile("tree.root") as file:
        read = Tree(file, "T").columns(range(60))
        in_taubr = {text: evaluate(text, read, 60) for text in in_root}
    differing = []
    for text in SAME:
        rows = [row if isinstance(row, list) else [] if row is None else [row] for row in in_taubr[text]]
        if [list(map(float, row)) for row in rows] != [pytest.approx(row, rel=1e-12) for row in in_root[text]]:
            differing.append((text, rows[:4], in_root[text][:4]))
    assert differing == []
    np.testing.assert_equal({text: (in_root[text][0][0], float(in_taubr[text][0])) for text in DIFFERENT}, DIFFERENT)
