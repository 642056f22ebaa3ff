import os
from pathlib import Path

import pytest

import taubr
from taubr.counts.filling.files import FileCounter

from support import CONFIG, assert_same, config, write

pytestmark = pytest.mark.usefixtures("samples", "small_tasks")
BASE = config(backgrounds={"b": {"files": "fakes.root", "scale": 0.1}}, modes__d__generated=2000)


@pytest.fixture
def counted(monkeypatch):
    """The parts of files whose events get read."""
    calls, original = [], FileCounter.count
    monkeypatch.setattr(
        FileCounter, "count", lambda self, *arguments: calls.append(arguments) or original(self, *arguments)
    )
    return calls


def run(content, **options):
    return taubr.run(content, jobs=1, **options)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"modes__d__fixed": 0.2},
        {"backgrounds__b__scale": 0.3},
        {"normalisation": {"decays": 7000}},
        {"modes__d__generated": 2500},
        {"title": "t"},
    ],
)
def test_changes_that_do_not_affect_counting_read_no_events(counted, changes):
    expected = run(config(BASE, **changes), cache=False)
    assert not Path("cache").exists()
    run(BASE)
    counted.clear()
    assert_same(run(config(BASE, **changes)), expected, 0)
    assert counted == []


@pytest.mark.parametrize(
    "changes",
    [
        {"mc__cut": "p > 0.5"},
        {"mc__weight": None},
        {"mc__scale_factor": 0.9},
        {"preselection": "p > 2"},
        {"selections__low": "x < 0.5"},
        {"define": {"x": "x + 0.1"}},
        {"event_id": "w > 0"},
        {"modes__a": "mode == 1", "modes__b": "mode == 0"},
        {"selections": dict(reversed(CONFIG["selections"].items()))},
        {"systematics": {"s": {"up": {"weight": "1"}}}},
    ],
)
def test_changes_that_do_are_never_stale(changes):
    run(BASE)
    assert_same(run(config(BASE, **changes)), run(config(BASE, **changes), cache=False), 0)


def test_a_file_rewritten_with_its_size_and_date(samples):
    write("mc.root", samples["mc"], compression=None)
    run(CONFIG)
    before = Path("mc.root").stat()
    write("mc.root", samples["mc"] | {"w": samples["mc"]["w"][::-1].copy()}, compression=None)
    os.utime("mc.root", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert Path("mc.root").stat().st_size == before.st_size
    assert_same(run(CONFIG), run(CONFIG, cache=False), 0)


def test_damaged_entries_are_counted_again(counted):
    expected = run(CONFIG)
    first, second, third, fourth, fifth, *_ = sorted(Path("cache").rglob("*.counts"))
    first.write_bytes(first.read_bytes()[:-8])
    second.write_bytes(second.read_bytes()[:-1] + b"\x01")
    third.write_bytes(fourth.read_bytes())
    fifth.unlink()
    counted.clear()
    assert_same(run(CONFIG), expected, 0)
    assert len(counted) == 4


def test_an_unusable_cache_costs_nothing_but_time(monkeypatch):
    monkeypatch.setenv("TAUBR_CACHE_DIR", "mc.root")
    assert_same(run(CONFIG), run(CONFIG, cache=False), 0)
