"""Results as tables for the terminal, as CSV and as JSON."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.curves import Curve, find_well, interaction_of
from xrsolve.results.types import Result
from xrsolve.results.units import KCAL_PER_MOL, KELVIN, MICRO, UNIT_SYMBOLS, WAVENUMBERS

if TYPE_CHECKING:
    from xrsolve.results.levels import Spectrum

TERM_NAMES = {"xr": "XR", "counterpoise": "Counterpoise", "correction": "Correction"}


def as_json(data: Result | Sequence[Result]) -> str:
    return json.dumps(data.to_dict() if isinstance(data, Result) else [own.to_dict() for own in data], indent=1)


def as_csv(points: Sequence[Result]) -> str:
    rows = [
        point.variables
        | {key: getattr(point, key) for key in ("energy", "interaction_energy", "error_estimate", "converged")}
        | {f"interaction_{name}": energy for name, energy in _shown_terms(point).items()}
        | {f"root_{root}": energy for root, energy in enumerate(point.energies[1:], 1)}
        | {f"multiplicity_{k}": root.multiplicity for k, root in enumerate(point.roots) if len(point.roots) > 1}
        | ({} if point.exchange_coupling is None else {"exchange_coupling": point.exchange_coupling})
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
    terms, digits = _shown_terms(result), _digits([result])
    headers = ["", "Energy / Eh", f"{'Uncorrected' if terms else 'Interaction'} / µEh", "kcal/mol"]
    headers += [f"− {best.upper()} / µEh"] if best else []
    rows = [
        [name, f"{energy:.9f}", _micro(energy - isolated, digits), f"{(energy - isolated) * KCAL_PER_MOL:.5f}"]
        + ([f"{(energy - result.references[best]) * MICRO:+.3f}"] if best else [])
        for name, energy in energies.items()
    ]
    parts: list[RenderableType] = [_heading(result), plain_table(headers, rows)]
    if terms:
        parts += ["", _terms_table(result, digits)]
    parts.append(_interaction_note(result))
    if len(result.energies) > 1:
        parts += ["", _roots_table(result)]
    if (coupling := result.exchange_coupling) is not None:
        parts.append(Text(f"J = {coupling * WAVENUMBERS:.4f} cm⁻¹ ({_micro(coupling)} µEh), for H = −2 J S_A·S_B"))
    if result.many_body and "increments" in result.many_body:
        parts += ["", _increments_table(result.many_body["increments"])]
    return Group(*parts, "", _fragments_table(result), "", _status(result))


def curve_report(curve: Curve) -> RenderableType:
    points, unit = curve.points, UNIT_SYMBOLS[curve.units]
    references = list(dict.fromkeys(name for point in points for name in point.references))
    roots = max(len(point.energies) for point in points)
    sample, digits = next((own for own in points if own.energy is not None), points[0]), _digits(points)
    headers = [f"{curve.variable} / {unit}", "Energy / Eh", "Interaction / µEh", "± / µEh"]
    headers += [TERM_NAMES[name] for name in _shown_terms(sample)]
    headers += [f"Root {root} / Eh" for root in range(1, roots)] + [f"− {name.upper()} / µEh" for name in references]
    headers += ["J / cm⁻¹"] * (sample.exchange_coupling is not None)
    rows = []
    for point in points:
        row = [f"{curve.coordinate(point):.10g}", *[""] * (len(headers) - 1), "FAILED"]
        if point.energy is not None:
            errors = [
                point.energy - point.references[name] if name in point.references else None for name in references
            ]
            row[1:] = [f"{point.energy:.9f}", _micro(point.interaction_energy, digits), _micro(point.error_estimate)]
            row += [_micro(energy, digits) for energy in _shown_terms(point).values()]
            row += [f"{energy:.9f}" for energy in point.energies[1:]] + [_micro(error) for error in errors]
            row += [] if point.exchange_coupling is None else [f"{point.exchange_coupling * WAVENUMBERS:.4f}"]
            row.append("NOT CONVERGED" if not point.converged else "warning" if point.warnings else "")
        rows.append(row)
    fixed = {name: value for name, value in points[0].variables.items() if name != curve.variable}
    parts: list[RenderableType] = [_heading(points[0], fixed), plain_table([*headers, ""], rows)]
    parts.append(_interaction_note(sample))
    if well := find_well(curve):
        others = f"{well.depth * KCAL_PER_MOL:.4f} kcal/mol, {well.depth * WAVENUMBERS:.2f} cm⁻¹"
        depth = f"{well.depth * MICRO:.2f} µEh ({others})"
        parts.append(Text(f"Equilibrium at {curve.variable} = {well.position:.4f} {unit}; well depth {depth}"))
    parts += [Text(printable(f"Failed at {curve.coordinate(own):g}: {own.error}")) for own in points if own.error]
    return Group(*parts)


def spectrum_report(spectrum: "Spectrum") -> RenderableType:
    constants = [
        f"Dₑ = {spectrum.De:.3f} cm⁻¹",
        f"Rₑ = {spectrum.Re:.4f} {UNIT_SYMBOLS[spectrum.length_unit]}",
        f"ωₑ = {spectrum.omega_e:.2f} cm⁻¹",
        "no bound level" if spectrum.D0 is None else f"D₀ = {spectrum.D0:.3f} cm⁻¹",
    ]
    rows = [
        [
            str(own.v),
            *(f"{value:.4f}" for value in (own.energy, own.energy - spectrum.levels[0].energy, own.uncertainty)),
        ]
        + [", ".join(["too short"] * own.too_short + ["too coarse"] * own.too_coarse)]
        for own in spectrum.levels
    ]
    table: list[RenderableType] = (
        ["", plain_table(["v", "Energy / cm⁻¹", "Above v = 0", "±", "The scan is"], rows)] if rows else []
    )
    note = (
        f"Energies count from dissociation; ± covers the interpolation only.\nNo rotation; masses "
        f"{spectrum.masses[0]:.6f} and {spectrum.masses[1]:.6f} Da; tail R^-{spectrum.tail_power}."
    )
    return Group(Text("   ".join(constants)), *table, Text(note, style="dim"))


def correction_name(correction: dict[str, Any]) -> str:
    bases = [own["basis"] for own in correction["bases"]]
    return f"{correction['method'].upper()}/{bases[0] if len(bases) == 1 else '[' + ', '.join(bases) + ']'}"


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


def _shown_terms(result: Result) -> dict[str, float]:
    """XR's term and those that the deck asked for, or none if it asked for none."""
    asked = {"xr": result.counterpoise or result.correction, "counterpoise": result.counterpoise}
    return {name: own for name, own in result.interaction_terms.items() if asked.get(name, result.correction)}


