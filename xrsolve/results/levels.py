"""The vibrational levels of a distance scan, in the units of spectroscopy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from xrsolve.deck.elements import mass_of
from xrsolve.deck.geometry import BOHR, Atom
from xrsolve.deck.placement import placed, restored_bodies
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array
from xrsolve.properties.vibration import Vibration, vibration_of
from xrsolve.results.curves import NOISE, Curve, interaction_of, merged_curves
from xrsolve.results.missing import missing_point_notes
from xrsolve.results.types import Results
from xrsolve.results.units import DALTON, WAVENUMBERS

TAIL_POWERS = (6, 4, 1)  # by the number of ions: dispersion, induction, Coulomb's law


@dataclass(frozen=True)
class VibrationalLevel:
    """`energy` counts from dissociation, so it is negative."""

    v: int
    energy: float
    above_minimum: float
    uncertainty: float
    too_short: bool
    too_coarse: bool


@dataclass(frozen=True)
class Spectrum:
    """Energies in cm⁻¹ and masses in dalton. `Re` is between the centres of mass, in `length_unit`."""

    De: float
    Re: float
    omega_e: float
    D0: float | None
    levels: list[VibrationalLevel]
    masses: list[float]
    tail_power: int
    warnings: list[str]
    length_unit: str
    energy_unit: str = "cm-1"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def spectrum_of(files: Sequence[Results], masses: Sequence[float] | None = None) -> Spectrum:
    """`masses` are one a fragment or one an atom; without them, the deck's isotopes or else the commonest."""
    curves, fragments = merged_curves(files), files[0].identity["fragments"]
    if len(curves) != 1 or not curves[0].variable:
        cause = f"these files hold {len(curves)} different curves" if len(curves) > 1 else "there is no scan here"
        raise InputError(f"levels need the points of one distance scan, and {cause}")
    if "fcidump" in files[0].identity:
        raise InputError("levels need a geometry, and these results are from FCIDUMP files")
    if len(fragments) != 2:
        raise InputError(f"levels are those of two fragments, and this scan has {len(fragments)}")
    (curve,), bodies = curves, restored_bodies(fragments, files[0].identity["variables"])
    points = [point for point in curve.points if point.converged]
    atoms, positions = [own.atoms for own in bodies], [list(placed(bodies, own.variables)) for own in points]
    weights = _atomic_masses(atoms, masses)
    paths = [np.array([each[m] for each in positions]).reshape(-1, len(own), 3) for m, own in enumerate(atoms)]
    scale = 1.0 if curve.units == "bohr" else 1 / BOHR
    distances, first = np.unique(scale * _separations(curve, paths, weights), return_index=True)
    energies = np.array([interaction_of(points[k]) for k in first])
    floor = np.array([max(30 * NOISE, 3 * (points[k].error_estimate or 0.0)) for k in first])
    count = len(np.trim_zeros(np.abs(energies) > floor, "b"))  # times R^n, noise would bend the tail
    totals = [float(own.sum()) for own in weights]
    power = TAIL_POWERS[sum(own["charge"] != 0 for own in fragments)]
    found = vibration_of(distances[:count], energies[:count], DALTON / sum(1 / own for own in totals), power)
    notes = {
        "points failed or did not converge and are left out": len(curve.points) - len(points),
        "points have warnings of their own, which `show --json` lists": sum(bool(own.warnings) for own in points),
    }
    warnings = [f"{number} {text}" for text, number in notes.items() if number] + missing_point_notes(files)
    if max(map(len, atoms)) > 1:
        warnings.append("the fragments are taken as rigid and as moving along this one path, with no other motion")
    return _in_wavenumbers(found, totals, warnings, curve.units, scale)


def _atomic_masses(atoms: list[tuple[Atom, ...]], given: Sequence[float] | None) -> list[Array]:
    usual = [np.array([atom.mass or mass_of(atom.symbol) for atom in own]) for own in atoms]
    if given is None:
        return usual
    if len(given) not in (2, sum(map(len, atoms))) or not all(0 < mass < np.inf for mass in given):
        raise InputError("--masses takes positive masses in dalton, one for each fragment or for each atom, as in 4,3")
    if len(given) == 2:
        return [own * mass / own.sum() for own, mass in zip(usual, given)]
    return np.split(np.array(given, dtype=float), [len(atoms[0])])


def _separations(curve: Curve, paths: list[Array], weights: list[Array]) -> Array:
    """The distances of the centres of mass, from each fragment's positions [point, atom, axis]."""
    for number, path in enumerate(paths):
        if np.abs(np.diff(path - path[:, :1], axis=0)).max(initial=0.0) > 1e-6:
            raise InputError(
                f"{curve.variable} changes the shape or orientation of fragment {number}; levels need a scan of the "
                "distance between two rigid fragments"
            )
    first, second = (own @ path / own.sum() for own, path in zip(weights, paths))
    return np.linalg.norm(second - first, axis=1).round(9)


def _in_wavenumbers(found: Vibration, masses: list[float], warnings: list[str], units: str, scale: float) -> Spectrum:
    levels = [
        VibrationalLevel(
            v,
            own.energy * WAVENUMBERS,
            (own.energy + found.depth) * WAVENUMBERS,
            own.uncertainty * WAVENUMBERS,
            own.too_short,
            own.too_coarse,
        )
        for v, own in enumerate(found.levels)
    ]
    for fault in ("too_short", "too_coarse"):
        if flagged := [str(own.v) for own in levels if getattr(own, fault)]:
            listed = ", ".join(flagged if len(flagged) <= 8 else [*flagged[:3], "...", flagged[-1]])
            warnings.append(f"the scan is {fault.replace('_', ' ')} for v = {listed}")
    depth, harmonic, lowest = found.depth * WAVENUMBERS, found.harmonic * WAVENUMBERS, levels[:1]
    dissociation = -lowest[0].energy if lowest else None
    warnings += found.warnings
    return Spectrum(
        depth, found.distance / scale, harmonic, dissociation, levels, masses, found.tail_power, warnings, units
    )
