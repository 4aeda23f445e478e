"""Results of several files as curves, and the well of a curve."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xrsolve.deck.expressions import variables_in
from xrsolve.deck.placement import restored_bodies
from xrsolve.results.types import Result, Results
from xrsolve.results.units import UNIT_SYMBOLS

NOISE = 1e-10  # hartree; no interaction energy is known better
RIGID = 1e-7  # hartree; how much the energy of a fragment that only moves may vary


@dataclass(frozen=True)
class Curve:
    """Points that differ only in their variables, ascending in `variable` if one of those varies.

    `variable_units` has "deg", or the deck's `units`, for each variable that the geometry uses.
    """

    points: list[Result]
    variable: str | None
    units: str
    variable_units: dict[str, str] = field(default_factory=dict)

    @property
    def is_angle(self) -> bool:
        return self.variable_units.get(self.variable or "") == "deg"

    @property
    def unit(self) -> str:
        """The symbol for the variable's."""
        return "deg" if self.is_angle else UNIT_SYMBOLS[self.units]

    def coordinate(self, point: Result) -> float:
        return point.variables[self.variable] if self.variable else 0.0


@dataclass(frozen=True)
class Well:
    position: float
    depth: float  # hartree below the isolated fragments


def merged_curves(files: Sequence[Results]) -> list[Curve]:
    """Join the files of each calculation. Of a point that stands twice, a converged result is kept."""
    return [curve for group in by_calculation(files) for curve in _curves(group)]


def by_calculation(files: Sequence[Results]) -> list[list[Results]]:
    """The files in groups that differ only in the values of their variables."""
    groups: dict[str, list[Results]] = {}
    for file in files:
        shared = {key: value for key, value in file.identity.items() if key not in ("scan", "variables")}
        groups.setdefault(json.dumps([shared, sorted(file.identity["variables"])], sort_keys=True), []).append(file)
    return list(groups.values())


def _curves(files: list[Results]) -> list[Curve]:
    ranked = sorted((point for file in files for point in file), key=lambda own: (own.converged, own.error is None))
    points = list({tuple(sorted(point.variables.items())): point for point in ranked}.values())
    names = list(files[0].identity["variables"])
    varying = [name for name in names if len({point.variables[name] for point in points}) > 1]
    variable = next(filter(None, [*(file.variable for file in files), *varying]), None)
    by_others: dict[tuple, list[Result]] = {}
    for point in sorted(points, key=lambda own: own.variables.get(variable or "", 0.0)):
        by_others.setdefault(tuple(point.variables[name] for name in names if name != variable), []).append(point)
    identity = files[0].identity
    bodies = (
        restored_bodies([identity["whole"]] if "whole" in identity else identity["fragments"], names) if names else []
    )
    used = {name for body in bodies for value in body.values for name in variables_in(value)}
    lengths = {name for body in bodies for name in body.lengths}
    variable_units = {name: files[0].units if name in lengths else "deg" for name in used}
    return [Curve(own, variable, files[0].units, variable_units) for own in by_others.values()]


def interaction_of(point: Result) -> float:
    """The interaction energy; NaN for a point that failed."""
    if point.interaction_energy is not None:
        return point.interaction_energy
    return np.nan if point.energy is None else point.energy - sum(isolated_energies(point))


def isolated_energies(point: Result) -> list[float]:
    """NaN where they are not known."""
    return [np.nan if own.energy is None else own.energy for own in point.fragments]


def find_well(curve: Curve) -> Well | None:
    """The minimum of a cubic spline through the converged interaction energies, if it is bound and not at an end.

    Where the variable deforms a fragment, the asymptote moves with it, and no point is an equilibrium.
    """
    points = [point for point in curve.points if point.converged]
    energies = np.array([interaction_of(point) for point in points])
    if len(points) < 3 or (lowest := int(np.argmin(energies))) in (0, len(points) - 1):
        return None
    deformed = np.ptp([isolated_energies(point) for point in points], axis=0).max() > RIGID
    if deformed or energies[lowest] > -max(NOISE, points[lowest].error_estimate or 0.0):
        return None
    from scipy.interpolate import CubicSpline  # slow to import, and most tables have no well

    positions = [curve.coordinate(point) for point in points]
    spline = CubicSpline(positions, energies)
    flat = [x for x in spline.derivative().roots() if positions[lowest - 1] < x < positions[lowest + 1]]
    position = float(min([positions[lowest], *flat], key=spline))
    return Well(position, -float(spline(position)))
