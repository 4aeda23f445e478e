"""The vibrational levels of a distance scan, in the units of spectroscopy.

This module turns the scan into a potential V(R) between the two fragments' centres of mass. properties/vibration.py
then solves (-1/(2 mu) d^2/dR^2 + V) psi = E psi, with the reduced mass mu and no rotation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xrsolve.deck.elements import mass_of
from xrsolve.deck.geometry import BOHR, Atom
from xrsolve.deck.placement import placed, restored_bodies
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.properties.vibration import Vibration, vibration_of
from xrsolve.results.codec import as_plain
from xrsolve.results.curves import NOISE, Curve, interaction_of, merged_curves
from xrsolve.results.missing import missing_point_notes
from xrsolve.results.types import Result, Results
from xrsolve.results.units import DALTON, WAVENUMBERS

TAIL_POWERS = (6, 4, 1)  # n of the tail R^-n, by the number of ions: dispersion, induction, Coulomb's law

# The spline is through V R^n, in which the noise of distant points would bend the tail. So trailing points are left out
# unless their interaction is larger than both of these.
WEAKEST = 30 * NOISE  # hartree
WEAKEST_IN_ERRORS = 3  # times the solver's error estimate

SAME_SHAPE = 1e-6  # in the deck's unit of length; an atom that moves more within its fragment does so by no rounding
MOST_LISTED = 8  # levels that a warning names; of more, it names the first three and the last


@dataclass(frozen=True)
class VibrationalLevel:
    """The bound level with the quantum number `v`, in cm⁻¹."""

    v: int
    energy: float  # from dissociation, so it is negative
    above_minimum: float
    uncertainty: float  # from interpolating and extending the scan; the errors of its points are not in it
    too_short: bool  # whether the level depends on the potential beyond the scan's ends
    too_coarse: bool  # whether it depends on how the points are interpolated


@dataclass(frozen=True)
class Spectrum:
    """The spectroscopic constants and the bound levels of a well. Energies are in cm⁻¹."""

    De: float  # the depth of the well
    Re: float  # the distance of the centres of mass at its minimum, in `length_unit`
    omega_e: float  # the harmonic wavenumber there
    D0: float | None  # the binding energy of the lowest level; None if no level is bound
    levels: list[VibrationalLevel]
    masses: list[float]  # of the two fragments, in dalton
    tail_power: int  # n of the tail R^-n beyond the scan
    warnings: list[str]
    length_unit: str
    energy_unit: str = "cm-1"

    def to_dict(self) -> dict[str, Any]:
        """The JSON fields, as plain dicts and lists."""
        return as_plain(self)


def spectrum_of(files: Sequence[Results], masses: Sequence[float] | None = None) -> Spectrum:
    """The well and the levels of the one distance scan that these files hold.

    `masses` are in dalton, one a fragment or one an atom. The default is the deck's isotopes, or else the commonest.
    """
    curve = _distance_scan(files)
    points = [point for point in curve.points if point.converged]
    fragments = files[0].identity["fragments"]
    bodies = restored_bodies(fragments, files[0].identity["variables"])
    atoms = [body.atoms for body in bodies]
    geometries = [list(placed(bodies, point.variables)) for point in points]
    paths = [np.array([geometry[m] for geometry in geometries]).reshape(-1, len(atoms[m]), 3) for m in range(2)]
    atomic_masses = _atomic_masses(atoms, masses)
    bohr_per_unit = 1.0 if curve.units == "bohr" else 1 / BOHR
    distances, energies = _potential(points, bohr_per_unit * _separations(curve, paths, atomic_masses))

    fragment_masses = [float(of_fragment.sum()) for of_fragment in atomic_masses]
    reduced_mass = DALTON / sum(1 / mass for mass in fragment_masses)
    ions = sum(fragment["charge"] != 0 for fragment in fragments)
    vibration = vibration_of(distances, energies, reduced_mass, TAIL_POWERS[ions])
    levels = _levels_in_wavenumbers(vibration)

    warnings = _point_warnings(curve) + missing_point_notes(files)
    if max(map(len, atoms)) > 1:
        warnings.append("the fragments are taken as rigid and as moving along this one path, with no other motion")
    return Spectrum(
        De=vibration.depth * WAVENUMBERS,
        Re=vibration.distance / bohr_per_unit,
        omega_e=vibration.harmonic * WAVENUMBERS,
        D0=-levels[0].energy if levels else None,
        levels=levels,
        masses=fragment_masses,
        tail_power=vibration.tail_power,
        warnings=warnings + _level_warnings(levels) + vibration.warnings,
        length_unit=curve.units,
    )


def _distance_scan(files: Sequence[Results]) -> Curve:
    """The files' only curve, which must be one of two fragments with atoms."""
    curves = merged_curves(files)
    if len(curves) != 1 or not curves[0].variable:
        cause = f"these files hold {len(curves)} different curves" if len(curves) > 1 else "there is no scan here"
        raise InputError(f"levels need the points of one distance scan, and {cause}")
    identity = files[0].identity
    if "fcidump" in identity:
        raise InputError("levels need a geometry, and these results are from FCIDUMP files")
    if len(identity["fragments"]) != 2:
        raise InputError(f"levels are those of two fragments, and this scan has {len(identity['fragments'])}")
    return curves[0]


