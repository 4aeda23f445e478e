"""Holstein's Hamiltonian: the exciton model, with one harmonic vibration on each molecule.

    H = H_excitons + sum over sites s of  w_s b+_s b_s  +  sum over excited sites of  w_s sqrt(S) (b+_s + b_s).

The oscillators are those of the ground state, and S is the excited state's Huang-Rhys factor. Site energies are
vertical, so a lone molecule's band begins w S below its own.

A state of the basis is a product of the exciton model, such as one excited molecule or an ion pair, with quanta on at
most two sites: on its two excited molecules, or on its one and a neighbour. That is exact for a dimer. An excitation
that moves leaves the quanta where they are, so the states fall into three parts, with no, one and two vibrating sites,
within each of which H_excitons acts alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import eigsh

from xrsolve.errors import LimitError
from xrsolve.excitons.lattice import Elements, at_wave_vector, elements_of, lattice_matrix, rows_among
from xrsolve.numerics.arrays import Array
from xrsolve.observables.model import Block, Vibration

DENSE_UP_TO = 600  # vibronic states
MOST_ELEMENTS = 1e8  # of the sparse matrix, which with its temporary copies then takes about 4 GB


class Part(NamedTuple):
    """The states in which a fixed number of sites vibrate: each of the `supports` with each row of `quanta`.

    A support says what is excited and where the quanta are. So (7, 0, 3) with the quanta (2, 1) is product 7, with two
    quanta on site 0 and one on site 3.
    """

    supports: Array  # [support, 1 + vibrating site]: a product, and then those sites in ascending order
    quanta: Array  # [row, vibrating site], all above 0
    hopping: csr_array  # the lattice matrix of H_excitons over the supports

    def __len__(self) -> int:
        return len(self.supports) * len(self.quanta)


class Holstein:
    """The vibronic Hamiltonian of a block. Its first states are the block's own products, without any quanta.

    `molecules` is their number in the aggregate, or in one cell of a crystal; `excitons/lattice.py` numbers the sites.
    """

    def __init__(self, block: Block, molecules: int, vibration: Vibration | None) -> None:
        self._block, self._molecules = block, molecules
        self._matrix = block.matrix
        self.parts = [Part(np.arange(len(block))[:, None], np.zeros((1, 0), int), self._matrix)]
        if vibration is None:
            return
        self._frequencies, most = vibration.frequencies, vibration.quanta
        lone, paired = np.flatnonzero(block.is_lone), np.flatnonzero(~block.is_lone)
        # A pair of excitations vibrates on its own two sites, and a single one on its site and on any one neighbour.
        homes = csr_array((np.ones(len(lone)), (block.sites[lone, 0], lone)), shape=(molecules, len(block)))
        beside = homes[vibration.neighbours[:, 0]].tocoo()  # [pair of neighbours, product on its first molecule]
        sites = np.sort(np.vstack([block.sites[paired], vibration.neighbours[beside.row]]), axis=1)
        two = np.column_stack([np.concatenate([paired, beside.col]), sites])
        # The supports with one site are those with two, less either site.
        one = np.unique(np.vstack([np.column_stack([lone, block.sites[lone, 0]]), two[:, :2], two[:, ::2]]), axis=0)
        # No state has more than `most` quanta in all.
        on_two = np.array([(v, w) for v in range(1, most) for w in range(1, most - v + 1)], int).reshape(-1, 2)
        for supports, quanta in ((one, np.arange(1, most + 1)[:, None]), (two, on_two)):
            self.parts.append(Part(supports, quanta, self._hopping(supports)))
        elements = sum((part.hopping.nnz + 5 * len(part.supports)) * len(part.quanta) for part in self.parts)
        if elements > MOST_ELEMENTS:
            raise LimitError(
                f"the vibronic Hamiltonian would have {elements:.1g} elements; take fewer molecules or states, lower "
                "vibrations.quanta, or use `periodic: true` for a crystal"
            )

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def at(self, k: Array | None = None) -> csr_array:
        """The square Hamiltonian at a wave vector, which is 0 by default."""
        if len(self.parts) == 1:
            return at_wave_vector(self._matrix, k)
        blocks: list[list[csr_array | None]] = [[None] * 3 for _ in range(3)]
        for count, part in enumerate(self.parts):
            blocks[count][count] = kron(at_wave_vector(part.hopping, k), eye_array(len(part.quanta)), "csr")
            if count:
                within, from_fewer = self._oscillators(part, self.parts[count - 1])
                blocks[count][count] += within
                blocks[count][count - 1], blocks[count - 1][count] = from_fewer, from_fewer.T
        return csr_array(block_array(blocks, format="csr"))

    def lowest(self, count: int, k: Array | None = None) -> tuple[Array, Array]:
        """The lowest energies at a wave vector, and their vectors as columns."""
        matrix = self.at(k)
        if len(self) <= max(DENSE_UP_TO, 4 * count):
            values, vectors = np.linalg.eigh(matrix.toarray())
            return values[:count], vectors[:, :count]
        start = np.random.default_rng(0).standard_normal(len(self))
        return eigsh(matrix, count, which="SA", v0=start, ncv=2 * count + 20, tol=1e-6)

    def without_quanta(self, vectors: Array) -> Array:
        """The vectors[product, ...] as vibronic ones in which no molecule vibrates."""
        return np.concatenate([vectors, np.zeros((len(self) - len(vectors), *vectors.shape[1:]))])

    def _hopping(self, supports: Array) -> csr_array:
        """H_excitons over these supports. A move is dropped if the state that it leads to is not in the basis."""
        steps = elements_of(self._matrix, supports[:, 0])
        seen_from_target = supports[steps.rows, 1:] - self._molecules * steps.cells[:, None]
        targets = rows_among(supports, np.column_stack([steps.columns, seen_from_target]))
        moves = Elements(*(array[targets >= 0] for array in steps._replace(columns=targets)))
        return lattice_matrix(moves, len(supports), bool(self._block.periodic))

    def _oscillators(self, part: Part, fewer: Part) -> tuple[csr_array, csr_array]:
        """The vibrations' terms within a part, and those that lead to it from the part with one site `fewer`."""
        within, from_fewer = csr_array((len(part),) * 2), csr_array((len(part), len(fewer)))
        products, quanta = part.supports[:, 0], part.quanta
        for slot, sites in enumerate(part.supports[:, 1:].T):
            frequencies = self._frequencies[sites % self._molecules]
            is_excited = self._block.sites[products] == sites[:, None]
            forces = frequencies * np.sum(is_excited * self._block.displacements[products], axis=1)
            one_less = quanta - np.eye(quanta.shape[1], dtype=int)[slot]
            raising = _mapping(np.sqrt(quanta[:, slot]), rows_among(quanta, one_less), len(quanta))
            within += kron(
                diags_array(frequencies), _mapping(1.0 * quanta[:, slot], np.arange(len(quanta)), len(quanta)), "csr"
            )
            within += kron(diags_array(forces), raising + raising.T, "csr")
            at_rest = rows_among(fewer.supports, np.delete(part.supports, 1 + slot, axis=1))
            others = np.where(quanta[:, slot] == 1, rows_among(fewer.quanta, np.delete(quanta, slot, axis=1)), -1)
            first_quantum = _mapping(np.ones(len(quanta)), others, len(fewer.quanta))
            from_fewer += kron(_mapping(forces, at_rest, len(fewer.supports)), first_quantum, "csr")
        return within, from_fewer


def _mapping(values: Array, columns: Array, width: int) -> csr_array:
    """The sparse matrix that has one value in each row, at these columns, or none where the column is -1."""
    rows = np.flatnonzero((columns >= 0) & (values != 0))
    return csr_array((values[rows], (rows, columns[rows])), shape=(len(values), width))
