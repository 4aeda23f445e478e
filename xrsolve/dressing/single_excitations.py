"""The part of the amplitudes that a one-electron operator can undo: those that move one electron across the gap.

They are of the classes cv, c and v (see `amplitudes.py`), in which an electron goes from a hole i to a particle a,
alone or while another moves within the active space. A field from outside brings it back by F = sum f[i, a] E_ia.
Between active-space states, and cut to one body in the ensemble's normal order (see `ensemble.py`),

    F T = sum over i and a of f[i, a] (mean[i, a] + sum returned[i, a, u, v] E_uv).

That product dresses both the dipole (`moments.py`) and the couplings with distant molecules (`distant.py`).
"""

from typing import NamedTuple

import numpy as np

from xrsolve.dressing.amplitudes import Block, FirstOrderAmplitudes, NoInactiveBlock, OneInactiveBlock
from xrsolve.dressing.flow import Excitations, spin_summed
from xrsolve.numerics.arrays import Array, transform_axes


class _Part(NamedTuple):
    """One class of a block, between these holes i and particles a."""

    holes: slice
    particles: slice
    singles: Excitations  # [i, a], with all creators on the left
    doubles: Excitations  # (ia|ux) - (ix|ua) / 2, as [i, a, u, x]
    with_cumulant: Array | float = 0.0  # [i, a]: what the doubles add to the mean through the two-particle cumulant


class SingleExcitations:
    """The consumer of `amplitudes` that collects the classes cv, c and v at a `flow`, over semicanonical orbitals.

    `singles` is [i, a] in the ensemble's normal order, and `doubles` has (ia|ux) - (ix|ua) / 2 as [i, a, u, x]. Both
    are zero where i and a are active.
    """

    def __init__(self, amplitudes: FirstOrderAmplitudes, flow: float) -> None:
        self.amplitudes = amplitudes
        self.flow = flow
        reference = amplitudes.reference
        shape, active = amplitudes.gaps.shape, reference.active
        self.singles = Excitations(np.zeros(shape), np.zeros(shape))
        self.doubles = Excitations(np.zeros((*shape, active, active)), np.zeros((*shape, active, active)))
        self._with_cumulant = np.zeros(shape)
        densities = reference.ensemble.densities
        self._cumulant = transform_axes(densities.two - densities.uncorrelated, [reference.to_ensemble.T] * 4)

    def part_of(self, block: Block) -> list[_Part]:
        """The block's excitations of those classes."""
        active, virtual = self.amplitudes.active, self.amplitudes.virtual
        if isinstance(block, OneInactiveBlock):
            classes = block.at(self.flow)
            entering = classes.c_doubles
            with_cumulant = -np.einsum("muyx,uvxy->mv", entering.amplitude, self._cumulant, optimize=True)
            c_doubles = spin_summed(entering, entering.transpose(0, 3, 2, 1))
            return [
                _Part(block.first, virtual, classes.cv_singles, spin_summed(classes.cv_direct, classes.cv_exchange)),
                _Part(block.first, active, classes.c_singles, c_doubles, with_cumulant),
            ]
        if isinstance(block, NoInactiveBlock):
            _, singles, leaving = block.at(self.flow)
            with_cumulant = np.einsum("veyx,uvxy->ue", leaving.amplitude, self._cumulant, optimize=True)
            v_doubles = spin_summed(leaving, leaving.transpose(2, 1, 0, 3))
            return [_Part(block.first, block.particles, singles, v_doubles, with_cumulant)]
        return []

    def add(self, part: list[_Part]) -> None:
        """Put one block's excitations in their places."""
        density = self.amplitudes.levels.density
        for holes, particles, singles, doubles, with_cumulant in part:
            place = holes, particles
            self.singles.coupling[place] = singles.coupling + np.tensordot(doubles.coupling, density)
            self.singles.amplitude[place] = singles.amplitude + np.tensordot(doubles.amplitude, density)
            self.doubles.coupling[place] = doubles.coupling
            self.doubles.amplitude[place] = doubles.amplitude
            self._with_cumulant[place] = with_cumulant

    def returned(self) -> Excitations:
        """The array returned[i, a, u, v] of the module's formula, for T and, with the couplings, for X."""
        return Excitations(
            self._returned(self.singles.coupling, self.doubles.coupling),
            self._returned(self.singles.amplitude, self.doubles.amplitude),
        )

    def mean(self) -> Array:
        """The array mean[i, a] of the module's formula."""
        in_normal_order = self.weighted(self.singles.amplitude) + self._with_cumulant
        returned = self._returned(self.singles.amplitude, self.doubles.amplitude)
        return in_normal_order - np.tensordot(returned, self.amplitudes.levels.density)

    def weighted(self, array: Array) -> Array:
        """An array[i, a, ...] times the occupation of the hole less that of the particle, which contracting them gives.

        Within the active space the occupation is a matrix, the ensemble's density.
        """
        active_holes, active = self.amplitudes.reference.active_holes, self.amplitudes.active
        density = self.amplitudes.levels.density
        result = 2 * array
        result[active_holes] = np.tensordot(density, array[active_holes], 1)
        result[:, active] -= np.einsum("uv,iv...->iu...", density, array[:, active])
        return result

    def _returned(self, singles: Array, doubles: Array) -> Array:
        inactive, active_holes = slice(self.amplitudes.reference.inactive), self.amplitudes.reference.active_holes
        active, virtual = self.amplitudes.active, self.amplitudes.virtual
        unit = np.eye(self.amplitudes.reference.active)
        returned = self.weighted(doubles).swapaxes(2, 3)
        returned[active_holes, virtual] += np.einsum("wu,ve->weuv", unit, singles[active_holes, virtual])
        returned[inactive, active] -= np.einsum("wv,mu->mwuv", unit, singles[inactive, active])
        return returned
