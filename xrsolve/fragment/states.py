"""Some states of one sector, each of one irrep, and their linear algebra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Irreps, Layout, Sector, layout_of, unsymmetric
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, copy_run, gemm, helper, kernel
from xrsolve.numerics.parallel import parallel_ranges

TILE = 512  # determinants
TRANSPOSED_TILE = 16  # strings


@dataclass(frozen=True, eq=False)
class States:
    """rows[state, determinant], packed as the `layout` says for irreps[state]."""

    layout: Layout
    rows: Array
    irreps: Array

    @classmethod
    def zeros(cls, layout: Layout, irreps: Array, dtype: type = np.float64) -> States:
        return cls(layout, np.zeros((len(irreps), layout.width), dtype), irreps)

    @classmethod
    def of(cls, orbitals: Irreps | int, sector: Sector, dense: Array) -> States:
        """From [alpha string, beta string, state]. With symmetry, each gives one state for each irrep that it has."""
        layout = layout_of(unsymmetric(orbitals) if isinstance(orbitals, int) else orbitals, sector)
        if len(layout.present) == 1:
            rows = np.array(dense.reshape(layout.width, dense.shape[2]).T, order="C")
            return cls(layout, rows, np.full(len(rows), layout.present[0]))
        parts = []
        for irrep in layout.present:
            own = dense[layout.mask(irrep)].T
            parts.append(cls.zeros(layout, np.full(len(own := own[own.any(axis=1)]), irrep)))
            parts[-1].rows[:, : own.shape[1]] = own
        return cls.joined(parts)

    @classmethod
    def determinants(cls, layout: Layout) -> States:
        """Each of the sector's, by irrep."""
        sizes = layout.sizes[layout.present]
        return cls(layout, np.vstack([np.eye(size, layout.width) for size in sizes]), np.repeat(layout.present, sizes))

    @classmethod
    def joined(cls, parts: Sequence[States]) -> States:
        rows = np.concatenate([own.rows for own in parts], dtype=np.float64)
        return cls(parts[0].layout, rows, np.concatenate([own.irreps for own in parts]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Array) -> States:
        return States(self.layout, self.rows[which], self.irreps[which])

    @property
    def sector(self) -> Sector:
        return self.layout.sector

    @property
    def dense(self) -> Array:
        """As [alpha string, beta string, state]."""
        layout, shape = self.layout, (len(self.layout.alpha), len(self.layout.beta), len(self))
        if len(layout.present) == 1:
            return self.rows.T.reshape(shape)
        dense = np.zeros((len(self), shape[0] * shape[1]))
        for irrep in layout.present:
            own = np.flatnonzero(self.irreps == irrep)
            dense[own[:, None], np.flatnonzero(layout.mask(irrep))] = self.rows[own, : layout.sizes[irrep]]
        return dense.T.reshape(shape)

    def astype(self, dtype: type) -> States:
        return States(self.layout, self.rows.astype(dtype, copy=False), self.irreps)

    def scaled(self, factors: Array) -> States:
        """Times factors[state], or factors[irrep, determinant]."""
        factors = factors[:, None] if factors.ndim == 1 else factors[self.irreps]
        return States(self.layout, self.rows * factors, self.irreps)

    def mirrored(self) -> States:
        """With alpha and beta exchanged."""
        image = States.zeros(self.layout.mirror, self.irreps, self.rows.dtype.type)
        image.add_mirrored(self)
        return image

    def add_mirrored(self, other: States) -> None:
        own, theirs = self.layout, other.layout
        _add_transposed(self.rows, own.starts, own.alpha, other.rows, theirs.starts, theirs.alpha, self.irreps)

    def overlaps(self, kets: States) -> Array:
        """<self_i | ket_j>"""

        def run(first: int, last: int) -> Array:
            matrix = np.zeros((len(self), len(kets)), self.rows.dtype)
            _over_rows(True, self.rows, self.irreps, kets.rows, kets.irreps, matrix, self.layout.sizes, first, last)
            return matrix

        parts = parallel_ranges(run, self.layout.width, 2.0 * self.rows.size * len(kets))
        return sum(parts[1:], parts[0])

    def overlaps_with(self, dense: Array) -> Array:
        """The same with kets [alpha string, beta string, j], which need not have one irrep."""
        matrix = np.zeros((len(self), dense.shape[2]))
        for irrep in set(self.irreps.tolist()):
            own = self.irreps == irrep
            matrix[own] = self.rows[own, : self.layout.sizes[irrep]] @ dense[self.layout.mask(irrep)]
        return matrix

    def add(self, weights: Array, kets: States) -> None:
        """|self_i> += sum weights[i, j] |ket_j>, over the kets of the same irrep."""
        arguments = self.rows, self.irreps, kets.rows, kets.irreps, np.ascontiguousarray(weights, self.rows.dtype)
        parallel_ranges(
            lambda first, last: _over_rows(False, *arguments, self.layout.sizes, first, last),
            self.layout.width,
            2.0 * self.rows.size * len(kets),
        )

    def combined(self, coefficients: Array) -> States:
        """The states sum over j of |self_j> coefficients[j, k], each of which must have one irrep."""
        result = States.zeros(self.layout, combined_irreps(self.irreps, coefficients))
        result.add(coefficients.T, self)
        return result

    def project_out(self, basis: States) -> None:
        """Remove, in place, the parts along the orthonormal `basis`."""
        basis = basis.astype(self.rows.dtype.type)
        self.add(-self.overlaps(basis), basis)


def combined_irreps(irreps: Array, coefficients: Array) -> Array:
    return irreps[np.argmax(np.abs(coefficients), axis=0)] if len(irreps) else np.zeros(coefficients.shape[1], np.int64)


@helper
def members(irreps: Array, irrep: int) -> Array:
    """As np.flatnonzero(irreps == irrep), which takes long to compile."""
    found, count = np.empty(len(irreps), np.int64), 0
    for index in range(len(irreps)):
        found[count] = index
        count += irreps[index] == irrep
    return found[:count]


@kernel
def _over_rows(
    measure: bool, bra: Array, bra_irreps: Array, ket: Array, ket_irreps: Array, matrix: Array, sizes: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """matrix += bra ket^T, or else bra += matrix ket, irrep by irrep over the determinants first <= D < last."""
    stride, tile = bra.shape[1], min(TILE, last - first)
    bra, ket = bra.reshape(-1), ket.reshape(-1)
    left, right = np.empty(len(bra_irreps) * tile, bra.dtype), np.empty(len(ket_irreps) * tile, bra.dtype)
    small = np.empty(matrix.size, bra.dtype)
    for irrep in range(IRREPS):
        rows, columns = members(bra_irreps, irrep), members(ket_irreps, irrep)
        height, depth = len(rows), len(columns)
        if height * depth == 0:
            continue
        for i in range(height):
            for j in range(depth):
                small[i * depth + j] = matrix[rows[i], columns[j]]
        for begin in range(first, min(last, sizes[irrep]), TILE):
            width = min(TILE, min(last, sizes[irrep]) - begin)
            for j in range(depth):
                copy_run(right, j * width, ket, columns[j] * stride + begin, width, 1.0)
            if measure:
                for i in range(height):
                    copy_run(left, i * width, bra, rows[i] * stride + begin, width, 1.0)
                gemm(False, True, height, depth, width, 1.0, left, 0, width, right, 0, width, 1.0, small, 0, depth)
            else:
                gemm(False, False, height, width, depth, 1.0, small, 0, depth, right, 0, width, 0.0, left, 0, width)
                for i in range(height):
                    add_run(bra, rows[i] * stride + begin, left, i * width, width, 1.0)
        for i in range(height if measure else 0):
            for j in range(depth):
                matrix[rows[i], columns[j]] = small[i * depth + j]


@kernel
def _add_transposed(
    target: Array, starts: Array, outer: Array, source: Array, source_starts: Array, inner: Array, irreps: Array
) -> None:
    """target[state, outer string, inner string] += source[state, inner string, outer string]"""
    for outer_irrep in range(IRREPS):
        rows = members(outer, outer_irrep)
        for inner_irrep in range(IRREPS if len(rows) else 0):
            irrep = outer_irrep ^ inner_irrep
            origins = members(inner, inner_irrep)
            for k in range(len(origins)):
                origins[k] = source_starts[irrep, origins[k]]
            for state in members(irreps, irrep):
                to, given = target[state], source[state]
                for begin in range(0, len(origins), TRANSPOSED_TILE):
                    end = np.uint64(min(begin + TRANSPOSED_TILE, len(origins)))
                    for row in range(len(rows)):
                        at, offset = np.uint64(starts[irrep, rows[row]]), np.uint64(row)
                        for column in range(np.uint64(begin), end):
                            to[at + column] += given[np.uint64(origins[column]) + offset]
