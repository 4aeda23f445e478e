"""Molecules beyond the cutoff: the Coulomb energy between their densities and transition densities, to first order.

    <a b| V |a' b'> = Σ_ij q[a, a', i] q[b, b', j] / |r_i - r_j|

Here a, a' are states of one molecule and b, b' of the other. Each density is replaced by a cloud of point charges q:
13 about every atom, which have the charge, dipole and second moments of that atom's Mulliken share of the density.
All quantities are in atomic units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from xrsolve.congruence import Arrangement, translation_classes
from xrsolve.excitons.basis import ANION, CATION, GROUND, SINGLET, TRIPLET, Basis
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.multipoles import atomic_multipoles
from xrsolve.numerics.arrays import Array

# The distance of an atom's charges from it, in bohr. A larger cloud would add spurious higher multipoles. A smaller one
# needs large charges that nearly cancel, and loses digits.
CLOUD_RADIUS = 0.3

TRANSITION = "transition"  # a kind of density, beside those of the kinds of states: from the ground state to a singlet
SCREENING = "screening"  # another: what the dressing adds to that of a transition (see `dressing/distant.py`)
_INTERACTING = [  # the kinds of density that meet in the model's products
    *((kind, GROUND) for kind in (GROUND, SINGLET, TRIPLET, CATION, ANION)),
    *((TRANSITION, TRANSITION), (TRANSITION, SCREENING), (CATION, ANION), (TRIPLET, TRIPLET)),
]

# An atom's 13 points are its centre and the vertices of an icosahedron. _TO_CHARGES[moment, point] gives the smallest
# charges on them that have the moments 1, x, y, z, xx, xy, xz, yy, yz and zz.
_GOLDEN = (1 + 5**0.5) / 2
_VERTICES = [np.roll([0, a, b * _GOLDEN], k) for a, b, k in product((1, -1), (1, -1), range(3))]
_CLOUD = np.vstack([np.zeros(3), np.array(_VERTICES) * CLOUD_RADIUS / np.hypot(1, _GOLDEN)])
_POWERS = [axes for degree in range(3) for axes in combinations_with_replacement(range(3), degree)]
_TO_CHARGES = np.linalg.pinv(np.array([_CLOUD[:, list(axes)].prod(axis=1) for axes in _POWERS])).T


def point_charges(molecule: Molecule, densities: Array) -> Array:
    """The charges [..., point] of a molecule's cloud that stand for electron densities[..., function, function]."""
    by_atom = -atomic_multipoles(molecule, densities) @ _TO_CHARGES
    return by_atom.reshape(*by_atom.shape[:-2], by_atom.shape[-2] * len(_CLOUD))


@dataclass(frozen=True)
class Cloud:
    """The point charges that stand for one molecule's densities.

    The charges of the kind GROUND include the nuclei. Those of TRANSITION lead from the ground state to each singlet.
    Those of SCREENING, which only a dressed molecule has, go with them. Those of the other kinds are what their states'
    densities differ by from the ground state's.
    """

    points: Array  # [point, axis], from the molecule's centre
    charges: dict[str, Array]  # by kind, [bra state, ket state, point]

    @classmethod
    def of(cls, molecule: Molecule, inactive: Array, active: Array, states: MoleculeStates) -> Cloud:
        """The cloud of a molecule whose `inactive` and `active` orbitals are [basis function, orbital]."""
        ground = states.densities(GROUND, GROUND)
        densities = {TRANSITION: states.densities(SINGLET, GROUND)}
        for kind in (SINGLET, TRIPLET, CATION, ANION):
            densities[kind] = states.densities(kind, kind) - np.eye(states.counts[kind])[:, :, None, None] * ground
        over_basis = {kind: active @ density @ active.T for kind, density in densities.items()}
        over_basis[GROUND] = active @ ground @ active.T + 2 * inactive @ inactive.T
        charges = {kind: point_charges(molecule, density) for kind, density in over_basis.items()}
        charges[GROUND] += np.outer(molecule.nuclear_charges, _TO_CHARGES[0]).ravel()
        atoms = molecule.coordinates - molecule.coordinates.mean(axis=0)
        return cls((atoms[:, None] + _CLOUD).reshape(-1, 3), charges)

    def with_screening(self) -> Cloud:
        """The cloud with charges of the kind SCREENING, which are zero unless it has some."""
        return Cloud(self.points, {SCREENING: np.zeros_like(self.charges[TRANSITION])} | self.charges)


