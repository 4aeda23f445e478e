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
from scipy.spatial.distance import cdist

from xrsolve.congruence import Arrangement, translation_classes
from xrsolve.excitons.basis import ANION, CATION, GROUND, SINGLET, TRIPLET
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
    return cloud_charges(-atomic_multipoles(molecule, densities))


def state_charges(molecule: Molecule, inactive: Array, active: Array, density: Array) -> Array:
    """The charges [point] of the nuclei, of the `inactive` orbitals, and of a density[p, q] over the `active` ones."""
    electrons = point_charges(molecule, active @ density @ active.T + 2 * inactive @ inactive.T)
    return electrons + cloud_charges(np.array(molecule.nuclear_charges, float)[:, None])


def cloud_charges(moments: Array) -> Array:
    """The charges [..., point] that have the moments[..., atom, moment]: the first few of 1, x, y, z, xx and so on."""
    by_atom = moments @ _TO_CHARGES[: moments.shape[-1]]
    return by_atom.reshape(*by_atom.shape[:-2], by_atom.shape[-2] * len(_CLOUD))


def cloud_points(positions: Array) -> Array:
    """The points [point, axis] of the cloud of atoms at these positions, counted from their centre."""
    return ((positions - positions.mean(axis=0))[:, None] + _CLOUD).reshape(-1, 3)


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
        densities = {TRANSITION: states.densities(SINGLET, GROUND)} | states.changes_of_density
        points = cloud_points(molecule.coordinates)
        charges = {
            kind: point_charges(molecule, active @ density @ active.T)
            if density.size
            else np.zeros((*density.shape[:2], len(points)))
            for kind, density in densities.items()
        }
        return cls(points, charges | {GROUND: state_charges(molecule, inactive, active, ground[0, 0])[None, None]})

    def of_kind(self, kind: str) -> Array:
        """The charges of one kind, of which the cloud may have none."""
        return self.charges.get(kind, np.zeros((0, 1, len(self.points))))


class DistantPairs:
    """The Coulomb terms of all pairs of molecules beyond the cutoff, as `ClassicalTerms` (see `classical.py`).

    Molecule m of the `arrangement` has clouds[arrangement.shapes[m]], and `pairs` is [pair, 2] with the lower molecule
    first. Pairs that are translations of each other form a class, which is computed once.
    """

    def __init__(self, clouds: Sequence[Cloud], arrangement: Arrangement, pairs: Array) -> None:
        shapes, centres = arrangement.shapes, arrangement.centres
        self._first, self._second = pairs.T
        representatives, self._class_of = translation_classes(pairs, arrangement)
        self._class_by_molecules = np.full((len(centres),) * 2, -1, np.int32)  # -1: not a distant pair
        self._class_by_molecules[self._first, self._second] = self._class_of

        # All densities of a molecule are the rows of one matrix, in which each kind has room for the most bra and ket
        # states that any molecule has.
        self._state_counts = {
            kind: np.max([cloud.of_kind(kind).shape[:2] for cloud in clouds], axis=0)
            for kind in (GROUND, SINGLET, TRIPLET, CATION, ANION, TRANSITION)
        }
        self._state_counts[SCREENING] = self._state_counts[TRANSITION]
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

    def field(self, kind: str) -> Array:
        field = np.zeros((len(self._class_by_molecules), *self._state_counts[kind]))
        np.add.at(field, self._first, self._between(kind, GROUND)[self._class_of, :, :, 0, 0])
        np.add.at(field, self._second, self._between(GROUND, kind)[self._class_of, 0, 0])
        return field

    def transfer(self) -> tuple[Array, Array, Array]:
        # A dressed pair, being of second order, lacks the energy between the two screening densities.
        terms = (TRANSITION, TRANSITION), (TRANSITION, SCREENING), (SCREENING, TRANSITION)
        couplings = np.sum([self._between(*kinds) for kinds in terms], axis=0)
        return self._first, self._second, couplings[self._class_of, :, 0, :, 0]

    def between(self, first: int, first_kind: str, second: int, second_kind: str) -> Array | None:
        pair_class = self._class_by_molecules[first, second]
        return None if pair_class < 0 else self._between(first_kind, second_kind, slice(pair_class, pair_class + 1))[0]

    def _stacked(self, cloud: Cloud) -> Array:
        """All charges of a cloud as [row, point], with zeros for the states that only other molecules have."""
        blocks = []
        for kind, (bras, kets) in self._state_counts.items():
            charges = cloud.of_kind(kind)
            padded = np.pad(charges, [(0, bras - charges.shape[0]), (0, kets - charges.shape[1]), (0, 0)])
            blocks.append(padded.reshape(-1, len(cloud.points)))
        return np.vstack(blocks)

    def _between(self, first: str, second: str, classes: slice = slice(None)) -> Array:
        """The energies between two kinds of density, as [class, first bra, first ket, second bra, second ket]."""
        block = self._energies[classes][:, self._columns[self._rows[first], self._rows[second]]]
        return block.reshape(len(block), *self._state_counts[first], *self._state_counts[second])
