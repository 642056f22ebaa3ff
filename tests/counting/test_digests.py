"""The digests that tie counts to a config: every field has its place in them, and released ones do not change."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated

import pytest

from taubr.counts.counts import TallyKey
from taubr.counts.samples.digests import recipe_digests
from taubr.counts.samples.recipes import Change, Check, ModeRule, Quantity, Recipe
from taubr.counts.samples.stored_fields import DECLARATIONS, NotStored, StoredAs, StoredAt, digested, stored_form
from taubr.expressions.tables import Lookup
from taubr.stages import load_samples

CONFIG = {
    "mc": {
        "weight": "w",
        "cut": "run > 3",
        "scale_factor": "id",
        "preselection_scale_factor": "0.9",
        "tree": "events",
        "tree_weight": True,
        "friends": [{"tree": "scores", "name": "bdt"}],
        "unmatched": "ignore",
        "productions": {"generic": {}, "signal": {"forced": "a", "generated": {"a": {"parameter": "events"}}}},
    },
    "data": {"define": {"x": "measured"}},
    "backgrounds": {"fakes": {"cross_section": 2, "generated": {"histogram": "cutflow", "bin": "all"}}},
    "normalisation": {"luminosity": 100, "cross_section": 1},
    "define": {"p_min": "1"},
    "candidates": [{"x": "x0"}],
    "event_id": "event",
    "pairs": {"other": {"mode": "tag_mode"}},
    "preselection": {"fast": "p > p_min", "central": "abs(eta) < 2"},
    "modes": {"a": "mode == 0", "b": "rest"},
    "selections": {"low": "x < 0.5", "high": "x > 0.5"},
    "corrections": {"id": {"table": "id.csv", "axes": {"p": "p"}, "value": "f", "where": "x < 2"}},
    "systematics": {"energy": {"up": {"replace": {"p": "1.01 * p"}}, "down": {"weight": "w_low"}}},
    "plots": {"momentum": {"of": "p", "bins": [0, 1, 5]}},
    "cross_checks": {"early": {"preselection": "run < 9", "define": {"p_min": "2"}}},
}
HISTOGRAM_CONFIG = {
    "mc": {"histograms": {"selected": "migration", "generated": "truth", "truth_axis": "x"}},
    "data": {"histograms": {"selected": "counts", "total": 1000}},
    "modes": ["a", "b"],
    "selections": ["low", "high"],
}
# Counts files in users' hands hold these, so they must never be regenerated.
RELEASED = {
    "productions.generic": "a0e2af748bb53938e3634b71fe267ed7",
    "systematics.energy.up of productions.generic": "971a48efc2ff29a10b322191f02c6ab2",
    "systematics.energy.down of productions.generic": "c4f9fe446be344fb48d9ac512599b902",
    "productions.signal": "2234af3b18028d0e40917df0aff56953",
    "systematics.energy.up of productions.signal": "605d73bf5552f73c9d015e015ee1d238",
    "systematics.energy.down of productions.signal": "37b6e7b35f766c50dc01b71ea8f32338",
    "data": "c93e2cf8ce5acdb6ead31ca6e5757df7",
    "backgrounds.fakes": "4763aab271015139ef588aa9f4a47a2e",
    "systematics.energy.up of backgrounds.fakes": "5f84a6f994e83f97adb4178bf1900217",
    "systematics.energy.down of backgrounds.fakes": "92b8ef200d2b6db2fd87760b9147f296",
}
RELEASED_OF_HISTOGRAMS = {"mc": "64a15dbd4e28b949d23432b1b1f35511", "data": "6a447cf018fdfe759368e19690f488e7"}

# For each field, a value that differs from the one in CONFIG's generic production.
OTHER_VALUES = {
    Recipe: {
        "sample": "mc",
        "modes": ("b", "a"),
        "selections": {"low": "x < 0.4", "high": "x > 0.5"},
        "rules": (),
        "histograms": {"selected": "migration"},
        "tree": "taus",
        "friends": (("scores", "network"),),
        "defines": ({"p_min": "1", "x": "x1"},),
        "overrides_sides": True,
        "event_id": ("run", "event"),
        "cut": None,
        "preselection": "p > 2",
        "weight": "2 * w",
        "scale_factor": "id * id",
        "preselection_scale_factor": "0.8",
        "tree_weight": False,
        "ignore_unmatched": False,
        "half": (0, 0),
        "errors_of_variations": True,
        "noise_of_shifts": True,
        "pair_rules": (),
        "needs_pairs": False,
        "forced": "b",
        "generated": {"expression": "1"},
        "corrections": {},
        "other_names": {"mode": "other_mode"},
        "steps": {"central": "abs(eta) < 2", "fast": "p > p_min"},
        "plots": {},
        "checks": {},
        "optional_lists": ("Jet_pt",),
    },
    ModeRule: {
        "name": "c",
        "counted": False,
        "truth": "mode == 1",
        "takes_rest": True,
        "generated": {"source": "number"},
        "key": "elsewhere",
    },
    Change: {
        "weight": "w_high",
        "scale_factor": "1.1",
        "preselection_scale_factor": "1.1",
        "replacements": {"p": "1.02 * p"},
        "has_mc_errors": False,
        "has_noise": False,
    },
    Quantity: {"expression": "x", "edges": None, "views": ((0, 1),)},
    Check: {"preselection": None, "defines": {"p_min": "3"}},
    Lookup: {"axes": {"p": "2 * p"}, "where": None},
}
HAVE_THEIR_OWN_TEST = {(Recipe, "changes"), (Lookup, "table")}
FIELDS = [
    pytest.param(cls, field.name, id=f"{cls.__name__}.{field.name}")
    for cls in OTHER_VALUES
    for field in fields(cls)
    if (cls, field.name) not in HAVE_THEIR_OWN_TEST
]
VARIED = TallyKey("productions.generic", "energy.up")


def generic_recipe(table="p_min,p_max,f\n0,2,0.9\n2,99,1.1\n"):
    Path("id.csv").write_text(table)
    return load_samples(CONFIG).recipes["productions.generic"]


def varied_digest(recipe):
    return recipe_digests(recipe)[VARIED._replace(sample=recipe.sample)]


def with_field(recipe, cls, name, value):
    """Return the recipe with one field changed, in itself or in one instance of a class that it holds."""
    if cls is Recipe:
        return replace(recipe, **{name: value})
    if cls is ModeRule:
        return replace(recipe, rules=(replace(recipe.rules[0], **{name: value}), *recipe.rules[1:]))
    holder, key = {
        Change: ("changes", "energy.up"),
        Quantity: ("plots", "momentum"),
        Check: ("checks", "cross_checks.early"),
        Lookup: ("corrections", "id"),
    }[cls]
    instances = getattr(recipe, holder)
    return replace(recipe, **{holder: instances | {key: replace(instances[key], **{name: value})}})


def digests_by_name(content):
    digests = {}
    for sample in load_samples(content).sample_files:
        digests |= {str(key): digest for key, digest in recipe_digests(sample.recipe).items()}
    return digests


def test_the_released_digests():
    generic_recipe()
    assert digests_by_name(CONFIG) == RELEASED
    assert digests_by_name(HISTOGRAM_CONFIG) == RELEASED_OF_HISTOGRAMS


def test_the_released_digest_of_a_half():
    assert varied_digest(replace(generic_recipe(), half=(1, 7))) == "dba3d62d57332a0c9d937b9de026c92c"


@pytest.mark.parametrize(("cls", "name"), FIELDS)
def test_a_field_changes_the_digest_unless_it_says_why_not(cls, name):
    recipe = generic_recipe()
    changed = with_field(recipe, cls, name, OTHER_VALUES[cls][name])
    assert repr(changed) != repr(recipe)
    declaration = DECLARATIONS[cls][name]
    if isinstance(declaration, NotStored):
        assert declaration.reason
        assert varied_digest(changed) == varied_digest(recipe)
    else:
        assert varied_digest(changed) != varied_digest(recipe)


def test_a_variation_changes_its_own_digests_alone():
    recipe = generic_recipe()
    before = recipe_digests(recipe)
    after = recipe_digests(with_field(recipe, Change, "weight", "w_high"))
    changed_keys = {key for key in before if before[key] != after[key]}
    assert changed_keys == {VARIED, VARIED._replace(check="cross_checks.early")}


@pytest.mark.parametrize("table", ["p_min,p_max,f\n0,2,0.8\n2,99,1.1\n", "p_min,p_max,f\n0,3,0.9\n3,99,1.1\n"])
def test_a_tables_values_and_edges_change_the_digest(table):
    assert varied_digest(generic_recipe(table)) != varied_digest(generic_recipe())


def test_white_space_and_the_names_of_steps_do_not_matter():
    recipe = generic_recipe()
    respelt = replace(recipe, cut=" run  >\n3", steps={"first": "p > p_min", "second": "abs(eta) < 2"})
    assert recipe_digests(respelt) == recipe_digests(recipe)


def test_a_field_without_a_declaration_is_refused():
    @dataclass(frozen=True)
    class LongerCheck(Check):
        veto: str | None = None

    with pytest.raises(TypeError, match=r"LongerCheck\.veto does not say"):
        digested(LongerCheck)


def test_two_fields_cannot_share_a_stored_name():
    @dataclass(frozen=True)
    class LongerChange(Change):
        trigger_weight: Annotated[str | None, StoredAs("weight")] = None

    with pytest.raises(TypeError, match="same stored name"):
        digested(LongerChange)


@pytest.mark.parametrize("released", [Change(weight="w"), Check("run < 9", {})])
def test_a_new_field_changes_the_stored_form_only_when_it_is_set(released):
    @digested
    @dataclass(frozen=True)
    class Longer(type(released)):
        veto: Annotated[str | None, StoredAs("veto")] = None

    assert stored_form(Longer(**vars(released))) == stored_form(released)
    assert stored_form(Longer(**vars(released), veto="n > 2")) != stored_form(released)


def test_the_order_of_the_fields_does_not_matter():
    @digested
    @dataclass
    class Reordered:
        defines: Annotated[dict, StoredAt(1)]
        preselection: Annotated[str, StoredAt(0)]

    assert stored_form(Reordered({"a": "1"}, "run < 9")) == stored_form(Check("run < 9", {"a": "1"}))
