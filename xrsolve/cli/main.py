"""The `xrsolve` program: its list of commands, and how errors become messages and exit statuses."""

import atexit
import gc
import io
import sys

import click

from xrsolve.cli.computing import check, init, run, scan
from xrsolve.cli.observing import bands, rates, spectrum
from xrsolve.cli.reading import export, levels, plot, show
from xrsolve.deck.text import printable
from xrsolve.errors import Stopped, XRError
from xrsolve.jobs.process import tune_process
from xrsolve.version import __version__


@click.group(
    commands=[init, run, scan, check, show, plot, levels, spectrum, bands, rates, export],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="xrsolve")
def commands() -> None:
    """Excitons, singlet fission and spin couplings of molecules, complexes and crystals, by excitonic renormalization.

    Describe a calculation in a YAML file, the deck, or let `init` write one. `run` and `scan` compute it and write an
    .h5 file, which the other commands read. `xrsolve COMMAND --help` explains each command.
    """


def main() -> None:
    """Run the command that the process's arguments name, and exit. An expected error is one line, with no traceback."""
    tune_process()
    atexit.register(gc.freeze)  # spares the last sweep of all objects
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
