"""An aggregate's site energies and couplings for the terminal, in a screenful whatever its size."""

from typing import Any

from rich.console import RenderableType
from rich.text import Text

from xrsolve.deck.model import letter
from xrsolve.results.cells import MOST_ROWS, plain_table
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS, NANOMETRES

_HEADERS = {"absorption": "f per eV", "circular_dichroism": "R per eV / 1e-40 cgs"}


def exciton_tables(result: Result) -> list[RenderableType]:
    report = result.many_body or {}
    groups = "".join(
        f"; {row['count']} groups of {size}, {row['computed']} computed" for size, row in report["groups"].items()
    )
    products = ", ".join(f"{count} of multiplicity {spin}" for spin, count in report["products"].items())
    parts: list[RenderableType] = ["", Text(f"{len(result.fragments)} molecules{groups}\nProducts: {products}")]
    if report["separation"]:
        parts.append(Text(f"Ion pairs and triplet pairs reach to a separation of {report['separation']:.4g}"))
    if report["site_energies"]:
        parts += ["", Text("Site energies in eV"), _sites(result, report["site_energies"])]
    if pairs := report["pairs"]:
        parts += ["", Text("Distinct pairs: distances in Å, couplings in meV, and pair energies in eV"), _pairs(pairs)]
        if len(pairs) > MOST_ROWS:
            parts.append(Text(f"and {len(pairs) - MOST_ROWS} pairs further apart, which --json lists", style="dim"))
    return parts


def peak_table(curves: dict[str, list[float]]) -> RenderableType:
    """A spectrum's curves at the highest maxima of its absorption."""
    (_, energies), *others = curves.items()
    total = curves["absorption"]
    peaks = [
        k for k in range(1, len(total) - 1) if total[k - 1] < total[k] >= total[k + 1] and total[k] > max(total) / 100
    ]
    highest = sorted(sorted(peaks, key=lambda k: -total[k])[:MOST_ROWS])
    headers = [
        "Peak / eV",
        "nm",
        *(_HEADERS.get(name) or f"f along {' '.join(name.split('_')[1:])}" for name, _ in others),
    ]
    rows = [
        [f"{energies[k]:.3f}", f"{NANOMETRES / energies[k]:.1f}", *(f"{curve[k]:z.4f}" for _, curve in others)]
        for k in highest
    ]
    return plain_table(headers, rows) if rows else Text("No state absorbs.")


def _sites(result: Result, energies: dict[str, list[float | None]]) -> RenderableType:
    columns = [[None if value is None else value * ELECTRONVOLTS for value in row] for row in energies.values()]
    if len(result.fragments) <= MOST_ROWS:
        rows = {f"{letter(m)} {f.name}": [column[m] for column in columns] for m, f in enumerate(result.fragments)}
    else:
        known = [sorted(value for value in column if value is not None) for column in columns]
        ranks = {"Lowest": 0.0, "Median": 0.5, "Highest": 1.0}
        rows = {name: [values[round(rank * (len(values) - 1))] for values in known] for name, rank in ranks.items()}
    cells = ([name, *("" if value is None else f"{value:.4f}" for value in row)] for name, row in rows.items())
    return plain_table(["Molecule", *energies], cells)


def _pairs(pairs: list[dict[str, Any]]) -> RenderableType:
    shown = pairs[:MOST_ROWS]
    columns = {
        "Pair": [" ".join(map(letter, pair["fragments"])) for pair in shown],
        "Count": [str(pair["count"]) for pair in shown],
    }
    for header, key in (("Centres", "distance"), ("Contact", "contact")) if shown[0]["distance"] else ():
        columns[header] = [f"{pair[key]:.2f}" for pair in shown]
    for key, scale, form, header in (("couplings", 1000, "z.2f", "{}"), ("energies", 1, ".3f", "E({})")):
        for name in dict.fromkeys(name for pair in shown for name in pair[key]):
            values = (pair[key].get(name) for pair in shown)
            cells = ["" if value is None else format(scale * ELECTRONVOLTS * value, form) for value in values]
            columns[header.format(name)] = cells
    return plain_table(columns, zip(*columns.values()))
