"""The commands that take result files. Their docstrings are their --help."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from xrsolve import api
from xrsolve.cli.options import FILE, check_one_format, files_argument, index_option, json_option, verbose_option
from xrsolve.cli.printing import print_remarks, print_report, print_tables
from xrsolve.deck.text import parse_number
from xrsolve.errors import InputError
from xrsolve.results.types import Result, Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@click.command()
@files_argument
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with one row a point, instead of tables.")
@verbose_option
def show(files: tuple[Path, ...], as_json: bool, as_csv: bool, verbose: bool) -> None:
    """Print the results in one or several files.

    FILES are the .h5 files that `run` and `scan` write, and their jobs may still be running. Points of the same
    calculation are merged into one curve.
    """
    check_one_format(as_json, as_csv)
    loaded = _loaded(files)
    _name_missing_points(files, loaded)
    from xrsolve.results import formats
    from xrsolve.results.curves import merged_curves

    if not (as_json or as_csv):
        print_tables(loaded, verbose)
        return
    curves = merged_curves(loaded)
    points = [point for curve in curves for point in curve.points]
    if as_json:
        click.echo(formats.as_json(points))
    else:
        click.echo(formats.as_csv(points, [curve.variable_units for curve in curves for _ in curve.points]), nl=False)


@click.command()
@files_argument
@click.option(
    "-o", "--output", type=FILE, help="The picture: .png, .pdf or .svg.  [default: the first file's name with .png]"
)
@click.option("--root", type=int, help="Draw where in an aggregate this root sits; the lowest root is 0.")
def plot(files: tuple[Path, ...], output: Path | None, root: int | None) -> None:
    """Draw the results in one or several files.

    FILES are the .h5 files that `run` and `scan` write. Scans give curves of the interaction energy, the roots and J,
    with their errors. One point gives its spectrum or spin ladder, its convergence, and its fragment states' weights.
    """
    loaded = _loaded(files)
    _name_missing_points(files, loaded)
    from xrsolve.results.curves import merged_curves
    from xrsolve.results.figures import save_figure
    from xrsolve.results.plots import curves_figure

    curves = merged_curves(loaded)
    points = [(file, point) for file, results in zip(files, loaded) for point in results if point.energy is not None]
    if len(points) == 1:
        figure = _figure_of_point(*points[0], root)
    elif root is not None:
        raise InputError("--root needs a file with one point")
    elif points and all(curve.variable for curve in curves):
        figure = curves_figure(curves)
    else:
        raise InputError("nothing to plot: give one point, or points along a variable")
    save_figure(figure, output or Path(f"{files[0].stem}.png"))


@click.command()
@files_argument
@json_option
@click.option(
    "--masses",
    metavar="A,B",
    help="Masses in dalton, one a fragment or one an atom.  [default: the deck's isotopes, or the commonest]",
)
def levels(files: tuple[Path, ...], as_json: bool, masses: str | None) -> None:
    """Print the vibrational levels of a distance scan.

    FILES are the .h5 files of one `scan` of the distance between two rigid fragments. This gives the depth and place
    of the well, and each bound level without rotation, in cm⁻¹.
    """
    try:
        numbers = None if masses is None else [parse_number(word) for word in masses.replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"--masses: {error}") from None
    loaded = _loaded(files)
    try:
        vibrations = api.levels(*loaded, masses=numbers)
    except InputError:  # missing points may be why; a spectrum names them among its warnings
        _name_missing_points(files, loaded)
        raise
    from xrsolve.results.level_tables import spectrum_report

    if as_json:
        click.echo(json.dumps(vibrations.to_dict(), indent=1))
    else:
        print_report(spectrum_report(vibrations))
    print_remarks("warning", vibrations.warnings)


@click.command()
@click.argument("file", type=FILE)
@click.option("--molden", type=FILE, help="Write the fragments' active orbitals, with their occupations, here.")
@click.option("--root", type=int, help="With --molden: write the natural transition orbitals from root 0 to this root.")
@click.option("--natural", is_flag=True, help="With --molden: write the natural orbitals of --root, or of root 0.")
@click.option("--fcidump", type=FILE, help="Write the valence Hamiltonian, in orthonormal orbitals by fragment, here.")
@click.option("--hamiltonian", type=FILE, help="Write the exciton Hamiltonian here: .npz, .h5, .json, or else text.")
@index_option
def export(file: Path, **options: Any) -> None:
    """Write orbitals or a Hamiltonian for other programs.

    FILE is an .h5 file that `run` or `scan` wrote. Give at least one of --molden, --fcidump and --hamiltonian.
    """
    api.export(file, **options)


def _loaded(files: Sequence[Path]) -> list[Results]:
    """The points of each file, after a warning about each part of a running job's file that cannot be read."""
    loaded = [api.load(file) for file in files]
    damaged = [part for results in loaded for part in results.damaged]
    print_remarks("warning", [f"{part} is damaged and left out; --resume does its work again" for part in damaged])
    return loaded


def _name_missing_points(files: Sequence[Path], loaded: Sequence[Results]) -> None:
    """Print a note on each scan that lacks points, and on each single calculation that has no result yet."""
    from xrsolve.results.missing import missing_point_notes

    print_remarks("note", missing_point_notes(loaded))
    for file, results in zip(files, loaded):
        if not results and not results.variable:
            print_remarks("note", [f"{file} has no result yet; if its job has stopped, --resume continues it"])


def _figure_of_point(file: Path, point: Result, root: int | None) -> Figure:
    """The figure of one point, or of where in its aggregate a `root` sits, from the arrays in its `file`."""
    from xrsolve.results.aggregate_plots import population_figure
    from xrsolve.results.point_plots import MOST_WEIGHTED, point_figure

    if root is not None:
        return population_figure(point, api.load_arrays(file, point.index, "excitons"), root)
    weighted = range(min(len(point.fragments), MOST_WEIGHTED))
    weights = [api.load_arrays(file, point.index, f"fragments/{m}/weights") for m in weighted]
    return point_figure(point, api.load_arrays(file, point.index, "history"), weights)
