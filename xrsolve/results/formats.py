"""Results as JSON and CSV, for other programs. Both keep atomic units and all digits."""

import csv
import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement, repeat

from xrsolve.deck.text import printable
from xrsolve.results.codec import as_plain
from xrsolve.results.sections import Couplings
from xrsolve.results.types import CHARACTERS, Result, RootResult

Cell = float | str | None
Row = dict[str, Cell]  # by the header of each cell's column

WITHOUT_UNIT = {"converged", "method", "title", "error", "multiplicity", "oscillator_strength", "leading", *CHARACTERS}
SPECTRUM_UNITS = {
    "emission": "photons/eV",
    "energy_ev": "eV",
    "absorption": "oscillator strength/eV",
    "circular_dichroism": "1e-40 cgs/eV",
}


def as_json(data: Result | list[Result]) -> str:
    """One result as a JSON object, or several as a list of objects."""
    return json.dumps(as_plain(data), indent=1)


def as_csv(points: Sequence[Result], variable_units: Sequence[Mapping[str, str]] = ()) -> str:
    """CSV with one row for each point. `variable_units` are those of each point's variables, by name."""
    plain_rows: list[Row] = []
    labelled_rows = []
    for point, units in zip(points, variable_units or repeat({})):
        cells = _point_cells(point)
        plain_rows.append({**point.variables, **cells})
        labelled_variables = _with_units(point.variables, units.get)
        labelled_rows.append(labelled_variables | _with_units(cells | _spin_cells(point), _unit_of))
    return _csv_text(plain_rows, labelled_rows)


def spectrum_csv(curves: Mapping[str, Sequence[float]]) -> str:
    """CSV with one row for each energy, from the curves of `Absorption.to_dict`."""
    units = {name: SPECTRUM_UNITS.get(name) or SPECTRUM_UNITS[name.split("_")[0]] for name in curves}
    rows: list[Row] = [dict(zip(curves, (f"{value:.8g}" for value in values))) for values in zip(*curves.values())]
    return _csv_text(rows, [_with_units(row, units.get) for row in rows])


def bands_csv(columns: Mapping[str, Sequence[Cell]]) -> str:
    """CSV with one row for each wave vector, from the columns of `Bands.to_dict`."""
    units = {name: None if name == "label" or name.startswith("k_") else "eV" for name in columns} | {
        "distance": "1/angstrom"
    }
    rows: list[Row] = [dict(zip(columns, values)) for values in zip(*columns.values())]
    return _csv_text(rows, [_with_units(row, units.get) for row in rows])


def _with_units(cells: Mapping[str, Cell], unit_of: Callable[[str], str | None]) -> Row:
    """The cells that have a unit, under headers like `energy [hartree]`."""
    units = {name: unit_of(name) for name in cells}
    return {f"{name} [{unit}]": cells[name] for name, unit in units.items() if unit}


def _csv_text(plain_rows: Sequence[Row], labelled_rows: Sequence[Row]) -> str:
    """CSV in which each plain row is followed, on the same line, by its cells that are labelled with units.

    Scripts read the plain columns by name and by position, so those keep their headers and all come first.
    """
    headers = list(dict.fromkeys(name for row in [*plain_rows, *labelled_rows] for name in row))
    stream = io.StringIO()
    writer = csv.DictWriter(stream, headers, lineterminator="\n")
    writer.writeheader()
    writer.writerows(plain | labelled for plain, labelled in zip(plain_rows, labelled_rows))
    return stream.getvalue()


def _point_cells(point: Result) -> Row:
    """A point's cells by their plain column, in the order that scripts count on."""
    cells: Row = {
        "energy": point.energy,
        "interaction_energy": point.interaction_energy,
        "error_estimate": point.error_estimate,
        "converged": point.converged,
    }
    cells |= {f"interaction_{name}": energy for name, energy in point.shown_terms.items()}
    cells |= {f"root_{k}": energy for k, energy in enumerate(point.energies[1:], 1)}
    cells |= {f"xr_{order}": energy for order, energy in point.by_order.items()}
    cells |= point.references
    cells |= {"method": _inert(point.method), "title": _inert(point.title), "error": _inert(point.error or "")}
    for k, root in enumerate(point.roots):
        cells |= {f"{name}_{k}": value for name, value in _root_cells(root).items()}
    if point.exchange_coupling is not None:
        cells["exchange_coupling"] = point.exchange_coupling
    if point.couplings:
        cells |= _coupling_cells(point.couplings)
    return cells


def _spin_cells(point: Result) -> Row:
    """The range of J over flows, and B and J of a mixed-valence pair with their ranges, in hartree."""
    cells: Row = {}
    ranges = {"exchange_coupling": point.exchange_coupling_range}
    model = point.double_exchange
    if model:
        cells = {"double_exchange_B": model.B, "double_exchange_J": model.J}
        ranges |= {"double_exchange_B": model.B_range, "double_exchange_J": model.J_range}
    for name, bounds in ranges.items():
        if bounds:
            cells[f"{name}_low"], cells[f"{name}_high"] = bounds
    return cells


def _unit_of(column: str) -> str | None:
    """The unit of a point's column, or None for text and pure numbers. All but those and dipoles are energies."""
    quantity = re.sub(r"_\d+$", "", column)
    if quantity in WITHOUT_UNIT:
        return None
    return "e bohr" if quantity.startswith("dipole_") else "hartree"


def _root_cells(root: RootResult) -> Row:
    """The cells of one root, without those that its method cannot fill."""
    cells: Row = {
        "multiplicity": root.multiplicity,
        "excitation_energy": root.excitation_energy,
        "oscillator_strength": root.oscillator_strength,
    }
    cells |= zip(("dipole_x", "dipole_y", "dipole_z"), root.dipole or ())
    cells |= root.character or {}
    if root.leading:
        cells["leading"] = _inert("; ".join(f"{name} {weight:.3f}" for name, weight in root.leading.items()))
    return {name: value for name, value in cells.items() if value is not None}


def _coupling_cells(couplings: Couplings) -> Row:
    """The diabatic Hamiltonian's elements within each multiplicity, under headers like H[bra|ket].

    The labels are sorted, so that a column stays the same where states change places along a scan.
    """
    states = sorted((printable(label), k) for k, label in enumerate(couplings.labels))
    return {
        f"H[{bra}|{ket}]": couplings.matrix[j][k]
        for (bra, j), (ket, k) in combinations_with_replacement(states, 2)
        if couplings.multiplicities[j] == couplings.multiplicities[k]
    }


def _inert(text: str) -> str:
    """Text for a cell, after an apostrophe if a spreadsheet would otherwise run it as a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
