"""Results for other programs: JSON and CSV."""

import csv
import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement, repeat
from typing import Any

from xrsolve.deck.text import printable
from xrsolve.results.types import CHARACTERS, Result, RootResult

WITHOUT_UNIT = {"converged", "method", "title", "error", "multiplicity", "oscillator_strength", "leading", *CHARACTERS}
SPECTRUM_UNITS = {"energy_ev": "eV", "absorption": "oscillator strength/eV", "circular_dichroism": "1e-40 cgs/eV"}


def as_json(data: Result | Sequence[Result]) -> str:
    return json.dumps(data.to_dict() if isinstance(data, Result) else [own.to_dict() for own in data], indent=1)


def as_csv(points: Sequence[Result], variable_units: Sequence[Mapping[str, str]] = ()) -> str:
    """One row for each point. `variable_units` are those of each point's variables, by name."""
    rows, labelled = [], []
    for point, units in zip(points, variable_units or repeat({})):
        rows.append(point.variables | (cells := _point_cells(point)))
        labelled.append(_with_units(point.variables, units.get) | _with_units(cells | _spin_cells(point), _unit_of))
    return _csv_text(rows, labelled)


def spectrum_csv(curves: Mapping[str, Sequence[float]]) -> str:
    """One row for each energy, from the curves of `Absorption.to_dict`."""
    units = {name: SPECTRUM_UNITS.get(name, SPECTRUM_UNITS["absorption"]) for name in curves}
    rows = [{name: f"{value:.8g}" for name, value in zip(curves, values)} for values in zip(*curves.values())]
    return _csv_text(rows, [_with_units(row, units.get) for row in rows])


def _with_units(cells: Mapping[str, Any], unit_of: Callable[[str], str | None]) -> dict[str, Any]:
    """The cells that have a unit, under headers like `energy [hartree]`."""
    return {f"{name} [{unit}]": value for name, value in cells.items() if (unit := unit_of(name))}


def _csv_text(rows: Sequence[Mapping[str, Any]], labelled: Sequence[Mapping[str, Any]]) -> str:
    """The `rows`, each followed by its cells that are `labelled` with units.

    Scripts read the plain columns by name and by position, so those keep their headers and all come first.
    """
    stream, header = io.StringIO(), list(dict.fromkeys(name for row in [*rows, *labelled] for name in row))
    writer = csv.DictWriter(stream, header, lineterminator="\n")
    writer.writeheader()
    writer.writerows({**row, **again} for row, again in zip(rows, labelled))
    return stream.getvalue()


def _point_cells(point: Result) -> dict[str, Any]:
    """A point's cells by their plain column, in the order that scripts count on."""
    return (
        {key: getattr(point, key) for key in ("energy", "interaction_energy", "error_estimate", "converged")}
        | {f"interaction_{name}": energy for name, energy in point.shown_terms.items()}
        | {f"root_{root}": energy for root, energy in enumerate(point.energies[1:], 1)}
        | {f"xr_{order}": energy for order, energy in point.by_order.items()}
        | point.references
        | {key: _inert(getattr(point, key) or "") for key in ("method", "title", "error")}
        | {f"{key}_{k}": value for k, root in enumerate(point.roots) for key, value in _root_cells(root).items()}
        | ({} if point.exchange_coupling is None else {"exchange_coupling": point.exchange_coupling})
        | _coupling_cells(point.couplings or {"labels": []})
    )


def _spin_cells(point: Result) -> dict[str, float]:
    """The range of J over flows, and B and J of a mixed-valence pair with theirs, in hartree."""
    cells, ranges = {}, {"exchange_coupling": point.exchange_coupling_range}
    if model := point.double_exchange:
        cells = {f"double_exchange_{name}": model[name] for name in "BJ"}
        ranges |= {f"double_exchange_{name}": model[f"{name}_range"] for name in "BJ"}
    ends = {name: zip(("low", "high"), bounds or ()) for name, bounds in ranges.items()}
    return cells | {f"{name}_{end}": value for name, pairs in ends.items() for end, value in pairs}


def _unit_of(column: str) -> str | None:
    """The unit of a point's column, or None for text and pure numbers. All other columns are energies."""
    quantity = re.sub(r"_\d+$", "", column)
    return None if quantity in WITHOUT_UNIT else "e bohr" if quantity.startswith("dipole_") else "hartree"


def _root_cells(root: RootResult) -> dict[str, Any]:
    cells = {key: getattr(root, key) for key in ("multiplicity", "excitation_energy", "oscillator_strength")}
    cells |= dict(zip(("dipole_x", "dipole_y", "dipole_z"), root.dipole or ())) | (root.character or {})
    cells["leading"] = _inert("; ".join(f"{name} {weight:.3f}" for name, weight in root.leading.items())) or None
    return {key: value for key, value in cells.items() if value is not None}


def _coupling_cells(couplings: dict[str, Any]) -> dict[str, float]:
    """Named by the sorted labels, so that a column stays the same where states change places along a scan."""
    states = sorted((printable(label), k) for k, label in enumerate(couplings["labels"]))
    return {
        f"H[{one}|{other}]": couplings["matrix"][j][k]
        for (one, j), (other, k) in combinations_with_replacement(states, 2)
        if couplings["multiplicities"][j] == couplings["multiplicities"][k]
    }


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
