"""Results as tables for the terminal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.cells import MOST_ROWS, by_charge, counted_rows, micro, plain_table
from xrsolve.results.curves import Curve, find_well, interaction_of, isolated_energies
from xrsolve.results.exciton_tables import exciton_tables
from xrsolve.results.root_tables import root_tables
from xrsolve.results.sections import XR_ORBITALS
from xrsolve.results.spin_tables import spin_cells
from xrsolve.results.types import Result
from xrsolve.results.units import KCAL_PER_MOL, KELVIN, MICRO, UNIT_SYMBOLS, WAVENUMBERS

if TYPE_CHECKING:
    from xrsolve.results.levels import Spectrum

TERM_NAMES = {"xr": "XR", "counterpoise": "Counterpoise", "correction": "Correction"}


def point_report(result: Result) -> RenderableType:
    if result.energy is None:
        return Group(_heading(result), Text(f"FAILED: {printable(result.error or '')}", style="bold red"))
    isolated = sum(isolated_energies(result))
    energies = {f"XR[{order}]": energy for order, energy in result.by_order.items()}
    energies |= {name.upper(): energy for name, energy in result.references.items()}
    best = best_reference([result])
    terms, digits = result.shown_terms, _digits([result])
    headers = ["", "Energy / Eh", f"{'Uncorrected' if terms else 'Interaction'} / µEh", "kcal/mol"]
    headers += [f"− {best.upper()} / µEh"] if best else []
    rows = [
        [name, f"{energy:.9f}", micro(energy - isolated, digits), f"{(energy - isolated) * KCAL_PER_MOL:.5f}"]
        + ([f"{(energy - result.references[best]) * MICRO:+.3f}"] if best else [])
        for name, energy in energies.items()
    ]
    if result.interaction_energy is None or len(result.fragments) == 1:
        headers, *rows = (own[:2] + own[4:] for own in (headers, *rows))
    parts: list[RenderableType] = [_heading(result), plain_table(headers, rows)]
    if terms:
        parts += ["", _terms_table(result, digits)]
    parts += [_interaction_note(result)] * (len(result.fragments) > 1)
    parts += root_tables(result)
    if result.many_body and "increments" in result.many_body:
        parts += ["", _increments_table(result.many_body["increments"])]
    if result.many_body and "site_energies" in result.many_body:
        parts += exciton_tables(result)
    return Group(*parts, "", _fragments_table(result), *_active_spaces(result), "", _status(result))


def curve_report(curve: Curve) -> RenderableType:
    points, unit = curve.points, curve.unit
    references = list(dict.fromkeys(name for point in points for name in point.references))
    roots = max(len(point.energies) for point in points)
    sample, digits = next((own for own in points if own.energy is not None), points[0]), _digits(points)
    headers = [f"{curve.variable} / {unit}", "Energy / Eh", "Interaction / µEh", "± / µEh"]
    headers += [TERM_NAMES[name] for name in sample.shown_terms]
    headers += [f"Root {root} / Eh" for root in range(1, roots)] + [f"− {name.upper()} / µEh" for name in references]
    spin_columns = list(dict.fromkeys(header for point in points for header in spin_cells(point)))
    headers += spin_columns
    rows = []
    for point in points:
        row = [f"{curve.coordinate(point):.10g}", *[""] * (len(headers) - 1), "FAILED"]
        if point.energy is not None:
            errors = [
                point.energy - point.references[name] if name in point.references else None for name in references
            ]
            row[1:] = [f"{point.energy:.9f}", micro(point.interaction_energy, digits), micro(point.error_estimate)]
            row += [micro(energy, digits) for energy in point.shown_terms.values()]
            row += [f"{energy:.9f}" for energy in point.energies[1:]] + [micro(error) for error in errors]
            row += [spin_cells(point).get(header, "") for header in spin_columns]
            row.append("NOT CONVERGED" if not point.converged else "warning" if point.warnings else "")
        rows.append(row)
    fixed = {name: value for name, value in points[0].variables.items() if name != curve.variable}
    parts: list[RenderableType] = [_heading(points[0], fixed), plain_table([*headers, ""], rows)]
    parts.append(_interaction_note(sample))
    parts += [Text(f"± is the solver's error. {line}", style="dim") for line in _model_error(sample)]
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
    fitting = "density-fitted " if result.density_fitting else "exact " * any(f.active_space for f in result.fragments)
    facts += [f"{fitting}integrals from {result.integrals}"]
    if result.integrals == "fcidump":
        facts[1:] = [f"integrals from {result.basis}"]
    if dressing := result.dynamic_correlation:
        facts += [f"dressed by {dressing['method'].upper()}, flow {dressing['flow']:g}"]
    if (symmetry := result.symmetry) and symmetry["group"] != "C1" and variables is None:
        facts += [
            f"symmetry {symmetry['group']}" + f" ({symmetry['used']} used)" * (symmetry["used"] != symmetry["group"])
        ]
    facts += [f"{name} = {value:g}" for name, value in (result.variables if variables is None else variables).items()]
    title = Text(printable(result.title) + "\n" if result.title else "", style="bold")
    return Text.assemble(title, printable("; ".join(facts)), "\n")


def _terms_table(result: Result, digits: int) -> RenderableType:
    energies = {TERM_NAMES[name]: energy for name, energy in result.shown_terms.items()}
    if correction := result.correction:
        method = correction["method"].upper()
        energies[f"  + {method}, {'extrapolated' if len(correction['bases']) > 1 else 'large basis'}"] = correction[
            "large"
        ]
        # Older files name no `own_basis`, and have the deck's wherever they are dressed.
        in_basis = correction.own_basis != XR_ORBITALS if correction.own_basis else result.dynamic_correlation
        baseline = "the deck's basis" if in_basis else "XR's orbitals"
        energies[f"  − {method}, {baseline}"] = correction["own"]
    rows = [
        [
            name,
            micro(energy, digits),
            f"{energy * KCAL_PER_MOL:.5f}",
            f"{energy * WAVENUMBERS:.3f}",
            f"{energy * KELVIN:.3f}",
        ]
        for name, energy in (energies | {"Interaction energy": interaction_of(result)}).items()
    ]
    return plain_table(["Term", "µEh", "kcal/mol", "cm⁻¹", "K"], rows)


def _interaction_note(result: Result) -> Text:
    if result.interaction_energy is None and result.energy is not None or result.integrals == "fcidump":
        what = "the file" if result.integrals == "fcidump" else "one molecule"
        return Text(f"No interaction energy: {what} cannot give isolated fragments.", style="dim")
    asymptote = "the isolated fragments' FCI energies; no counterpoise correction"
    if result.counterpoise:
        asymptote = "the fragments' ground-state FCI energies among each other's orbitals (counterpoise)"
    lines = [f"Interaction energy{' of root 0' if len(result.energies) > 1 else ''}: less {asymptote}."]
    if result.correction:
        electrons = "frozen core" if result.correction["frozen_core"] else "all electrons"
        lines.append(f"Correction: {correction_name(result.correction)}, {electrons}; not in the error estimate.")
    return Text("\n".join(map(printable, lines)), style="dim")


def _fragments_table(result: Result) -> RenderableType:
    cells = counted_rows(
        (f.name, "" if f.energy is None else f"{f.energy:.9f}", by_charge(f.states), by_charge(f.determinants))
        for f in result.fragments
    )
    return plain_table(["Fragment", "FCI energy / Eh", "States by charge", "Determinants by charge"], cells)


def _active_spaces(result: Result) -> list[Text]:
    lines = [
        f"{own.name}, active space ({space['electrons']}, {space['orbitals']}), "
        + (f"average of {space['average']} states, " if space.get("average", 1) > 1 else "")
        + (
            f"multiplicity {space['multiplicity']}, at least {space['localization']:.0%} on its atoms, occupations: "
            if "localization" in space
            else "natural occupations: "
        )
        + " ".join(f"{abs(value):.4f}" for value in space["occupations"])
        for own in result.fragments
        if (space := own.active_space)
    ]
    return [Text(printable(line)) for line in list(dict.fromkeys(lines))[:MOST_ROWS]]


def _increments_table(increments: dict[str, Any]) -> RenderableType:
    rows = [
        [bodies, str(own["count"]), str(own["computed"]), micro(own["sum"]), micro(own["largest"]["energy"])]
        + [" + ".join(f"{name} ({index})" for name, index in zip(own["largest"]["names"], own["largest"]["fragments"]))]
        for bodies, own in increments.items()
    ]
    return plain_table(["Bodies", "Groups", "Computed", "Sum / µEh", "Largest / µEh", "between"], rows)


def _status(result: Result) -> Text:
    state = "Converged" if result.converged else "NOT CONVERGED"
    estimate = (
        "" if result.error_estimate is None else f"; the solver's error estimate {micro(result.error_estimate)} µEh"
    )
    times = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in result.seconds.items())
    first = Text(
        f"{state} after {result.iterations} iterations{estimate}", style="" if result.converged else "bold red"
    )
    return Text.assemble(first, *(f"\n{line}" for line in _model_error(result)), f"\nSeconds: {times}")


def _model_error(result: Result) -> list[str]:
    return [f"The model's error is apart from that: {result.model_error}"] if result.model_error else []


def _digits(points: Sequence[Result]) -> int:
    """The decimals of a microhartree that the weakest interaction needs."""
    return 5 if any(abs(interaction_of(own)) * MICRO < 0.1 for own in points) else 3
