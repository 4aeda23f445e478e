"""The commands. Each imports what it needs only when it runs, so that --help and a deck error answer at once."""

from __future__ import annotations

import atexit
import gc
import io
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click

from xrsolve import api
from xrsolve.deck.ranges import parse_scan
from xrsolve.deck.reader import read_deck
from xrsolve.deck.text import parse_number, printable
from xrsolve.errors import InputError, Stopped, XRError
from xrsolve.jobs.resources import THREAD_VARIABLES, Resources
from xrsolve.jobs.signals import stopping_on_signals
from xrsolve.results.types import Results
from xrsolve.version import __version__

FILE = click.Path(path_type=Path, readable=False)

_deck = click.argument("deck", type=FILE)
_files = click.argument("files", type=FILE, nargs=-1, required=True)
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
_set = click.option("--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override a key, as in xr.order=2.")
_index = click.option("--index", type=int, help="The point of a scan, from 0.")
_memory = click.option("--memory", metavar="SIZE", help="Memory limit, as in 8GB.  [default: 90% of what there is]")


def _job_options(command: Callable[..., None]) -> Callable[..., None]:
    count = click.IntRange(1, 4096)
    options = [
        click.option("-o", "--output", type=FILE, help="The result file.  [default: the deck's name with .h5]"),
        _set,
        _json,
        click.option(
            "--threads", type=count, help="Cores to use.  [default: as the batch system or OpenMP says, else all]"
        ),
        _memory,
        click.option("--resume", is_flag=True, help="Continue the result file if there is one."),
        click.option("--force", is_flag=True, help="Replace the result file."),
        click.option("--jobs", type=count, default=1, help="Local worker processes for points or pieces."),
        click.option("--scheduler", metavar="ADDRESS", help="Run points or pieces on this Dask cluster."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xrsolve")
def commands() -> None:
    """Full-CI energies of weakly bound fragments by excitonic renormalization."""


@commands.command()
@_deck
@_job_options
def run(deck: Path, output: Path | None, as_json: bool, **options: Any) -> None:
    """Compute one geometry."""
    with _watched(options) as watched:
        result = api.run(deck, _output(deck, output), **watched)
    from xrsolve.cli.display import print_report
    from xrsolve.results import formats, tables

    if as_json:
        click.echo(formats.as_json(result))
    else:
        print_report(tables.point_report(result))
    sys.exit(result.exit_status)


@commands.command()
@_deck
@click.argument("points", metavar="NAME=VALUES...", nargs=-1, required=True)
@click.option("--index", type=int, help="Compute only this point, from 0; the default file is then DECK.INDEX.h5.")
@_job_options
def scan(
    deck: Path, points: tuple[str, ...], index: int | None, output: Path | None, as_json: bool, **options: Any
) -> None:
    """Compute a curve, over a range R=3.0:8.0:0.1 with both ends or a list R=4,4.5,6; with two of them, a grid."""
    (variable, values), *others = map(parse_scan, points)
    if len(across := dict(others)) < len(others):
        raise InputError("a variable is scanned twice")
    with _watched(options) as watched:
        results = api.scan(deck, variable, values, _output(deck, output, index), index=index, across=across, **watched)
    if index is not None and results.planned > 1 and not as_json:
        click.echo(f"note: 1 of {results.planned} points are here", err=True)
    _print([results], "json" if as_json else "table", merge=not as_json)
    sys.exit(min(filter(None, (result.exit_status for result in results)), default=0))


@commands.command()
@_deck
@_set
@_memory
def check(deck: Path, overrides: tuple[str, ...], memory: str | None) -> None:
    """Validate a deck; print it resolved, with its sizes and a memory estimate."""
    parsed, limit = read_deck(deck, overrides), Resources.of(memory=memory).memory
    from xrsolve.calculation.plan import Plan
    from xrsolve.calculation.sizes import check_fits, estimate
    from xrsolve.cli.check import check_report
    from xrsolve.cli.display import print_report

    plan = Plan.of(parsed)
    sizes = estimate(plan)
    click.echo(plan.resolved_text())
    print_report(check_report(plan, sizes, limit))
    for kind, texts in (("note", plan.deck.notes), ("warning", plan.warnings)):
        for text in texts:
            click.echo(f"{kind}: {printable(text)}", err=True)
    check_fits(plan, sizes, limit)


@commands.command()
@_files
@_json
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV instead of tables.")
def show(files: tuple[Path, ...], as_json: bool, as_csv: bool) -> None:
    """Print the energies of one or several result files, merged."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    _name_missing_points(loaded := _loaded(files))
    _print(loaded, "json" if as_json else "csv" if as_csv else "table", merge=True)


@commands.command()
@_files
@click.option(
    "-o", "--output", type=FILE, help="The picture: .png, .pdf or .svg.  [default: the first file's name with .png]"
)
@click.option("--root", type=int, help="Draw where in an aggregate this root sits, from 0.")
def plot(files: tuple[Path, ...], output: Path | None, root: int | None) -> None:
    """Draw curves with their errors; for one point, its spectrum, convergence and state weights."""
    _name_missing_points(loaded := _loaded(files))
    from xrsolve.results import plots
    from xrsolve.results.curves import merged_curves

    curves = merged_curves(loaded)
    points = [(file, point) for file, results in zip(files, loaded) for point in results if point.energy is not None]
    if root is not None:
        from xrsolve.results.aggregate_plots import population_figure

        if len(points) != 1:
            raise InputError("--root needs a file with one point")
        file, point = points[0]
        figure = population_figure(point, api.load_arrays(file, point.index, "excitons"), root)
    elif len(points) == 1:
        file, point = points[0]
        weights = [
            api.load_arrays(file, point.index, f"fragments/{m}/weights") for m in range(len(point.fragments))[:8]
        ]
        figure = plots.point_figure(point, api.load_arrays(file, point.index, "history"), weights)
    elif points and all(curve.variable for curve in curves):
        figure = plots.curves_figure(curves)
    else:
        raise InputError("nothing to plot: give one point, or points along a variable")
    plots.save_figure(figure, output or Path(f"{files[0].stem}.png"))


@commands.command()
@_files
@_json
@click.option(
    "--masses", metavar="A,B", help="In dalton, one a fragment or one an atom.  [default: commonest isotopes]"
)
def levels(files: tuple[Path, ...], as_json: bool, masses: str | None) -> None:
    """Print the well and the bound vibrational levels of a distance scan."""
    try:
        numbers = None if masses is None else [parse_number(own) for own in masses.replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"--masses: {error}") from None
    loaded = _loaded(files)
    try:
        spectrum = api.levels(*loaded, masses=numbers)
    except InputError:  # missing points may be why; a spectrum names them among its warnings
        _name_missing_points(loaded)
        raise
    from xrsolve.cli.display import print_report
    from xrsolve.results.tables import spectrum_report

    if as_json:
        click.echo(json.dumps(spectrum.to_dict(), indent=1))
    else:
        print_report(spectrum_report(spectrum))
    for warning in spectrum.warnings:
        click.echo(f"warning: {warning}", err=True)


@commands.command()
@click.argument("file", type=FILE)
@click.option("--width", type=float, default=0.1, show_default=True, help="Of each band at half its height, in eV.")
@click.option("--polarization", multiple=True, metavar="AXIS", help="x, y, z or a vector 1,1,0; repeatable.")
@_index
@_json
@click.option("--csv", "as_csv", is_flag=True, help="Print the curves as CSV instead of their peaks.")
@click.option("-o", "--output", type=FILE, help="Draw a picture too: .png, .pdf or .svg.")
def spectrum(file: Path, as_json: bool, as_csv: bool, output: Path | None, **options: Any) -> None:
    """Print or draw the absorption and the circular dichroism."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    found = api.spectrum(file, **options)
    from xrsolve.cli.display import print_report
    from xrsolve.results import aggregate_plots, exciton_tables, formats, plots, store

    if output:
        plots.save_figure(aggregate_plots.absorption_figure(found), output)
    curves = found.to_dict()
    if as_json:
        click.echo(json.dumps(curves))
    elif as_csv:
        click.echo(formats.spectrum_csv(curves), nl=False)
    else:
        print_report(exciton_tables.peak_table(curves))
    for warning in store.chosen_point(file, options["index"]).warnings:
        click.echo(f"warning: {printable(warning)}", err=True)


@commands.command()
@click.argument("file", type=FILE)
@click.option("--molden", type=FILE, help="Write the fragments' active orbitals, with their occupations, here.")
@click.option("--root", type=int, help="With --molden: this root's natural transition orbitals, from root 0.")
@click.option("--natural", is_flag=True, help="With --molden: the natural orbitals of the root instead.")
@click.option("--fcidump", type=FILE, help="Write the valence Hamiltonian, in orthonormal orbitals by fragment, here.")
@click.option("--hamiltonian", type=FILE, help="Write the exciton Hamiltonian here: .npz, .h5, .json, or else text.")
@_index
def export(file: Path, **options: Any) -> None:
    """Write a result's orbitals or Hamiltonian for other programs."""
    api.export(file, **options)


def _loaded(files: tuple[Path, ...]) -> list[Results]:
    loaded = [api.load(file) for file in files]
    for part in (part for own in loaded for part in own.damaged):
        click.echo(f"warning: {printable(part)} is damaged and left out; --resume does its work again", err=True)
    return loaded


def _name_missing_points(files: list[Results]) -> None:
    from xrsolve.results.missing import missing_point_notes

    for note in missing_point_notes(files):
        click.echo(f"note: {printable(note)}", err=True)


def _output(deck: Path, output: Path | None, index: int | None = None) -> Path:
    path = output or Path(deck.stem + ("" if index is None else f".{index}") + ".h5")
    if os.path.realpath(path) == os.path.realpath(deck):
        raise InputError(f"the result would replace the deck {deck}; choose another -o FILE")
    return path


@contextmanager
def _watched(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options with a progress display, under which a signal saves and stops."""
    from xrsolve.cli.display import TerminalProgress

    # The libraries size their thread pools as they load, which is after this.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(Resources.of(options["threads"]).threads)))
    with stopping_on_signals(), closing(TerminalProgress()) as progress:
        yield options | {"progress": progress}


def _print(files: list[Results], style: str, merge: bool) -> None:
    from xrsolve.cli.display import print_report
    from xrsolve.results import formats, tables
    from xrsolve.results.curves import merged_curves

    curves = merged_curves(files)
    points = [point for curve in curves for point in curve.points] if merge else list(files[0])
    if style == "json":
        click.echo(formats.as_json(points))
    elif style == "csv":
        click.echo(formats.as_csv(points, [curve.variable_units for curve in curves for _ in curve.points]), nl=False)
    else:
        for number, curve in enumerate(curves):
            click.echo("\n" if number else "", nl=False)
            print_report(tables.curve_report(curve) if len(curve.points) > 1 else tables.point_report(curve.points[0]))


def main() -> None:
    # The libraries make millions of lasting objects, and sweeping those, at the exit too, is a third of a small run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a batch job's locale may lack µ and Å
    try:
        commands(prog_name="xrsolve")
    except XRError as error:
        click.echo(f"error: {printable(str(error))}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:  # of a scratch folder, the kernel cache or standard output
        click.echo(f"error: {error}", err=True)
        sys.exit(1)
    except Stopped as stop:
        click.echo("stopped by a signal; finished work is saved, and --resume continues", err=True)
        sys.exit(stop.exit_status)
