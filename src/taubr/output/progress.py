"""The progress of counting, on standard error: a bar on a terminal, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 5  # a judgement, which keeps a batch job's log short
_LEAST_SECONDS = 1e-9  # guards the rate against a clock that has not ticked
_BAR_WIDTH = 20  # characters


@contextmanager
def progress_on_stderr() -> Iterator[Callable[[float, int], None]]:
    """Yield a function that shows progress, given the fraction done and the events so far.

    A fraction of 0 starts the clock and one of 1 ends the bar, so the function can serve several passes in turn.
    """
    display = _ProgressDisplay()
    try:
        yield display.show
    finally:
        display.close_bar()


class _ProgressDisplay:
    """The clock of one pass over the files, and its bar if there is a terminal."""

    def __init__(self) -> None:
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time
        self._bar: Progress | None = None

    def show(self, fraction: float, events: int) -> None:
        """Show that this fraction of the pass is done, with this many events."""
        now = time.monotonic()
        if fraction == 0:
            self._start_time = now
            self._last_line_time = now
            status = ""
        else:
            status = _status_text(fraction, events, elapsed_seconds=now - self._start_time)

        if sys.stderr.isatty():
            self._update_bar(fraction, status)
            return
        is_line_due = fraction == 1 or now - self._last_line_time > _SECONDS_BETWEEN_LINES
        if events and is_line_due:
            print(f"Counted {fraction:.0%}: {status}", file=sys.stderr, flush=True)
            self._last_line_time = now

    def close_bar(self) -> None:
        """Leave any bar as it stands, and give the terminal its cursor back."""
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _update_bar(self, fraction: float, status: str) -> None:
        """Draw the bar, which is opened on first use and closed when it is full."""
        if self._bar is None:
            self._bar = _new_bar()
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=fraction, description=status, refresh=True)
        if fraction == 1:
            self.close_bar()


def _status_text(fraction: float, events: int, elapsed_seconds: float) -> str:
    """Return the events so far, their rate, and the time that is left at this rate.

    >>> _status_text(0.25, 30_000, elapsed_seconds=20)
    '30,000 events, 1,500 events/s, 0:01:00 left'
    """
    rate = events / max(elapsed_seconds, _LEAST_SECONDS)
    seconds_left = elapsed_seconds * (1 - fraction) / fraction
    time_left = timedelta(seconds=round(seconds_left))
    return f"{events:,} events, {rate:,.0f} events/s, {time_left} left"


def _new_bar() -> "Progress":
    """Return a bar with one task, which runs from 0 to 1."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    bar = Progress(
        TextColumn("Counting"),
        BarColumn(_BAR_WIDTH),
        TaskProgressColumn(),
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        auto_refresh=False,  # that would start a thread, and workers can be forked only from a process with just one
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task("", total=1)
    return bar
