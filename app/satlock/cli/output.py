"""Printing for the commands. Results go to standard output, and progress to standard error."""

import contextlib
import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence

from satlock.arguments import Progress
from satlock.results.tables import Text


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows under their headings. A heading that starts with `>` is aligned right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in headings:
        table.add_column(
            heading.lstrip(">"), justify="right" if heading[:1] == ">" else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(str, row))
    # Users' names are text, never markup. In a pipe, no line is wrapped.
    console = Console(
        markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 1000
    )
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_text(table: Text) -> None:
    """Print a table under its title, if it has one."""
    if table.title:
        print(table.title, end="\n\n")
    print_table(table.headings, table.rows)


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """Yield a progress callback, which draws a bar on a terminal and prints lines elsewhere."""
    if not sys.stderr.isatty():
        yield _ProgressLines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, TaskProgressColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Bar(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        shown = bar.add_task("Reading", total=None)

        def update(task: str, done: int, total: int) -> None:
            if bar.tasks[0].description != task:
                bar.reset(shown, description=task)
            bar.update(shown, completed=done, total=total)

        yield update


class _ProgressLines:
    """A progress callback that prints a line for each new task, and then every few seconds."""

    _QUIET_S = 5.0

    def __init__(self) -> None:
        self._task, self._printed_s = "", 0.0

    def __call__(self, task: str, done: int, total: int) -> None:
        if task != self._task or time.monotonic() > self._printed_s + self._QUIET_S:
            print(f"{task}: {done} of {total}" if task == self._task else task, file=sys.stderr)
            self._task, self._printed_s = task, time.monotonic()
