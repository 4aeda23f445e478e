"""Coupled cluster with single and double excitations of whole fragments, for the XR2 Hamiltonian.

    |Psi> = exp(T) |0>,        T = sum t[a] tau_a + 1/2 sum T[a, b] tau_a tau_b

In |0> every fragment is in its state 0, and that product has to dominate. An index a is a fragment together with one of
its other states, and the fluctuation operator tau_a takes it there. Fluctuations that change the number of electrons by
an odd amount anticommute, so T[b, a] = sign[a] T[a, b]. A fragment cannot be excited twice, so T vanishes within one.
The result is exact for two fragments, and for pairs that are far from each other.

The singles only change each fragment's basis, by X = 1 + t e_0^T. In that basis, with F the mean field, K the hops
<a 0|V|0 c> and D[c, d] = <0 0|V|c d>, the doubles residual is

    (F + K) T + T (F + K)^T + T D T,     less all products that would excite one fragment twice,

plus each pair's own V on 1 + T. The cost is two matrix products of the size of T: N^3 for N fragments.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf.lib.diis import DIIS

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import floored
from xrsolve.numerics.parallel import tall_product
from xrsolve.optimize.paper.xr2.hamiltonian import Interaction, Monomer, XR2Hamiltonian, XR2Solution

RESIDUAL_TOLERANCE = 1e-10  # hartree, for the largest element; the energy is first order in the amplitudes' error
DIVERGED = 1e3  # hartree; a residual this large ends the iteration before it overflows
SMALLEST_DENOMINATOR = 0.05  # hartree; damps the steps of amplitudes whose products lie near the reference
DIIS_VECTORS = 10  # earlier steps to extrapolate from; each takes two copies of the amplitudes
DIIS_SCALE = 1e6  # PySCF's DIIS treats overlaps below 1e-14 as singular, which unscaled errors would reach too early


@dataclass(frozen=True)
class _Pair:
    """The parts of one pair's V that CCSD needs, as matrices between the states tau_k tau_l |0>.

    neutral    V over the products (first[k], second[k]) that have the reference's total of electrons.
    on_first   <i 0|V|k l> as [i, k, l].
    on_second  <0 j|V|k l> as [j, l, k].
    """

    first: Array
    second: Array
    neutral: Array
    on_first: Array
    on_second: Array

    @classmethod
    def of(cls, interaction: Interaction, first: Monomer, second: Monomer) -> _Pair:
        """The parts of the `interaction` between these two monomers."""
        first_size, second_size = len(first.energies), len(second.energies)
        on_first = np.zeros((first_size, first_size, second_size))
        on_second = np.zeros((second_size, second_size, first_size))
        # tau_l passes the electrons of the first fragment's reference; a product state has no such sign.
        phases = 1.0 - 2.0 * (second.electrons @ first.sector % 2)
        signed = {}
        for total, block in interaction.items():
            signed[total] = phases[block.second, None] * block.matrix * phases[block.second]
            bras = block.second == 0
            on_first[block.first[bras, None], block.first, block.second] = signed[total][bras]
            bras = block.first == 0
            on_second[block.second[bras, None], block.second, block.first] = signed[total][bras]
        total = (first.sector[0] + second.sector[0], first.sector[1] + second.sector[1])
        return cls(interaction[total].first, interaction[total].second, signed[total], on_first, on_second)

    def scattered(self, values: Array) -> Array:
        """Values over the neutral products, as a matrix [state of the first fragment, state of the second]."""
        matrix = np.zeros(self.on_first.shape[1:])
        matrix[self.first, self.second] = values
        return matrix


@dataclass
class _Sums:
    """What one evaluation of the equations adds up, all in the basis that the singles make.

    energy         The energy.
    singles        [a]: the residual of the singles.
    doubles        [a, b]: the residual of the doubles.
    fields         [fragment][state, state]: its Hamiltonian plus the mean field of its partners.
    one_body       [a, c]: F + K.
    pair_energies  [fragment, fragment]: what that pair's doubles add to the energy.
    """

    energy: float
    singles: Array
    doubles: Array
    fields: list[Array]
    one_body: Array
    pair_energies: Array


class ClusterEquations:
    """The XR2-CCSD equations of a Hamiltonian. An index a runs over the fragments in turn, each with states 1, 2, ...

    signs[a] is -1 for a fluctuation that anticommutes. The masks free_singles[a] and free_doubles[a, b] pick the
    independent amplitudes: those that keep the system's electrons of each spin, with a on an earlier fragment than b.
    """

    def __init__(self, hamiltonian: XR2Hamiltonian) -> None:
        self._monomers = monomers = hamiltonian.monomers
        distinct: dict[int, _Pair] = {}  # pairs that are copies of each other share one interaction
        for (m, n), interaction in hamiltonian.pairs.items():
            if id(interaction) not in distinct:
                distinct[id(interaction)] = _Pair.of(interaction, monomers[m], monomers[n])
        self._pairs = {pair: distinct[id(interaction)] for pair, interaction in hamiltonian.pairs.items()}
        counts = [len(monomer.energies) - 1 for monomer in monomers]
        self._spans = [slice(end - count, end) for end, count in zip(np.cumsum(counts), counts)]
        self._fragment_of = np.repeat(np.arange(len(monomers)), counts)
        shifts = np.vstack([monomer.electrons[1:] - monomer.sector for monomer in monomers])  # [a, spin]
        self.signs = 1.0 - 2.0 * (shifts.sum(axis=1) % 2)
        self.free_singles = ~shifts.any(axis=1)
        self.free_doubles = self._fragment_of[:, None] < self._fragment_of
        for of_one_spin in shifts.T:
            self.free_doubles &= of_one_spin[:, None] == -of_one_spin
        # The dense blocks of T: the fluctuations with one shift, and those with the opposite shift.
        self._blocks = [
            (np.flatnonzero((shifts == shift).all(axis=1)), np.flatnonzero((shifts == -shift).all(axis=1)))
            for shift in np.unique(shifts, axis=0)
        ]
        upper = np.zeros(self.free_doubles.shape)
        for (m, n), pair in self._pairs.items():
            upper[self._spans[m], self._spans[n]] = pair.on_first[0, 1:, 1:]
        self._lowering = self._completed(upper)  # D

    def residuals(self, singles: Array, doubles: Array) -> tuple[float, Array, Array]:
        """The projections of exp(-T) H exp(T) |0> on <0|, <a| and <a b|: the energy, and the two residuals.

        `singles` is t[a] and `doubles` T[a, b]. The last result is right only where `free_doubles` is set.
        """
        references = [np.concatenate([[1.0], singles[span]]) for span in self._spans]  # X e_0 of each fragment
        fields = [
            _similarity_transformed(np.diag(monomer.energies - monomer.energies[0]), reference)
            for monomer, reference in zip(self._monomers, references)
        ]
        sums = _Sums(
            energy=sum(monomer.energies[0] for monomer in self._monomers),
            singles=np.concatenate([field[1:, 0] for field in fields]),
            doubles=np.zeros(doubles.shape),
            fields=fields,
            one_body=np.zeros(doubles.shape),
            pair_energies=np.zeros((len(fields), len(fields))),
        )
        for m, n in self._pairs:
            self._add_pair(sums, m, n, references, doubles)
        self._add_products(sums, doubles)
        return float(sums.energy), sums.singles, sums.doubles

    def _add_pair(self, sums: _Sums, m: int, n: int, references: list[Array], doubles: Array) -> None:
        """Add all that the V of the fragments m and n does with their own amplitudes, and its parts of F and K."""
        pair = self._pairs[m, n]
        a, b = self._spans[m], self._spans[n]
        amplitudes = doubles[a, b]
        ket = np.outer(references[m], references[n])
        ket[1:, 1:] += amplitudes
        image = pair.scattered(pair.neutral @ ket[pair.first, pair.second])
        image = _inverse_times(_inverse_times(image, references[m]).T, references[n]).T

        on_m = _similarity_transformed(pair.on_first @ references[n], references[m])
        on_n = _similarity_transformed(pair.on_second @ references[m], references[n])
        constant = on_m[0, 0]
        for fragment, field in ((m, on_m), (n, on_n)):
            field -= constant * np.eye(len(field))
            sums.fields[fragment] += field
        sums.one_body[a, b] = _inverse_times(references[m] @ pair.on_first, references[m])[1:, 1:]
        sums.one_body[b, a] = _inverse_times(references[n] @ pair.on_second, references[n])[1:, 1:]
        pair_energy = np.sum(amplitudes * self._lowering[a, b])
        sums.pair_energies[m, n] = sums.pair_energies[n, m] = pair_energy
        sums.energy += constant + pair_energy

        # `image` is complete for this pair, so take back what `_add_products` would add for it again.
        sums.singles[a] += image[1:, 0] - amplitudes @ on_n[0, 1:]
        sums.singles[b] += image[0, 1:] - on_m[0, 1:] @ amplitudes
        sums.doubles[a, b] = image[1:, 1:] - on_m[1:, 1:] @ amplitudes - amplitudes @ on_n[1:, 1:].T
        sums.doubles[a, b] += (pair_energy - constant) * amplitudes + amplitudes @ self._lowering[b, a] @ amplitudes

    def _add_products(self, sums: _Sums, doubles: Array) -> None:
        """Add the terms that are products with the whole matrix T, once all pairs have added to F and K."""
        sums.singles += doubles @ np.concatenate([field[0, 1:] for field in sums.fields])
        for span, field, pair_energies in zip(self._spans, sums.fields, sums.pair_energies):
            sums.one_body[span, span] = field[1:, 1:] - (field[0, 0] + pair_energies.sum()) * np.eye(len(field) - 1)
        for rows, partners in self._blocks:
            amplitudes = doubles[np.ix_(rows, partners)]
            ring = tall_product(amplitudes, self._lowering[np.ix_(partners, rows)])  # T D
            ring *= np.where(self._fragment_of[rows, None] == self._fragment_of[rows], -0.5, 0.5)
            half = tall_product(sums.one_body[np.ix_(rows, rows)] + ring, amplitudes)
            sums.doubles[np.ix_(rows, partners)] += half
            sums.doubles[np.ix_(partners, rows)] += self.signs[rows[0]] * half.T

    def denominators(self) -> Array:
        """For each `packed` amplitude, the diagonal element of H for its product less that of the reference."""
        singles = np.concatenate([monomer.energies[1:] - monomer.energies[0] for monomer in self._monomers])
        interactions = np.zeros(self.free_doubles.shape)  # what two excitations cost beyond their sum
        for (m, n), pair in self._pairs.items():
            on_m, on_n = np.diag(pair.on_first[:, :, 0]), np.diag(pair.on_second[:, :, 0])
            singles[self._spans[m]] += on_m[1:] - on_m[0]
            singles[self._spans[n]] += on_n[1:] - on_n[0]
            both = pair.scattered(np.diag(pair.neutral)) - on_m[:, None] - on_n + on_m[0]
            interactions[self._spans[m], self._spans[n]] = both[1:, 1:]
        return floored(self.packed(singles, interactions + singles[:, None] + singles), SMALLEST_DENOMINATOR)

    def packed(self, singles: Array, doubles: Array) -> Array:
        """The independent entries of singles[a] and doubles[a, b], as one vector."""
        return np.concatenate([singles[self.free_singles], doubles[self.free_doubles]])

    def unpacked(self, amplitudes: Array) -> tuple[Array, Array]:
        """The whole t[a] and T[a, b] of a `packed` vector."""
        singles, doubles = np.zeros(self.free_singles.shape), np.zeros(self.free_doubles.shape)
        singles[self.free_singles], doubles[self.free_doubles] = np.split(amplitudes, [self.free_singles.sum()])
        return singles, self._completed(doubles)

    def _completed(self, upper: Array) -> Array:
        """The matrix with M[b, a] = sign[a] M[a, b], from its `upper` triangle."""
        return upper + self.signs[:, None] * upper.T


def solve_xr2_ccsd(hamiltonian: XR2Hamiltonian, max_iterations: int) -> XR2Solution:
    """Solve the XR2-CCSD equations from T = 0, by steps of residual / denominator that DIIS extrapolates."""
    equations = ClusterEquations(hamiltonian)
    denominators = equations.denominators()
    amplitudes = np.zeros(len(denominators))
    extrapolation = DIIS(incore=True)
    extrapolation.space = DIIS_VECTORS
    extrapolation.verbose = 0
    history: list[float] = []
    largest = np.inf
    while len(history) < max_iterations:
        energy, *residuals = equations.residuals(*equations.unpacked(amplitudes))
        history.append(energy)
        residual = equations.packed(*residuals)
        del residuals  # to make room for the next
        largest = np.abs(residual).max(initial=0.0)
        if not RESIDUAL_TOLERANCE < largest < DIVERGED:
            break
        step = residual / denominators
        amplitudes = extrapolation.update(amplitudes - step, xerr=DIIS_SCALE * step)
    return XR2Solution(history[-1], bool(largest <= RESIDUAL_TOLERANCE), history, {"amplitudes": amplitudes})


def _inverse_times(matrix: Array, reference: Array) -> Array:
    """The product X^-1 matrix, for the X whose first column is `reference`."""
    return np.vstack([matrix[:1], matrix[1:] - np.outer(reference[1:], matrix[0])])


def _similarity_transformed(matrix: Array, reference: Array) -> Array:
    """The product X^-1 matrix X, for the X whose first column is `reference`."""
    return _inverse_times(np.column_stack([matrix @ reference, matrix[:, 1:]]), reference)
