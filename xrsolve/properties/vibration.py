"""The bound vibrational levels of two bodies without rotation, in atomic units, and how far to trust each.

A scan fixes the potential only at its points. So the levels are solved for again with other potentials through those
points, and a level that moves is flagged.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from xrsolve.errors import InputError, LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.properties.potential import PotentialCurve

FEWEST_POINTS = 5  # of a scan; with fewer, too few are left for the comparison with every other point
QUINTIC_FROM = 8  # points; a quintic spline through fewer would swing between them, so they get a cubic one

# The radial grid.
PHASE_STEP = 0.1  # radians of the fastest wave per grid step; once extrapolated, levels are good to 1e-7 of the depth
SLOWEST_WAVE = 30  # radians per unit of ln R; a shallow well is resolved as if it held this wave, to follow its shape
FARTHEST = 2e4  # bohr; the end of the grid. The one level of helium's dimer reaches out to some hundreds
LARGEST_GRID = 400_000  # steps; only masses in a wrong unit call for more, and the solve would not end

# A level is flagged if another potential through the same points moves it by more than the smaller of these.
TOLERANCE = 1e-3  # of the well's depth
BINDING_TOLERANCE = 0.1  # of the level's own binding energy
THINNING_GAIN = 8  # with every other point left out, the spline errs at least this many times more


@dataclass(frozen=True)
class VibrationalLevel:
    """A bound level, whose `energy` counts from the asymptote.

    `uncertainty` is its shift with another wall and tail plus its shift with another spline, in hartree. The scan is
    `too_short` for the level if a classical turning point lies outside the scan, or if the first shift is too large
    (see TOLERANCE). It is `too_coarse` if the second shift is.
    """

    energy: float
    uncertainty: float
    too_short: bool
    too_coarse: bool


@dataclass(frozen=True)
class Vibration:
    """A well and its levels.

    `distance` is R_e, `depth` is D_e > 0, `harmonic` is omega_e, and `tail_power` is the n of the tail C_n / R^n.
    """

    distance: float
    depth: float
    harmonic: float
    tail_power: int
    levels: list[VibrationalLevel]
    warnings: list[str]


def vibration_of(distances: Array, energies: Array, mass: float, power: int) -> Vibration:
    """The well and the levels of a scan, from interaction `energies` at ascending `distances`.

    `mass` is the reduced mass in electron masses, and `power` is the n of the tail C_n / R^n that is expected.
    """
    _check_well(energies)
    potential, warnings = _potential_through(distances, energies, power)
    distance, bottom = potential.minimum
    thinned = _thinned(potential)
    levels = _judged_levels(potential, thinned, mass)
    if max(abs(curve.minimum[1] - bottom) for curve in thinned) > -THINNING_GAIN * TOLERANCE * bottom:
        warnings.append("the scan is too coarse around the minimum for its depth, place and curvature")
    if energies[0] <= 0 or energies[-1] < 10 * TOLERANCE * bottom:
        warnings.append("the scan is too short to be sure of the number of levels: go up the wall and out the tail")
    harmonic = float(np.sqrt(max(potential.curvature(distance), 0.0) / mass))
    return Vibration(distance, -bottom, harmonic, potential.power, levels, warnings)


def bound_levels(potential: PotentialCurve, mass: float) -> Array:
    """The ascending negative eigenvalues of -psi'' / (2 mass) + V psi.

    The grid is even in x = ln R. With psi = u / sqrt(R), the operator on u is

        (1/R) (-d^2/dx^2 + 1/4) (1/R) / (2 mass) + V.

    Central differences make it tridiagonal, and the levels of two grids are extrapolated to a step of zero.
    """
    endless = potential.power <= 2  # such a tail binds infinitely many levels, of which the highest are left out
    inner = float(potential.distances[0]) / 20
    outer = 4 * float(potential.distances[-1]) if endless else FARTHEST
    width = np.log(outer / inner)
    probe = np.geomspace(inner, outer, 4000)
    fastest = np.sqrt(2 * mass * np.max(-potential(probe) * probe**2))  # the wave number in x at zero energy
    steps = int(width * max(fastest, SLOWEST_WAVE) / PHASE_STEP)
    if steps > LARGEST_GRID:
        raise LimitError("this well holds too many levels to compute; check the masses, which are in dalton")

    def diagonals(count: int) -> tuple[Array, Array]:
        grid = np.geomspace(inner, outer, count + 1)
        step = width / count
        kinetic = (2 / step**2 + 0.25) / (2 * mass * grid**2)
        return kinetic + potential(grid), -1 / (2 * mass * step**2 * grid[1:] * grid[:-1])

    top = min(float(potential(2 * potential.distances[-1:])[0]), 0.0) if endless else 0.0
    fine = eigvalsh_tridiagonal(*diagonals(2 * steps), "v", (2 * potential.minimum[1], top), tol=1e-15)
    if not len(fine):
        return fine
    coarse = eigvalsh_tridiagonal(*diagonals(steps), "i", (0, len(fine) - 1), tol=1e-15)
    levels = (4 * fine - coarse) / 3
    return levels[levels < top]


def _check_well(energies: Array) -> None:
    """Refuse a scan that has too few points, or no minimum below the asymptote between its ends."""
    if len(energies) < FEWEST_POINTS:
        raise InputError(
            f"levels need at least {FEWEST_POINTS} points with an interaction, and there are {len(energies)}"
        )
    if energies.min() >= 0:
        raise InputError("there is no well: the curve is repulsive throughout")
    if np.argmin(energies) in (0, len(energies) - 1):
        raise InputError("there is no well: the curve is lowest at an end, so the scan is too short")


def _potential_through(distances: Array, energies: Array, power: int) -> tuple[PotentialCurve, list[str]]:
    """The potential and warnings about its tail, which is slower than `power` if the far points show a slower one."""
    potential = PotentialCurve(distances, energies, power, degree=5 if len(distances) >= QUINTIC_FROM else 3)
    warnings = []
    reaches_tail = distances[-1] > 2 * distances[np.argmin(energies)]
    if reaches_tail and potential.last_exponent < power - 0.5:  # multipoles, which outlast dispersion
        exponent = potential.last_exponent
        potential = replace(potential, power=max(round(exponent), 1))
        warnings.append(f"the last points fall off as R^{-exponent:.1f}, not R^-{power}; the tail follows them")
    if potential.power <= 2:
        warnings.append("so slow a tail binds infinitely many levels; those beyond twice the scan are left out")
    return potential, warnings


def _judged_levels(potential: PotentialCurve, thinned: list[PotentialCurve], mass: float) -> list[VibrationalLevel]:
    """The bound levels, each judged by how far it moves with another wall and tail, and with other splines."""
    energies = bound_levels(potential, mass)

    def shifts(*alternatives: PotentialCurve) -> Array:
        return _shifts(energies, [bound_levels(curve, mass) for curve in alternatives])

    by_ends = shifts(replace(potential, rival=True))
    by_spline = np.maximum(shifts(replace(potential, degree=potential.degree - 2)), shifts(*thinned) / THINNING_GAIN)
    allowed = np.minimum(-TOLERANCE * potential.minimum[1], -BINDING_TOLERANCE * energies)
    turns_outside = energies > min(potential.energies[0], potential.energies[-1])
    columns = energies, by_ends + by_spline, turns_outside | (by_ends > allowed), by_spline > allowed
    return [VibrationalLevel(*row) for row in zip(*(column.tolist() for column in columns))]


def _thinned(potential: PotentialCurve) -> list[PotentialCurve]:
    """The potentials through only the even points and through only the odd ones, each with both ends of the scan."""
    count = len(potential.distances)
    halves = (sorted({0, *range(first, count, 2), count - 1}) for first in (0, 1))
    return [
        replace(potential, distances=potential.distances[half], energies=potential.energies[half]) for half in halves
    ]


def _shifts(levels: Array, spectra: list[Array]) -> Array:
    """The largest difference of each level from the same level in other `spectra`, where an unbound one counts as 0."""
    padded = np.array([np.pad(spectrum, (0, len(levels)))[: len(levels)] for spectrum in spectra])
    return np.abs(padded - levels).max(axis=0)
