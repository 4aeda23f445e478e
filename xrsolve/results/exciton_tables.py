"""An aggregate for the terminal, in a screenful whatever its size: site energies, couplings and absorption peaks."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.deck.fragment import letter
from xrsolve.excitons.lattice import cell_label, cell_numbers
from xrsolve.numerics.arrays import Array
from xrsolve.results.absorption import ABSORPTION_NOISE, DICHROISM_NOISE, FAINT
from xrsolve.results.cells import MOST_ROWS, Columns, plain_table, scaled, spaced
from xrsolve.results.sections import ExcitonsReport, PairParameters
from xrsolve.results.types import FragmentResult, Result
from xrsolve.results.units import ELECTRONVOLTS, NANOMETRES

SLIGHT = 0.01  # of the highest absorption; lower peaks would crowd the table, and are listed only if they are dichroic
MOST_INNERMOST = 4  # rows of site energies for a large aggregate, each for a molecule of another orientation
MOST_COLUMNS = 11  # beside the names in one table of pairs, so that a log, which has no width, stays readable

# The name of a coupling between two states of which one is beyond the lowest two of its kind, such as S1-S3.
_HIGH_TRANSFER = re.compile(r"(?=.*-).*([ST]([3-9]|\d\d)|D([2-9]|\d\d))")
_HEADERS = {"absorption": "f per eV", "emission": "Photons per eV", "circular_dichroism": "R per eV / 1e-40 cgs"}


def exciton_blocks(result: Result) -> list[RenderableType]:
    """The parameters of an aggregate's exciton model; nothing for a result of any other method."""
    report = result.many_body
    if not isinstance(report, ExcitonsReport):
        return []
    blocks: list[RenderableType] = []
    if report.site_energies:
        caption = Text(f"Site energies in eV, of {len(result.fragments)} molecule{'s' * (len(result.fragments) > 1)}")
        blocks.append(Group(caption, _site_energies(report, result.fragments)))
    pair_lines: list[RenderableType] = []
    if report.pairs:
        pair_lines.append(Text("Distinct pairs: distances in Å, couplings in meV, and pair energies in eV"))
        pair_lines.append(_in_parts(_pair_columns(report.pairs[:MOST_ROWS])))
    if len(report.pairs) > MOST_ROWS:
        left_out = len(report.pairs) - MOST_ROWS
        pair_lines.append(Text(f"and {left_out} pairs further apart, which --json lists", style="dim"))
    if report.separation:
        pair_lines.append(Text(f"Ion pairs and triplet pairs reach to a separation of {report.separation:.4g}"))
    return [*blocks, Group(*pair_lines)] if pair_lines else blocks


def peak_table(curves: Mapping[str, Sequence[float]]) -> RenderableType:
    """The curves of `Absorption.to_dict` at the highest maxima of the absorption, and at dark but dichroic bands."""
    energies = curves["energy_ev"]
    strengths = {name: curve for name, curve in curves.items() if name != "energy_ev"}
    absorption = np.array(curves.get("absorption", curves.get("emission")))
    dichroism = np.abs(curves.get("circular_dichroism", []))
    bright = _peaks(absorption, SLIGHT, ABSORPTION_NOISE)
    dark = [k for k in _peaks(dichroism, FAINT, DICHROISM_NOISE) if absorption[k] < SLIGHT * absorption.max()]
    listed = sorted([*bright, *dark][:MOST_ROWS])
    if not listed:
        return Text("No state absorbs or emits this light.")
    form = "z.4f" if absorption.max() > 0.01 else "z.2e"
    rows = [
        [
            f"{energies[k]:.3f}",
            f"{NANOMETRES / energies[k]:.1f}",
            *(f"{curve[k]:{form}}" for curve in strengths.values()),
        ]
        for k in listed
    ]
    return plain_table(["Peak / eV", "nm", *map(_curve_header, strengths)], rows)


def _curve_header(name: str) -> str:
    quantity, *direction = name.split("_")
    return _HEADERS.get(name) or f"{_HEADERS[quantity]} along {' '.join(direction)}"


def _peaks(curve: Array, share: float, noise: float) -> list[int]:
    """The points at which a curve has a maximum above the `noise` and that `share` of its largest, highest first."""
    inner = curve[1:-1]
    floor = max(share * curve.max(initial=0.0), noise)
    peaks = 1 + np.flatnonzero((inner > curve[:-2]) & (inner >= curve[2:]) & (inner > floor))
    return sorted(peaks.tolist(), key=lambda k: -curve[k])


def _site_energies(report: ExcitonsReport, molecules: Sequence[FragmentResult]) -> RenderableType:
    """The site energies of all molecules or, if they are many, of the innermost ones and the range of all."""
    by_state = list(report.site_energies.values())
    if len(molecules) <= MOST_ROWS:
        names = {m: f"{letter(m)} {molecule.name}" for m, molecule in enumerate(molecules)}
    else:
        names = {m: f"{letter(m)}, innermost" for m in (report.innermost or [])[:MOST_INNERMOST]}
    rows = {name: [energies[m] for energies in by_state] for m, name in names.items()}
    if len(molecules) > MOST_ROWS:
        present = [[energy for energy in energies if energy is not None] for energies in by_state]
        rows["Lowest of all"] = [min(energies) for energies in present]
        rows["Highest of all"] = [max(energies) for energies in present]
    cells = [[name, *(scaled(energy, ELECTRONVOLTS, ".4f") for energy in row)] for name, row in rows.items()]
    return plain_table(["Molecule", *report.site_energies], cells)


def _pair_columns(pairs: Sequence[PairParameters]) -> Columns:
    """The distances, couplings and pair energies of these pairs. "Count" is how many pairs are congruent to each."""
    columns = {
        "Pair": [
            " ".join(map(letter, pair.fragments)) + cell_label(int(cell_numbers(np.array(pair.cell or [0] * 3))))
            for pair in pairs
        ],
        "Count": [str(pair.count) for pair in pairs],
    }
    if pairs[0].distance:
        columns["Centres"] = [f"{pair.distance:.2f}" for pair in pairs]
        columns["Contact"] = [f"{pair.contact:.2f}" for pair in pairs]
    for name in dict.fromkeys(name for pair in pairs for name in pair.couplings):
        if not _HIGH_TRANSFER.search(name):  # those are many, and are left to JSON
            columns[name] = [scaled(pair.couplings.get(name), 1000 * ELECTRONVOLTS, "z.2f") for pair in pairs]
    for name in dict.fromkeys(name for pair in pairs for name in pair.energies):
        columns[f"E({name})"] = [scaled(pair.energies.get(name), ELECTRONVOLTS, ".3f") for pair in pairs]
    return columns


def _in_parts(columns: Columns) -> RenderableType:
    """The columns in tables of at most `MOST_COLUMNS`, each after a copy of the first column."""
    first, *headers = columns
    tables = []
    for start in range(0, len(headers), MOST_COLUMNS):
        part = [first, *headers[start : start + MOST_COLUMNS]]
        tables.append(plain_table(part, zip(*(columns[header] for header in part))))
    return spaced(tables)
