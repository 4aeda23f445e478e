"""Panels that show a spin ladder, and the magnetic susceptibility that follows from it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from xrsolve.numerics.arrays import Array
from xrsolve.results.sections import LadderLevel
from xrsolve.results.units import KELVIN, WAVENUMBERS

CURIE = 0.125049  # N_A mu_B^2 / 3 k, in cm^3 K / mol
G_FACTOR = 2.0  # of a pure spin, since there is no spin-orbit coupling


def susceptibility_times_temperature(ladder: Sequence[LadderLevel], temperatures: Array) -> Array:
    """The product chi T in cm^3 K / mol at each temperature in kelvin, for isotropic spins in a weak field.

    Van Vleck's formula is chi T = CURIE g^2 <S (S + 1)>, averaged with the weights (2 S + 1) exp(-E / k T).
    """
    multiplicities = np.array([level.multiplicity for level in ladder])
    energies = np.array([level.energy for level in ladder])
    populations = multiplicities * np.exp(-np.outer(KELVIN / temperatures, energies))
    spin_squares = (multiplicities**2 - 1) / 4
    return CURIE * G_FACTOR**2 * populations @ spin_squares / populations.sum(axis=1)


def draw_magnetism(levels: Axes, curve: Axes, ladder: Sequence[LadderLevel]) -> None:
    """Draw the ladder's energies against the total spin, and chi T from 2 to 300 K, as magnetometers measure it."""
    spins = np.array([(level.multiplicity - 1) / 2 for level in ladder])
    levels.hlines([level.energy * WAVENUMBERS for level in ladder], spins - 0.3, spins + 0.3, "k")
    levels.set(xlabel="Total spin S", ylabel="Energy / cm⁻¹", xticks=np.unique(spins))
    temperatures = np.linspace(2, 300, 299)
    curve.plot(temperatures, susceptibility_times_temperature(ladder, temperatures))
    curve.set(xlabel="T / K", ylabel=f"χT / cm³ K mol⁻¹ (g = {G_FACTOR:g})", xlim=(0, 300), ylim=(0, None))
