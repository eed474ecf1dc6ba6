"""The progress bar of a solve with black boxes."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from .._model.grid import Grid

_LONG_SECONDS = 2.0  # after which a bar that was not asked for appears
_REFRESH_SECONDS = 0.1

Report = Callable[[float, int], None]  # gets the time that is reached, and the runs so far


@contextlib.contextmanager
def progress_bar(grid: Grid, wanted: bool | None) -> Iterator[Report]:
    """With `wanted=None` it is drawn on a terminal, once the solve has proved long."""
    on_terminal = getattr(sys.stderr, "isatty", bool)()
    if not (on_terminal if wanted is None else wanted):
        yield lambda reached, runs: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=wanted is None,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=grid.t1 - grid.t0)
    due = time.monotonic() + _LONG_SECONDS * (not wanted)

    def report(reached: float, runs: int) -> None:
        nonlocal due
        if time.monotonic() >= due or (reached == grid.t1 and bar.live.is_started):
            text = f"t = {reached:.6g}, {runs:,} runs"
            bar.update(task, completed=reached - grid.t0, description=text)
            bar.refresh() if bar.live.is_started else bar.start()
            due = time.monotonic() + _REFRESH_SECONDS

    try:
        report(grid.t0, 0)
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