def _atomic_masses(atoms: list[tuple[Atom, ...]], masses: Sequence[float] | None) -> list[Array]:
    """The masses of each fragment's atoms in dalton. A whole fragment's mass scales its atoms' usual ones."""
    usual = [np.array([atom.mass or mass_of(atom.symbol) for atom in of_fragment]) for of_fragment in atoms]
    if masses is None:
        return usual
    if len(masses) not in (2, sum(map(len, atoms))) or not all(0 < mass < np.inf for mass in masses):
        raise InputError("--masses takes positive masses in dalton, one for each fragment or for each atom, as in 4,3")
    if len(masses) == 2:
        return [of_fragment * mass / of_fragment.sum() for of_fragment, mass in zip(usual, masses)]
    return np.split(np.array(masses, dtype=float), [len(atoms[0])])


def _separations(curve: Curve, paths: list[Array], atomic_masses: list[Array]) -> Array:
    """Each point's distance between the centres of mass, from each fragment's positions [point, atom, axis]."""
    for number, path in enumerate(paths):
        from_first_atom = path - path[:, :1]
        if np.abs(np.diff(from_first_atom, axis=0)).max(initial=0.0) > SAME_SHAPE:
            raise InputError(
                f"{curve.variable} changes the shape or orientation of fragment {number}; levels need a scan of the "
                "distance between two rigid fragments"
            )
    first, second = (masses @ path / masses.sum() for masses, path in zip(atomic_masses, paths))
    return np.linalg.norm(second - first, axis=1).round(9)  # so that points at one distance compare equal


def _potential(points: Sequence[Result], separations: Array) -> tuple[Array, Array]:
    """The distinct distances in ascending order, and their interaction energies, up to the last that is no noise."""
    distances, chosen = np.unique(separations, return_index=True)
    energies = np.array([interaction_of(points[k]) for k in chosen])
    floors = np.array([max(WEAKEST, WEAKEST_IN_ERRORS * (points[k].error_estimate or 0.0)) for k in chosen])
    count = len(np.trim_zeros(np.abs(energies) > floors, "b"))
    return distances[:count], energies[:count]


def _levels_in_wavenumbers(vibration: Vibration) -> list[VibrationalLevel]:
    return [
        VibrationalLevel(
            v=v,
            energy=level.energy * WAVENUMBERS,
            above_minimum=(level.energy + vibration.depth) * WAVENUMBERS,
            uncertainty=level.uncertainty * WAVENUMBERS,
            too_short=level.too_short,
            too_coarse=level.too_coarse,
        )
        for v, level in enumerate(vibration.levels)
    ]


def _point_warnings(curve: Curve) -> list[str]:
    converged = [point for point in curve.points if point.converged]
    counts = {
        "points failed or did not converge and are left out": len(curve.points) - len(converged),
        "points have warnings of their own, which `show --json` lists": sum(bool(p.warnings) for p in converged),
    }
    return [f"{count} {text}" for text, count in counts.items() if count]


def _level_warnings(levels: Sequence[VibrationalLevel]) -> list[str]:
    """The warnings that name the levels for which the scan is too short, and those for which it is too coarse."""
    by_fault = {
        "too short": [str(level.v) for level in levels if level.too_short],
        "too coarse": [str(level.v) for level in levels if level.too_coarse],
    }
    warnings = []
    for fault, numbers in by_fault.items():
        listed = numbers if len(numbers) <= MOST_LISTED else [*numbers[:3], "...", numbers[-1]]
        if listed:
            warnings.append(f"the scan is {fault} for v = {', '.join(listed)}")
    return warnings
