"""Pictures of results. Figures are built without pyplot, so no display or global state is involved."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xrsolve.deck.text import printable
from xrsolve.errors import InputError
from xrsolve.results.codec import Tree
from xrsolve.results.curves import Curve, find_well, interaction_of, isolated_energies
from xrsolve.results.magnetic_plots import draw_magnetism
from xrsolve.results.root_plots import draw_aggregate, draw_roots, draw_spectrum
from xrsolve.results.tables import best_reference, correction_name
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS, MICRO, WAVENUMBERS

# FCI is a wide band, since XR's line lies on it.
_REFERENCE_STYLES: dict[str, dict[str, Any]] = {
    "fci": {"c": "0.75", "lw": 7, "zorder": 1, "solid_capstyle": "round"},
    "ccsd(t)": {"c": "k", "lw": 1, "ls": "--", "zorder": 3},
    "ccsd": {"c": "k", "lw": 1, "ls": ":", "zorder": 3},
}
_WEIGHT_MARKERS = "o+sx^1d2"  # open ones and strokes in turn, so that equal weights all show
WALL = 1.5  # depths of the well, above which a curve is cut off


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
        prefix = f"{_distinction(curve, curves) or number + 1}: " if len(curves) > 1 else ""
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
                upper.plot(x, (energies - zero) * MICRO, label=name.upper(), **_REFERENCE_STYLES[name])
            if name != reference:
                lower.plot(x, (energies - exact) * MICRO, **_REFERENCE_STYLES[name])
            drawn.add(name)
        if well := find_well(curve):
            label = f"{prefix}minimum at {well.position:.3f} {curve.unit}, {well.depth * MICRO:.1f} µEh deep"
            upper.plot(well.position, -well.depth * MICRO, "*", ms=11, label=label)
    upper.set(ylabel="Interaction energy / µEh", title=_title([curve.points[0] for curve in curves]))
    _cut_off_wall(upper, curves)
    upper.legend(fontsize="small")
    if np.abs(lower.get_ylim()).max() > 20:
        lower.set_yscale("symlog", linthresh=1.0)
    lower.set_ylabel(f"Error against {reference.upper()} / µEh" if reference else "Error estimate / µEh")
    lower.set_xlabel(f"{curves[0].variable} / {curves[0].unit}")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure


def point_figure(result: Result, history: Tree | None, weights: Sequence[Tree | None]) -> Figure:
    """The spectrum or spin ladder, above the convergence or the orders of increments, and the states' weights."""
    only_spins = result.spin_ladder and all((root.character or {}).get("ground", 1.0) > 0.5 for root in result.roots)
    rows = [partial(draw_spectrum, roots=result.roots)] * (len(result.roots) > 1 and not only_spins)
    rows += [partial(draw_magnetism, ladder=result.spin_ladder)] * bool(result.spin_ladder)
    figure = Figure(figsize=(10, 4.2 + 3.4 * len(rows)), layout="constrained")
    *upper, (left, right) = figure.subplots(len(rows) + 1, 2, squeeze=False)
    for draw, axes in zip(rows, upper):
        draw(*axes)
    figure.suptitle(_title([result]) + ("" if result.converged else " (not converged)"))
    if result.many_body and "increments" in result.many_body:
        increments = result.many_body["increments"]
        left.bar(list(increments), [abs(own["sum"]) * MICRO for own in increments.values()], log=True)
        left.set(xlabel="Bodies", ylabel="|Sum of increments| / µEh")
    elif result.many_body and "site_energies" in result.many_body:
        draw_aggregate(left, right, result)
        return figure
    else:
        _draw_convergence(left, result, history or {})
    for number, (fragment, own) in enumerate(zip(result.fragments[:8], weights)):
        if own:
            values = np.sort(np.concatenate(list(own.values())))[::-1]
            label = f"{_literal(fragment.name)} ({number})"
            right.semilogy(
                1 + np.arange(len(values)), values, _WEIGHT_MARKERS[number], mfc="none", mew=0.8, ms=5, label=label
            )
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


def _title(points: Sequence[Result]) -> str:
    """The title and the basis, as far as all share them."""
    shared = [own.pop() for own in ({p.title for p in points}, {p.basis for p in points}) if len(own) == 1]
    return _literal(" · ".join(filter(None, shared)))


def _distinction(curve: Curve, curves: Sequence[Curve]) -> str:
    """What sets one curve apart from the others."""

    def facts(own: Curve) -> list[str]:
        point = own.points[0]
        return [point.title, point.basis, *(f"{k} = {v:g}" for k, v in point.variables.items() if k != own.variable)]

    return _literal(", ".join(own for own in facts(curve) if own and not all(own in facts(each) for each in curves)))


def _cut_off_wall(axes: Axes, curves: Sequence[Curve]) -> None:
    depth = MICRO * max((well.depth for well in map(find_well, curves) if well), default=np.inf)
    if axes.dataLim.ymax > 2 * WALL * depth:
        axes.set_ylim(min(axes.dataLim.ymin, -depth) - 0.15 * depth, WALL * depth)
        axes.set_title("wall cut off", loc="right", fontsize="small", color="0.4")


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
