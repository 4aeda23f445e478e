"""The bound vibrational levels of two bodies without rotation, in atomic units, and how far to trust each."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from xrsolve.errors import InputError, LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.properties.potential import PotentialCurve

FEWEST_POINTS = 5
PHASE_STEP = 0.1  # radians of the fastest wave a grid step; with extrapolation, levels are good to 1e-7 of the depth
FARTHEST = 2e4  # bohr; the one level of helium's dimer reaches out to some hundreds
LARGEST_GRID = 400_000
TOLERANCE = 1e-3  # of the depth, and
BINDING_TOLERANCE = 0.1  # of a level's own binding energy: what the choice of potential may move it by
THINNING_GAIN = 8  # with every other point left out, the spline errs at least this many times more


@dataclass(frozen=True)
class VibrationalLevel:
    """`energy` counts from the asymptote. `uncertainty` is how far other potentials through the points move it."""

    energy: float
    uncertainty: float
    too_short: bool
    too_coarse: bool


@dataclass(frozen=True)
class Vibration:
    distance: float
    depth: float
    harmonic: float
    tail_power: int
    levels: list[VibrationalLevel]
    warnings: list[str]


def vibration_of(distances: Array, energies: Array, mass: float, power: int) -> Vibration:
    """For ascending distances, the reduced mass, and the power n of the tail that is expected."""
    if len(distances) < FEWEST_POINTS:
        raise InputError(
            f"levels need at least {FEWEST_POINTS} points with an interaction, and there are {len(distances)}"
        )
    if energies.min() >= 0 or (lowest := int(np.argmin(energies))) in (0, len(energies) - 1):
        cause = "is repulsive throughout" if energies.min() >= 0 else "is lowest at an end, so the scan is too short"
        raise InputError(f"there is no well: the curve {cause}")
    potential, warnings = PotentialCurve(distances, energies, power, 5 if len(distances) >= 8 else 3), []
    if distances[-1] > 2 * distances[lowest] and (exponent := potential.last_exponent) < power - 0.5:
        potential = replace(potential, power=max(round(exponent), 1))  # multipoles, which outlast dispersion
        warnings.append(f"the last points fall off as R^{-exponent:.1f}, not R^-{power}; the tail follows them")
    if potential.power <= 2:
        warnings.append("so slow a tail binds infinitely many levels; those beyond twice the scan are left out")
    (distance, bottom), found = potential.minimum, bound_levels(potential, mass)
    rivals, thinned = [bound_levels(replace(potential, rival=True), mass)], _thinned(potential)
    splines = [bound_levels(own, mass) for own in (replace(potential, degree=potential.degree - 2), *thinned)]
    short = _shifts(found, rivals)
    coarse = np.maximum(_shifts(found, splines[:1]), _shifts(found, splines[1:]) / THINNING_GAIN)
    allowed = np.minimum(-TOLERANCE * bottom, -BINDING_TOLERANCE * found)
    outside = found > min(energies[0], energies[-1])  # a turning point is not within the scan
    columns = found, short + coarse, outside | (short > allowed), coarse > allowed
    levels = [VibrationalLevel(*row) for row in zip(*(column.tolist() for column in columns))]
    if max(abs(own.minimum[1] - bottom) for own in thinned) > -THINNING_GAIN * TOLERANCE * bottom:
        warnings.append("the scan is too coarse around the minimum for its depth, place and curvature")
    if max(energies[0], 0) == 0 or energies[-1] < 10 * TOLERANCE * bottom:
        warnings.append("the scan is too short to be sure of the number of levels: go up the wall and out the tail")
    harmonic = float(np.sqrt(max(potential.curvature(distance), 0.0) / mass))
    return Vibration(distance, -bottom, harmonic, potential.power, levels, warnings)


def bound_levels(potential: PotentialCurve, mass: float) -> Array:
    """The negative eigenvalues of -psi'' / 2 mass + V psi, by central differences extrapolated to no step.

    With R = exp(x) and psi = u / sqrt(R), the operator on u is (1/R) (-d^2/dx^2 + 1/4) (1/R) / 2 mass + V.
    """
    endless = potential.power <= 2
    inner, outer = float(potential.distances[0]) / 20, 4 * float(potential.distances[-1]) if endless else FARTHEST
    probe, width = np.geomspace(inner, outer, 4000), np.log(outer / inner)
    fastest = np.sqrt(2 * mass * np.max(-potential(probe) * probe**2))
    if (steps := int(width * max(fastest, 30) / PHASE_STEP)) > LARGEST_GRID:
        raise LimitError("this well holds too many levels to compute; check the masses, which are in dalton")

    def matrix(count: int) -> tuple[Array, Array]:
        grid, step = np.geomspace(inner, outer, count + 1), width / count
        kinetic = (2 / step**2 + 0.25) / (2 * mass * grid**2)
        return kinetic + potential(grid), -1 / (2 * mass * step**2 * grid[1:] * grid[:-1])

    top = min(float(potential(2 * potential.distances[-1:])[0]), 0.0) if endless else 0.0
    fine = eigvalsh_tridiagonal(*matrix(2 * steps), "v", (2 * potential.minimum[1], top), tol=1e-15)
    if not len(fine):
        return fine
    levels = (4 * fine - eigvalsh_tridiagonal(*matrix(steps), "i", (0, len(fine) - 1), tol=1e-15)) / 3
    return levels[levels < top]


def _thinned(potential: PotentialCurve) -> list[PotentialCurve]:
    """Through the even and the odd points, and both ends."""
    count = len(potential.distances)
    halves = (sorted({0, *range(first, count, 2), count - 1}) for first in (0, 1))
    return [replace(potential, distances=potential.distances[own], energies=potential.energies[own]) for own in halves]


def _shifts(levels: Array, others: list[Array]) -> Array:
    """The largest difference of each level from its counterparts. One that is not bound there is at zero."""
    padded = np.array([np.pad(own, (0, len(levels)))[: len(levels)] for own in others])
    return np.abs(padded - levels).max(axis=0)
