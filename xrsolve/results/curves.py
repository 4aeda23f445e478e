"""The points of several result files as curves along one variable, and the well of such a curve."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xrsolve.deck.expressions import variables_in
from xrsolve.deck.placement import restored_bodies
from xrsolve.results.types import Result, Results
from xrsolve.results.units import UNIT_SYMBOLS

NOISE = 1e-10  # hartree; no interaction energy is known better, so a shallower dip is no well
FRAME = "frame"  # the unit of a variable that counts the frames of a trajectory
RIGID = 1e-7  # hartree; a fragment that only moves keeps its energy to this, and one that varies more is deformed


@dataclass(frozen=True)
class Curve:
    """Points that differ only in their variables, ascending in `variable` if one of those varies.

    `units` is the deck's unit of length. `variable_units` has that, "deg" or FRAME for each variable of the geometry.
    """

    points: list[Result]
    variable: str | None
    units: str
    variable_units: dict[str, str] = field(default_factory=dict)

    @property
    def is_angle(self) -> bool:
        """Whether the scanned variable is an angle rather than a length."""
        return self.variable_units.get(self.variable or "") == "deg"

    @property
    def unit(self) -> str:
        """The symbol of the scanned variable's unit."""
        unit = self.variable_units.get(self.variable or "", self.units)
        return UNIT_SYMBOLS.get(unit, unit)

    @property
    def finished_points(self) -> list[Result]:
        """The points that have an energy, converged or not."""
        return [point for point in self.points if point.energy is not None]

    @property
    def sample(self) -> Result:
        """A point from which to read what all points share: the first that has an energy, if any has."""
        return (self.finished_points or self.points)[0]

    def coordinate(self, point: Result) -> float:
        """The scanned variable's value at a point, or 0 if nothing is scanned."""
        return point.variables[self.variable] if self.variable else 0.0


@dataclass(frozen=True)
class Well:
    """The minimum of a curve's interaction energy."""

    position: float  # in the curve's `unit`
    depth: float  # hartree below the isolated fragments


def merged_curves(files: Sequence[Results]) -> list[Curve]:
    """Join the files of each calculation into curves. A grid gives one curve for each value of its other variables."""
    return [curve for group in by_calculation(files) for curve in _curves(group)]


def by_calculation(files: Sequence[Results]) -> list[list[Results]]:
    """The files in groups that differ only in the values of their variables."""
    groups: dict[str, list[Results]] = {}
    for file in files:
        settings = {key: value for key, value in file.identity.items() if key not in ("scan", "variables")}
        calculation = json.dumps([settings, sorted(file.identity["variables"])], sort_keys=True)
        groups.setdefault(calculation, []).append(file)
    return list(groups.values())


def _curves(files: list[Results]) -> list[Curve]:
    """The curves of one calculation: along the variable that it scanned, or else along the first that varies."""
    points = _distinct_points(files)
    names = list(files[0].identity["variables"])
    scanned = [file.variable for file in files if file.variable]
    varying = [name for name in names if len({point.variables[name] for point in points}) > 1]
    variable = next(iter(scanned + varying), None)
    by_fixed_values: dict[tuple[float, ...], list[Result]] = {}
    for point in sorted(points, key=lambda point: point.variables.get(variable or "", 0.0)):
        fixed_values = tuple(point.variables[name] for name in names if name != variable)
        by_fixed_values.setdefault(fixed_values, []).append(point)
    variable_units = _variable_units(files[0])
    return [Curve(members, variable, files[0].units, variable_units) for members in by_fixed_values.values()]


def _distinct_points(files: list[Results]) -> list[Result]:
    """One result for each geometry: a converged one before an unconverged one, and that before a failed one."""
    points = [point for file in files for point in file]
    best_last = sorted(points, key=lambda point: (point.converged, point.error is None))
    return list({tuple(sorted(point.variables.items())): point for point in best_last}.values())


def _variable_units(file: Results) -> dict[str, str]:
    """The unit of each variable that the geometry uses: the deck's for a length, FRAME, or else "deg"."""
    identity = file.identity
    if not identity["variables"]:
        return {}
    geometries = [identity["whole"]] if "whole" in identity else identity["fragments"]
    bodies = restored_bodies(geometries, list(identity["variables"]))
    used = {name for body in bodies for value in body.values for name in variables_in(value)}
    lengths = {name for body in bodies for name in body.lengths}
    return {name: file.units if name in lengths else "deg" for name in used} | dict.fromkeys(
        file.frame_variables, FRAME
    )


def interaction_of(point: Result) -> float:
    """A point's interaction energy in hartree; NaN if it failed, or if its fragments cannot be isolated."""
    if point.interaction_energy is not None:
        return point.interaction_energy
    return np.nan if point.energy is None else point.energy - sum(isolated_energies(point))


def isolated_energies(point: Result) -> list[float]:
    """Each fragment's FCI energy in hartree; NaN for one that cannot be isolated."""
    return [np.nan if fragment.energy is None else fragment.energy for fragment in point.fragments]


def best_reference(points: Sequence[Result]) -> str | None:
    """The name of the most accurate reference method that any of the points has."""
    computed = {name for point in points for name in point.references}
    return next((name for name in ("fci", "ccsd(t)", "ccsd") if name in computed), None)


def find_well(curve: Curve) -> Well | None:
    """The minimum of a cubic spline through the converged interaction energies, if it is bound and not at an end.

    Where the variable deforms a fragment, the asymptote moves with it, and no point is an equilibrium.
    """
    points = [point for point in curve.points if point.converged]
    if len(points) < 3 or curve.unit == FRAME:
        return None
    energies = np.array([interaction_of(point) for point in points])
    lowest = int(np.argmin(energies))
    if lowest in (0, len(points) - 1):
        return None
    deformed = np.ptp([isolated_energies(point) for point in points], axis=0).max() > RIGID
    if deformed or energies[lowest] > -max(NOISE, points[lowest].error_estimate or 0.0):
        return None
    from scipy.interpolate import CubicSpline  # slow to import, and most tables have no well

    positions = [curve.coordinate(point) for point in points]
    spline = CubicSpline(positions, energies)
    stationary = [x for x in spline.derivative().roots() if positions[lowest - 1] < x < positions[lowest + 1]]
    position = float(min([positions[lowest], *stationary], key=spline))
    return Well(position, -float(spline(position)))