def _roots_table(result: Result) -> Table:
    with_fci = any("fci" in root.references for root in result.roots)
    rows = [
        [
            str(k),
            f"{root.energy:.9f}",
            f"{root.excitation_energy:.6f}",
            str(root.multiplicity or ""),
            f"{abs(spin):.3f}",
        ]
        + [_micro(root.energy - root.references["fci"]) if "fci" in root.references else ""] * with_fci
        for k, (root, spin) in enumerate(zip(result.roots, result.spin_squares))
    ]
    return plain_table(["Root", "Energy / Eh", "Excitation / Eh", "2S+1", "<S²>", *["− FCI / µEh"] * with_fci], rows)


def _terms_table(result: Result, digits: int) -> Table:
    energies = {TERM_NAMES[name]: energy for name, energy in _shown_terms(result).items()}
    if correction := result.correction:
        method = correction["method"].upper()
        energies[f"  + {method}, {'extrapolated' if len(correction['bases']) > 1 else 'large basis'}"] = correction[
            "large"
        ]
        energies[f"  − {method}, XR's orbitals"] = correction["own"]
    rows = [
        [
            name,
            _micro(energy, digits),
            f"{energy * KCAL_PER_MOL:.5f}",
            f"{energy * WAVENUMBERS:.3f}",
            f"{energy * KELVIN:.3f}",
        ]
        for name, energy in (energies | {"Interaction energy": interaction_of(result)}).items()
    ]
    return plain_table(["Term", "µEh", "kcal/mol", "cm⁻¹", "K"], rows)


def _interaction_note(result: Result) -> Text:
    asymptote = "the isolated fragments' FCI energies; no counterpoise correction"
    if result.counterpoise:
        asymptote = "the fragments' ground-state FCI energies among each other's orbitals (counterpoise)"
    lines = [f"Interaction energy{' of root 0' if len(result.energies) > 1 else ''}: less {asymptote}."]
    if result.correction:
        electrons = "frozen core" if result.correction["frozen_core"] else "all electrons"
        lines.append(f"Correction: {correction_name(result.correction)}, {electrons}; not in the error estimate.")
    return Text("\n".join(map(printable, lines)), style="dim")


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


def _digits(points: Sequence[Result]) -> int:
    """The decimals of a microhartree that the weakest interaction needs."""
    return 5 if any(abs(interaction_of(own)) * MICRO < 0.1 for own in points) else 3


def _micro(energy: float | None, digits: int = 3) -> str:
    return "" if energy is None else f"{energy * MICRO:.{digits}f}"


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
