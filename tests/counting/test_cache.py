"""The cache saves work, and never gives a stale or damaged count."""

import os
import shutil
from pathlib import Path

import pytest

import taubr
from taubr.counts.filling.files import FileCounter
from taubr.reading import readers
from taubr.running.cache import CODE_DIGEST, digest_package

from support import CONFIG, assert_same, config, write

pytestmark = pytest.mark.usefixtures("samples", "small_tasks")
BASE = config(backgrounds={"b": {"files": "fakes.root", "scale": 0.1}}, modes__d__generated=2000)


@pytest.fixture
def counted(monkeypatch):
    """The parts of files whose events get read."""
    calls = []
    count = FileCounter.count

    def count_and_record(self, *arguments):
        calls.append(arguments)
        return count(self, *arguments)

    monkeypatch.setattr(FileCounter, "count", count_and_record)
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
def test_changes_that_affect_counting_are_never_stale(changes):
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
    truncated, altered, misplaced, intact, deleted, *_ = sorted(Path("cache").rglob("*.counts"))
    truncated.write_bytes(truncated.read_bytes()[:-8])
    altered.write_bytes(altered.read_bytes()[:-1] + b"\x01")
    misplaced.write_bytes(intact.read_bytes())
    deleted.unlink()
    counted.clear()
    assert_same(run(CONFIG), expected, 0)
    assert len(counted) == 4


def test_an_unusable_cache_costs_nothing_but_time(monkeypatch):
    monkeypatch.setenv("TAUBR_CACHE_DIR", "mc.root")
    assert_same(run(CONFIG), run(CONFIG, cache=False), 0)


def test_entries_are_named_for_the_reader_that_a_fallback_leaves(counted, monkeypatch):
    monkeypatch.delenv("TAUBR_READER", raising=False)
    run(CONFIG)
    task_count = len(counted)

    monkeypatch.setattr(readers, "_try_fast_reader", lambda: readers._Trial(reader=None, failure="a changed uproot"))
    run(CONFIG)
    assert len(counted) == 2 * task_count

    monkeypatch.setenv("TAUBR_READER", "uproot")
    run(CONFIG)
    assert len(counted) == 2 * task_count


def test_the_digest_of_the_code_ignores_its_folder_and_what_is_no_module():
    package = shutil.copytree(Path(taubr.__file__).parent, Path("copy"), ignore=shutil.ignore_patterns("__pycache__"))
    (package / ".#cli.py").symlink_to("an editor's lock, which leads nowhere")
    (package / "gone.py").symlink_to("nowhere")
    (package / ".ipynb_checkpoints").mkdir()
    (package / ".ipynb_checkpoints/cli.py").write_text("x = 1")
    assert digest_package(package) == CODE_DIGEST


def test_the_digest_of_the_code_follows_each_module():
    packages = [
        {"a.py": "x = 1\n", "deep/b.py": "y = 2\n"},
        {"a.py": "x = 1\n", "deep/b.py": "y = 3\n"},
        {"a.py": "x = 1\n", "deep/c.py": "y = 2\n"},
        {"a.py": "x = 1\ny = 2\n", "deep/b.py": ""},
    ]
    digests = set()
    for number, modules in enumerate(packages):
        package = Path(f"package_{number}")
        (package / "deep").mkdir(parents=True)
        for name, code in modules.items():
            (package / name).write_text(code)
        digests.add(digest_package(package))
    assert len(digests) == len(packages)
