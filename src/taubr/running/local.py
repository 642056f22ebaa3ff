"""Running tasks in this process, or on a pool of processes that cannot outlive it."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from typing import Any

from threadpoolctl import threadpool_limits

from taubr.counts.counts import Counts
from taubr.errors import TaubrError
from taubr.running.tasks import Partial, Task, add_up, run_tasks

_BATCH_TASKS = 16
Report = Callable[[Task, int], None]  # a finished task, and the entries that it held


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(tasks: Sequence[Task], workers: int, report: Report) -> Counts:
    # The matrices of one chunk are small; BLAS threads would only fight the other workers for the cores.
    with threadpool_limits(1):
        # A daemon, such as a worker of the caller's own pool, may have no children.
        if workers == 1 or multiprocessing.current_process().daemon:
            with closing(run_tasks(tasks)) as results:
                return _total(tasks, results, report)
        return _run_on_pool(tasks, workers, report)


def _total(tasks: Sequence[Task], results: Iterator[Partial], report: Report) -> Counts:
    def reported() -> Iterator[Partial]:
        for task, partial in zip(tasks, results, strict=True):
            report(task, partial.entries)
            yield partial

    total: Counts = add_up(tasks, reported(), lambda function, *arguments: function(*arguments))
    return total


def _run_on_pool(tasks: Sequence[Task], workers: int, report: Report) -> Counts:
    # A fork inherits the imports, which saves each worker half a second, but is safe only without other threads.
    is_alone = threading.active_count() == 1 and "XRootD.client" not in sys.modules  # which has threads in C++
    method = "fork" if sys.platform == "linux" and is_alone else "spawn"
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context(method), _start_worker)
    try:
        futures = deque(pool.submit(_run_batch, batch) for batch in _batches(tasks, workers))
        results = (partial for _ in range(len(futures)) for partial in futures.popleft().result())
        return _total(tasks, results, report)
    except BaseException as error:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        if not isinstance(error, BrokenProcessPool):
            raise
        guard = " A script must call taubr under `if __name__ == '__main__':`." if method == "spawn" else ""
        raise TaubrError(
            "a worker process was killed, perhaps for lack of memory. Run again, with fewer workers (-j) if it "
            f"recurs; the cache, if on, keeps what was finished.{guard}"
        ) from None
    finally:
        pool.shutdown()


def _batches(tasks: Sequence[Task], workers: int) -> Iterator[Sequence[Task]]:
    """Remote tasks go to a worker together, which can then open their files ahead. The batches shrink to the end."""
    start = 0
    while start < len(tasks):
        size = min(_BATCH_TASKS, max(1, (len(tasks) - start) // (2 * workers))) if tasks[start].waits_for_server else 1
        yield tasks[start : start + size]
        start += size


def _run_batch(tasks: Sequence[Task]) -> list[Partial]:
    return list(run_tasks(tasks))


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threadpool_limits(1)
    threading.Thread(target=_exit_with, args=(multiprocessing.parent_process(),), daemon=True).start()


def _exit_with(parent: Any) -> None:
    parent.join()
    os._exit(1)
