"""Results of several files as curves, and the well of a curve."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.results.types import Result, Results


@dataclass(frozen=True)
class Curve:
    """Points that differ only in their variables, ascending in `variable` if one of those varies."""

    points: list[Result]
    variable: str | None
    units: str

    def coordinate(self, point: Result) -> float:
        return point.variables[self.variable] if self.variable else 0.0


@dataclass(frozen=True)
class Well:
    position: float
    depth: float  # hartree below the isolated fragments


def merged_curves(files: Sequence[Results]) -> list[Curve]:
    """Join the files of each calculation. Of a point that stands twice, a converged result is kept."""
    groups: dict[str, list[Results]] = {}
    for file in files:
        shared = {key: value for key, value in file.identity.items() if key not in ("scan", "variables")}
        groups.setdefault(json.dumps([shared, sorted(file.identity["variables"])], sort_keys=True), []).append(file)
    return [curve for group in groups.values() for curve in _curves(group)]


def _curves(files: list[Results]) -> list[Curve]:
    ranked = sorted((point for file in files for point in file), key=lambda own: (own.converged, own.error is None))
    points = list({tuple(sorted(point.variables.items())): point for point in ranked}.values())
    names = list(files[0].identity["variables"])
    varying = [name for name in names if len({point.variables[name] for point in points}) > 1]
    variable = next(filter(None, [*(file.variable for file in files), *varying]), None)
    by_others: dict[tuple, list[Result]] = {}
    for point in sorted(points, key=lambda own: own.variables.get(variable or "", 0.0)):
        by_others.setdefault(tuple(point.variables[name] for name in names if name != variable), []).append(point)
    return [Curve(own, variable, files[0].units) for own in by_others.values()]


def find_well(curve: Curve) -> Well | None:
    """The minimum of a cubic spline through the converged energies, if the lowest point is not at an end."""
    points = [point for point in curve.points if point.converged]
    energies = np.array([point.energy for point in points], dtype=float)
    if len(points) < 3 or (lowest := int(np.argmin(energies))) in (0, len(points) - 1):
        return None
    from scipy.interpolate import CubicSpline  # slow to import, and most tables have no well

    positions = [curve.coordinate(point) for point in points]
    spline = CubicSpline(positions, energies)
    flat = [x for x in spline.derivative().roots() if positions[lowest - 1] < x < positions[lowest + 1]]
    position = float(min([positions[lowest], *flat], key=spline))
    isolated = np.interp(position, positions, [sum(own.energy for own in point.fragments) for point in points])
    return Well(position, float(isolated - spline(position)))
