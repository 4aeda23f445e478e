"""The Hamiltonian of a whole aggregate, from those of its groups by inclusion and exclusion.

This is a many-body expansion. Group g counts c_g times, an integer that may be negative, so that each set of molecules
is covered once. H_g is the group's effective Hamiltonian over a manifold's products, and h_g that over a lone cation,
anion or triplet. With energies in hartree above the ground state,

    h = sum c_g h_g,        H = motion(h) + sum c_g (H_g - motion(h_g)).

`Basis.motion` lets h move either excitation of a pair, also where the two share no group. The bracket is the rest of
H_g: the terms of lone excitations, and the interaction of two excitations that are both within the group.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import aslinearoperator, eigsh

from xrsolve.excitons.basis import Basis, LocalExcitation, Manifold
from xrsolve.excitons.classical import ClassicalTerms, classical_matrix
from xrsolve.excitons.group import GroupHamiltonian, group_basis
from xrsolve.excitons.lattice import Elements, at_wave_vector, in_other_basis, joined
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.numerics.arrays import Array

DENSE_UP_TO = 2500  # products; a dense solve needs no search for missed states, but its time grows as their cube
LANCZOS_TOLERANCE = 1e-8  # the norm of a root's residual, relative to its energy above the ground state
ROUGH_TOLERANCE = 3e-6  # the same for the search for a missed state, which only has to compare its energy
LIFT = 0.1  # hartree; that search shifts the states already found upwards by this plus the spread of their energies
UNSPLIT = 1e-6  # hartree; the surroundings have not split a degenerate level whose site energies differ by less
COUPLING_BYTES = 60.0  # memory for each element of H between local singlets, a dense block, with its temporary copies
# The pairs, for each molecule, that may hold two excitations; all pairs would grow as the square of the molecules. With
# up to 41 molecules, none is left out.
PARTNERS = 20


@dataclass(frozen=True, eq=False)
class Copies:
    """Congruent groups that share one `hamiltonian`.

    Each of the `groups` lists its molecules in the Hamiltonian's order, and has its count c_g in `weights`.
    """

    hamiltonian: GroupHamiltonian
    groups: Sequence[tuple[int, ...]]
    weights: Sequence[int]
    intruders: Mapping[Manifold, Sequence[str]] = field(default_factory=dict)  # a description for each leak


class Aggregate:
    """The exciton Hamiltonian of all `molecules`, summed over the `copies` and built one manifold at a time.

    Two excitations may sit only on the `pairs` of molecules, each in ascending order, which include all pairs within a
    group. The `classical` terms, such as those between molecules that share no group, are added.

    In a `periodic` crystal, the molecules are those of one cell, and groups and pairs are made of sites (see
    `lattice.py`). Each is listed once for all its translations, and energies are those of a cell.
    """

    def __init__(
        self,
        molecules: Sequence[MoleculeStates],
        copies: Iterable[Copies],
        pairs: Sequence[tuple[int, ...]],
        classical: Sequence[ClassicalTerms] = (),
        periodic: bool = False,
    ) -> None:
        self._molecules = molecules
        self._periodic = periodic
        self._copies = list(copies)
        self._pairs = pairs
        self._classical = classical
        self._sums: dict[Manifold, tuple[Basis, csr_array]] = {}
        self._blocks: dict[Manifold, tuple[csr_array, csr_array]] = {}

    @cached_property
    def ground_energy(self) -> float:
        """The total energy of the neutral ground state, in hartree."""
        binding = sum(copies.hamiltonian.binding * sum(copies.weights) for copies in self._copies)
        alone = sum(molecule.ground_energy for molecule in self._molecules)
        return alone + binding + sum(terms.binding for terms in self._classical)

    def block(self, manifold: Manifold) -> tuple[Basis, csr_array]:
        """The products of a manifold, and the Hamiltonian over them in hartree above the ground state.

        Within each degenerate level of a molecule, the states are mixed to diagonalize that molecule's block of the
        Hamiltonian. These *split states* are fixed by the surroundings, and so rotate along with the aggregate.
        A crystal's Hamiltonian is that at k = 0.
        """
        basis, matrix = self.on_lattice(manifold)
        return basis, at_wave_vector(matrix)

    def on_lattice(self, manifold: Manifold) -> tuple[Basis, csr_array]:
        """The same as `block`, with the Hamiltonian as a lattice matrix, which keeps each element's cell."""
        return self._summed(manifold)[0], self._in_split_states(manifold)[1]

    def dipoles(self, singlets: Manifold) -> Array:
        """The transition dipoles from the ground state to the singlet products of `block`, as [product, axis]."""
        basis = self._summed(singlets)[0]
        total = np.zeros((len(basis), 3))
        for copies in self._copies:
            products = self._basis_of(copies, singlets).products
            for group, weight in zip(copies.groups, copies.weights):
                numbers, signs, _ = basis.places(products, group)
                np.add.at(total, numbers, weight * signs[:, None] * copies.hamiltonian.dipoles)
        return self.split_states(singlets).T @ total

    def split_states(self, manifold: Manifold) -> csr_array:
        """The products of `block` in terms of those of the isolated molecules' states, as [isolated, split]."""
        return self._in_split_states(manifold)[0]

    def lost_weights(self, manifold: Manifold, vectors: Array) -> dict[str, Array]:
        """The weight that each intruder would take from each of the vectors[product, root], by its description."""
        basis = self._summed(manifold)[0]
        vectors = self.split_states(manifold) @ vectors
        lost: dict[str, Array] = defaultdict(lambda: np.zeros(vectors.shape[1]))
        for copies in self._copies:
            leaks = copies.hamiltonian.leaks.get(manifold)
            if leaks is None:
                continue
            products = self._basis_of(copies, manifold).products
            for group, weight in zip(copies.groups, copies.weights):
                if weight <= 0:
                    continue
                numbers, signs, _ = basis.places(products, group)
                for intruder, amplitudes in zip(copies.intruders[manifold], leaks.T * signs @ vectors[numbers]):
                    lost[intruder] += amplitudes**2
        return lost

    def level_sets(self, basis: Basis, molecule: int, kind: str) -> list[list[LocalExcitation]]:
        """A molecule's lone excitations of one kind in this basis, as one list for each degenerate level or state."""
        levels = (
            [LocalExcitation(molecule, kind, k) for k in level] for level in self._at(molecule).degenerate_sets(kind)
        )
        in_cell_0 = molecule % len(self._molecules)
        return [level for level in levels if (level[0]._replace(molecule=in_cell_0),) in basis.numbers]

    def lowest_level(self, molecule: int, kind: str) -> list[LocalExcitation]:
        """A molecule's lowest state of one kind and those degenerate with it, if the model has that kind."""
        levels = self._at(molecule).degenerate_sets(kind)
        return [LocalExcitation(molecule, kind, k) for k in levels[0]] if levels else []

    def _summed(self, manifold: Manifold) -> tuple[Basis, csr_array]:
        """The products of the isolated molecules' states, and the module's H over them and the classical terms."""
        if manifold not in self._sums:
            basis = Basis(manifold, [molecule.levels for molecule in self._molecules], self._pairs, self._periodic)
            matrix = self._within_groups(basis)
            matrix += basis.motion({kind: self._summed(Manifold.of_partner(kind))[1] for kind in manifold.partners})
            for terms in self._classical:
                matrix = matrix + classical_matrix(terms, basis)
            self._sums[manifold] = basis, matrix
        return self._sums[manifold]

    def _within_groups(self, basis: Basis) -> csr_array:
        """The sum of c_g (H_g - motion(h_g)) over the aggregate's products."""
        manifold = basis.manifold
        entries = []
        for copies in self._copies:
            local = self._basis_of(copies, manifold)
            matrices = copies.hamiltonian.matrices
            hopping = {kind: csr_array(matrices[Manifold.of_partner(kind)]) for kind in manifold.partners}
            added = matrices[manifold] - local.motion(hopping).toarray()
            for group, weight in zip(copies.groups, copies.weights):
                numbers, signs, cells = basis.places(local.products, group)
                values = weight * added * np.outer(signs, signs)
                rows, columns = numbers.repeat(len(numbers)), np.tile(numbers, len(numbers))
                entries.append(Elements(values.ravel(), rows, columns, (cells - cells[:, None]).ravel()))
        return basis.matrix(joined(*entries))

    def _in_split_states(self, manifold: Manifold) -> tuple[csr_array, csr_array]:
        """The change of basis [old product, new product] that `block` describes, and the Hamiltonian after it."""
        if manifold not in self._blocks:
            basis, matrix = self._summed(manifold)
            # For each kind of excitation, the manifold in which it stands alone, and so shows how its levels split.
            sources = {kind: Manifold.of_partner(kind) for kind in manifold.partners}
            if manifold.lone:
                sources[manifold.lone] = manifold
            if any(self._has_degenerate_level(kind) for kind in sources):
                splittings = [
                    {kind: self._splitting(source, m, kind) for kind, source in sources.items()}
                    for m in range(len(self._molecules))
                ]
                turn = basis.turned(splittings)
                self._blocks[manifold] = turn, in_other_basis(matrix, turn)
            else:
                self._blocks[manifold] = eye_array(len(basis), format="csr"), matrix
        return self._blocks[manifold]

    def _has_degenerate_level(self, kind: str) -> bool:
        distinct = {id(molecule): molecule for molecule in self._molecules}.values()
        return any(len(level) > 1 for molecule in distinct for level in molecule.degenerate_sets(kind))

    def _splitting(self, manifold: Manifold, molecule: int, kind: str) -> Array:
        """The mixing [old state, new state] that makes the Hamiltonian diagonal within each level of one molecule."""
        basis, matrix = self._summed(manifold)
        mixing = np.eye(self._molecules[molecule].counts[kind])
        for level in self.level_sets(basis, molecule, kind):
            first, last = basis.numbers[level[0],], basis.numbers[level[-1],]
            energies, vectors = np.linalg.eigh(matrix[first : last + 1, first : last + 1].toarray())
            if np.ptp(energies) > UNSPLIT:
                states = slice(level[0].state, level[-1].state + 1)
                mixing[states, states] = vectors
        return mixing

    def _basis_of(self, copies: Copies, manifold: Manifold) -> Basis:
        """The products within one of these groups, by which their Hamiltonian is numbered."""
        return group_basis(manifold, [self._at(site) for site in copies.groups[0]])

    def _at(self, site: int) -> MoleculeStates:
        return self._molecules[site % len(self._molecules)]


