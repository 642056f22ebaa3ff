"""Real processes and a real Dask scheduler, really killed."""

import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import taubr
from taubr.output.results_files import results_json
from taubr.running.local import run_locally

from support import CONFIG, assert_same, cli, config, needs, python, refusal, saved, write

pytestmark = pytest.mark.usefixtures("small_tasks", "samples")
# The command, with tasks made small and slow so that there is time to interfere.
SLOWED = """
import time
from taubr.cli import main
from taubr.counts.filling import files
from taubr.running import runner
runner.CHUNK_ENTRIES, runner.TASK_ENTRIES, runner.POOL_ENTRIES = 333, 1000, 1
count = files.FileCounter.count
files.FileCounter.count = lambda *arguments: time.sleep(0.6) or count(*arguments)
main(["run", "analysis.json", "-j", "2", "--no-report"])
"""


def cache_entries():
    return list(Path("cache").rglob("*.counts"))


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def serial(content=CONFIG):
    """Return the result of one process without the cache, which every other way of running must match."""
    return taubr.run(content, jobs=1, cache=False)


def test_processes_give_the_same_bits():
    assert_same(taubr.run(CONFIG, jobs=3, cache=False), serial(), 0)
    assert "not finite" in refusal(config(mc__weight="1 / 0"), jobs=2)


def test_processes_use_the_reader_of_the_run_and_not_their_own_environment(monkeypatch):
    expected = serial()

    def run_in_a_spoilt_environment(*arguments):
        monkeypatch.setenv("TAUBR_READER", "none")
        return run_locally(*arguments)

    monkeypatch.setattr("taubr.running.runner.run_locally", run_in_a_spoilt_environment)
    assert_same(taubr.run(CONFIG, jobs=2, cache=False), expected, 0)


def test_an_unknown_reader_is_refused_before_any_file_is_touched(monkeypatch):
    monkeypatch.setenv("TAUBR_READER", "none")
    monkeypatch.delattr("taubr.running.listing.find_files")
    assert refusal(CONFIG).startswith("TAUBR_READER is 'none'")
    assert "TAUBR_READER is 'none'" in cli("check", saved(CONFIG), status=2).stderr


IN_A_POOL = """
import functools, multiprocessing, taubr
from taubr.running import runner
runner.TASK_ENTRIES, runner.POOL_ENTRIES = 1000, 1
with multiprocessing.get_context("fork").Pool(1) as pool:
    (result,) = pool.map(functools.partial(taubr.run, jobs=2, cache=False), ["analysis.json"])
taubr.save(result, "results", report=False)
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="the small tasks need a fork")
def test_a_run_inside_the_callers_pool():
    saved(CONFIG)
    python("-c", IN_A_POOL)
    assert_same(taubr.load("results"), serial())


def test_small_jobs_start_no_pool(monkeypatch):
    monkeypatch.setattr("taubr.running.runner.POOL_ENTRIES", 1_000_000)
    monkeypatch.delattr("taubr.running.local.ProcessPoolExecutor")
    assert taubr.run(CONFIG, jobs=8).reliable


@pytest.mark.skipif(sys.platform != "linux", reason="the slowed tasks reach only forked workers")
@pytest.mark.parametrize(
    ("interruption", "status", "words"),
    [("worker killed", 2, "worker process was killed"), ("run killed", -9, ""), ("Ctrl-C", 130, "Interrupted")],
)
def test_an_interrupted_run_leaves_no_process_and_resumes(interruption, status, words):
    saved(CONFIG)

    def take_interrupts():  # a shell ignores them in background jobs
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with psutil.Popen(
        [sys.executable, "-c", SLOWED],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=take_interrupts,
    ) as run:
        wait_until(cache_entries)
        workers = run.children()
        assert len(workers) == 2
        if interruption == "worker killed":
            workers[0].kill()
        elif interruption == "run killed":
            run.kill()
        else:
            os.killpg(run.pid, signal.SIGINT)
        _, message = run.communicate(timeout=60)
    wait_until(lambda: all(is_gone(worker) for worker in workers))
    assert run.returncode == status
    assert words in message
    assert "Traceback" not in message
    assert not Path("results").exists()

    finished = {path: path.stat().st_mtime_ns for path in cache_entries()}
    assert_same(taubr.run(CONFIG, jobs=1), serial(), 0)
    assert len(finished) < len(cache_entries()) == 10
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


# What each Dask worker runs as it starts. Dask may run it twice, so the originals are kept as default arguments.
WATCHED_WORKER = """
import os, time
from pathlib import Path
from taubr.counts.filling.files import FileCounter
from taubr.reading import fast

def count_unless_held(*arguments, count=FileCounter.count):
    # While the file `hold` exists, a worker stops in the middle of a task once three tasks are finished.
    while Path("hold").exists() and len(list(Path("cache").rglob("*.counts"))) >= 3:
        Path(f"held_{os.getpid()}").touch()
        time.sleep(0.02)
    return count(*arguments)

def open_branch_and_tell(*arguments, open_branch=fast.open_branch):
    Path("fast_reader_was_used").touch()
    return open_branch(*arguments)

