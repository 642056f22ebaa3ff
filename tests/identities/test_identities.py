"""Seeded samples of the identities in benchmarks/identities, which also has the long run."""

import dataclasses

import pytest
from identities import idle_keys, running
from identities.analysis import Analysis, Folder
from identities.checking import BrokenIdentityError, assert_same, differences
from identities.keys import KEYS, Key, schema_path, schema_paths
from identities.options import VALUES, Options, draw_options

FIRST_SLOW_SEED = 5000
SLOW_ANALYSES = 15


def assert_passed(checks):
    assert checks
    if failures := running.failures(checks):
        pytest.fail(failures, pytrace=False)


@pytest.mark.parametrize("name", running.IDENTITIES)
def test_each_identity_holds_on_an_analysis(name):
    first_seed = 20 * sum(name.encode())  # so that the identities meet different analyses
    assert_passed(running.quick_check(name, first_seed))


def test_every_key_of_the_schema_has_a_change_and_no_other_does():
    assert {schema_path(key.path) for key in KEYS} == set(schema_paths())


def test_every_value_of_every_option_is_drawn():
    drawn = [draw_options(seed) for seed in range(300)]
    for name, values in VALUES.items():
        assert {getattr(options, name) for options in drawn} == set(values), name


def test_the_comparisons_see_a_small_change_in_one_source(tmp_path):
    result = Analysis(Options(), Folder(tmp_path)).result()
    sources = result.covariance_sources | {"mc_stat": 1.0001 * result.covariance_sources["mc_stat"]}
    changed = dataclasses.replace(result, covariance_sources=sources)
    assert differences(changed, result) == ["covariance_sources.mc_stat"]
    with pytest.raises(BrokenIdentityError, match="mc_stat"):
        assert_same(changed, result, "changed")


def test_an_idle_key_would_be_seen(tmp_path):
    with pytest.raises(BrokenIdentityError, match="is idle"):
        idle_keys.check_key(Key("define.unused", 1), None, Folder(tmp_path))


@pytest.mark.slow
def test_no_key_is_idle_by_itself(tmp_path):
    folder = Folder(tmp_path)
    checks = []
    for key in KEYS:
        checks += running.attempt("keys.alone", key.path, idle_keys.check_key, key, None, folder)
    assert_passed(checks)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST_SLOW_SEED, FIRST_SLOW_SEED + SLOW_ANALYSES))
def test_some_identities_hold_on_a_random_analysis(seed):
    assert_passed(running.check_analysis(seed))
