"""Real processes and a real Dask scheduler, really killed."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import taubr

from support import CONFIG, assert_same, cli, config, needs, python, refusal, saved, write

pytestmark = pytest.mark.usefixtures("small_tasks", "samples")
# The command, with tasks made small and slow so that there is time to interfere.
SLOWED = """
import time
from taubr.cli import main
from taubr.counting import files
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
from taubr.counting import files
files.FileCounter.count = lambda *arguments, count=files.FileCounter.count: time.sleep(0.2) or count(*arguments)
"""


@contextmanager
def cluster():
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
        subprocess.Popen([sys.executable, "-m", f"distributed.cli.{name}", *options, *common])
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


@needs(module="distributed")
def test_dask_gives_the_same_bits_even_if_a_worker_dies(samples):
    with cluster() as (client, workers):
        cli("run", saved(CONFIG), "--scheduler", client.scheduler.address, "--no-cache", "--no-report")
        assert_same(taubr.load("results"), serial(), 0)
        assert "mc.weight is not finite" in refusal(config(mc__weight="1 / 0"), scheduler=client, cache=False)

        client.run(exec, "import taubr.running.cache as cache; cache.CODE_DIGEST += 'other'", {})
        assert "other code" in refusal(CONFIG, scheduler=client)
        assert not entries()
        client.run(exec, "import taubr.running.cache as cache; cache.CODE_DIGEST = cache.CODE_DIGEST[:-5]", {})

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


ELSEWHERE = """
import multiprocessing, taubr
from taubr.running import runner
runner.TASK_ENTRIES, runner.POOL_ENTRIES = 1000, 1
def run(name, **options):
    taubr.save(taubr.run("analysis.json", jobs=2, cache=False, **options), name, report=False)
"""


def test_inside_a_pools_worker():
    saved(CONFIG)
    python("-c", ELSEWHERE + "with multiprocessing.get_context('fork').Pool(1) as pool: pool.apply(run, ['results'])")
    assert_same(taubr.load("results"), serial())


@needs(module="distributed")
def test_a_cluster_in_place_of_a_client():
    saved(CONFIG)
    cluster = (
        "distributed.LocalCluster(n_workers=1, processes=False, protocol='tcp', host='127.0.0.1', "
        "dashboard_address='127.0.0.1:0')"
    )
    python("-c", ELSEWHERE + f"import distributed\nwith {cluster} as cluster: run('results', scheduler=cluster)")
    assert_same(taubr.load("results"), serial())
    assert "`scheduler` is a int" in refusal(CONFIG, scheduler=8786)
