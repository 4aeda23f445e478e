"""Results for other programs: JSON and CSV."""

import csv
import io
import json
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

from xrsolve.deck.text import printable
from xrsolve.results.types import Result, RootResult


def as_json(data: Result | Sequence[Result]) -> str:
    return json.dumps(data.to_dict() if isinstance(data, Result) else [own.to_dict() for own in data], indent=1)


def as_csv(points: Sequence[Result]) -> str:
    """What describes the roots comes last, so that scripts which count the other columns keep working."""
    rows = [
        point.variables
        | {key: getattr(point, key) for key in ("energy", "interaction_energy", "error_estimate", "converged")}
        | {f"interaction_{name}": energy for name, energy in point.shown_terms.items()}
        | {f"root_{root}": energy for root, energy in enumerate(point.energies[1:], 1)}
        | {f"xr_{order}": energy for order, energy in point.by_order.items()}
        | point.references
        | {key: _inert(getattr(point, key) or "") for key in ("method", "title", "error")}
        | {f"{key}_{k}": value for k, root in enumerate(point.roots) for key, value in _root_cells(root).items()}
        | ({} if point.exchange_coupling is None else {"exchange_coupling": point.exchange_coupling})
        | _coupling_cells(point.couplings or {"labels": []})
        for point in points
    ]
    stream = io.StringIO()
    writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return stream.getvalue()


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
