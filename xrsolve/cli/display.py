"""A job's progress on standard error: live bars on a terminal, and plain lines in a log."""

from __future__ import annotations

import sys
from datetime import timedelta
from time import monotonic

from rich import progress as bars
from rich.console import Console
from rich.table import Column
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.jobs.progress import Progress
from xrsolve.results.types import Result
from xrsolve.results.units import MICRO

LINE_SECONDS = 2.0  # the least time between two plain lines about pieces, of which a job may have thousands
QUIET_SECONDS = 10.0  # without a plain line, after which the solver says what it is doing, so as not to seem stuck


class TerminalProgress(Progress):
    """The command line's watcher of a job. Only if `verbose` does it give each iteration's numbers of states.

    A terminal has two bars, which vanish at the end: one for the points of a scan, and one for the step in hand.
    Notes, warnings and failures are lines that stay.
    """

    def __init__(self, verbose: bool = False) -> None:
        self._verbose = verbose
        self._live = sys.stderr.isatty()
        self._console = Console(stderr=True, highlight=False, soft_wrap=True)
        columns = (  # only the text gives way, so that nothing moves
            bars.TextColumn("{task.description}", markup=False, table_column=Column(ratio=1, no_wrap=True)),
            bars.BarColumn(bar_width=10),
            bars.MofNCompleteColumn(table_column=Column(min_width=7, justify="right", no_wrap=True)),
            bars.TimeElapsedColumn(table_column=Column(min_width=7, no_wrap=True)),
            bars.TimeRemainingColumn(table_column=Column(min_width=7, no_wrap=True)),
        )
        self._bars = bars.Progress(*columns, console=self._console, transient=True, redirect_stdout=False, expand=True)
        self._points_bar = self._bars.add_task("", total=None, visible=False)
        self._step_bar = self._bars.add_task("", total=None, visible=False)
        self._start_time = self._last_line_time = monotonic()
        self._total = 0  # points of the job
        self._done = 0  # of those, the finished ones
        self._resumed = 0  # of those, the ones that were in the file already
        self._stage = ""  # that the solver's activities belong to
        self._warned: set[str] = set()  # the warnings that were shown for the point in progress

    def close(self) -> None:
        """Remove the bars from the terminal."""
        if self._live:
            self._bars.stop()

    def started(self, done: int, total: int) -> None:
        self._total = total
        self._done = self._resumed = done
        self._start_time = monotonic()
        if done:
            self._say(f"resuming: {done} of {total} points are done")
        self._bars.update(self._points_bar, description="points", completed=done, total=total, visible=total > 1)
        self._bars.update(self._step_bar, description="running", visible=True)
        if self._live:
            self._bars.start()

    def note(self, text: str) -> None:
        self._say(f"note: {text}")

    def warning(self, text: str, variables: dict[str, float]) -> None:
        if any(text.endswith(said) for said in self._warned):  # a piece's warning returns with its name in front
            return
        place = f"{_place(variables)}: " if self._total > 1 and variables else ""
        self._say(f"warning: {place}{text}", "yellow")
        self._warned.add(text)

    def step(self, text: str) -> None:
        self._show(printable(text))
        if not self._live:
            self._say(text)

    def activity(self, text: str) -> None:
        if self._live:
            self._bars.update(self._step_bar, description=f"{self._stage}: {text}" if self._stage else text)
        elif monotonic() - self._last_line_time > QUIET_SECONDS:
            self._say(text)

    def iteration(self, number: int, change: float | None, states: tuple[int, ...]) -> None:
        facts = [f"{' + '.join(map(str, states))} states"] if self._verbose else []
        if change is not None:
            facts.append(f"energy change {change * MICRO:+.3f} µEh")
        text = f"iteration {number}: {', '.join(facts) or 'done'}"
        brief = text.replace(" + ", "+").replace("energy change ", "")  # to fit beside the bar
        self._show(brief, number)
        self._stage = f"after iteration {number}"
        if not self._live and self._total == 1:
            self._say(text)

    def pieces(self, stage: str, done: int, total: int) -> None:
        self._show(stage, done, total if done < total else None)  # a full bar would stop its clock
        self._stage = stage if done < total else ""
        if not self._live and (done == total or monotonic() - self._last_line_time > LINE_SECONDS):
            self._say(f"{stage}: {done} of {total} pieces")

    def finished(self, result: Result) -> None:
        self._done += 1
        self._bars.update(self._points_bar, completed=self._done)
        place = _place(result.variables)
        for warning in result.warnings:
            self.warning(warning, result.variables)
        self._warned.clear()
        self._stage = ""
        if result.error:
            self._say(f"failed: {place}: {result.error}", "red")
        if not self._live and self._total > 1:
            seconds_per_point = (monotonic() - self._start_time) / (self._done - self._resumed)
            time_left = timedelta(seconds=round(seconds_per_point * (self._total - self._done)))
            self._say(f"point {self._done} of {self._total} done ({place}); {time_left} left")

    def _show(self, text: str, done: int | None = None, total: int | None = None) -> None:
        """Put a text beside the step's bar, and with `done` a new count. Without a `total`, the bar has no end."""
        if done is not None:
            self._bars.tasks[self._step_bar].total = total
        self._bars.update(self._step_bar, description=text, completed=done)

    def _say(self, text: str, style: str = "") -> None:
        """Print a line that stays."""
        self._console.print(Text(printable(text), style=style))
        self._last_line_time = monotonic()


def _place(variables: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in variables.items())
