"""Printing to the terminal. Users' text is never read as markup or as control codes."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Self

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_REPEATS_SHOWN = 3
_LOG_SECONDS = 30


def _text(message: object, style: str = "") -> Text:
    return Text("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(message)), style=style)


def say(console: Console, message: object, style: str = "") -> None:
    console.print(_text(message, style), soft_wrap=True)


def count(number: int, noun: str = "cell") -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def print_table(console: Console, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, heading in enumerate(headings):
        is_number = all(isinstance(row[place], int) for row in rows)
        table.add_column(heading, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    console.print(table)


class ProgressDisplay:
    """A progress bar on a terminal, and a line now and then in a log."""

    def __init__(self, console: Console, total: int) -> None:
        self._console, self._total = console, total
        columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        self._bar = Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=2)
        self._task = self._bar.add_task("Cells", total=total)
        self._began = self._logged = time.monotonic()
        self._said: Counter[object] = Counter()
        self.ended = self.failed = 0

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def note(self, message: str) -> None:
        say(self._console, message, "yellow")

    def should_show(self, topic: object, times: int = _REPEATS_SHOWN) -> bool:
        """Tell whether a message on this topic has come at most this many times, and so is still worth showing."""
        self._said[topic] += 1
        return self._said[topic] <= times

    def advance(self, ended: int, failed: int) -> None:
        self.ended += ended
        self.failed += failed
        failures = f" ({self.failed:,} failed)" if self.failed else ""
        self._bar.update(self._task, completed=self.ended, description=f"Cells{failures}")
        if not self._console.is_terminal and time.monotonic() - self._logged > _LOG_SECONDS and ended:
            self._logged = time.monotonic()
            elapsed = timedelta(seconds=round(self._logged - self._began))
            say(self._console, f"{self.ended:,} of {count(self._total)}{failures} after {elapsed}")
