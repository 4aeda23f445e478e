"""Families of operators on one fragment, and how they act on states [alpha string, beta string, state].

An operator is a plain tensor product of an alpha and a beta part. Signs from passing other fragments' electrons
belong to the terms of the Hamiltonian (see `xr.terms`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property, partial
from math import comb

import numpy as np

from xrsolve.fragment import strings
from xrsolve.fragment.kernels import Strided, contracted_kernel, ladder_kernel
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_ranges

Sector = tuple[int, int]  # (alpha electrons, beta electrons)
Rank = tuple[int, int]  # (creators, annihilators) of one spin

BATCH = 48  # states per pass of the contracted kernel: its images then stay in the cache
GATHER_COST = 4  # picking the integrals costs that kernel about as much as this many more states


def sector_shape(orbitals: int, sector: Sector) -> tuple[int, int]:
    return comb(orbitals, sector[0]), comb(orbitals, sector[1])


def sector_size(orbitals: int, sector: Sector) -> int:
    """The number of determinants; 0 for a sector that cannot exist."""
    return comb(orbitals, sector[0]) * comb(orbitals, sector[1]) if min(sector) >= 0 else 0


class Operator(ABC):
    """`size` operators, told apart by a label, that all change the sector by `shift`.

    Label k of this family is the transpose of label adjoint_labels[k] of `adjoint`, and becomes label
    mirror_labels[k] of `mirror` when alpha and beta are exchanged.
    """

    size: int
    degree: int  # the most creators and annihilators in one string
    shift: Sector
    adjoint: Operator
    mirror: Operator
    adjoint_labels: Array | slice = slice(None)
    mirror_labels: Array | slice = slice(None)

    def target(self, sector: Sector) -> Sector:
        return sector[0] + self.shift[0], sector[1] + self.shift[1]

    def matrices(self, bra: Array, ket: Array, sector: Sector) -> Array:
        """matrices[i, label, j] = <bra_i| operator_label |ket_j>, the kets being in `sector`."""
        matrices = np.zeros((bra.shape[2], self.size, ket.shape[2]))
        self._run(True, bra, ket, sector, matrices)
        return matrices

    def accumulate(self, result: Array, ket: Array, sector: Sector, weights: Array) -> None:
        """|result_i> += sum weights[i, label, j] operator_label |ket_j>."""
        self._run(False, result, ket, sector, np.ascontiguousarray(weights))

    @abstractmethod
    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        """The floating-point operations of `matrices` or `accumulate`."""

    def cheapest_flops(self, sector: Sector, bras: int, kets: int) -> float:
        """The same, if `matrices` may let the adjoint act on the bras instead."""
        return min(self.flops(sector, bras, kets), self.adjoint.flops(self.target(sector), kets, bras))

    @abstractmethod
    def _run(self, measure: bool, bra: Array, ket: Array, sector: Sector, matrices: Array) -> None: ...


class Ladder(Operator):
    """All of C_P C_Q^+ (alpha) times C_R C_S^+ (beta) of given ranks, labelled [P, Q, R, S]. Made by `ladder`."""

    def __init__(self, orbitals: int, ranks: tuple[Rank, Rank]) -> None:
        self.orbitals, self.ranks = orbitals, ranks
        self.label_shape = tuple(comb(orbitals, count) for rank in ranks for count in rank)
        self.size = int(np.prod(self.label_shape))
        self.shift = (ranks[0][0] - ranks[0][1], ranks[1][0] - ranks[1][1])
        self.degree = sum(ranks[0]) + sum(ranks[1])

    @cached_property
    def adjoint(self) -> Ladder:  # type: ignore[override]
        return ladder(self.orbitals, self.ranks[0][::-1], self.ranks[1][::-1])

    @cached_property
    def mirror(self) -> Ladder:  # type: ignore[override]
        return ladder(self.orbitals, self.ranks[1], self.ranks[0])

    @cached_property
    def adjoint_labels(self) -> Array:  # type: ignore[override]
        return np.arange(self.size).reshape(self.adjoint.label_shape).transpose(1, 0, 3, 2).ravel()

    @cached_property
    def mirror_labels(self) -> Array:  # type: ignore[override]
        return np.arange(self.size).reshape(self.mirror.label_shape).transpose(2, 3, 0, 1).ravel()

    def links(self, sector: Sector) -> int:
        """The number of nonzero matrix elements over the determinants of `sector`, all labels together."""
        return _link_count(self.orbitals, sector[0], self.ranks[0]) * _link_count(
            self.orbitals, sector[1], self.ranks[1]
        )

    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        return 2.0 * self.links(sector) * bras * kets

    def _run(self, measure: bool, bra: Array, ket: Array, sector: Sector, matrices: Array) -> None:
        if not self.links(sector):
            return
        outer, tables = _ladder_tables(self, sector)
        run = partial(ladder_kernel, measure, _strided(bra, outer), _strided(ket, outer), matrices.ravel(), *tables)
        _over_strings(run, measure, bra.shape[outer], self.flops(sector, bra.shape[2], ket.shape[2]))


@cache
def ladder(orbitals: int, alpha: Rank, beta: Rank) -> Ladder:
    """The one Ladder of these ranks, so that it can serve as a key."""
    return Ladder(orbitals, (alpha, beta))


@dataclass(frozen=True)
class Part:
    """operator_label = sum over k of tensor[k, label] * (operator k of `family`)."""

    family: Ladder
    tensor: Array

    @cached_property
    def outer(self) -> int:
        """The spin with fewer operators."""
        return int(sum(self.family.ranks[1]) < sum(self.family.ranks[0]))

    @cached_property
    def kernel_tensor(self) -> Array:
        """The tensor as [outer label, inner Q, inner P, label]."""
        tensor = self.tensor.reshape(*self.family.label_shape, -1)
        tensor = tensor.transpose((2, 3, 1, 0, 4) if self.outer else (0, 1, 3, 2, 4))
        return np.ascontiguousarray(tensor.reshape(-1, *tensor.shape[2:]))


class Contracted(Operator):
    """Strings of three or four operators with the integrals summed in, so that no density of that rank is formed."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts = parts
        self.size = parts[0].tensor.shape[1]
        self.degree = max(part.family.degree for part in parts)
        self.shift = parts[0].family.shift
        self.mirror = self  # right for a spin-free family; `xr.terms` pairs up the others

    @cached_property
    def adjoint(self) -> Contracted:  # type: ignore[override]
        return _Transposed(self)

    def flops(self, sector: Sector, bras: int, kets: int) -> float:
        links = sum(part.family.links(sector) for part in self.parts)
        determinants = sector_size(self.parts[0].family.orbitals, self.target(sector))
        return 2.0 * self.size * (links * (kets + GATHER_COST) + len(self.parts) * determinants * bras * kets)

    def matrices(self, bra: Array, ket: Array, sector: Sector) -> Array:
        """As for any operator, but acting on whichever side is cheaper."""
        bras, kets = bra.shape[2], ket.shape[2]
        if self.cheapest_flops(sector, bras, kets) < self.flops(sector, bras, kets):
            return Operator.matrices(self.adjoint, ket, bra, self.target(sector)).transpose(2, 1, 0)
        return super().matrices(bra, ket, sector)

    def _run(self, measure: bool, bra: Array, ket: Array, sector: Sector, matrices: Array) -> None:
        kets = ket.shape[2]
        batches = -(-kets // BATCH)
        flops = self.flops(sector, bra.shape[2], kets) / batches / len(self.parts)
        for batch in range(batches):
            begin, end = kets * batch // batches, kets * (batch + 1) // batches
            window = np.ascontiguousarray(matrices[:, :, begin:end])
            for part in self.parts:
                if part.family.links(sector):
                    flat, outer_stride, inner_stride, _ = _strided(ket, part.outer)
                    states = _strided(bra, part.outer), (flat[begin:], outer_stride, inner_stride, end - begin)
                    tables = _contracted_tables(part.family, part.outer, sector)
                    run = partial(contracted_kernel, measure, *states, window.ravel(), part.kernel_tensor, *tables)
                    _over_strings(run, measure, bra.shape[part.outer], flops)
            if measure and batches > 1:
                matrices[:, :, begin:end] = window


class _Transposed(Contracted):
    def __init__(self, original: Contracted) -> None:
        families = [(part.family.adjoint, part.tensor) for part in original.parts]
        self.parts = [Part(family, tensor[family.adjoint_labels]) for family, tensor in families]
        self.size, self.degree, self.shift = original.size, original.degree, self.parts[0].family.shift
        self.adjoint = original

    @cached_property
    def mirror(self) -> Operator:  # type: ignore[override]
        return self.adjoint.mirror.adjoint


def _over_strings(run: partial[None], measure: bool, length: int, flops: float) -> None:
    if measure:  # all strings add to the same matrices; callers thread over operators instead
        run(0, length)
    else:
        parallel_ranges(run, length, flops)


@cache
def _link_count(orbitals: int, electrons: int, rank: Rank) -> int:
    rest = electrons - rank[1]
    return comb(orbitals, rest) * comb(orbitals - rest, rank[0]) * comb(orbitals - rest, rank[1]) if rest >= 0 else 0


@cache
def _ladder_tables(family: Ladder, sector: Sector) -> tuple[int, tuple]:
    """The outer spin and the kernel's tables. The inner spin is the one that makes the longer matrix products."""
    orbitals, ranks = family.orbitals, family.ranks
    labels = [comb(orbitals, created) * comb(orbitals, removed) for created, removed in ranks]
    lengths = [_link_count(orbitals, sector[spin], ranks[spin]) / labels[spin] for spin in (0, 1)]
    outer = int(lengths[0] > lengths[1])
    inner = 1 - outer
    return outer, (
        (1, labels[1]) if outer else (labels[1], 1),
        tuple(strings.links_by_target(orbitals, sector[outer], *ranks[outer])),
        tuple(strings.links_by_label(orbitals, sector[inner], *ranks[inner])),
        ranks[inner] == (0, 0),
    )


@cache
def _contracted_tables(family: Ladder, outer: int, sector: Sector) -> tuple:
    orbitals, (created, removed) = family.orbitals, family.ranks[1 - outer]
    rest = sector[1 - outer] - removed
    return (
        tuple(strings.links_by_target(orbitals, sector[outer], *family.ranks[outer])),
        tuple(strings.creation_links(orbitals, rest, removed)),
        tuple(strings.creation_links(orbitals, rest, created)),
        comb(orbitals, rest + created),
    )


def _strided(states: Array, outer: int) -> Strided:
    """Describe states to a kernel without copying them, also where they are the mirror view of another sector."""
    if not states.flags.c_contiguous and states.transpose(1, 0, 2).flags.c_contiguous:
        states, outer = states.transpose(1, 0, 2), 1 - outer
    count = states.shape[2]
    row = states.shape[1] * count
    return (states.ravel(), count, row, count) if outer else (states.ravel(), row, count, count)
