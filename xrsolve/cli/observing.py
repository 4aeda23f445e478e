"""The commands that give what is measured: spectra, bands and rates. Their docstrings are their --help."""

import json
from pathlib import Path
from typing import Any

import click

from xrsolve import api
from xrsolve.cli.options import FILE, check_one_format, index_option, json_option
from xrsolve.cli.printing import print_remarks, print_report

UNITS = click.Choice(["eV", "nm", "cm-1"], case_sensitive=False)

picture_option = click.option("-o", "--output", type=FILE, help="Draw a picture too: .png, .pdf or .svg.")
temperature_option = click.option("--temperature", type=float, default=300.0, show_default=True, help="In kelvin.")


@click.command()
@click.argument("file", type=FILE)
@click.option(
    "--width", type=float, default=0.1, show_default=True, help="Each band's full width at half its height, in eV."
)
@click.option(
    "--polarization",
    multiple=True,
    metavar="AXIS",
    help="Add the curve for an electric field along x, y, z, a crystal's a, b or c, or a vector such as 1,1,0; "
    "repeatable.",
)
@click.option("--face", metavar="H,K,L", help="The face of an infinite crystal that the light enters, such as 0,0,1.")
@click.option("--emission", is_flag=True, help="Give the fluorescence, at --temperature, in place of the absorption.")
@temperature_option
@click.option("--between", type=float, nargs=2, metavar="LOW HIGH", help="Keep only these energies, in eV.")
@click.option("--measured", type=FILE, help="Draw the curve in this file of two columns behind the computed one.")
@click.option("--measured-unit", type=UNITS, help="That of its first column.  [default: by the size of its numbers]")
@click.option("--unit", type=UNITS, help="That of the picture's axis.  [default: the measured curve's, else eV]")
@index_option
@click.option("--json", "as_json", is_flag=True, help="Print the curves as JSON instead of their peaks.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the curves as CSV instead of their peaks.")
@picture_option
def spectrum(
    file: Path,
    as_json: bool,
    as_csv: bool,
    output: Path | None,
    measured: Path | None,
    measured_unit: str | None,
    unit: str | None,
    **options: Any,
) -> None:
    """Print or draw absorption and circular dichroism, or emission.

    FILE is an .h5 file with excited roots. An aggregate's spectrum (many_body.method excitons) has all singlets of its
    model, with their vibrations if the deck has any. Any other spectrum has only the roots' absorption. A scan over the
    frames of a trajectory gives their average.
    """
    check_one_format(as_json, as_csv)
    if measured and not output:
        raise click.UsageError("--measured is for the picture; add -o PICTURE")
    from xrsolve.results import aggregate_plots, exciton_tables, figures, formats, loading
    from xrsolve.results.measured import read_measured

    curve = read_measured(measured, measured_unit) if measured else None
    if curve and not options["between"]:
        margin = (curve.energies[-1] - curve.energies[0]) / 4
        options["between"] = max(curve.energies[0] - margin, curve.energies[0] / 2), curve.energies[-1] + margin
    computed = api.spectrum(file, **options)
    if output:
        figures.save_figure(aggregate_plots.absorption_figure(computed, curve, unit), output)
    curves = computed.to_dict()
    if as_json:
        click.echo(json.dumps(curves))
    elif as_csv:
        click.echo(formats.spectrum_csv(curves), nl=False)
    else:
        print_report(exciton_tables.peak_table(curves))
    print_remarks("warning", loading.averaged_points(file, options["index"])[1])


@click.command()
@click.argument("file", type=FILE)
@index_option
@click.option("--json", "as_json", is_flag=True, help="Print the bands as JSON instead of their edges.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the bands as CSV instead of their edges.")
@picture_option
def bands(file: Path, index: int | None, as_json: bool, as_csv: bool, output: Path | None) -> None:
    """Print or draw the bands of excitons, holes and electrons.

    FILE is the .h5 file of an infinite crystal. The energies are in eV, along the standard path of its lattice.
    """
    check_one_format(as_json, as_csv)
    found = api.bands(file, index=index)
    from xrsolve.results import figures, formats, loading
    from xrsolve.results.bands import band_table, bands_figure

    if output:
        figures.save_figure(bands_figure(found), output)
    if as_json:
        click.echo(json.dumps(found.to_dict()))
    elif as_csv:
        click.echo(formats.bands_csv(found.to_dict()), nl=False)
    else:
        print_report(band_table(found))
    print_remarks("warning", loading.chosen_point(file, index).warnings)


@click.command()
@click.argument("file", type=FILE)
@temperature_option
@index_option
@json_option
def rates(file: Path, temperature: float, index: int | None, as_json: bool) -> None:
    """Print rates of hopping, fluorescence and singlet fission.

    FILE is the .h5 file of a deck with `vibrations`. An infinite crystal also gets its tensors of diffusion and
    mobility.
    """
    found = api.rates(file, temperature=temperature, index=index)
    from xrsolve.results import loading
    from xrsolve.results.rates import rate_tables

    if as_json:
        click.echo(json.dumps(found))
    else:
        print_report(rate_tables(found))
    print_remarks("warning", [*loading.chosen_point(file, index).warnings, *found.warnings])
