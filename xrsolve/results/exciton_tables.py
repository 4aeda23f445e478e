"""An aggregate's site energies and couplings for the terminal, in a screenful whatever its size."""

import re
from typing import Any

import numpy as np
from rich.console import RenderableType
from rich.text import Text

from xrsolve.deck.resolved import letter
from xrsolve.numerics.arrays import Array
from xrsolve.results.absorption import FAINT, NOISE
from xrsolve.results.cells import MOST_ROWS, plain_table
from xrsolve.results.sections import ExcitonsReport
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS, NANOMETRES

SLIGHT = 0.01  # of the highest peak of the absorption; lower ones are listed only if they are dichroic
MOST_INNERMOST = 4  # molecules, each of another orientation
MOST_COLUMNS = 11  # of numbers, in a table of pairs
_HIGH_TRANSFER = re.compile(r"(?=.*-).*([ST]([3-9]|\d\d)|D([2-9]|\d\d))")  # like S1-S3: beyond the lowest two of a kind
_HEADERS = {"absorption": "f per eV", "circular_dichroism": "R per eV / 1e-40 cgs"}


def exciton_tables(result: Result) -> list[RenderableType]:
    report = result.many_body
    assert isinstance(report, ExcitonsReport)
    groups = "".join(
        f"; {row['count']} groups of {size}, {row['computed']} computed" for size, row in report["groups"].items()
    )
    products = ", ".join(f"{count} of multiplicity {spin}" for spin, count in report["products"].items())
    parts: list[RenderableType] = ["", Text(f"{len(result.fragments)} molecules{groups}\nProducts: {products}")]
    if report["separation"]:
        parts.append(Text(f"Ion pairs and triplet pairs reach to a separation of {report['separation']:.4g}"))
    if report["site_energies"]:
        innermost = report.get("innermost", [])  # files of format 3 do not name them
        parts += ["", Text("Site energies in eV"), _sites(result, report["site_energies"], innermost)]
    if pairs := report["pairs"]:
        parts += ["", Text("Distinct pairs: distances in Å, couplings in meV, and pair energies in eV"), *_pairs(pairs)]
        if len(pairs) > MOST_ROWS:
            parts.append(Text(f"and {len(pairs) - MOST_ROWS} pairs further apart, which --json lists", style="dim"))
    return parts


def peak_table(curves: dict[str, list[float]]) -> RenderableType:
    """A spectrum's curves at the highest maxima of its absorption, and at dichroic bands that hardly absorb."""
    (_, energies), *others = curves.items()
    absorption, dichroism = np.array(curves["absorption"]), np.abs(curves.get("circular_dichroism", []))
    dark = [k for k in _peaks(dichroism, FAINT, NOISE[1]) if absorption[k] < SLIGHT * absorption.max()]
    highest = sorted([*_peaks(absorption, SLIGHT, NOISE[0]), *dark][:MOST_ROWS])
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


def _peaks(curve: Array, share: float, noise: float) -> list[int]:
    """The points at which a curve has a maximum above the `noise` and that `share` of its largest, highest first."""
    inner = curve[1:-1]
    floor = max(share * curve.max(initial=0.0), noise)
    peaks = 1 + np.flatnonzero((inner > curve[:-2]) & (inner >= curve[2:]) & (inner > floor))
    return sorted(peaks.tolist(), key=lambda k: -curve[k])


def _sites(result: Result, energies: dict[str, list[float | None]], innermost: list[int]) -> RenderableType:
    """The site energies of all molecules or, if they are many, of the `innermost` ones and the range of all."""
    columns = [[None if value is None else value * ELECTRONVOLTS for value in row] for row in energies.values()]
    if len(result.fragments) <= MOST_ROWS:
        rows = {f"{letter(m)} {f.name}": [column[m] for column in columns] for m, f in enumerate(result.fragments)}
    else:
        rows = {f"{letter(m)}, innermost": [column[m] for column in columns] for m in innermost[:MOST_INNERMOST]}
        known = [[value for value in column if value is not None] for column in columns]
        rows |= {"Lowest of all": list(map(min, known)), "Highest of all": list(map(max, known))}
    cells = ([name, *("" if value is None else f"{value:.4f}" for value in row)] for name, row in rows.items())
    return plain_table(["Molecule", *energies], cells)


def _pairs(pairs: list[dict[str, Any]]) -> list[RenderableType]:
    """The nearest pairs, in as many tables as their columns take. Transfers into other high states are left to JSON."""
    shown = pairs[:MOST_ROWS]
    columns = {
        "Pair": [" ".join(map(letter, pair["fragments"])) for pair in shown],
        "Count": [str(pair["count"]) for pair in shown],
    }
    for header, key in (("Centres", "distance"), ("Contact", "contact")) if shown[0]["distance"] else ():
        columns[header] = [f"{pair[key]:.2f}" for pair in shown]
    for key, scale, form, header in (("couplings", 1000, "z.2f", "{}"), ("energies", 1, ".3f", "E({})")):
        for name in dict.fromkeys(name for pair in shown for name in pair[key] if not _HIGH_TRANSFER.search(name)):
            values = (pair[key].get(name) for pair in shown)
            cells = ["" if value is None else format(scale * ELECTRONVOLTS * value, form) for value in values]
            columns[header.format(name)] = cells
    first, *headers = columns
    tables: list[RenderableType] = []
    for start in range(0, len(headers), MOST_COLUMNS):
        part = [first, *headers[start : start + MOST_COLUMNS]]
        tables += ["", plain_table(part, zip(*(columns[header] for header in part)))]
    return tables[1:]
