"""A spin ladder, and the magnetic susceptibility that follows from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xrsolve.numerics.arrays import Array
from xrsolve.results.units import KELVIN, WAVENUMBERS

CURIE = 0.125049  # N_A mu_B^2 / 3 k, in cm^3 K / mol
G_FACTOR = 2.0


def susceptibility_times_temperature(ladder: Sequence[dict[str, Any]], temperatures: Array) -> Array:
    """In cm^3 K / mol, by Van Vleck's formula for isotropic spins in a weak field: CURIE g^2 <S (S + 1)>."""
    multiplicities, energies = (np.array([level[key] for level in ladder]) for key in ("multiplicity", "energy"))
    populations = multiplicities * np.exp(-np.outer(KELVIN / temperatures, energies))
    return CURIE * G_FACTOR**2 * populations @ ((multiplicities**2 - 1) / 4) / populations.sum(axis=1)


def draw_magnetism(levels: Axes, curve: Axes, ladder: Sequence[dict[str, Any]]) -> None:
    spins = np.array([(level["multiplicity"] - 1) / 2 for level in ladder])
    levels.hlines([level["energy"] * WAVENUMBERS for level in ladder], spins - 0.3, spins + 0.3, "k")
    levels.set(xlabel="Total spin S", ylabel="Energy / cm⁻¹", xticks=np.unique(spins))
    temperatures = np.linspace(2, 300, 299)
    curve.plot(temperatures, susceptibility_times_temperature(ladder, temperatures))
    curve.set(xlabel="T / K", ylabel=f"χT / cm³ K mol⁻¹ (g = {G_FACTOR:g})", xlim=(0, 300), ylim=(0, None))
