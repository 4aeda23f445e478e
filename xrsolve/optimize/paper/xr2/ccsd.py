"""Coupled cluster over single and double fragment fluctuations, for the XR2 Hamiltonian.

    T = sum t[a] tau_a + 1/2 sum T[a, b] tau_a tau_b

An index a is a fragment with one of its states above 0, and tau_a raises it there. Fluctuations that change the
number of electrons by an odd amount anticommute, so T[b, a] = sign[a] T[a, b]. T vanishes within a fragment.

The singles only change each fragment's basis, by X = 1 + t e_0^T. In that basis, with F the mean field, K the hops
<a 0|V|0 c> and D[c, d] = <0 0|V|c d>, the doubles residual is

    (F + K) T + T (F + K)^T + T D T,     less all products that would excite one fragment twice,

plus each pair's own V on 1 + T. The cost is two matrix products of the size of T: N^3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf.lib.diis import DIIS

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import floored
from xrsolve.numerics.parallel import tall_product
from xrsolve.optimize.paper.xr2.hamiltonian import Interaction, Monomer, XR2Hamiltonian, XR2Solution

RESIDUAL_TOLERANCE = 1e-10  # the largest element


@dataclass(frozen=True)
class _Pair:
    """The parts of V that CCSD needs, as matrices between the states tau_k tau_l |0>."""

    first: Array
    second: Array
    neutral: Array  # over the products (first, second) with the reference's total
    on_first: Array  # <i 0|V|k l> as [i, k, l]
    on_second: Array  # <0 j|V|k l> as [j, l, k]

    @classmethod
    def of(cls, interaction: Interaction, first: Monomer, second: Monomer) -> _Pair:
        sizes = len(first.energies), len(second.energies)
        on_first, on_second = np.zeros((sizes[0], *sizes)), np.zeros((sizes[1], *sizes[::-1]))
        # tau_l passes the electrons of the first fragment's reference; a product state has no such sign.
        phases = 1.0 - 2.0 * (second.electrons @ first.sector % 2)
        signed = {
            total: phases[own.second, None] * own.matrix * phases[own.second] for total, own in interaction.items()
        }
        for total, own in interaction.items():
            on_first[own.first[own.second == 0, None], own.first, own.second] = signed[total][own.second == 0]
            on_second[own.second[own.first == 0, None], own.second, own.first] = signed[total][own.first == 0]
        total = (first.sector[0] + second.sector[0], first.sector[1] + second.sector[1])
        return cls(interaction[total].first, interaction[total].second, signed[total], on_first, on_second)

    def scattered(self, values: Array) -> Array:
        """Values over the neutral products as [state of the first, state of the second]."""
        matrix = np.zeros(self.on_first.shape[1:])
        matrix[self.first, self.second] = values
        return matrix


class ClusterEquations:
    """Amplitudes run over the fragments in turn, each with its states 1, 2, ..."""

    def __init__(self, hamiltonian: XR2Hamiltonian) -> None:
        self._monomers = monomers = hamiltonian.monomers
        distinct: dict[int, _Pair] = {}
        for (m, n), interaction in hamiltonian.pairs.items():
            if id(interaction) not in distinct:
                distinct[id(interaction)] = _Pair.of(interaction, monomers[m], monomers[n])
        self._pairs = {pair: distinct[id(interaction)] for pair, interaction in hamiltonian.pairs.items()}
        counts = [len(own.energies) - 1 for own in monomers]
        self._spans = [slice(end - count, end) for end, count in zip(np.cumsum(counts), counts)]
        self._owner = np.repeat(np.arange(len(monomers)), counts)
        changes = np.vstack([own.electrons[1:] - own.sector for own in monomers])
        self.signs = 1.0 - 2.0 * (changes.sum(axis=1) % 2)
        self.free_singles = ~changes.any(axis=1)
        self.free_doubles = self._owner[:, None] < self._owner
        for spin in changes.T:
            self.free_doubles &= spin[:, None] == -spin
        self._classes = [
            (np.flatnonzero((changes == change).all(axis=1)), np.flatnonzero((changes == -change).all(axis=1)))
            for change in np.unique(changes, axis=0)
        ]
        self._lowering = self._mirrored({pair: own.on_first[0, 1:, 1:] for pair, own in self._pairs.items()})

    def residuals(self, singles: Array, doubles: Array) -> tuple[float, Array, Array]:
        """<0|, <a| and <a b| on exp(-T) H exp(T) |0>. The last is right where `free_doubles` is set."""
        references = [np.concatenate([[1.0], singles[span]]) for span in self._spans]
        fields = [
            _dressed(np.diag(own.energies - own.energies[0]), ket) for own, ket in zip(self._monomers, references)
        ]
        energy = sum(own.energies[0] for own in self._monomers)
        one_body, second_order = np.zeros((2, *doubles.shape))
        first_order = np.concatenate([field[1:, 0] for field in fields])
        pair_energies = np.zeros((len(fields),) * 2)
        for (m, n), pair in self._pairs.items():
            a, b = self._spans[m], self._spans[n]
            own, lowering = doubles[a, b], self._lowering[a, b]
            ket = np.outer(references[m], references[n])
            ket[1:, 1:] += own
            image = pair.scattered(pair.neutral @ ket[pair.first, pair.second])
            image = _lowered(_lowered(image, references[m]).T, references[n]).T
            on_m = _dressed(pair.on_first @ references[n], references[m])
            on_n = _dressed(pair.on_second @ references[m], references[n])
            constant = on_m[0, 0]
            for fragment, field in ((m, on_m), (n, on_n)):
                field -= constant * np.eye(len(field))
                fields[fragment] += field
            one_body[a, b] = _lowered(references[m] @ pair.on_first, references[m])[1:, 1:]
            one_body[b, a] = _lowered(references[n] @ pair.on_second, references[n])[1:, 1:]
            pair_energies[m, n] = pair_energies[n, m] = np.sum(own * lowering)
            energy += constant + pair_energies[m, n]
            # `image` is complete for this pair, so take back what the mean fields below would add for it again.
            first_order[a] += image[1:, 0] - own @ on_n[0, 1:]
            first_order[b] += image[0, 1:] - on_m[0, 1:] @ own
            second_order[a, b] = image[1:, 1:] - on_m[1:, 1:] @ own - own @ on_n[1:, 1:].T
            second_order[a, b] += (pair_energies[m, n] - constant) * own + own @ self._lowering[b, a] @ own
        first_order += doubles @ np.concatenate([field[0, 1:] for field in fields])
        for span, field, shares in zip(self._spans, fields, pair_energies):
            one_body[span, span] = field[1:, 1:] - (field[0, 0] + shares.sum()) * np.eye(len(field) - 1)
        for rows, partners in self._classes:
            amplitudes = doubles[np.ix_(rows, partners)]
            ring = tall_product(amplitudes, self._lowering[np.ix_(partners, rows)])
            ring *= np.where(self._owner[rows, None] == self._owner[rows], -0.5, 0.5)
            half = tall_product(one_body[np.ix_(rows, rows)] + ring, amplitudes)
            second_order[np.ix_(rows, partners)] += half
            second_order[np.ix_(partners, rows)] += self.signs[rows[0]] * half.T
        return float(energy), first_order, second_order

    def denominators(self) -> Array:
        """Diagonal energy differences of the free amplitudes, packed."""
        singles = np.concatenate([own.energies[1:] - own.energies[0] for own in self._monomers])
        attraction = np.zeros(self.free_doubles.shape)
        for (m, n), pair in self._pairs.items():
            on_m, on_n = (np.diag(own[:, :, 0]) for own in (pair.on_first, pair.on_second))
            singles[self._spans[m]] += on_m[1:] - on_m[0]
            singles[self._spans[n]] += on_n[1:] - on_n[0]
            both = pair.scattered(np.diag(pair.neutral)) - on_m[:, None] - on_n + on_m[0]
            attraction[self._spans[m], self._spans[n]] = both[1:, 1:]
        return floored(self.packed(singles, attraction + singles[:, None] + singles), 0.05)

    def packed(self, singles: Array, doubles: Array) -> Array:
        return np.concatenate([singles[self.free_singles], doubles[self.free_doubles]])

    def unpacked(self, amplitudes: Array) -> tuple[Array, Array]:
        singles, doubles = np.zeros(self.free_singles.shape), np.zeros(self.free_doubles.shape)
        singles[self.free_singles], doubles[self.free_doubles] = np.split(amplitudes, [self.free_singles.sum()])
        return singles, doubles + self.signs[:, None] * doubles.T

    def _mirrored(self, blocks: dict[tuple[int, int], Array]) -> Array:
        matrix = np.zeros(self.free_doubles.shape)
        for (m, n), block in blocks.items():
            matrix[self._spans[m], self._spans[n]] = block
        return matrix + self.signs[:, None] * matrix.T


def solve_xr2_ccsd(hamiltonian: XR2Hamiltonian, max_iterations: int) -> XR2Solution:
    equations = ClusterEquations(hamiltonian)
    denominators = equations.denominators()
    history: list[float] = []
    amplitudes, extrapolation = np.zeros(len(denominators)), DIIS(incore=True)
    extrapolation.space, extrapolation.verbose = 10, 0
    largest = np.inf
    while len(history) < max_iterations:
        energy, *residuals = equations.residuals(*equations.unpacked(amplitudes))
        history.append(energy)
        residual = equations.packed(*residuals)
        del residuals
        largest = np.abs(residual).max(initial=0.0)
        if not RESIDUAL_TOLERANCE < largest < 1e3:
            break
        step = residual / denominators
        # PySCF's DIIS treats overlaps below 1e-14 as singular, which unscaled errors would reach too early.
        amplitudes = extrapolation.update(amplitudes - step, xerr=1e6 * step)
    return XR2Solution(history[-1], bool(largest <= RESIDUAL_TOLERANCE), history, {"amplitudes": amplitudes})


def _lowered(matrix: Array, reference: Array) -> Array:
    """X^-1 matrix, `reference` being X e_0."""
    return np.vstack([matrix[:1], matrix[1:] - np.outer(reference[1:], matrix[0])])


def _dressed(matrix: Array, reference: Array) -> Array:
    """X^-1 matrix X"""
    return _lowered(np.column_stack([matrix @ reference, matrix[:, 1:]]), reference)
