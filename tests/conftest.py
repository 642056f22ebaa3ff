import os
from pathlib import Path

import pytest
from hypothesis import settings

from support import simulate, write

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Each test works in its own folder, with its own cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TAUBR_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


@pytest.fixture
def reference():
    folder = os.environ.get("TAUBR_REFERENCE_DATA")
    if not folder:
        pytest.skip("TAUBR_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture
def samples():
    """Events with 0 to 3 candidates, also written as mc.root, data.root and fakes.root."""
    events = {
        "mc": simulate(1, 6000),
        "data": simulate(2, 4000, ratios=(0.3, 0.3, 0.3, 0.1)),
        "fakes": simulate(3, 900),
    }
    for name, sample in events.items():
        write(f"{name}.root", sample)
    return events


@pytest.fixture
def small_tasks(monkeypatch):
    """Makes small files go through many chunks and tasks, and through a pool."""
    for name, value in (("CHUNK_ENTRIES", 333), ("TASK_ENTRIES", 1000), ("POOL_ENTRIES", 1)):
        monkeypatch.setattr(f"taubr.running.runner.{name}", value)


def pytest_collection_modifyitems(items):
    """The trials take minutes, so they start first, or one core would run them alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_trials.py")
