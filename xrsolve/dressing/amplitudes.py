"""The flow: how an excitation's integral v and energy gap D become its amplitude and its share of the coupling.

    amplitude = v (1 - d) / D,        coupling = v (1 + d),        d = exp(-flow D^2)

D is the energy of the holes less that of the particles. Where it vanishes, so does the amplitude, so no state intrudes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import helper, kernel


@dataclass(frozen=True)
class ExcitationBlock:
    """The `coupling` of some excitations to the active space, and their `amplitude`, as arrays of one shape."""

    coupling: Array
    amplitude: Array

    def __getitem__(self, index: Any) -> ExcitationBlock:
        return ExcitationBlock(self.coupling[index], self.amplitude[index])

    def transpose(self, *axes: int) -> ExcitationBlock:
        return ExcitationBlock(self.coupling.transpose(axes), self.amplitude.transpose(axes))

    def reshape(self, *shape: int) -> ExcitationBlock:
        return ExcitationBlock(self.coupling.reshape(shape), self.amplitude.reshape(shape))

    def copy(self) -> ExcitationBlock:
        """One that keeps no larger array alive."""
        return ExcitationBlock(self.coupling.copy(), self.amplitude.copy())


@dataclass(frozen=True)
class ActiveLevels:
    """The energies of the active orbitals, and the ensemble's one-particle density over them."""

    energies: Array
    density: Array


def flowed(values: Array, gaps: Array, flow: float) -> tuple[Array, Array]:
    """v d and v (1 - d) / D."""
    growth = np.expm1(-flow * gaps**2)
    return values * (1 + growth), -values * growth / np.where(gaps == 0, 1.0, gaps)


def doubles(integrals: Array, first: Array, second: Array, flow: float) -> ExcitationBlock:
    """From (ia|jb) as [i, a, j, b], and the gaps first[i, a] and second[j, b] of each electron."""
    damped, amplitude = flowed(integrals, np.add.outer(first, second), flow)
    return ExcitationBlock(integrals + damped, amplitude)


def singles(
    fock: Array, gaps: Array, flow: float, direct: ExcitationBlock, exchange: ExcitationBlock, active: ActiveLevels
) -> ExcitationBlock:
    """The excitations i -> a in the ordinary order of operators, from f[i, a] and the gaps.

    `direct` holds the doubles (ia|ux) and `exchange` the doubles (ix|ua), both as [i, a, u, x]. With their sum
    t = direct - exchange / 2 and the density g,

        k = f + sum (e_x - e_u) g[u, x] t[u, x],        amplitude = k (1 - d) / D,        coupling = f + k d

    hold in the ensemble's normal order. Undoing that order takes sum g[u, x] t[u, x] from each.
    """
    amplitudes, couplings = direct.amplitude - exchange.amplitude / 2, direct.coupling - exchange.coupling / 2
    weights = (active.energies - active.energies[:, None]) * active.density
    damped, amplitude = flowed(fock + np.tensordot(amplitudes, weights), gaps, flow)
    return ExcitationBlock(
        fock + damped - np.tensordot(couplings, active.density), amplitude - np.tensordot(amplitudes, active.density)
    )


@kernel
def pair_energy(integrals: Array, first: Array, second: Array, flow: float, start: int) -> float:
    """Sum coupling[m, e, n, f] (2 amplitude[m, e, n, f] - amplitude[m, f, n, e]) over the particles from `start` on.

    The arguments are those of `doubles`. These excitations are by far the most, so their amplitudes are never stored.
    """
    total = 0.0
    for m in range(integrals.shape[0]):
        for n in range(integrals.shape[2]):
            for e in range(start, integrals.shape[1]):
                for f in range(start, e):
                    one, other = integrals[m, e, n, f], integrals[m, f, n, e]
                    total += 2 * (one * one + other * other - one * other) * _weight(first[m, e] + second[n, f], flow)
                total += integrals[m, e, n, e] ** 2 * _weight(first[m, e] + second[n, e], flow)
    return total


@helper
def _weight(gap: float, flow: float) -> float:
    """(1 + d) (1 - d) / D"""
    return -np.expm1(-2 * flow * gap * gap) / gap if gap else 0.0
