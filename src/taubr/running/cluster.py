"""Running tasks on dask.distributed, with retries. The counts are added on the cluster too."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any

from taubr.counts.counts import Counts
from taubr.errors import TaubrError, import_extra
from taubr.running.cache import CODE_DIGEST
from taubr.running.tasks import ReportProgress, Task, add_up, run_task

# Both are judgements: a node's passing fault should not cost the run, and a wrong address should show soon.
_RETRIES = 2
_CONNECT_SECONDS = 10

# Dask's own argument `scheduler` takes these names of its single-machine schedulers, so users try them here.
_SINGLE_MACHINE_SCHEDULERS = (
    "threads",
    "threading",
    "processes",
    "multiprocessing",
    "sync",
    "synchronous",
    "single-threaded",
)
_HOW_TO_GIVE_A_SCHEDULER = (
    "Give a Dask address such as tcp://HOST:8786, a Client or a Cluster, or leave it out to count on this machine."
)


def _import_distributed() -> Any:
    """Return the module `distributed`, which is optional."""
    return import_extra("distributed", "dask", "running on a Dask cluster")


def require_scheduler(scheduler: Any) -> None:
    """Refuse a `scheduler` that is neither an address nor an open, synchronous Client or Cluster. None is contacted."""
    if isinstance(scheduler, str):
        word = scheduler.strip().lower()
        if not word or word in _SINGLE_MACHINE_SCHEDULERS:
            raise TaubrError(f"`scheduler` is {scheduler!r}, which is not an address. {_HOW_TO_GIVE_A_SCHEDULER}")
        return
    if isinstance(scheduler, type):
        raise TaubrError(
            f"`scheduler` is the class {scheduler.__name__}, not an object of it. {_HOW_TO_GIVE_A_SCHEDULER}"
        )

    type_name = type(scheduler).__name__
    is_client = isinstance(scheduler, _import_distributed().Client)
    is_cluster = hasattr(type(scheduler), "scheduler_address")  # not every cluster derives from Dask's own class
    if not (is_client or is_cluster):
        raise TaubrError(f"`scheduler` is of type {type_name}. {_HOW_TO_GIVE_A_SCHEDULER}")

    status = getattr(scheduler, "status", "running")
    status_name = getattr(status, "name", status)  # a Client's status is text, and a Cluster's is an enum
    if status_name in ("closing", "closed"):
        raise TaubrError(f"`scheduler` is a {type_name} that is closed. Call taubr while it is open.")
    if getattr(scheduler, "asynchronous", False):
        raise TaubrError(f"`scheduler` is an asynchronous {type_name}. Give one made with asynchronous=False.")


def run_on_cluster(tasks: Sequence[Task], scheduler: Any, report: ReportProgress) -> Counts:
    """Return the total counts of the tasks, run on Dask.

    Args:
        tasks: All the tasks, in order.
        scheduler: An address, a Cluster or a Client. The last two are left open.
        report: Is told of each finished task.
    """
    distributed = _import_distributed()
    if isinstance(scheduler, distributed.Client):
        return _run_with_client(scheduler, tasks, report)

    client = _connect(scheduler)
    # Dask would log a traceback for a lost scheduler, which gets its own message.
    with distributed.utils.silence_logging_cmgr(logging.CRITICAL), client:
        return _run_with_client(client, tasks, report)


def _connect(address_or_cluster: Any) -> Any:
    """Return a new Client, which does not become Dask's default one."""
    client_class = _import_distributed().Client
    # It is made in two steps so that it can be closed if it fails. Left to the garbage collector, it can block
    # the next client.
    client = client_class.__new__(client_class)
    try:
        client.__init__(address_or_cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        with suppress(AttributeError):  # it may have failed before it had anything to close
            client.close()
        raise TaubrError(f"no Dask scheduler answers at {address_or_cluster}: {error}. Check the address.") from None
    return client


def _run_with_client(client: Any, tasks: Sequence[Task], report: ReportProgress) -> Counts:
    """Submit the tasks and their sum, and wait for it. Only the total and each task's number of entries come back."""
    distributed = _import_distributed()
    call_if_same_code = _make_code_guard(CODE_DIGEST)

    # With pure=False, Dask never hands back an earlier run's result for a file that has changed since.
    functions = [run_task] * len(tasks)
    result_futures = client.map(call_if_same_code, functions, tasks, pure=False, retries=_RETRIES)
    entries_futures = client.map(attrgetter("entries"), result_futures, pure=False)
    submit = partial(client.submit, call_if_same_code, pure=False)
    total_future = add_up(tasks, iter(result_futures), call=submit)
    del result_futures  # so that the cluster frees each task's counts once they are added

    try:
        for task, entries_future in zip(tasks, entries_futures, strict=True):
            report(task, entries_future.result())
        total: Counts = total_future.result()
    except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
        raise TaubrError(
            f"the Dask cluster failed: {error}. Check that the scheduler runs, and that its workers have this taubr "
            "and enough memory."
        ) from None
    finally:
        if client.status == "running":
            client.cancel([total_future, *entries_futures])
    return total


def _make_code_guard(code_digest: str) -> Callable[..., Any]:
    """Return a function that makes a call on a worker, provided that the worker's taubr has this digest.

    It is a closure because Dask sends those by value, so it runs whichever release of taubr the worker has.
    """

    def call_if_same_code(function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)`. The imports are made here, so that they are the worker's."""
        from distributed import get_worker

        from taubr.running import cache

        if getattr(cache, "CODE_DIGEST", None) != code_digest:
            raise TaubrError(
                f"the Dask worker {get_worker().address} has other taubr code than this process, so its counts cannot "
                "be trusted. Install the same taubr on both, and restart the workers."
            )
        return function(*arguments)

    return call_if_same_code
