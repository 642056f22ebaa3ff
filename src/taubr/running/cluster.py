"""Running tasks on dask.distributed, with retries and a tree reduction on the cluster."""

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
from taubr.running.local import Report
from taubr.running.tasks import Task, add_up, run_task

_RETRIES = 2
_CONNECT_SECONDS = 10
_LOCAL_SCHEDULERS = (
    "",
    "threads",
    "threading",
    "processes",
    "multiprocessing",
    "sync",
    "synchronous",
    "single-threaded",
)


def _distributed() -> Any:
    return import_extra("distributed", "dask", "running on a Dask cluster")


def require_scheduler(scheduler: Any) -> None:
    mend = (
        "Give a Dask address such as tcp://HOST:8786, a Client or a Cluster, or leave it out to count on this machine."
    )
    if isinstance(scheduler, str):
        if scheduler.strip().lower() in _LOCAL_SCHEDULERS:
            raise TaubrError(f"`scheduler` is {scheduler!r}, which is not an address. {mend}")
        return
    kind = type(scheduler).__name__
    if isinstance(scheduler, type):
        raise TaubrError(f"`scheduler` is the class {scheduler.__name__}, not an object of it. {mend}")
    # Not every cluster derives from Dask's own class.
    if not (isinstance(scheduler, _distributed().Client) or hasattr(type(scheduler), "scheduler_address")):
        raise TaubrError(f"`scheduler` is of type {kind}. {mend}")
    status = getattr(scheduler, "status", "running")
    if getattr(status, "name", status) in ("closing", "closed"):
        raise TaubrError(f"`scheduler` is a {kind} that is closed. Call taubr while it is open.")
    if getattr(scheduler, "asynchronous", False):
        raise TaubrError(f"`scheduler` is an asynchronous {kind}. Give one made with asynchronous=False.")


def run_on_cluster(tasks: Sequence[Task], scheduler: Any, report: Report) -> Counts:
    """`scheduler` is an address, a Cluster or a Client."""
    distributed = _distributed()
    if isinstance(scheduler, distributed.Client):
        return _run(distributed, scheduler, tasks, report)
    # Made in two steps, so that one that fails can be closed. Left to the garbage collector, it can block the next.
    client = distributed.Client.__new__(distributed.Client)
    try:
        client.__init__(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        with suppress(AttributeError):  # it may have failed before it had anything to close
            client.close()
        raise TaubrError(f"no Dask scheduler answers at {scheduler}: {error}. Check the address.") from None
    # Dask would log a traceback for a lost scheduler, which gets its own message.
    with distributed.utils.silence_logging_cmgr(logging.CRITICAL), client:
        return _run(distributed, client, tasks, report)


def _guard(digest: str) -> Callable[..., Any]:
    """Makes a call only on a worker with this code. A closure travels by value, so it runs under any release."""

    def guarded(function: Callable[..., Any], *arguments: Any) -> Any:
        from distributed import get_worker

        from taubr.running import cache

        if getattr(cache, "CODE_DIGEST", None) != digest:
            raise TaubrError(
                f"the Dask worker {get_worker().address} has other taubr code than this process, so its counts cannot "
                "be trusted. Install the same taubr on both, and restart the workers."
            )
        return function(*arguments)

    return guarded


def _run(distributed: Any, client: Any, tasks: Sequence[Task], report: Report) -> Counts:
    guarded = _guard(CODE_DIGEST)
    leaves = client.map(guarded, [run_task] * len(tasks), tasks, pure=False, retries=_RETRIES)
    sizes = client.map(attrgetter("entries"), leaves, pure=False)
    total = add_up(tasks, iter(leaves), partial(client.submit, guarded, pure=False))
    del leaves  # so that the cluster frees each partial count once it is added
    try:
        for task, size in zip(tasks, sizes, strict=True):
            report(task, size.result())
        counts: Counts = total.result()
    except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
        raise TaubrError(
            f"the Dask cluster failed: {error}. Check that the scheduler runs, and that its workers have this taubr "
            "and enough memory."
        ) from None
    finally:
        if client.status == "running":
            client.cancel([total, *sizes])
    return counts
