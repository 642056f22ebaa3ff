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


def entries():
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
    return taubr.run(content, jobs=1, cache=False)


def test_processes_give_the_same_bits():
    assert_same(taubr.run(CONFIG, jobs=3, cache=False), serial(), 0)
    assert "not finite" in refusal(config(mc__weight="1 / 0"), jobs=2)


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
@pytest.mark.parametrize("blow", ["worker killed", "run killed", "Ctrl-C"])
def test_an_interrupted_run_leaves_no_process_and_resumes(blow):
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
        wait_until(entries)
        workers = run.children()
        assert len(workers) == 2
        {"worker killed": workers[0].kill, "run killed": run.kill, "Ctrl-C": lambda: os.killpg(run.pid, signal.SIGINT)}[
            blow
        ]()
        message = run.communicate(timeout=60)[1]
    wait_until(lambda: all(map(is_gone, workers)))
    status, words = {
        "worker killed": (2, "worker process was killed"),
        "run killed": (-9, ""),
        "Ctrl-C": (130, "Interrupted"),
    }[blow]
    assert run.returncode == status
    assert words in message
    assert "Traceback" not in message
    assert not Path("results").exists()

    finished = {path: path.stat().st_mtime_ns for path in entries()}
    assert_same(taubr.run(CONFIG, jobs=1), serial(), 0)
    assert len(finished) < len(entries()) == 10
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


SLOW_WORKER = """
import time
from taubr.counts.filling import files
files.FileCounter.count = lambda *arguments, count=files.FileCounter.count: time.sleep(0.2) or count(*arguments)
"""


@contextmanager
def cluster(worker_environment=None):
    Path("slow.py").write_text(SLOW_WORKER)
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "scheduler.json",
    ]
    worker = ["dask_worker", "--no-nanny", "--nthreads", "1", "--preload", "slow.py"]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.{name}", *options, *common],
            env=worker_environment if options[0] != "--port" else None,
        )
        for name, *options in (["dask_scheduler", "--port", "0"], worker, worker)
    ]
    try:
        from distributed import Client

        with Client(scheduler_file="scheduler.json", timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
@needs(module="distributed")
def test_dask_gives_the_same_bits_even_if_a_worker_dies(samples):
    with cluster() as (client, workers):
        cli("run", saved(CONFIG), "--scheduler", client.scheduler.address, "--no-cache", "--no-report")
        assert_same(taubr.load("results"), serial(), 0)
        assert "mc.weight is not finite" in refusal(config(mc__weight="1 / 0"), scheduler=client, cache=False)

        Path("id.csv").write_text("p_min,p_max,f,e\n0,3,0.9,0.05\n3,999,1,0.01\n")
        wide = config(
            mc__scale_factor="id",
            corrections={"id": {"table": "id.csv", "axes": {"p": "p"}, "value": "f", "uncorrelated": "e"}},
            periods={"a": {}, "b": {"data": {"files": "fakes.root"}}},
            selections__x={"of": "x", "bins": [-1, 0, 0.2]},
            plots={"p": "p"},
            cross_checks={"fast": {"preselection": "p > 3"}},
            preselection={"moving": "p > 1"},
        )
        there, here = taubr.run(wide, scheduler=client, cache=False), taubr.run(wide, jobs=1, cache=False)
        assert results_json(there) == results_json(here)

        write("mc_2.root", samples["fakes"])
        content = config(mc__files="mc*.root")
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(taubr.run, content, scheduler=client)
            wait_until(lambda: len(entries()) >= 3)
            workers[0].kill()
            assert not running.done()
            assert_same(running.result(timeout=120), serial(content), 0)


@needs(module="distributed")
def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr("taubr.running.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "no Dask scheduler answers" in refusal(CONFIG, scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@needs(module="distributed")
def test_a_worker_with_other_code_gives_and_caches_nothing():
    shutil.copytree(Path(taubr.__file__).parent, "other/taubr")
    with Path("other/taubr/counting/chunks.py").open("a") as file:
        file.write("# edited\n")
    with cluster(os.environ | {"PYTHONPATH": str(Path("other").absolute())}) as (client, _):
        assert "has other taubr code" in refusal(CONFIG, scheduler=client)
    assert entries() == []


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
    ) as own:
        for _ in range(2):  # it stays open
            assert_same(taubr.run(CONFIG, scheduler=own, cache=False), serial(), 0)
        with Client(own, set_as_default=False) as client:
            pass
    for closed in (own, client):
        assert "is closed" in refusal(CONFIG, scheduler=closed)


@needs(module="distributed")
@pytest.mark.parametrize("odd", [8786, True, "", "threads", Path("scheduler.json"), ("127.0.0.1", 1), dict])
def test_what_is_no_scheduler(odd):
    assert "Give a Dask address" in refusal(CONFIG, scheduler=odd)


@needs(module="distributed")
@pytest.mark.parametrize("address", ["tcp://127.0.0.1:port", "nonsense://127.0.0.1:1", "tls://127.0.0.1:1"])
def test_a_malformed_address(monkeypatch, address):
    monkeypatch.setattr("taubr.running.cluster._CONNECT_SECONDS", 0.5)
    threads = set(threading.enumerate())
    assert "Check the address" in refusal(CONFIG, scheduler=address)
    assert not [thread for thread in set(threading.enumerate()) - threads if thread.name == "IO loop"]
