"""Printing results on standard output, and notes and warnings about them on standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import click

from xrsolve.deck.text import printable
from xrsolve.results.types import Results

if TYPE_CHECKING:
    from rich.console import RenderableType

LOG_WIDTH = 200  # characters, off a terminal; Rich would assume 80, and break most tables into parts


def print_report(report: RenderableType) -> None:
    """Print tables and text, fitted to the terminal if there is one."""
    from rich.console import Console

    Console(width=None if sys.stdout.isatty() else LOG_WIDTH, highlight=False, emoji=False).print(report)


def print_tables(files: Sequence[Results], verbose: bool) -> None:
    """Print the files' points, merged into curves. A curve of one point is shown as `run` shows it."""
    from xrsolve.results.cells import spaced
    from xrsolve.results.curves import merged_curves
    from xrsolve.results.remarks import scan_alarm
    from xrsolve.results.tables import curve_report, point_report

    curves = merged_curves(files)
    reports: list[RenderableType] = []
    if len(curves) > 1:  # a bad point of a later curve is announced at the very top too
        reports += scan_alarm([point for curve in curves for point in curve.points])
    for curve in curves:
        is_single = len(curve.points) == 1
        reports.append(point_report(curve.points[0], verbose) if is_single else curve_report(curve, verbose))
    print_report(spaced(reports))


def print_remarks(kind: str, texts: Iterable[str]) -> None:
    """Print a line on standard error for each text, after its `kind`, which is "note" or "warning"."""
    for text in texts:
        click.echo(f"{kind}: {printable(text)}", err=True)
