"""The picture of one or several curves. Its panels share the scanned variable as their x axis. From the top:

the interaction energies; all roots, and J, if there are such; the errors against a reference, or their estimates.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xrsolve.numerics.arrays import Array
from xrsolve.results.curves import Curve, best_reference, find_well, interaction_of, isolated_energies
from xrsolve.results.figures import literal, shared_title
from xrsolve.results.remarks import correction_name
from xrsolve.results.root_plots import draw_roots
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS, MICRO, WAVENUMBERS

LineStyle = dict[str, Any]  # keyword arguments of Matplotlib's `plot`

_REFERENCE_STYLES: dict[str, LineStyle] = {
    "fci": {"c": "0.75", "lw": 7, "zorder": 1, "solid_capstyle": "round"},  # a wide band, since XR's line lies on it
    "ccsd(t)": {"c": "k", "lw": 1, "ls": "--", "zorder": 3},
    "ccsd": {"c": "k", "lw": 1, "ls": ":", "zorder": 3},
}
WALL = 1.5  # depths of the well; a wall over twice as high is cut off here, or the well would look flat
LINEAR_ERRORS = 20  # µEh; larger errors get a logarithmic axis, on which those near 1 µEh still show
ELECTRONIC_GAP = 0.01  # hartree; roots that spread further are drawn in eV, and closer ones, like spin states, in µEh


def curves_figure(curves: Sequence[Curve]) -> Figure:
    """The figure that `xrsolve plot` draws for scans."""
    points = [point for curve in curves for point in curve.points]
    heights = {"interaction": 2}
    if any(len(point.roots) > 1 for point in points):
        heights["roots"] = 3
    if any(point.exchange_coupling for point in points):
        heights["J"] = 1
    heights["errors"] = 1
    figure = Figure(figsize=(7, 5 + 0.7 * sum(heights.values())), layout="constrained")
    panels = dict(zip(heights, figure.subplots(len(heights), 1, sharex=True, height_ratios=list(heights.values()))))
    if "roots" in panels:
        _draw_all_roots(panels["roots"], curves)
    if "J" in panels:
        _draw_exchange_couplings(panels["J"], curves)
    _EnergyPanels(panels["interaction"], panels["errors"], curves).draw()
    panels["errors"].set_xlabel(f"{curves[0].variable} / {curves[0].unit}")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure


class _EnergyPanels:
    """The panels of the interaction energies and of their errors, in µEh.

    Errors are against the best reference method that any curve has, so one FCI scan serves all curves of its system.
    """

    def __init__(self, interactions: Axes, errors: Axes, curves: Sequence[Curve]) -> None:
        self._interactions = interactions
        self._errors = errors
        self._curves = curves
        points = [point for curve in curves for point in curve.points]
        self._reference = best_reference(points)
        self._reference_energies = {
            _system_of(point): point.references[self._reference]
            for point in points
            if self._reference in point.references
        }
        self._drawn_references: set[str] = set()

    def draw(self) -> None:
        """Draw all curves, and then label and scale both panels."""
        for number, curve in enumerate(self._curves, 1):
            if curve.finished_points:
                prefix = f"{_distinction(curve, self._curves) or number}: " if len(self._curves) > 1 else ""
                self._draw_orders(curve, prefix)
                self._draw_correction(curve, prefix)
                self._draw_references(curve)
                self._draw_well(curve, prefix)
        title = shared_title([curve.points[0] for curve in self._curves])
        self._interactions.set(ylabel="Interaction energy / µEh", title=title)
        _cut_off_wall(self._interactions, self._curves)
        self._interactions.legend(fontsize="small")
        if np.abs(self._errors.get_ylim()).max() > LINEAR_ERRORS:
            self._errors.set_yscale("symlog", linthresh=1.0)
        quantity = f"Error against {self._reference.upper()}" if self._reference else "Error estimate"
        self._errors.set_ylabel(f"{quantity} / µEh")

    def _draw_orders(self, curve: Curve, prefix: str) -> None:
        """Draw a line for each order of XR, with its error. Unconverged points are red crosses, off the line."""
        points = curve.finished_points
        x = _coordinates(curve)
        asymptotes = _asymptotes(curve)
        converged = np.array([point.converged for point in points])
        for order in curve.sample.by_order:
            energies = np.array([point.by_order.get(order) for point in points], dtype=float)
            trusted = np.where(converged, energies, np.nan)
            label = " + ".join([f"{prefix}{curve.sample.method} XR[{order}]", *_added_terms(curve)])
            (line,) = self._interactions.plot(x, (trusted - asymptotes) * MICRO, "o-", ms=3, lw=1, label=label)
            if not converged.all():
                doubtful = (energies - asymptotes)[~converged]
                self._interactions.plot(x[~converged], doubtful * MICRO, "rx", label="not converged")
            if self._reference:
                self._errors.plot(x, (trusted - self._exact(curve)) * MICRO, "o-", ms=3, lw=1, color=line.get_color())
        if not self._reference:
            estimates = np.array([point.error_estimate for point in points], dtype=float)
            self._errors.plot(x, estimates * MICRO, "o-", ms=3, lw=1)

    def _draw_correction(self, curve: Curve, prefix: str) -> None:
        """Draw the interaction energy that the correction's method gives without XR."""
        if not curve.sample.correction:
            return
        energies = [
            point.correction.large if point.correction and point.converged else np.nan
            for point in curve.finished_points
        ]
        label = f"{prefix}{literal(correction_name(curve.sample.correction))} alone"
        self._interactions.plot(_coordinates(curve), np.array(energies) * MICRO, "--", lw=1, label=label)

    def _draw_references(self, curve: Curve) -> None:
        """Draw each reference method that this curve is the first to have, and its error against the best."""
        points = curve.finished_points
        x = _coordinates(curve)
        for name, style in _REFERENCE_STYLES.items():
            if name in self._drawn_references or not any(name in point.references for point in points):
                continue
            energies = np.array([point.references.get(name) for point in points], dtype=float)
            if not _added_terms(curve):  # the references have no such terms, and could not be compared
                self._interactions.plot(x, (energies - _asymptotes(curve)) * MICRO, label=name.upper(), **style)
            if name != self._reference:
                self._errors.plot(x, (energies - self._exact(curve)) * MICRO, **style)
            self._drawn_references.add(name)

    def _draw_well(self, curve: Curve, prefix: str) -> None:
        well = find_well(curve)
        if well:
            label = f"{prefix}minimum at {well.position:.3f} {curve.unit}, {well.depth * MICRO:.1f} µEh deep"
            self._interactions.plot(well.position, -well.depth * MICRO, "*", ms=11, label=label)

    def _exact(self, curve: Curve) -> Array:
        """The best reference's energy at each finished point, or NaN where no curve has it."""
        return np.array([self._reference_energies.get(_system_of(point), np.nan) for point in curve.finished_points])


