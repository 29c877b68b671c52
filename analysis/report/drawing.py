"""Drawing the report's figures: in other processes if that pays, while the tables are still being computed."""

import gc
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from typing import Any

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress

from analysis.figures.style import render, styled
from analysis.report.structure import Picture

MIN_CELLS_FOR_PROCESSES = 50
"""The figures of a smaller report are drawn sooner than the processes would start."""
MAX_PROCESSES = 6

Drawing = Future[Picture | None]
"""This is a figure that is being drawn. Its result is None if it has nothing to show."""


class Drawer:
    def __init__(self, pool: Executor | None, progress: Progress) -> None:
        self._pool, self._progress, self._count = pool, progress, 0
        self._bar = progress.add_task("", total=None)

    def submit(self, name: str, caption: str, draw: Callable[..., Figure | None], *arguments: Any) -> Drawing:
        self._count += 1
        self._progress.update(self._bar, total=self._count)
        drawing: Drawing = self._pool.submit(_picture, name, caption, draw, *arguments) if self._pool else Future()
        drawing.add_done_callback(lambda _: self._progress.advance(self._bar))
        if not self._pool:
            drawing.set_result(_picture(name, caption, draw, *arguments))
        return drawing


@contextmanager
def drawer(cells: int) -> Iterator[Drawer]:
    """Start what draws the figures of this many cells. A terminal shows its progress."""
    processes = min(cpu_count(), MAX_PROCESSES) if cells >= MIN_CELLS_FOR_PROCESSES else 1
    console, pool = Console(stderr=True), None
    with ExitStack() as stack:
        if processes > 1:
            pool = ProcessPoolExecutor(processes, initializer=_prepare_process)
            stack.callback(pool.shutdown, kill_workers=True)
            pool.submit(int)  # the first task starts the processes
        columns = "Drawing figures", BarColumn(), MofNCompleteColumn()
        progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        yield Drawer(pool, stack.enter_context(progress))


def _prepare_process() -> None:
    """Keep the garbage collector from going through the imported libraries, which is a fifth of the drawing's time."""
    gc.freeze()


def _picture(name: str, caption: str, draw: Callable[..., Figure | None], *arguments: Any) -> Picture | None:
    with styled():
        figure = draw(*arguments)
        return None if figure is None else Picture(name, caption, *render(figure), figure.get_figwidth())
