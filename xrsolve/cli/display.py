"""Progress on standard error, live on a terminal and as plain lines elsewhere, and tables on standard output."""

from __future__ import annotations

import sys
from datetime import timedelta
from time import monotonic

from rich import progress as bars
from rich.console import Console, RenderableType
from rich.table import Column
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.jobs.progress import Progress
from xrsolve.results.types import Result

LINE_SECONDS = 2.0  # the least time between two plain lines about pieces
QUIET_SECONDS = 10.0  # without a plain line, after which the solver says what it is doing


def print_report(report: RenderableType) -> None:
    """Off a terminal, tables get all the width they need, so that no number is ever folded."""
    Console(width=None if sys.stdout.isatty() else 200, highlight=False, emoji=False).print(report)


class TerminalProgress(Progress):
    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, soft_wrap=True)
        columns = (  # only the text gives way, so that nothing moves
            bars.TextColumn("{task.description}", markup=False, table_column=Column(ratio=1, no_wrap=True)),
            bars.BarColumn(bar_width=10),
            bars.MofNCompleteColumn(table_column=Column(min_width=7, justify="right", no_wrap=True)),
            bars.TimeElapsedColumn(table_column=Column(min_width=7, no_wrap=True)),
            bars.TimeRemainingColumn(table_column=Column(min_width=7, no_wrap=True)),
        )
        self._live = sys.stderr.isatty()
        self._bars = bars.Progress(*columns, console=self._console, transient=True, redirect_stdout=False, expand=True)
        self._points, self._steps = (self._bars.add_task("", total=None, visible=False) for _ in range(2))
        self._begun = self._last_line = monotonic()
        self._done = self._resumed = self._total = 0
        self._stage = ""  # that the solver's activities belong to
        self._warned: set[str] = set()  # of the point in progress

    def close(self) -> None:
        if self._live:
            self._bars.stop()

    def started(self, done: int, total: int) -> None:
        self._done, self._resumed, self._total, self._begun = done, done, total, monotonic()
        if done:
            self._say(f"resuming: {done} of {total} points are done")
        self._bars.update(self._points, description="points", completed=done, total=total, visible=total > 1)
        self._bars.update(self._steps, description="running", visible=True)
        if self._live:
            self._bars.start()

    def note(self, text: str) -> None:
        self._say(f"note: {text}")

    def warning(self, text: str, variables: dict[str, float]) -> None:
        if not any(text.endswith(said) for said in self._warned):  # a piece's warning returns with its name in front
            self._say(f"warning: {_place(variables) + ': ' if self._total > 1 and variables else ''}{text}", "yellow")
            self._warned.add(text)

    def step(self, text: str) -> None:
        self._show(printable(text))
        if not self._live:
            self._say(text)

    def activity(self, text: str) -> None:
        if self._live:
            self._bars.update(self._steps, description=f"{self._stage}: {text}" if self._stage else text)
        elif monotonic() - self._last_line > QUIET_SECONDS:
            self._say(text)

    def iteration(self, number: int, change: float | None, states: tuple[int, ...]) -> None:
        text = f"iteration {number}: {' + '.join(map(str, states))} states"
        text += "" if change is None else f", energy change {change * 1e6:+.3f} µEh"
        brief = text.replace(" + ", "+").replace("energy change ", "")
        self._show(brief, number)
        self._stage = f"after iteration {number}"
        if not self._live and self._total == 1:
            self._say(text)

    def pieces(self, stage: str, done: int, total: int) -> None:
        self._show(stage, done, total if done < total else None)
        self._stage = stage if done < total else ""
        if not self._live and (done == total or monotonic() - self._last_line > LINE_SECONDS):
            self._say(f"{stage}: {done} of {total} pieces")

    def finished(self, result: Result) -> None:
        self._done += 1
        self._bars.update(self._points, completed=self._done)
        place = _place(result.variables)
        for warning in result.warnings:
            self.warning(warning, result.variables)
        self._warned.clear()
        self._stage = ""
        if result.error:
            self._say(f"failed: {place}: {result.error}", "red")
        if not self._live and self._total > 1:
            left = (monotonic() - self._begun) / (self._done - self._resumed) * (self._total - self._done)
            self._say(f"point {self._done} of {self._total} done ({place}); {timedelta(seconds=round(left))} left")

    def _show(self, text: str, done: int | None = None, total: int | None = None) -> None:
        """A full bar would stop its clock, so one without a `total` follows it."""
        if done is not None:
            self._bars.tasks[self._steps].total = total
        self._bars.update(self._steps, description=text, completed=done)

    def _say(self, text: str, style: str = "") -> None:
        self._console.print(Text(printable(text), style=style))
        self._last_line = monotonic()


def _place(variables: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in variables.items())
