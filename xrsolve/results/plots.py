"""Pictures of results. Figures are built without pyplot, so no display or global state is involved."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xrsolve.deck.text import printable
from xrsolve.errors import InputError
from xrsolve.results.curves import Curve, find_well, interaction_of
from xrsolve.results.tables import best_reference, correction_name
from xrsolve.results.types import Result, Tree
from xrsolve.results.units import MICRO, UNIT_SYMBOLS

_REFERENCE_STYLES = {"fci": "-", "ccsd(t)": "--", "ccsd": ":"}


def curves_figure(curves: Sequence[Curve]) -> Figure:
    """Interaction energies above; below, the errors against the best reference, or else the error estimates."""
    figure = Figure(figsize=(7, 7), layout="constrained")
    upper, lower = figure.subplots(2, 1, sharex=True, height_ratios=(2, 1))
    reference = best_reference([point for curve in curves for point in curve.points])
    known: dict[tuple, float] = {}
    for curve in curves:
        known |= {_place(own): own.references[reference] for own in curve.points if reference in own.references}
    drawn: set[str] = set()
    for number, curve in enumerate(curves):
        points = [point for point in curve.points if point.energy is not None]
        if not points:
            continue
        x = np.array([curve.coordinate(point) for point in points])
        zero = np.array([point.energies[0] - interaction_of(point) for point in points])
        added = ["counterpoise"] * points[0].counterpoise + ["correction"] * bool(points[0].correction)
        exact = np.array([known.get(_place(point), np.nan) for point in points])
        good = np.array([point.converged for point in points])
        prefix = f"{_literal(points[0].title) or number + 1}: " if len(curves) > 1 else ""
        series = {f"XR[{order}]": [own.by_order.get(order) for own in points] for order in points[0].by_order}
        series |= {f"root {k}": [own.energies[k] for own in points] for k in range(1, len(points[0].energies))}
        for name, values in series.items():
            energies = np.array(values, dtype=float)
            shown = np.where(good, energies, np.nan)
            (line,) = upper.plot(
                x,
                (shown - zero) * MICRO,
                "o-",
                ms=3,
                lw=1,
                label=" + ".join([f"{prefix}{points[0].method} {name}", *added]),
            )
            if not good.all():
                upper.plot(x[~good], (energies - zero)[~good] * MICRO, "rx", label="not converged")
            if reference and name.startswith("XR"):
                lower.plot(x, (shown - exact) * MICRO, "o-", ms=3, lw=1, color=line.get_color())
        if correction := points[0].correction:
            alone = np.where(good, [(point.correction or correction)["large"] for point in points], np.nan)
            upper.plot(x, alone * MICRO, "--", lw=1, label=f"{prefix}{_literal(correction_name(correction))} alone")
        if not reference:
            lower.plot(x, np.array([own.error_estimate for own in points], dtype=float) * MICRO, "o-", ms=3, lw=1)
        for name in [
            name for name in _REFERENCE_STYLES if name not in drawn and any(name in p.references for p in points)
        ]:
            energies = np.array([point.references.get(name) for point in points], dtype=float)
            if not added:  # the references have no such terms
                upper.plot(
                    x, (energies - zero) * MICRO, _REFERENCE_STYLES[name], c="k", lw=1, zorder=1, label=name.upper()
                )
            if name != reference:
                lower.plot(x, (energies - exact) * MICRO, _REFERENCE_STYLES[name], c="k", lw=1)
            drawn.add(name)
        if well := find_well(curve):
            label = (
                f"{prefix}minimum at {well.position:.3f} {UNIT_SYMBOLS[curve.units]}, {well.depth * MICRO:.1f} µEh deep"
            )
            upper.plot(well.position, -well.depth * MICRO, "*", ms=11, label=label)
    upper.set(ylabel="Interaction energy / µEh", title=_literal(curves[0].points[0].title) if len(curves) == 1 else "")
    upper.legend(fontsize="small")
    if np.abs(lower.get_ylim()).max() > 20:
        lower.set_yscale("symlog", linthresh=1.0)
    lower.set_ylabel(f"Error against {reference.upper()} / µEh" if reference else "Error estimate / µEh")
    lower.set_xlabel(f"{curves[0].variable} / {UNIT_SYMBOLS[curves[0].units]}")
    for axes in (upper, lower):
        axes.grid(alpha=0.3)
    return figure


def point_figure(result: Result, history: Tree | None, weights: Sequence[Tree | None]) -> Figure:
    """Convergence on the left, or the size of each order of increments; the weights of the states on the right."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.suptitle(_literal(result.title) + ("" if result.converged else " (not converged)"))
    if result.many_body and "increments" in result.many_body:
        increments = result.many_body["increments"]
        left.bar(list(increments), [abs(own["sum"]) * MICRO for own in increments.values()], log=True)
        left.set(xlabel="Bodies", ylabel="|Sum of increments| / µEh")
    else:
        _draw_convergence(left, result, history or {})
    for number, (fragment, own) in enumerate(zip(result.fragments[:8], weights)):
        if own:
            values = np.sort(np.concatenate(list(own.values())))[::-1]
            right.semilogy(1 + np.arange(len(values)), values, ".", label=f"{_literal(fragment.name)} ({number})")
    if right.lines:
        right.set(xlabel="State", ylabel="Weight")
        right.legend()
    else:
        right.bar(range(len(result.fragments)), [sum(own.states.values()) for own in result.fragments])
        right.set(xlabel="Fragment", ylabel="States")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from None


def _draw_convergence(axes: Axes, result: Result, history: Tree) -> None:
    axes.set(xlabel="Iteration", ylabel="µEh")
    if not len(history.get("energies", ())):
        axes.text(0.5, 0.5, "no iterations", ha="center", transform=axes.transAxes)
        return
    energies = history["energies"][:, 0]
    steps = 1 + np.arange(len(energies))
    target, name = (result.references["fci"], "FCI") if "fci" in result.references else (energies[-1], "last")
    errors = np.abs(energies - target) * MICRO
    axes.plot(steps, np.where(errors > 0, errors, np.nan), "o-", label=f"|energy − {name}|")
    if result.error_estimate is not None:
        axes.plot(steps, history["error_estimates"] * MICRO, "s--", label="error estimate")
    axes.set_yscale("log" if errors.any() else "linear")
    axes.locator_params(axis="x", integer=True)
    axes.legend()


def _place(point: Result) -> tuple:
    """Curves of one system share their references."""
    return tuple(sorted(point.variables.items())), tuple(round(own.energy, 6) for own in point.fragments)


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and hides labels that start with _."""
    return printable(text).replace("$", r"\$").lstrip("_")
