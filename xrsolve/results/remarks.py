"""The sentences around the terminal's tables: alarms, the heading, what the energies mean, and their errors."""

from collections.abc import Sequence

from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.cells import Columns, micro
from xrsolve.results.curves import Curve, find_well
from xrsolve.results.sections import CorrectionReport
from xrsolve.results.types import Result
from xrsolve.results.units import KCAL_PER_MOL, MICRO, WAVENUMBERS

ALARM = "bold red"  # Rich's style for a result that must not be taken at face value


def point_alarm(result: Result) -> list[Text]:
    """The first line of the output for a point that failed or did not converge, and nothing for a good point."""
    if result.energy is None:
        return [Text(f"FAILED: {printable(result.error or '')}", style=ALARM)]
    if not result.converged:
        return [Text("NOT CONVERGED: do not rely on the numbers below", style=ALARM)]
    return []


def scan_alarm(points: Sequence[Result]) -> list[Text]:
    """The first line of the output for points of which some failed or did not converge, and otherwise nothing."""
    failed = sum(point.energy is None for point in points)
    unconverged = sum(point.energy is not None and not point.converged for point in points)
    counts = {"FAILED": failed, "NOT CONVERGED": unconverged}
    faults = [f"{fault}: {count} of {len(points)} points" for fault, count in counts.items() if count]
    return [Text(f"{'; '.join(faults)}, marked below", style=ALARM)] if faults else []


def with_coordinate_and_marks(curve: Curve, columns: Columns) -> Columns:
    """A curve's columns, after one with the scanned variable and before one that marks doubtful points."""
    coordinates = [f"{curve.coordinate(point):.10g}" for point in curve.points]
    return {f"{curve.variable} / {curve.unit}": coordinates, **columns, "": list(map(_mark, curve.points))}


def heading(result: Result, curve: Curve | None = None) -> Text:
    """The deck's title, and a line on the method, basis and variables.

    Above a `curve`, it leaves out what changes from point to point: the scanned variable and the point group.
    """
    facts = [f"{result.method}, XR[{result.order}]", *_integral_facts(result)]
    dressing = result.dynamic_correlation
    if dressing:
        facts.append(f"dressed by {dressing.method.upper()}, flow {dressing.flow:g}")
        if dressing.method == "dsrg-pt3" and dressing.ensemble_of is None and len(result.fragments) > 1:
            facts.append("between molecules by DSRG-PT2 at its default flow")
        if dressing.relax:
            facts.append("relaxed orbitals")
    symmetry = result.symmetry
    if symmetry and symmetry.group != "C1" and curve is None:
        subgroup = "" if symmetry.used == symmetry.group else f" ({symmetry.used} used)"
        facts.append(f"symmetry {symmetry.group}{subgroup}")
    scanned = curve.variable if curve else None
    facts += [f"{name} = {value:g}" for name, value in result.variables.items() if name != scanned]
    title = Text(printable(result.title) + "\n" if result.title else "", style="bold")
    return Text.assemble(title, printable("; ".join(facts)))


def interaction_note(result: Result) -> Text:
    """What the interaction energy is measured from and which correction it has, or why there is none."""
    if result.integrals == "fcidump":
        return Text("No interaction energy: the file cannot give isolated fragments.", style="dim")
    if result.interaction_energy is None and result.energy is not None:
        return Text("No interaction energy: one molecule cannot give isolated fragments.", style="dim")
    asymptote = "the isolated fragments' FCI energies; no counterpoise correction"
    if result.counterpoise:
        asymptote = "the fragments' ground-state FCI energies among each other's orbitals (counterpoise)"
    of_root = " of root 0" if len(result.energies) > 1 else ""
    lines = [f"Interaction energy{of_root}: less {asymptote}."]
    if result.correction:
        electrons = "frozen core" if result.correction.frozen_core else "all electrons"
        lines.append(f"Correction: {correction_name(result.correction)}, {electrons}; not in the error estimate.")
    return Text("\n".join(map(printable, lines)), style="dim")


def correction_name(correction: CorrectionReport) -> str:
    """The correction's method and basis, as in MP2/cc-pvdz, or CCSD(T)/[cc-pvtz, cc-pvqz] for an extrapolation."""
    bases = [part.basis for part in correction.bases]
    named = bases[0] if len(bases) == 1 else f"[{', '.join(bases)}]"
    return f"{correction.method.upper()}/{named}"


def solver_status(result: Result) -> Text:
    """The last lines of a point: whether it converged, the solver's and the model's errors, and the times."""
    status = f"{'Converged' if result.converged else 'NOT CONVERGED'} after {result.iterations} iteration"
    if result.iterations != 1:
        status += "s"
    if result.error_estimate is not None:
        status += f"; the solver's error estimate {micro(result.error_estimate)} µEh"
    times = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in result.seconds.items())
    details = "".join(f"\n{line}" for line in (*_model_error(result), f"Seconds: {times}"))
    return Text.assemble((status, "" if result.converged else ALARM), details)


def curve_remarks(curve: Curve) -> list[Text]:
    """The lines below a curve's energies: their meaning and errors, the well, and why points failed."""
    sample = curve.sample
    lines = [interaction_note(sample)]
    lines += [Text(f"± is the solver's error. {line}", style="dim") for line in _model_error(sample)]
    well = find_well(curve)
    if well:
        in_other_units = f"{well.depth * KCAL_PER_MOL:.4f} kcal/mol, {well.depth * WAVENUMBERS:.2f} cm⁻¹"
        depth = f"{well.depth * MICRO:.2f} µEh ({in_other_units})"
        lines.append(Text(f"Equilibrium at {curve.variable} = {well.position:.4f} {curve.unit}; well depth {depth}"))
    failures = (point for point in curve.points if point.error)
    return lines + [Text(printable(f"Failed at {curve.coordinate(point):g}: {point.error}")) for point in failures]


def _mark(point: Result) -> str:
    if point.energy is None:
        return "FAILED"
    if not point.converged:
        return "NOT CONVERGED"
    return "warning" if point.warnings else ""


def _integral_facts(result: Result) -> list[str]:
    """The basis and the origin of the integrals. Only active spaces may be fitted, so only they are called exact."""
    if result.integrals == "fcidump":
        return [f"integrals from {result.basis}"]
    kind = ""
    if result.density_fitting:
        kind = "density-fitted "
    elif any(fragment.active_space for fragment in result.fragments):
        kind = "exact "
    functions = "Cartesian" if result.cartesian else "spherical"
    return [f"{result.basis} ({functions})", f"{kind}integrals from {result.integrals}"]


def _model_error(result: Result) -> list[str]:
    return [f"The model's error is apart from that: {result.model_error}"] if result.model_error else []
