"""Molecules beyond the cutoff: the Coulomb energy between their densities and transition densities, to first order.

Each density is a cloud of point charges with the charge, dipole and quadrupole of every atom's Mulliken share of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from xrsolve.excitons.basis import ANION, CATION, GROUND, SINGLET, TRIPLET, Basis
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.multipoles import atomic_multipoles
from xrsolve.numerics.arrays import Array

CLOUD_RADIUS = 0.3  # bohr; small enough to add no higher multipoles, and large enough for no rounding
PROBING_GAP = 12.0  # bohr
FEEBLE = 1e-6  # hartree; a coupling below this says nothing of how its transition is screened
SCREENING = (0.1, 2.0)  # the range of that factor; beyond it, a transition is too weak for one factor to describe
SAME_OFFSET = 6  # decimals of a bohr
TRANSITION = "transition"
_INTERACTING = [  # the kinds of density that meet in the model's products
    *((kind, GROUND) for kind in (GROUND, SINGLET, TRIPLET, CATION, ANION)),
    *((TRANSITION, TRANSITION), (CATION, ANION), (TRIPLET, TRIPLET)),
]

_GOLDEN = (1 + 5**0.5) / 2
_VERTICES = [np.roll([0, a, b * _GOLDEN], k) for a, b, k in product((1, -1), (1, -1), range(3))]
_CLOUD = np.vstack([np.zeros(3), np.array(_VERTICES) * CLOUD_RADIUS / np.hypot(1, _GOLDEN)])  # an icosahedron's
_POWERS = [axes for degree in range(3) for axes in combinations_with_replacement(range(3), degree)]
_TO_CHARGES = np.linalg.pinv(np.array([_CLOUD[:, list(axes)].prod(axis=1) for axes in _POWERS])).T  # [moment, point]


@dataclass(frozen=True)
class Cloud:
    """`points` count from the molecule's centre. Each of `charges` is [bra state, ket state, point].

    GROUND has the nuclei too, TRANSITION leads from the ground state to each singlet, and the other kinds have what
    their states differ by from the ground state.
    """

    points: Array
    charges: dict[str, Array]

    @classmethod
    def of(cls, molecule: Molecule, inactive: Array, active: Array, states: MoleculeStates) -> Cloud:
        ground, densities = states.densities(GROUND, GROUND), {TRANSITION: states.densities(SINGLET, GROUND)}
        for kind in (SINGLET, TRIPLET, CATION, ANION):
            densities[kind] = states.densities(kind, kind) - np.eye(states.counts[kind])[:, :, None, None] * ground
        over_basis = {kind: active @ density @ active.T for kind, density in densities.items()}
        over_basis[GROUND] = active @ ground @ active.T + 2 * inactive @ inactive.T
        moments = {kind: -atomic_multipoles(molecule, density) for kind, density in over_basis.items()}
        moments[GROUND][..., 0] += molecule.nuclear_charges
        points = ((molecule.coordinates - molecule.coordinates.mean(axis=0))[:, None] + _CLOUD).reshape(-1, 3)
        return cls(points, {k: (m @ _TO_CHARGES).reshape(*m.shape[:2], len(points)) for k, m in moments.items()})

    def transfer(self, offset: Array) -> Array:
        """The couplings [singlet, singlet] of the molecule with a copy of itself that lies `offset` away."""
        charges = self.charges[TRANSITION][:, 0]
        return charges @ (1 / cdist(self.points, self.points + offset)) @ charges.T

    def probing_offset(self, levels: Sequence[range]) -> Array:
        """Where a copy is out of contact, and couples well to each of the degenerate `levels` of the singlets."""
        directions = _CLOUD[1:] / CLOUD_RADIUS
        offsets = directions * (np.ptp(self.points @ directions.T, axis=0) + PROBING_GAP)[:, None]
        transfers = [self.transfer(offset) for offset in offsets]
        sizes = (
            np.array([[np.linalg.norm(each[np.ix_(level, level)]) for level in levels] for each in transfers]) + FEEBLE
        )
        return offsets[np.argmax((sizes / sizes.max(axis=0)).min(axis=1))]

    def screened(self, offset: Array, couplings: Array, levels: Sequence[range]) -> Cloud:
        """The cloud with its transition densities scaled to give these `couplings` with a copy at that offset.

        In a dressed pair, the other electrons of each molecule shield its transitions at any distance. The states of
        each of the degenerate `levels` share one factor, which is fitted to their block of the couplings.
        """
        bare, ratios = self.transfer(offset), np.ones(len(couplings))
        for level in levels:
            block = np.ix_(level, level)
            ratios[level] = (np.vdot(couplings[block], bare[block]) + FEEBLE**2) / (
                np.sum(bare[block] ** 2) + FEEBLE**2
            )
        factors = np.sqrt(ratios.clip(*SCREENING))[:, None, None]
        return Cloud(self.points, self.charges | {TRANSITION: self.charges[TRANSITION] * factors})


class DistantPairs:
    """The ascending `pairs` of molecules, of which molecule m has clouds[shapes[m]] about centres[m].

    Pairs that a translation takes into each other are computed once.
    """

    def __init__(self, clouds: Sequence[Cloud], shapes: Array, centres: Array, pairs: Array) -> None:
        self._first, self._second = pairs.T
        self._shapes = {kind: np.max([c.charges[kind].shape[:2] for c in clouds], axis=0) for kind in clouds[0].charges}
        ends = np.cumsum([0, *(shape.prod() for shape in self._shapes.values())])
        self._rows = {kind: slice(start, end) for kind, start, end in zip(self._shapes, ends, ends[1:])}
        charges, offsets = [self._stacked(cloud) for cloud in clouds], centres[self._second] - centres[self._first]
        keys = np.column_stack([shapes[pairs], offsets.round(SAME_OFFSET) + 0.0])
        _, distinct, self._alike = np.unique(keys.view("V40")[:, 0], return_index=True, return_inverse=True)
        needed = np.zeros((ends[-1],) * 2, bool)  # [first's row, second's row]
        for first, second in _INTERACTING:
            needed[self._rows[first], self._rows[second]] = needed[self._rows[second], self._rows[first]] = True
        self._columns = np.cumsum(needed).reshape(needed.shape) - 1  # where each of those is kept
        self._energies = np.empty((len(distinct), np.count_nonzero(needed)))
        for energies, (a, b), offset in zip(self._energies, shapes[pairs[distinct]], offsets[distinct]):
            energies[:] = (charges[a] @ (1 / cdist(clouds[a].points, clouds[b].points + offset)) @ charges[b].T)[needed]
        self._numbers = np.full((len(centres),) * 2, -1, np.int32)
        self._numbers[self._first, self._second] = self._alike

    @property
    def binding(self) -> float:
        return float(self._between(GROUND, GROUND)[self._alike].sum())

    def matrix(self, basis: Basis) -> csr_array:
        """Over the products: the field of the ground states, the transfer of singlets, and the halves of each pair."""
        total = csr_array((len(basis), len(basis)))
        if kind := basis.manifold.lone:
            numbers = np.full((len(basis.levels), self._shapes[kind][0]), -1)
            for k, excitations in enumerate(basis.products):
                if len(excitations) == 1:
                    numbers[excitations[0].molecule, excitations[0].state] = k
            total += _scattered(self._field(kind), numbers, numbers, total.shape)
            if kind == SINGLET:
                couplings = self._between(TRANSITION, TRANSITION)[self._alike, :, 0, :, 0]
                transfer = _scattered(couplings, numbers[self._first], numbers[self._second], total.shape)
                total += transfer + transfer.T
        return total + self._within_pairs(basis)

    def _stacked(self, cloud: Cloud) -> Array:
        """All its charges as rows, with zeros for the states that only other molecules have."""
        padded = (
            np.pad(cloud.charges[kind], [*((0, n - k) for n, k in zip(shape, cloud.charges[kind].shape)), (0, 0)])
            for kind, shape in self._shapes.items()
        )
        return np.vstack([charges.reshape(-1, len(cloud.points)) for charges in padded])

    def _between(self, first: str, second: str) -> Array:
        """[distinct pair, first's bra, first's ket, second's bra, second's ket]"""
        block = self._energies[:, self._columns[self._rows[first], self._rows[second]]]
        return block.reshape(len(block), *self._shapes[first], *self._shapes[second])

    def _field(self, kind: str) -> Array:
        """[molecule, bra, ket]"""
        field = np.zeros((len(self._numbers), *self._shapes[kind]))
        np.add.at(field, self._first, self._between(kind, GROUND)[self._alike, :, :, 0, 0])
        np.add.at(field, self._second, self._between(GROUND, kind)[self._alike, 0, 0])
        return field

    def _within_pairs(self, basis: Basis) -> csr_array:
        entries, blocks = (
            [],
            {kinds: self._between(*kinds) for pair in basis.manifold.pairs for kinds in (pair, pair[::-1])},
        )
        for row, excitations in enumerate(basis.products):
            low, high = sorted(excitations) if len(excitations) == 2 else excitations * 2
            if (number := self._numbers[low.molecule, high.molecule]) >= 0:
                for (a, b), energy in np.ndenumerate(blocks[low.kind, high.kind][number, low.state, :, high.state]):
                    other = tuple(one._replace(state=a if one is low else b) for one in excitations)
                    entries += [(energy, row, basis.numbers[other])] if other in basis.numbers else []
        values, rows, columns = zip(*entries) if entries else ((), (), ())
        return csr_array((values, (np.array(rows, int), np.array(columns, int))), shape=(len(basis), len(basis)))


def _scattered(blocks: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """blocks[k, a, b] at (rows[k, a], columns[k, b]), except where either of those is -1."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    real = (rows >= 0) & (columns >= 0)
    return csr_array((blocks[real], (rows[real], columns[real])), shape=shape)