def hamiltonian_of_one_molecule(
    molecule: MoleculeStates, manifolds: Iterable[Manifold], dipoles: Array
) -> GroupHamiltonian:
    """The Hamiltonian of a group of one molecule: its energies on the diagonal, and its dipoles[singlet, axis]."""
    matrices = {}
    for manifold in manifolds:
        excitations = (excitation for (excitation,) in group_basis(manifold, [molecule]).products)
        matrices[manifold] = np.diag([molecule.energies[kind][state] for _, kind, state in excitations])
    return GroupHamiltonian(0.0, matrices, dipoles)


def carried_over(
    hamiltonian: GroupHamiltonian,
    molecules: Sequence[MoleculeStates],
    turns: Sequence[Mapping[str, Array]],
    rotation: Array,
) -> GroupHamiltonian:
    """Carry a solved group's Hamiltonian over to a congruent group.

    turns[molecule][kind] is the overlap [the solved group's state, the congruent group's state].
    `rotation` is [the solved group's axis, the congruent group's axis], so it acts on row vectors from the right.
    """
    moved = GroupHamiltonian(hamiltonian.binding)
    for manifold, matrix in hamiltonian.matrices.items():
        turn = group_basis(manifold, molecules).turned(turns).toarray()
        moved.matrices[manifold] = turn.T @ matrix @ turn
        if manifold in hamiltonian.leaks:
            moved.leaks[manifold] = turn.T @ hamiltonian.leaks[manifold]
        if manifold.multiplicity == 1 and len(hamiltonian.dipoles):
            moved.dipoles = turn.T @ hamiltonian.dipoles @ rotation
    return moved


