"""Running tasks in this process, or on a pool of processes that cannot outlive it."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from typing import Any

from threadpoolctl import threadpool_limits

from taubr.counts.counts import Counts
from taubr.errors import TaubrError
from taubr.running.tasks import ReportProgress, Task, TaskResult, add_up, run_tasks

# A judgement: a longer batch hides more of a server's delay, but reports its progress only at its end.
_MAX_TASKS_IN_BATCH = 16


def usable_cores() -> int:
    """Return the number of cores that this process may use, which in a batch job is fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    cores = os.cpu_count()
    return 1 if cores is None else cores


def run_locally(tasks: Sequence[Task], workers: int, report: ReportProgress) -> Counts:
    """Return the total counts of the tasks, run on this machine. With one worker, no process is started."""
    # A daemon, such as a worker of the caller's own pool, may have no children.
    may_start_processes = not multiprocessing.current_process().daemon

    # The matrices of one chunk are small, so BLAS threads would only fight the other workers for the cores.
    with threadpool_limits(1):
        if workers != 1 and may_start_processes:
            return _run_on_pool(tasks, workers, report)
        with closing(run_tasks(tasks)) as results:
            return _add_up_and_report(tasks, results, report)


def _add_up_and_report(tasks: Sequence[Task], results: Iterator[TaskResult], report: ReportProgress) -> Counts:
    """Return the total of the results, and report each one as it arrives."""

    def reported_results() -> Iterator[TaskResult]:
        """Yield each result after reporting it."""
        for task, result in zip(tasks, results, strict=True):
            report(task, result.entries)
            yield result

    total: Counts = add_up(tasks, reported_results(), call=_call_at_once)
    return total


def _call_at_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call here, where a cluster would submit it."""
    return function(*arguments)


def _run_on_pool(tasks: Sequence[Task], workers: int, report: ReportProgress) -> Counts:
    """Return the total counts of the tasks, run on new processes. Any error, or Ctrl-C, kills those at once."""
    start_method = _choose_start_method()
    callers_processes = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context(start_method), initializer=_start_worker)
    try:
        futures = deque(pool.submit(_run_batch, batch) for batch in _split_into_batches(tasks, workers))
        return _add_up_and_report(tasks, _take_results(futures), report)
    except BaseException as error:
        # Left alone, the pool would finish all its tasks before it shut down.
        for process in set(multiprocessing.active_children()) - callers_processes:
            process.kill()
        if isinstance(error, BrokenProcessPool):
            raise _killed_worker_error(start_method) from None
        raise
    finally:
        pool.shutdown()


def _choose_start_method() -> str:
    """Return "fork" where that is safe, which is on Linux in a process without other threads; and else "spawn".

    A fork inherits the imports, which saves each worker half a second.
    """
    has_python_threads = threading.active_count() != 1
    has_xrootd_threads = "XRootD.client" in sys.modules  # they are in C++, so Python does not count them
    if sys.platform == "linux" and not (has_python_threads or has_xrootd_threads):
        return "fork"
    return "spawn"


def _killed_worker_error(start_method: str) -> TaubrError:
    """Return the error for a worker that ended without giving its result."""
    message = (
        "a worker process was killed, perhaps for lack of memory. Run again, with fewer workers (-j) if it recurs; "
        "the cache, if on, keeps what was finished."
    )
    if start_method == "spawn":  # such a worker imports the caller's script, and dies if that starts a run again
        message += " A script must call taubr under `if __name__ == '__main__':`."
    return TaubrError(message)


def _split_into_batches(tasks: Sequence[Task], workers: int) -> Iterator[Sequence[Task]]:
    """Yield the tasks in order, in the groups that each go to one worker.

    Local tasks go singly. Remote ones go together, so that the worker can open their files ahead. A batch holds at most
    half of a worker's share of what is left, so the batches shrink and the workers finish at about the same time.
    """
    start = 0
    while start < len(tasks):
        size = 1
        if tasks[start].waits_for_server:
            half_share = (len(tasks) - start) // (2 * workers)
            size = min(max(half_share, 1), _MAX_TASKS_IN_BATCH)
        yield tasks[start : start + size]
        start += size


def _take_results(futures: deque[Future[list[TaskResult]]]) -> Iterator[TaskResult]:
    """Yield the batches' results in order. Each future is dropped from the queue, so that its counts can be freed."""
    while futures:
        yield from futures.popleft().result()


def _run_batch(tasks: Sequence[Task]) -> list[TaskResult]:
    """Return the results of a batch. This runs in a worker."""
    return list(run_tasks(tasks))


def _start_worker() -> None:
    """Prepare a new worker process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threadpool_limits(1)
    watcher = threading.Thread(target=_exit_with_parent, args=(multiprocessing.parent_process(),), daemon=True)
    watcher.start()


def _exit_with_parent(parent: Any) -> None:
    """Wait for the parent process to end, even by a kill, and then end this one."""
    parent.join()
    os._exit(1)
