"""Pictures of results. Figures are built without pyplot, so no display or global state is involved."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xrsolve.deck.text import printable
from xrsolve.errors import InputError
from xrsolve.results.curves import Curve, find_well, interaction_of, isolated_energies
from xrsolve.results.root_plots import draw_roots, draw_spectrum
from xrsolve.results.tables import best_reference, correction_name
from xrsolve.results.types import Result, Tree
from xrsolve.results.units import ELECTRONVOLTS, MICRO, UNIT_SYMBOLS, WAVENUMBERS

_REFERENCE_STYLES = {"fci": "-", "ccsd(t)": "--", "ccsd": ":"}


def curves_figure(curves: Sequence[Curve]) -> Figure:
    """Interaction energies; all roots, and J, if there are such; the errors against a reference, or their estimates."""
    points = [point for curve in curves for point in curve.points]
    several, coupled = any(len(own.roots) > 1 for own in points), any(own.exchange_coupling for own in points)
    ratios = [2, *[3] * several, *[1] * coupled, 1]
    figure = Figure(figsize=(7, 5 + 0.7 * sum(ratios)), layout="constrained")
    upper, *middle, lower = figure.subplots(len(ratios), 1, sharex=True, height_ratios=ratios)
    if several:
        _draw_all_roots(middle, curves)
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
            if reference:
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
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure


def point_figure(result: Result, history: Tree | None, weights: Sequence[Tree | None]) -> Figure:
    """The spectrum, if there is one, above the convergence or the orders of increments, and the states' weights."""
    rows = 1 + (len(result.roots) > 1)
    figure = Figure(figsize=(10, 0.8 + 3.4 * rows), layout="constrained")
    *spectrum, left, right = figure.subplots(rows, 2).ravel()
    if spectrum:
        draw_spectrum(spectrum[0], spectrum[1], result.roots)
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


def _draw_all_roots(panels: Sequence[Axes], curves: Sequence[Curve]) -> None:
    """From the fragments' ground states, or from root 0 where those are not known. A second panel takes J."""
    spread = max(root.excitation_energy for curve in curves for point in curve.points for root in point.roots)
    unit, scale = ("eV", ELECTRONVOLTS) if spread > 0.01 else ("µEh", MICRO)
    for curve in curves:
        points = [point for point in curve.points if point.converged]
        x, zeros = (
            [curve.coordinate(own) for own in points],
            [p.energies[0] - (p.interaction_energy or 0) for p in points],
        )
        draw_roots(panels[0], x, points, zeros, scale)
        for axes in panels[1:]:
            axes.plot(
                x, np.array([own.exchange_coupling for own in points], dtype=float) * WAVENUMBERS, "o-", ms=3, lw=1
            )
            axes.set_ylabel("J / cm$^{-1}$")
    panels[0].set_ylabel(f"Roots / {unit}")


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
    return tuple(sorted(point.variables.items())), tuple(round(own, 6) for own in isolated_energies(point))


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and hides labels that start with _."""
    return printable(text).replace("$", r"\$").lstrip("_")
