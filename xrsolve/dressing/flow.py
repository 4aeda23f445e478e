"""The flow: how an excitation's integral v and energy gap D become its amplitude and its share of the coupling.

    amplitude = v (1 - d) / D,        coupling = v (1 + d),        d = exp(-flow D^2)

D = e_i + e_j - e_a - e_b is the denominator of MP2, in hartree. The flow is the DSRG's flow parameter s, in hartree^-2,
and the coupling is its renormalized first-order integral. A long flow, that is a large s, gives the amplitudes v / D
of MP2. At any finite one the amplitude vanishes with D, so no excitation makes the sum diverge.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import kernel


@dataclass(frozen=True)
class Excitations:
    """The `coupling` of some excitations to the active space, and their `amplitude`, as two arrays of one shape.

    Indexing, `transpose`, `reshape` and `copy` act on both arrays as they do in NumPy.
    """

    coupling: Array
    amplitude: Array

    def __getitem__(self, index: Any) -> Excitations:
        return Excitations(self.coupling[index], self.amplitude[index])

    def transpose(self, *axes: int) -> Excitations:
        return Excitations(self.coupling.transpose(axes), self.amplitude.transpose(axes))

    def reshape(self, *shape: int) -> Excitations:
        return Excitations(self.coupling.reshape(shape), self.amplitude.reshape(shape))

    def copy(self) -> Excitations:
        """A copy, which unlike a slice keeps no larger array alive."""
        return Excitations(self.coupling.copy(), self.amplitude.copy())


@dataclass(frozen=True)
class ActiveLevels:
    """The energies[u] of the semicanonical active orbitals, and the ensemble's one-particle density[u, x] over them."""

    energies: Array
    density: Array


def flowed(values: Array, gaps: Array, flow: float) -> tuple[Array, Array]:
    """The damped integrals v d and the amplitudes v (1 - d) / D, element by element."""
    d_less_one = np.expm1(-flow * gaps**2)
    return values * (1 + d_less_one), -values * d_less_one / np.where(gaps == 0, 1.0, gaps)


def doubles(integrals: Array, first_gaps: Array, second_gaps: Array, flow: float) -> Excitations:
    """The double excitations i -> a, j -> b as [i, a, j, b], from the `integrals` (ia|jb) in that order.

    The gap of each is first_gaps[i, a] + second_gaps[j, b].
    """
    coupling, amplitude = np.empty(integrals.shape), np.empty(integrals.shape)
    matrix = first_gaps.size, second_gaps.size
    values = np.ascontiguousarray(integrals).reshape(matrix)
    _flow(
        values, first_gaps.flatten(), second_gaps.flatten(), flow, coupling.reshape(matrix), amplitude.reshape(matrix)
    )
    return Excitations(coupling, amplitude)


def spin_summed(direct: Excitations, exchange: Excitations) -> Excitations:
    """The doubles (ia|ux) - (ix|ua) / 2, from those two as [i, a, u, x]."""
    return Excitations(direct.coupling - exchange.coupling / 2, direct.amplitude - exchange.amplitude / 2)


def singles(
    fock: Array, gaps: Array, flow: float, direct: Excitations, exchange: Excitations, active: ActiveLevels
) -> Excitations:
    """The single excitations i -> a as [i, a], from the Fock matrix f[i, a] and the gaps D[i, a], both in hartree.

    `direct` holds the doubles (ia|ux) and `exchange` the doubles (ix|ua), both as [i, a, u, x]. Let t2 and x2 be the
    amplitudes and the couplings of direct - exchange / 2, e the active orbitals' energies, and g their density. Then

        k = f + sum (e_x - e_u) g[u, x] t2[u, x]
        amplitude = k (1 - d) / D - sum g[u, x] t2[u, x]
        coupling = f + k d - sum g[u, x] x2[u, x]

    with sums over u and x. The last sum of each converts from the ensemble's normal order, in which the DSRG is
    derived, to the plain order with all creators on the left.
    """
    summed = spin_summed(direct, exchange)
    weights = (active.energies - active.energies[:, None]) * active.density
    damped, amplitude = flowed(fock + np.tensordot(summed.amplitude, weights), gaps, flow)
    return Excitations(
        fock + damped - np.tensordot(summed.coupling, active.density),
        amplitude - np.tensordot(summed.amplitude, active.density),
    )


@kernel
def pair_energy(integrals: Array, first_gaps: Array, second_gaps: Array, flow: float, start: int) -> float:
    """The sum of coupling[m, e, n, f] (2 amplitude[m, e, n, f] - amplitude[m, f, n, e]), which is a damped MP2 energy.

    The arguments are those of `doubles`, and e and f run over the particles from number `start` on. These excitations
    are by far the most, so their amplitudes are not stored.
    """
    first, particles, second, _ = integrals.shape
    exchanged = np.empty(particles)
    sums = np.zeros(particles)  # by f, so that the loop over f has no running total and can be vectorized
    for m in range(first):
        for n in range(second):
            gaps = second_gaps[n, start:]
            for e in range(start, particles):
                # The pairs e, f and f, e have the same gap, and are taken together.
                row, gap = integrals[m, e, n, start:], first_gaps[m, e]
                for f in range(e - start):
                    exchanged[f] = integrals[m, start + f, n, e]
                for f in range(e - start):
                    direct, exchange = np.float64(row[f]), exchanged[f]
                    sums[f] += (
                        2 * (direct * direct + exchange * exchange - direct * exchange) * _weight(gap + gaps[f], flow)
                    )
                sums[0] += np.float64(row[e - start]) ** 2 * _weight(gap + gaps[e - start], flow)
    return sums.sum()


@kernel
def _flow(
    integrals: Array, first_gaps: Array, second_gaps: Array, flow: float, coupling: Array, amplitude: Array
) -> None:
    """Fill in the couplings and amplitudes of a matrix of integrals, whose rows and columns have these gaps."""
    for row in range(len(first_gaps)):
        for column in range(len(second_gaps)):
            gap, value = first_gaps[row] + second_gaps[column], integrals[row, column]
            undamped = _one_less_exp(flow * gap * gap)
            coupling[row, column] = value * (2 - undamped)
            amplitude[row, column] = value * undamped / (gap if gap else 1.0)


@numba.njit(inline="always")
def _weight(gap: float, flow: float) -> float:
    """The factor (1 + d) (1 - d) / D, which turns v^2 into coupling times amplitude."""
    return _one_less_exp(2 * flow * gap * gap) / (gap if gap else 1.0)


@numba.njit(inline="always")
def _one_less_exp(x: float) -> float:
    """1 - exp(-x) for x >= 0, to a relative error of 1e-15. Unlike a call of the C library's, a loop of it vectorizes.

    Taylor's series gives the value g at x / 64, and each of six steps g -> g (2 - g) doubles the argument.
    """
    y = min(x, 40.0) / 64  # exp(-40) is below the rounding error
    g = 1 - y * (1 / 7) * (1 - y * (1 / 8))
    g = 1 - y * (1 / 4) * (1 - y * (1 / 5) * (1 - y * (1 / 6) * g))
    g = y * (1 - y * (1 / 2) * (1 - y * (1 / 3) * g))
    for _ in range(6):
        g *= 2 - g
    return g
