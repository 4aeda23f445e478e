"""The commands that take a deck. Their docstrings are their --help."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click

from xrsolve import api
from xrsolve.cli.options import FILE, deck_argument, job_options, memory_option, set_option
from xrsolve.cli.printing import print_remarks, print_report, print_tables
from xrsolve.deck.ranges import parse_scan
from xrsolve.deck.reader import read_deck
from xrsolve.deck.template import deck_for
from xrsolve.errors import InputError
from xrsolve.jobs.progress import Progress
from xrsolve.jobs.resources import THREAD_VARIABLES, Resources
from xrsolve.jobs.signals import stopping_on_signals


@click.command()
@deck_argument
@job_options
def run(deck: Path, output: Path | None, as_json: bool, verbose: bool, **options: Any) -> None:
    """Compute one geometry.

    DECK is a YAML file that names the basis, the fragments and the states that you want. The result is printed, and
    saved in an HDF5 file for the other commands. The exit status is 3 if it did not converge.
    """
    with _watching(options["threads"], verbose) as progress:
        result = api.run(deck, _result_file(deck, output), progress=progress, **options)
    from xrsolve.results import formats, tables

    if as_json:
        click.echo(formats.as_json(result))
    else:
        print_report(tables.point_report(result, verbose))
    sys.exit(result.exit_status)


@click.command()
@deck_argument
@click.argument("points", metavar="NAME=VALUES...", nargs=-1, required=True)
@click.option(
    "--index", type=int, help="Compute only this point, counted from 0; the default file is then DECK.INDEX.h5."
)
@job_options
def scan(
    deck: Path,
    points: tuple[str, ...],
    index: int | None,
    output: Path | None,
    as_json: bool,
    verbose: bool,
    **options: Any,
) -> None:
    """Compute a curve or a grid of geometries.

    NAME is one of the `variables` of the YAML file DECK. VALUES is a range START:STOP:STEP with both ends, as in
    R=3.0:8.0:0.1, or a list, as in R=4,4.5,6. Several variables make a grid. All points go into one result file, and
    the scan goes on past a point that fails.
    """
    (variable, values), *further_axes = map(parse_scan, points)
    across = dict(further_axes)
    if len(across) < len(further_axes):
        raise InputError("a variable is scanned twice")
    with _watching(options["threads"], verbose) as progress:
        path = _result_file(deck, output, index)
        results = api.scan(deck, variable, values, path, index=index, across=across, progress=progress, **options)
    if as_json:
        from xrsolve.results import formats

        click.echo(formats.as_json(list(results)))
    else:
        if index is not None and results.planned > 1:
            print_remarks("note", [f"1 of {results.planned} points are here"])
        print_tables([results], verbose)
    sys.exit(min((result.exit_status for result in results if result.exit_status), default=0))


@click.command()
@deck_argument
@set_option
@memory_option
def check(deck: Path, overrides: tuple[str, ...], memory: str | None) -> None:
    """Check a deck and estimate its size, without running it.

    This prints the YAML file DECK with all defaults filled in, the numbers of orbitals and determinants, and the memory
    that the job is expected to need. The exit status is 2 if the deck is wrong or the job would not fit.
    """
    parsed = read_deck(deck, overrides)
    limit = Resources.of(memory=memory).memory
    from xrsolve.calculation.plan import Plan
    from xrsolve.calculation.sizes import check_fits, estimate
    from xrsolve.cli.check import check_report

    plan = Plan.of(parsed)
    sizes = estimate(plan)
    click.echo(plan.resolved_text())
    print_report(check_report(plan, sizes, limit))
    print_remarks("note", plan.deck.notes)
    print_remarks("warning", plan.warnings)
    check_fits(plan, sizes, limit)


def _result_file(deck: Path, output: Path | None, index: int | None = None) -> Path:
    """The file that -o names, or else the deck's name with .h5, in the working directory."""
    suffix = ".h5" if index is None else f".{index}.h5"
    path = output or Path(deck.stem + suffix)
    if os.path.realpath(path) == os.path.realpath(deck):
        raise InputError(f"the result would replace the deck {deck}; choose another -o FILE")
    return path


@contextmanager
def _watching(threads: int | None, verbose: bool) -> Iterator[Progress]:
    """The progress display of a job on so many threads. Within the block, a signal saves the work and stops."""
    from xrsolve.cli.display import TerminalProgress

    # The libraries size their thread pools as they load, which is after this.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(Resources.of(threads).threads)))
    with stopping_on_signals(), closing(TerminalProgress(verbose)) as progress:
        yield progress


@click.command()
@click.argument("structure", type=FILE)
def init(structure: Path) -> None:
    """Print a commented deck for a structure file.

    STRUCTURE is a molecule, a cluster or a crystal. Save the deck in the working directory, as in
    `xrsolve init tetracene.cif > deck.yaml`, and it runs as it is.
    """
    text, deck = deck_for(structure)
    click.echo(text, nl=False)
    print_remarks("warning", deck.warnings())
