"""The lowest root's energy and interaction energy for the terminal, at one point and along a curve."""

from collections.abc import Sequence

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.deck.geometry import BOHR
from xrsolve.deck.text import printable
from xrsolve.results.cells import MOST_ROWS, Columns, column_table, micro, plain_table, scaled
from xrsolve.results.curves import Curve, best_reference, interaction_of, isolated_energies
from xrsolve.results.remarks import interaction_note, with_coordinate_and_marks
from xrsolve.results.root_tables import single_root_lines
from xrsolve.results.sections import XR_ORBITALS, ExcitonsReport, IncrementsReport, PolarizationReport
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS, KCAL_PER_MOL, KELVIN, MICRO, WAVENUMBERS

TERM_NAMES = {"xr": "XR", "counterpoise": "Counterpoise", "correction": "Correction"}
WEAK = 0.1  # µEh; three decimals would leave a smaller interaction energy fewer than three digits


def energy_blocks(result: Result) -> list[RenderableType]:
    """One point's energy by each method, the terms of its interaction energy, and its many-body increments."""
    digits = _decimals([result])
    blocks = [_energies_by_method(result, digits)]
    if result.shown_terms:
        blocks.append(_interaction_terms(result, digits))
    if result.components:
        named = {name.capitalize(): energy for name, energy in result.components.items()}
        blocks.append(_in_four_units("Component", named | {"Interaction energy": interaction_of(result)}, digits))
    notes = [interaction_note(result)] if len(result.fragments) > 1 else []
    blocks[-1] = Group(blocks[-1], *notes, *single_root_lines(result))
    if isinstance(result.many_body, IncrementsReport):
        blocks.append(_increments(result.many_body))
    if isinstance(result.many_body, IncrementsReport | ExcitonsReport) and result.many_body.polarization:
        blocks.append(_polarization(result.many_body.polarization))
    return blocks


def curve_energy_table(curve: Curve, verbose: bool) -> RenderableType:
    """Each point's energy, interaction energy and errors; if `verbose`, also the higher roots' total energies."""
    points = curve.points
    digits = _decimals(points)
    columns: Columns = {
        "Energy / Eh": [scaled(point.energy, 1, ".9f") for point in points],
        "Interaction / µEh": [micro(point.interaction_energy, digits) for point in points],
        "± / µEh": [micro(point.error_estimate) for point in points],
    }
    for name in curve.sample.shown_terms:
        columns[TERM_NAMES[name]] = [micro(point.shown_terms.get(name), digits) for point in points]
    for name in curve.sample.components or ():
        columns[name.capitalize()] = [micro((point.components or {}).get(name), digits) for point in points]
    if verbose:
        for k in range(1, max(len(point.energies) for point in points)):
            energies = [point.energies[k] if k < len(point.energies) else None for point in points]
            columns[f"Root {k} / Eh"] = [scaled(energy, 1, ".9f") for energy in energies]
    for name in dict.fromkeys(name for point in points for name in point.references):
        columns[f"− {name.upper()} / µEh"] = [micro(_error_against(name, point)) for point in points]
    if not curve.finished_points:  # a table needs a column beside the variable's
        columns["Energy / Eh"] = ["–"] * len(points)
    return column_table(with_coordinate_and_marks(curve, columns))


def _energies_by_method(result: Result, digits: int) -> RenderableType:
    """A row for each order of XR and each reference method, with its difference from the best reference."""
    energies = {f"XR[{order}]": energy for order, energy in result.by_order.items()}
    energies |= {name.upper(): energy for name, energy in result.references.items()}
    columns = {"": list(energies), "Energy / Eh": [f"{energy:.9f}" for energy in energies.values()]}
    if result.interaction_energy is not None and len(result.fragments) > 1:
        asymptote = sum(isolated_energies(result))
        interactions = [energy - asymptote for energy in energies.values()]
        header = "Uncorrected / µEh" if result.shown_terms else "Interaction / µEh"
        columns[header] = [micro(energy, digits) for energy in interactions]
        columns["kcal/mol"] = [f"{energy * KCAL_PER_MOL:.5f}" for energy in interactions]
    best = best_reference([result])
    if best:
        errors = [energy - result.references[best] for energy in energies.values()]
        columns[f"− {best.upper()} / µEh"] = [f"{error * MICRO:+.3f}" for error in errors]
    return column_table(columns)


def _interaction_terms(result: Result, digits: int) -> RenderableType:
    """The terms that add up to the interaction energy, with the two halves of a correction, in four units."""
    energies = {TERM_NAMES[name]: energy for name, energy in result.shown_terms.items()}
    correction = result.correction
    if correction:
        method = correction.method.upper()
        target = "extrapolated" if len(correction.bases) > 1 else "large basis"
        # Older files name no `own_basis`, and have the deck's wherever they are dressed.
        in_basis = correction.own_basis != XR_ORBITALS if correction.own_basis else result.dynamic_correlation
        baseline = "the deck's basis" if in_basis else "XR's orbitals"
        energies[f"  + {method}, {target}"] = correction.large
        energies[f"  − {method}, {baseline}"] = correction.own
    return _in_four_units("Term", energies | {"Interaction energy": interaction_of(result)}, digits)


def _polarization(report: PolarizationReport) -> RenderableType:
    """What the polarization adds to the ground state and to the ions, and each kind of molecule's polarizability."""
    facts = [f"Polarization beyond the groups adds {micro(report.energy)} µEh to the ground state"]
    for name, energy in (("a hole", report.hole), ("an electron", report.electron)):
        if energy is not None:
            facts.append(f"{name} on the central molecule gains {-energy * ELECTRONVOLTS:.3f} eV in all")
    lines = ["; ".join(facts)]
    for name, tensor in list(report.polarizability.items())[:MOST_ROWS]:
        principal = ", ".join(f"{value * BOHR**3:.2f}" for value in np.linalg.eigvalsh(tensor)[::-1])
        lines.append(f"Polarizability of {name}: {principal} Å³")
    return Text("\n".join(map(printable, lines)))


def _in_four_units(title: str, energies: dict[str, float], digits: int) -> RenderableType:
    """A table of named energies."""
    columns = {
        title: list(energies),
        "µEh": [micro(energy, digits) for energy in energies.values()],
        "kcal/mol": [f"{energy * KCAL_PER_MOL:.5f}" for energy in energies.values()],
        "cm⁻¹": [f"{energy * WAVENUMBERS:.3f}" for energy in energies.values()],
        "K": [f"{energy * KELVIN:.3f}" for energy in energies.values()],
    }
    return column_table(columns)


def _increments(report: IncrementsReport) -> RenderableType:
    """The sum of the increments of all pairs, of all triples and so on, and the largest of each size."""
    rows = []
    for bodies, increments in report.increments.items():
        largest = increments.largest
        members = " + ".join(f"{name} ({index})" for name, index in zip(largest.names, largest.fragments))
        rows.append([bodies, micro(increments.sum), micro(largest.energy), members])
    return plain_table(["Bodies", "Sum / µEh", "Largest / µEh", "between"], rows)


def _error_against(reference: str, point: Result) -> float | None:
    if point.energy is None or reference not in point.references:
        return None
    return point.energy - point.references[reference]


def _decimals(points: Sequence[Result]) -> int:
    """The number of decimals of a microhartree that the weakest interaction needs."""
    return 5 if any(abs(interaction_of(point)) * MICRO < WEAK for point in points) else 3
