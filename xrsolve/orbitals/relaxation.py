"""The orbitals of a group of molecules, relaxed in each other's field.

Each molecule keeps its one- and two-particle densities over its active orbitals, and the orbitals turn so as to lower

    E(orbitals) - (the molecules' own slopes) + STIFFNESS * sum over active u of (1 - <u at the start|u>).

E is the energy of the product of the molecules; without active orbitals its minimum is the group's Hartree-Fock. A
molecule's *slope* is the gradient that its orbitals have when it is alone, as they do unless a CASSCF was solved for
these very densities. Taking it out leaves only what the neighbours cause, so distant molecules stay as they are. The
last term holds nearly full and nearly empty orbitals in place, which the energy hardly does.

Orbitals are over basis functions of unit norm. Gradients are half the energy's, as in `descent.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import scf

from xrsolve.errors import XRError
from xrsolve.fragment.densities import Densities
from xrsolve.integrals.frontier import repulsion_over
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.numerics.arrays import Array, nearest_orthogonal
from xrsolve.orbitals.descent import descended
from xrsolve.orbitals.mean_field import with_fitting
from xrsolve.orbitals.mixing import mixing_weights, weighted_mixing
from xrsolve.orbitals.spaces import OrbitalSpaces

STIFFNESS = 0.05  # hartree per square radian; about a fiftieth of what polarizing a filled orbital costs anyway
GRADIENT = 2e-6  # hartree per radian, at convergence; the correlation energy errs by about a twentieth of this
MOST_STEPS = 200


@dataclass(frozen=True)
class Slope:
    """A lone molecule's gradient, as the two matrices of a function that has the same gradient in any larger basis:

        2 trace(active.T S C_active) + trace(C_inactive.T S inactive S C_inactive).

    `active` is [basis function, active orbital], and `inactive` is symmetric over the basis functions.
    """

    active: Array
    inactive: Array

    @classmethod
    def side_by_side(cls, parts: Sequence[Slope], functions: int) -> Slope:
        """The slopes of several molecules, in a basis of so many `functions` that may end with those of ghosts."""
        active = scipy.linalg.block_diag(*(part.active for part in parts))
        inactive = scipy.linalg.block_diag(*(part.inactive for part in parts))
        ghosts = functions - len(active)
        return cls(np.pad(active, [(0, ghosts), (0, 0)]), np.pad(inactive, (0, ghosts)))


class ProductEnergy:
    """The energy of fixed `densities` over active orbitals, as a function of all orbitals. Make it by `product_energy`.

    The methods' `orbitals` are the inactive, the active and the virtual ones, and `start` has those of the `spaces`,
    with the active ones made orthonormal as in `mixing.py`, so that the occupied ones stay most nearly as they are.
    Rotations are vectors, with an angle for each two orbitals that are not both inactive or both virtual.
    """

    def __init__(self, field: Any, one_body: Array, spaces: OrbitalSpaces, densities: Densities) -> None:
        self._field = field
        self._norms = norms_of(field.mol)[:, None]
        self._one_body = one_body
        self._spaces = spaces
        self._densities = densities
        cores, count = spaces.inactive.shape[1], len(densities.one)
        self._inactive, self._active = slice(cores), slice(cores, cores + count)
        valence, all_kept = np.hstack(spaces.by_fragment), np.ones(count, bool)
        mixing, _ = weighted_mixing(valence.T @ spaces.overlap @ valence, [mixing_weights(densities.one)], all_kept)
        active = valence @ mixing
        fock = self._fock_matrices(spaces.inactive, active, densities.one)[1]
        # Canonical orbitals make the Hessian nearly diagonal.
        inactive, virtual = (
            block @ np.linalg.eigh(block.T @ fock @ block)[1] for block in (spaces.inactive, spaces.virtual)
        )
        self.start = np.hstack([inactive, active, virtual])
        self._energies = np.sum(self.start * (fock @ self.start), axis=0)
        self._roles = np.repeat([2, 1, 0], [cores, count, virtual.shape[1]])
        self._turning = np.tril((self._roles[:, None] != self._roles) | (self._roles == 1), -1)

    def slope(self) -> Slope:
        """The gradient at the start, for a lone molecule."""
        gradient = self.unpack_uniq_var(self._derivatives(self.start, None)[1])
        gradient[self._active, self._active] /= 2  # each of these angles stands twice
        virtual = self._roles == 0
        between = self.start[:, virtual] @ gradient[virtual, self._inactive] @ self.start[:, self._inactive].T
        return Slope(self.start @ gradient[:, self._active], between + between.T)

    def relaxed(self, slope: Slope, report: Callable[[str], None]) -> tuple[OrbitalSpaces, float]:
        """The spaces at the minimum, and the change of the module's function on the way there, in hartree.

        The active orbitals are then turned back among themselves, to be most like the fragments' own. So each stays
        with its molecule, and the molecules' states keep their names, phases and couplings.
        """

        def derivatives(orbitals: Array, _: Any) -> tuple[float, None, Array, Array]:
            energy, gradient, curvature = self._derivatives(orbitals, slope)
            energies.append(energy)
            return energy, None, gradient, curvature

        energies: list[float] = []
        orbitals, converged = descended(self, derivatives, self.start, GRADIENT, MOST_STEPS, None, report)
        if not converged:
            raise XRError("the orbitals of the group did not settle; set dynamic_correlation.relax to false")
        spaces, active = self._spaces, orbitals[:, self._active]
        turned_back = active @ nearest_orthogonal(active.T @ spaces.overlap @ spaces.active)
        by_fragment = [turned_back @ spaces.within_active(block) for block in spaces.by_fragment]
        return OrbitalSpaces(spaces.overlap, orbitals[:, self._inactive], by_fragment), energies[-1] - energies[0]

    def damped_gain(self, slope: Slope, flow: float) -> float:
        """An estimate of the part of that change which a dressing at this `flow` gives without any relaxation.

        Each rotation counts at second order and on its own. The flow damps all but those among the active orbitals.
        """
        _, gradient, curvature = self._derivatives(self.start, slope)
        undamped = -np.expm1(-2 * flow * np.subtract.outer(self._energies, self._energies) ** 2)
        undamped[self._active, self._active] = 1.0
        return -float(np.sum(self.pack_uniq_var(undamped) * gradient**2 / np.abs(curvature).clip(STIFFNESS / 2)))

    def coulomb_and_exchange(self, own: Sequence[OrbitalSpaces], densities: Sequence[Densities]) -> tuple[float, float]:
        """The Coulomb energy between the electrons of molecules in their `own` orbitals, and what E at the start adds.

        Each molecule's energy is taken with the group's integrals, so that the errors of fitting cancel.
        """
        ends = np.cumsum([0, *(len(spaces.overlap) for spaces in own)])
        separate, over_basis = 0.0, []
        for spaces, own_densities, first, end in zip(own, densities, ends, ends[1:]):
            rows = first, ends[-1] - end
            inactive, active = (np.pad(block, [rows, (0, 0)]) for block in (spaces.inactive, spaces.active))
            separate += self._energy(inactive, active, own_densities, active)[0]
            over_basis.append(np.pad(spaces.density_of(own_densities.one), rows) / self._norms / self._norms.T)
        energies = np.einsum("kmn,lmn->kl", over_basis, self._field.get_jk(dm=np.array(over_basis))[0])
        coulomb = float(np.triu(energies, 1).sum())
        return coulomb, self._derivatives(self.start, None)[0] - separate - coulomb

    def pack_uniq_var(self, matrix: Array) -> Array:
        """The vector of a matrix's independent rotations. This method and the next have the names of PySCF's."""
        return matrix[self._turning]

    def unpack_uniq_var(self, rotations: Array) -> Array:
        """The antisymmetric matrix of a vector of rotations."""
        matrix = np.zeros(self._turning.shape)
        matrix[self._turning] = rotations
        return matrix - matrix.T

    def _derivatives(self, orbitals: Array, slope: Slope | None) -> tuple[float, Array, Array]:
        """E with its derivatives, as in `fitted_casscf.py`; or, with a `slope`, the module's whole function."""
        inactive, active = orbitals[:, self._inactive], orbitals[:, self._active]
        density, overlap = self._densities.one, self._spaces.overlap
        energy, inactive_fock, fock, pair_term = self._energy(inactive, active, self._densities, orbitals)
        generalized_fock = np.zeros(self._turning.shape)
        generalized_fock[:, self._inactive] = 2 * orbitals.T @ fock @ inactive
        generalized_fock[:, self._active] = orbitals.T @ inactive_fock @ active @ density + pair_term
        occupations = self._roles.astype(float)
        occupations[self._active] = np.diag(density)
        curvature = np.outer(occupations, np.sum(orbitals * (fock @ orbitals), axis=0))
        curvature -= np.diag(generalized_fock)[:, None]

        if slope:
            on_inactive = overlap @ (slope.inactive @ (overlap @ inactive))
            on_active = overlap @ (slope.active + STIFFNESS / 2 * self.start[:, self._active])
            energy -= np.vdot(inactive, on_inactive) + 2 * np.vdot(active, on_active)
            generalized_fock[:, self._inactive] -= orbitals.T @ on_inactive
            generalized_fock[:, self._active] -= orbitals.T @ on_active
            curvature[self._active] += STIFFNESS / 2
        gradient = self.pack_uniq_var(generalized_fock - generalized_fock.T)
        return float(energy), gradient, self.pack_uniq_var(curvature + curvature.T)

    def _energy(
        self, inactive: Array, active: Array, densities: Densities, orbitals: Array
    ) -> tuple[float, Array, Array, Array]:
        """The energy, the two `_fock_matrices`, and the `_pair_term` over `orbitals`, which span `active`."""
        inactive_fock, fock = self._fock_matrices(inactive, active, densities.one)
        pair_term = self._pair_term(orbitals, active, densities.two)
        energy = np.vdot(inactive, (self._one_body + inactive_fock) @ inactive)
        energy += np.vdot(active, inactive_fock @ active @ densities.one)
        energy += np.vdot(orbitals.T @ self._spaces.overlap @ active, pair_term) / 2
        return float(energy), inactive_fock, fock, pair_term

    def _fock_matrices(self, inactive: Array, active: Array, density: Array) -> tuple[Array, Array]:
        """The Fock matrices of the inactive electrons and of all electrons, over the basis functions."""
        densities = [2 * inactive @ inactive.T, active @ density @ active.T][: 2 if active.size else 1]
        scale = self._norms * self._norms.T
        coulomb, exchange = self._field.get_jk(dm=np.array(densities) / scale)
        fields = (coulomb - exchange / 2) / scale
        return self._one_body + fields[0], self._one_body + fields.sum(axis=0)

    def _pair_term(self, orbitals: Array, active: Array, pair_density: Array) -> Array:
        """The sum of (pv|wx) P[u, v, w, x] over the active v, w and x, as [p, u]."""
        count = active.shape[1]
        if not count:
            return np.zeros((orbitals.shape[1], 0))
        sets = [block / self._norms for block in (active, active, orbitals, active)]
        integrals = repulsion_over(self._field, sets).reshape(count, count, -1, count)
        return np.einsum("wxpv,uvwx->pu", integrals, pair_density, optimize=True)


@contextmanager
def product_energy(
    molecule: Molecule, spaces: OrbitalSpaces, densities: Densities, memory: float
) -> Iterator[ProductEnergy]:
    """The energy of `densities` over the active orbitals of `spaces`. Its integrals last as long as the block."""
    field = with_fitting(scf.hf.RHF(bare_mole(molecule)), molecule, memory)
    try:
        yield ProductEnergy(field, one_electron(molecule, np.eye(molecule.functions))[1], spaces, densities)
    finally:
        field.reset()