class DistantPairs:
    """The Coulomb terms of all pairs of molecules beyond the cutoff.

    Molecule m has clouds[shapes[m]] about centres[m], and `pairs` is [pair, 2] with the lower molecule first. Pairs
    that are translations of each other form a class, which is computed once. `lattice_points` are the molecules'
    places in a crystal, as in `Arrangement`.
    """

    def __init__(
        self, clouds: Sequence[Cloud], shapes: Array, centres: Array, pairs: Array, lattice_points: Array | None = None
    ) -> None:
        self._first, self._second = pairs.T
        representatives, self._class_of = translation_classes(pairs, Arrangement(shapes, centres, lattice_points))
        self._class_by_molecules = np.full((len(centres),) * 2, -1, np.int32)  # -1: not a distant pair
        self._class_by_molecules[self._first, self._second] = self._class_of

        # All densities of a molecule are the rows of one matrix, in which each kind has room for the most bra and ket
        # states that any molecule has.
        clouds = [cloud.with_screening() for cloud in clouds]
        self._state_counts = {
            kind: np.max([cloud.charges[kind].shape[:2] for cloud in clouds], axis=0) for kind in clouds[0].charges
        }
        ends = np.cumsum([0, *(counts.prod() for counts in self._state_counts.values())])
        self._rows = {kind: slice(start, end) for kind, start, end in zip(self._state_counts, ends, ends[1:])}
        charges = [self._stacked(cloud) for cloud in clouds]

        # Of the energies [first molecule's row, second molecule's row], only those that the model uses are stored.
        needed = np.zeros((ends[-1],) * 2, bool)
        for first, second in _INTERACTING:
            needed[self._rows[first], self._rows[second]] = True
            needed[self._rows[second], self._rows[first]] = True
        self._columns = np.cumsum(needed).reshape(needed.shape) - 1  # the column of _energies for each needed one
        self._energies = np.empty((len(representatives), np.count_nonzero(needed)))
        computed = pairs[representatives]
        offsets = centres[computed[:, 1]] - centres[computed[:, 0]]
        for energies, (a, b), offset in zip(self._energies, shapes[computed], offsets):
            inverse_distances = 1 / cdist(clouds[a].points, clouds[b].points + offset)
            energies[:] = (charges[a] @ inverse_distances @ charges[b].T)[needed]

    @property
    def binding(self) -> float:
        """The Coulomb energy between the ground states, summed over all distant pairs."""
        return float(self._between(GROUND, GROUND)[self._class_of].sum())

    def matrix(self, basis: Basis) -> csr_array:
        """The distant pairs' part of the Hamiltonian over the products of `basis`, without the `binding`.

        It has the energy of a lone excitation in the field of the distant ground states, the transfer of a singlet
        between distant molecules, and the energy between two excitations that are far apart.
        """
        total = csr_array((len(basis), len(basis)))
        if kind := basis.manifold.lone:
            numbers = np.full((len(basis.levels), self._state_counts[kind][0]), -1)  # of products, [molecule, state]
            for k, excitations in enumerate(basis.products):
                if len(excitations) == 1:
                    numbers[excitations[0].molecule, excitations[0].state] = k
            total += _scattered(self._field(kind), numbers, numbers, total.shape)
            if kind == SINGLET:
                # A dressed pair, being of second order, lacks the energy between the two screening densities.
                terms = (TRANSITION, TRANSITION), (TRANSITION, SCREENING), (SCREENING, TRANSITION)
                couplings = np.sum([self._between(*kinds) for kinds in terms], axis=0)[self._class_of, :, 0, :, 0]
                transfer = _scattered(couplings, numbers[self._first], numbers[self._second], total.shape)
                total += transfer + transfer.T
        return total + self._within_pairs(basis)

    def _stacked(self, cloud: Cloud) -> Array:
        """All charges of a cloud as [row, point], with zeros for the states that only other molecules have."""
        blocks = []
        for kind, (bras, kets) in self._state_counts.items():
            charges = cloud.charges[kind]
            padded = np.pad(charges, [(0, bras - charges.shape[0]), (0, kets - charges.shape[1]), (0, 0)])
            blocks.append(padded.reshape(-1, len(cloud.points)))
        return np.vstack(blocks)

    def _between(self, first: str, second: str) -> Array:
        """The energies between two kinds of density, as [class, first bra, first ket, second bra, second ket]."""
        block = self._energies[:, self._columns[self._rows[first], self._rows[second]]]
        return block.reshape(len(block), *self._state_counts[first], *self._state_counts[second])

    def _field(self, kind: str) -> Array:
        """The energy of one kind of state in the field of all distant ground states, as [molecule, bra, ket]."""
        field = np.zeros((len(self._class_by_molecules), *self._state_counts[kind]))
        np.add.at(field, self._first, self._between(kind, GROUND)[self._class_of, :, :, 0, 0])
        np.add.at(field, self._second, self._between(GROUND, kind)[self._class_of, 0, 0])
        return field

    def _within_pairs(self, basis: Basis) -> csr_array:
        """The matrix of the energy between the two ions, or the two triplets, of a product, where they are distant."""
        blocks = {kinds: self._between(*kinds) for pair in basis.manifold.pairs for kinds in (pair, pair[::-1])}
        values, rows, columns = [], [], []
        for row, excitations in enumerate(basis.products):
            if len(excitations) != 2:
                continue
            low, high = sorted(excitations)
            pair_class = self._class_by_molecules[low.molecule, high.molecule]
            if pair_class < 0:
                continue
            for (a, b), energy in np.ndenumerate(blocks[low.kind, high.kind][pair_class, low.state, :, high.state]):
                ket = tuple(half._replace(state=a if half is low else b) for half in excitations)
                if ket in basis.numbers:
                    values.append(energy)
                    rows.append(row)
                    columns.append(basis.numbers[ket])
        return csr_array((values, (np.array(rows, int), np.array(columns, int))), shape=(len(basis), len(basis)))


def _scattered(blocks: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """The sparse matrix with blocks[k, a, b] at (rows[k, a], columns[k, b]), except where either index is -1."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    exists = (rows >= 0) & (columns >= 0)
    return csr_array((blocks[exists], (rows[exists], columns[exists])), shape=shape)