FileCounter.count = count_unless_held
fast.open_branch = open_branch_and_tell
"""


def start_dask_program(name, *options, environment=None):
    """Start a scheduler or a worker that listens on this machine alone."""
    addresses = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", f"distributed.cli.{name}", *options, *addresses]
    return subprocess.Popen([*command, "--scheduler-file", "scheduler.json"], env=environment)


@contextmanager
def cluster(worker_count, worker_variables):
    """Give a client, and the workers' processes. The workers have `worker_variables` added to their environment."""
    Path("watched.py").write_text(WATCHED_WORKER)
    worker_options = ["--no-nanny", "--nthreads", "1", "--preload", "watched.py"]
    scheduler = start_dask_program("dask_scheduler", "--port", "0")
    workers = [
        start_dask_program("dask_worker", *worker_options, environment=os.environ | worker_variables)
        for _ in range(worker_count)
    ]
    try:
        from distributed import Client

        with Client(scheduler_file="scheduler.json", timeout=60, set_as_default=False) as client:
            client.wait_for_workers(worker_count, timeout=60)
            yield client, workers
    finally:
        for process in [scheduler, *workers]:
            process.kill()
            process.wait()


def assert_workers_use_this_reader(client, monkeypatch):
    """The workers must be new, and so not have used the fast reader yet."""
    monkeypatch.setenv("TAUBR_READER", "uproot")
    assert_same(taubr.run(CONFIG, scheduler=client, cache=False), serial(), 0)
    assert not Path("fast_reader_was_used").exists()

    monkeypatch.delenv("TAUBR_READER")
    cli("run", saved(CONFIG), "--scheduler", client.scheduler.address, "--no-cache", "--no-report")
    assert_same(taubr.load("results"), serial(), 0)
    assert Path("fast_reader_was_used").exists()


def assert_every_feature_travels(client):
    Path("id.csv").write_text("p_min,p_max,f,e\n0,3,0.9,0.05\n3,999,1,0.01\n")
    content = config(
        mc__scale_factor="id",
        corrections={"id": {"table": "id.csv", "axes": {"p": "p"}, "value": "f", "uncorrelated": "e"}},
        periods={"a": {}, "b": {"data": {"files": "fakes.root"}}},
        selections__x={"of": "x", "bins": [-1, 0, 0.2]},
        plots={"p": "p"},
        cross_checks={"fast": {"preselection": "p > 3"}},
        preselection={"moving": "p > 1"},
    )
    on_cluster = taubr.run(content, scheduler=client, cache=False)
    assert results_json(on_cluster) == results_json(serial(content))


def assert_a_worker_may_die_in_a_task(client, worker, samples):
    write("mc_2.root", samples["fakes"])
    content = config(mc__files="mc*.root")
    Path("hold").touch()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(taubr.run, content, scheduler=client)
        try:
            wait_until(Path(f"held_{worker.pid}").exists)
            worker.kill()
            assert not running.done()
        finally:
            Path("hold").unlink()
        assert_same(running.result(timeout=120), serial(content), 0)


@pytest.mark.slow
@needs(module="distributed")
def test_dask_gives_the_same_bits_even_if_a_worker_dies(samples, monkeypatch):
    """One cluster serves all these checks, as starting it takes longer than any of them."""
    with cluster(worker_count=2, worker_variables={"TAUBR_READER": "none"}) as (client, workers):
        assert_workers_use_this_reader(client, monkeypatch)
        assert "mc.weight is not finite" in refusal(config(mc__weight="1 / 0"), scheduler=client, cache=False)
        assert_every_feature_travels(client)
        assert_a_worker_may_die_in_a_task(client, workers[0], samples)


@needs(module="distributed")
def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr("taubr.running.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "no Dask scheduler answers" in refusal(CONFIG, scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@needs(module="distributed")
def test_a_worker_with_other_code_gives_and_caches_nothing():
    shutil.copytree(Path(taubr.__file__).parent, "other/taubr")
    with Path("other/taubr/counts/filling/chunks.py").open("r+") as file:
        file.seek(0, os.SEEK_END)
        file.write("# edited\n")
    with cluster(worker_count=1, worker_variables={"PYTHONPATH": str(Path("other").absolute())}) as (client, _):
        assert "has other taubr code" in refusal(CONFIG, scheduler=client)
    assert cache_entries() == []


@needs(module="distributed")
def test_a_cluster_as_the_scheduler():
    from distributed import Client, LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as local_cluster:
        for _ in range(2):  # it stays open
            assert_same(taubr.run(CONFIG, scheduler=local_cluster, cache=False), serial(), 0)
        with Client(local_cluster, set_as_default=False) as client:
            pass
    for closed in (local_cluster, client):
        assert "is closed" in refusal(CONFIG, scheduler=closed)


@needs(module="distributed")
@pytest.mark.parametrize("scheduler", [8786, True, "", "threads", Path("scheduler.json"), ("127.0.0.1", 1), dict])
def test_what_is_no_scheduler(scheduler):
    assert "Give a Dask address" in refusal(CONFIG, scheduler=scheduler)


@needs(module="distributed")
@pytest.mark.parametrize("address", ["tcp://127.0.0.1:port", "nonsense://127.0.0.1:1", "tls://127.0.0.1:1"])
def test_a_malformed_address(monkeypatch, address):
    monkeypatch.setattr("taubr.running.cluster._CONNECT_SECONDS", 0.5)
    earlier_threads = set(threading.enumerate())
    assert "Check the address" in refusal(CONFIG, scheduler=address)
    new_threads = set(threading.enumerate()) - earlier_threads
    assert "IO loop" not in [thread.name for thread in new_threads]
