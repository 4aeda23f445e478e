"""The arguments and options that several commands share, as Click's decorators."""

from collections.abc import Callable
from pathlib import Path

import click

from xrsolve.errors import InputError

FILE = click.Path(path_type=Path, readable=False)  # whoever opens a file reports its faults, with a better message
COUNT = click.IntRange(1, 4096)  # of threads or processes; more than a machine has cores is a slip of the hand

deck_argument = click.argument("deck", type=FILE)
files_argument = click.argument("files", type=FILE, nargs=-1, required=True)

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, with all fields, instead of tables.")
verbose_option = click.option(
    "--verbose", is_flag=True, help="Also print the counts of determinants, states, products and groups."
)
set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key of the deck, as in xr.roots=4; repeatable.",
)
index_option = click.option("--index", type=int, help="The point to take if FILE holds a scan, counted from 0.")
memory_option = click.option(
    "--memory", metavar="SIZE", help="The memory limit, as in 8GB.  [default: 90% of what is allotted]"
)


def check_one_format(as_json: bool, as_csv: bool) -> None:
    """Refuse both formats at once."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")


def job_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of `run` and `scan` to a command."""
    options = [
        click.option("-o", "--output", type=FILE, help="The result file.  [default: the deck's name with .h5]"),
        set_option,
        json_option,
        verbose_option,
        click.option(
            "--threads", type=COUNT, help="The cores to use.  [default: as the batch system or OpenMP says, else all]"
        ),
        memory_option,
        click.option("--resume", is_flag=True, help="Continue the result file if there is one."),
        click.option("--force", is_flag=True, help="Replace the result file if there is one."),
        click.option(
            "--reuse",
            type=FILE,
            multiple=True,
            metavar="FILE",
            help="Take from this earlier result file whatever would be computed again; repeatable.",
        ),
        click.option(
            "--jobs",
            type=COUNT,
            default=1,
            help="Spread a scan's points, or a many-body method's groups, over so many local processes.",
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Spread them over the Dask cluster at this address."),
    ]
    for option in reversed(options):
        command = option(command)
    return command