def _coordinates(curve: Curve) -> Array:
    """The scanned variable at each finished point."""
    return np.array([curve.coordinate(point) for point in curve.finished_points])


def _asymptotes(curve: Curve) -> Array:
    """The energy at each finished point from which its interaction energy counts, in hartree."""
    return np.array([point.energies[0] - interaction_of(point) for point in curve.finished_points])


def _added_terms(curve: Curve) -> list[str]:
    """The names of the terms that the curve's interaction energy has beside XR's."""
    asked = {"counterpoise": curve.sample.counterpoise, "correction": curve.sample.correction}
    return [name for name, setting in asked.items() if setting]


def _system_of(point: Result) -> tuple:
    """A key that is equal for points of one system at one geometry, told by the variables and fragments' energies."""
    return tuple(sorted(point.variables.items())), tuple(round(energy, 6) for energy in isolated_energies(point))


def _distinction(curve: Curve, curves: Sequence[Curve]) -> str:
    """The curve's title, basis and fixed variables, as far as not all `curves` share them."""
    distinct = [fact for fact in _facts(curve) if fact and not all(fact in _facts(rival) for rival in curves)]
    return literal(", ".join(distinct))


def _facts(curve: Curve) -> list[str]:
    point = curve.points[0]
    fixed = [f"{name} = {value:g}" for name, value in point.variables.items() if name != curve.variable]
    return [point.title, point.basis, *fixed]


def _cut_off_wall(axes: Axes, curves: Sequence[Curve]) -> None:
    """Limit the energy axis to the deepest well's surroundings, if the repulsive wall would dwarf that well."""
    depth = MICRO * max((well.depth for well in map(find_well, curves) if well), default=np.inf)
    if axes.dataLim.ymax > 2 * WALL * depth:
        axes.set_ylim(min(axes.dataLim.ymin, -depth) - 0.15 * depth, WALL * depth)
        axes.set_title("wall cut off", loc="right", fontsize="small", color="0.4")


def _draw_all_roots(axes: Axes, curves: Sequence[Curve]) -> None:
    """Draw the roots' energies above the isolated fragments', or above root 0 where those are not known."""
    spread = max(root.excitation_energy for curve in curves for point in curve.points for root in point.roots)
    unit, scale = ("eV", ELECTRONVOLTS) if spread > ELECTRONIC_GAP else ("µEh", MICRO)
    for curve in curves:
        points = [point for point in curve.points if point.converged]
        x = [curve.coordinate(point) for point in points]
        zeros = [point.energies[0] - (point.interaction_energy or 0) for point in points]
        draw_roots(axes, x, points, zeros, scale)
    axes.set_ylabel(f"Roots / {unit}")


def _draw_exchange_couplings(axes: Axes, curves: Sequence[Curve]) -> None:
    for curve in curves:
        points = [point for point in curve.points if point.converged]
        couplings = np.array([point.exchange_coupling for point in points], dtype=float)
        axes.plot([curve.coordinate(point) for point in points], couplings * WAVENUMBERS, "o-", ms=3, lw=1)
    axes.set_ylabel("J / cm$^{-1}$")
