"""Showing and saving the progress of a long computation."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress, TextColumn, TimeRemainingColumn

_CHECKPOINT_SECONDS = 30

Reached = TypeVar("Reached", bound=tuple)  # whose first entry is the step


def progress_bar(visible: bool) -> Progress:
    """Each task has a field `remark`."""
    remaining = TimeRemainingColumn(elapsed_when_finished=True)
    columns = *Progress.get_default_columns()[:-1], remaining, TextColumn("{task.fields[remark]}")
    return Progress(*columns, console=Console(stderr=True), disable=not visible)


def run_with_checkpoints(
    run: Iterator[tuple[Reached, float]],
    reached: Reached,
    steps: int,
    save: Callable[[Reached], None],
    visible: bool,
) -> Reached:
    """Drive `run`, which gives what it has reached and its loss, to its end."""
    save(reached)  # so that an unwritable path fails before the work and not after it
    saved = time.monotonic()
    with progress_bar(visible) as bar:
        task = bar.add_task("Training", total=steps, completed=reached[0], remark="")
        try:
            for latest, loss in run:
                reached = latest
                bar.update(task, completed=reached[0], remark=f"loss {loss:.3g}")
                if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    save(reached)
                    saved = time.monotonic()
        finally:
            save(reached)
    return reached
