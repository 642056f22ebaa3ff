"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

_SECONDS_BETWEEN_LINES = 5


@contextmanager
def progress_on_stderr() -> Iterator[Callable[[float, int], None]]:
    """Gives a function of the fraction done and the events so far. A fraction of 0 starts the clock."""
    start = printed = time.monotonic()
    bar: Any = None

    def show(fraction: float, events: int) -> None:
        nonlocal start, printed, bar
        now = time.monotonic()
        status = ""
        if fraction:
            left = timedelta(seconds=round((now - start) * (1 - fraction) / fraction))
            status = f"{events:,} events, {events / max(now - start, 1e-9):,.0f} events/s, {left} left"
        else:
            start = printed = now
        if sys.stderr.isatty():
            bar = bar or stack.enter_context(_bar())
            bar.update(bar.task_ids[0], completed=fraction, description=status, refresh=True)
            if fraction == 1:
                stack.close()
                bar = None
        elif events and (fraction == 1 or now - printed > _SECONDS_BETWEEN_LINES):
            print(f"Counted {fraction:.0%}: {status}", file=sys.stderr, flush=True)
            printed = now

    with ExitStack() as stack:
        yield show


def _bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    # No refreshing thread: workers can be forked only from a process that has a single one.
    columns = (TextColumn("Counting"), BarColumn(20), TaskProgressColumn(), TextColumn("{task.description}"))
    bar = Progress(
        *columns, console=Console(stderr=True), auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    )
    bar.add_task("", total=1)
    return bar
