"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(shown: bool, label: str, runs: int) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the number of runs done."""
    if not shown:
        yield lambda _: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left"),
        progress.TimeRemainingColumn(),
    )
    screen = console.Console(stderr=True)
    with progress.Progress(
        *columns, console=screen, refresh_per_second=4, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=runs)
        yield lambda completed: bar.update(task, completed=completed)
        bar.update(task, completed=runs)
