"""Running tasks on dask.distributed, with retries and a tree reduction on the cluster."""

import logging
from collections.abc import Sequence
from concurrent.futures import CancelledError
from functools import partial
from operator import attrgetter
from typing import Any

from taubr.counts.counts import Counts
from taubr.errors import TaubrError, import_extra
from taubr.running.local import Report
from taubr.running.tasks import Task, add_up, run_task

_RETRIES = 2
_CONNECT_SECONDS = 10


def run_on_cluster(tasks: Sequence[Task], scheduler: Any, report: Report) -> Counts:
    """`scheduler` is an address, a Client or a Cluster."""
    distributed = import_extra("distributed", "dask", "running on a Dask cluster")
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise TaubrError(f"the Dask client is {scheduler.status}. Give one that is running.")
        return _run(distributed, scheduler, tasks, report)
    if not (isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address")):
        raise TaubrError(f"`scheduler` is a {type(scheduler).__name__}. Give a Dask address, Client or Cluster.")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise TaubrError(f"no Dask scheduler answers at {scheduler}: {error}. Check the address.") from None
    # Dask would log a traceback for a lost scheduler, which gets its own message.
    with distributed.utils.silence_logging_cmgr(logging.CRITICAL), client:
        return _run(distributed, client, tasks, report)


def _run(distributed: Any, client: Any, tasks: Sequence[Task], report: Report) -> Counts:
    leaves = client.map(run_task, tasks, pure=False, retries=_RETRIES)
    sizes = client.map(attrgetter("entries"), leaves, pure=False)
    total = add_up(tasks, iter(leaves), partial(client.submit, pure=False))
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