def lowest_states(matrix: csr_array, count: int) -> tuple[Array, Array]:
    """The lowest `count` eigenvalues of a symmetric matrix, or all if it has fewer, and their vectors as columns.

    A large matrix goes to Lanczos's method. From one start, that may find only one state of a degenerate level, so
    the states that it has found are lifted away, and it looks again until nothing is left below the last.
    """
    if not count:
        return np.zeros(0), np.zeros((matrix.shape[0], 0))
    if matrix.shape[0] <= max(DENSE_UP_TO, 4 * count):
        values, vectors = np.linalg.eigh(matrix.toarray())
        return values[:count], vectors[:, :count]
    random = np.random.default_rng(0)
    lanczos = partial(eigsh, which="SA", tol=LANCZOS_TOLERANCE)
    values, vectors = lanczos(matrix, count, v0=random.standard_normal(matrix.shape[0]), ncv=3 * count + 40)
    while True:
        columns = aslinearoperator(vectors)
        lifted = aslinearoperator(matrix) + (LIFT + np.ptp(values)) * columns @ columns.T
        (value,), vector = lanczos(lifted, 1, v0=random.standard_normal(matrix.shape[0]), ncv=40, tol=ROUGH_TOLERANCE)
        if value > values[-1] - ROUGH_TOLERANCE * abs(value):
            return values, vectors
        (value,), vector = lanczos(lifted, 1, v0=vector[:, 0], ncv=40)
        place = np.searchsorted(values, value)
        values = np.insert(values, place, value)[:-1]
        vectors = np.insert(vectors, place, vector[:, 0], axis=1)[:, :-1]
