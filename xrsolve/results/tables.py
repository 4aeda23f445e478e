"""Results as tables for the terminal, as CSV and as JSON."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.curves import Curve, find_well
from xrsolve.results.types import Result

MICRO = 1e6
KCAL_PER_MOL = 627.5094740631
UNIT_SYMBOLS = {"angstrom": "Å", "bohr": "bohr"}
INTERACTION_NOTE = "Interaction energy: less the isolated fragments' FCI energies; no counterpoise correction."


def as_json(data: Result | Sequence[Result]) -> str:
    return json.dumps(data.to_dict() if isinstance(data, Result) else [own.to_dict() for own in data], indent=1)


def as_csv(points: Sequence[Result]) -> str:
    rows = [
        point.variables
        | {key: getattr(point, key) for key in ("energy", "interaction_energy", "error_estimate", "converged")}
        | {f"root_{root}": energy for root, energy in enumerate(point.energies[1:], 1)}
        | {f"xr_{order}": energy for order, energy in point.by_order.items()}
        | point.references
        | {key: _inert(getattr(point, key) or "") for key in ("method", "title", "error")}
        for point in points
    ]
    stream = io.StringIO()
    writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return stream.getvalue()


def plain_table(headers: Iterable[str], rows: Iterable[Iterable[str]]) -> Table:
    """Cells are Text, so that brackets in them are never read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def by_charge(counts: dict[Any, int]) -> str:
    return "  ".join(f"{int(charge):+d}: {count}".replace("+0", "0") for charge, count in counts.items())


def point_report(result: Result) -> RenderableType:
    if result.energy is None:
        return Group(_heading(result), Text(f"FAILED: {printable(result.error or '')}", style="bold red"))
    isolated = sum(own.energy for own in result.fragments)
    energies = {f"XR[{order}]": energy for order, energy in result.by_order.items()}
    energies |= {name.upper(): energy for name, energy in result.references.items()}
    best = best_reference([result])
    headers = ["", "Energy / Eh", "Interaction / µEh", "kcal/mol", *([f"− {best.upper()} / µEh"] if best else [])]
    rows = [
        [name, f"{energy:.9f}", f"{(energy - isolated) * MICRO:.3f}", f"{(energy - isolated) * KCAL_PER_MOL:.5f}"]
        + ([f"{(energy - result.references[best]) * MICRO:+.3f}"] if best else [])
        for name, energy in energies.items()
    ]
    parts: list[RenderableType] = [_heading(result), plain_table(headers, rows), Text(INTERACTION_NOTE, style="dim")]
    if len(result.energies) > 1:
        roots = zip(result.energies, result.spin_squares)
        rows = [
            [str(k), f"{e:.9f}", f"{e - result.energy:.6f}", f"{abs(spin):.3f}"] for k, (e, spin) in enumerate(roots)
        ]
        parts += ["", plain_table(["Root", "Energy / Eh", "Excitation / Eh", "<S²>"], rows)]
    if result.many_body and "increments" in result.many_body:
        parts += ["", _increments_table(result.many_body["increments"])]
    return Group(*parts, "", _fragments_table(result), "", _status(result))


def curve_report(curve: Curve) -> RenderableType:
    points, unit = curve.points, UNIT_SYMBOLS[curve.units]
    references = list(dict.fromkeys(name for point in points for name in point.references))
    roots = max(len(point.energies) for point in points)
    headers = [f"{curve.variable} / {unit}", "Energy / Eh", "Interaction / µEh", "± / µEh"]
    headers += [f"Root {root} / Eh" for root in range(1, roots)] + [f"− {name.upper()} / µEh" for name in references]
    rows = []
    for point in points:
        row = [f"{curve.coordinate(point):.10g}", *[""] * (len(headers) - 1), "FAILED"]
        if point.energy is not None:
            errors = [
                point.energy - point.references[name] if name in point.references else None for name in references
            ]
            row[1:] = [f"{point.energy:.9f}", _micro(point.interaction_energy), _micro(point.error_estimate)]
            row += [f"{energy:.9f}" for energy in point.energies[1:]] + [_micro(error) for error in errors]
            row.append("NOT CONVERGED" if not point.converged else "warning" if point.warnings else "")
        rows.append(row)
    fixed = {name: value for name, value in points[0].variables.items() if name != curve.variable}
    parts: list[RenderableType] = [_heading(points[0], fixed), plain_table([*headers, ""], rows)]
    parts.append(Text(INTERACTION_NOTE, style="dim"))
    if well := find_well(curve):
        depth = f"{well.depth * MICRO:.2f} µEh ({well.depth * KCAL_PER_MOL:.4f} kcal/mol)"
        parts.append(Text(f"Equilibrium at {curve.variable} = {well.position:.4f} {unit}; well depth {depth}"))
    parts += [Text(printable(f"Failed at {curve.coordinate(own):g}: {own.error}")) for own in points if own.error]
    return Group(*parts)


def best_reference(points: Sequence[Result]) -> str | None:
    return next((name for name in ("fci", "ccsd(t)", "ccsd") if any(name in own.references for own in points)), None)


def _heading(result: Result, variables: dict[str, float] | None = None) -> Text:
    facts = [
        f"{result.method}, XR[{result.order}]",
        f"{result.basis} ({'Cartesian' if result.cartesian else 'spherical'})",
    ]
    facts += [f"integrals from {result.integrals}"]
    facts += [f"{name} = {value:g}" for name, value in (result.variables if variables is None else variables).items()]
    title = Text(printable(result.title) + "\n" if result.title else "", style="bold")
    return Text.assemble(title, printable("; ".join(facts)), "\n")


def _fragments_table(result: Result) -> Table:
    rows: dict[tuple[str, ...], int] = {}
    for own in result.fragments:
        row = (own.name, f"{own.energy:.9f}", by_charge(own.states), by_charge(own.determinants))
        rows[row] = rows.get(row, 0) + 1
    cells = [[name + (f" ({count}×)" if count > 1 else ""), *rest] for (name, *rest), count in rows.items()]
    return plain_table(["Fragment", "FCI energy / Eh", "States by charge", "Determinants by charge"], cells)


def _increments_table(increments: dict[str, Any]) -> Table:
    rows = [
        [bodies, str(own["count"]), str(own["computed"]), _micro(own["sum"]), _micro(own["largest"]["energy"])]
        + [" + ".join(f"{name} ({index})" for name, index in zip(own["largest"]["names"], own["largest"]["fragments"]))]
        for bodies, own in increments.items()
    ]
    return plain_table(["Bodies", "Groups", "Computed", "Sum / µEh", "Largest / µEh", "between"], rows)


def _status(result: Result) -> Text:
    state = "Converged" if result.converged else "NOT CONVERGED"
    estimate = "" if result.error_estimate is None else f"; error estimate {_micro(result.error_estimate)} µEh"
    times = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in result.seconds.items())
    first = Text(
        f"{state} after {result.iterations} iterations{estimate}", style="" if result.converged else "bold red"
    )
    return Text.assemble(first, f"\nSeconds: {times}")


def _micro(energy: float | None) -> str:
    return "" if energy is None else f"{energy * MICRO:.3f}"


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
