"""Sets of CI vectors of one sector, each vector of one irrep, and their linear algebra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Irreps, Layout, Sector, layout_of, unsymmetric
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, copy_run, gemm, helper, kernel
from xrsolve.numerics.parallel import parallel_ranges

# Determinants in one matrix product. More would push the gathered rows out of the processor's cache, and fewer would
# spend the time on calls of BLAS.
TILE = 512
TRANSPOSED_TILE = 16  # strings that are read side by side in a transposition, few enough to stay in the cache


@dataclass(frozen=True, eq=False)
class States:
    """CI vectors of one sector, as rows[state, determinant].

    A row holds only the determinants of its irrep, irreps[state], in the order of the `layout`, and then zeros. The
    rows are in double or single precision, and need not be orthonormal.
    """

    layout: Layout
    rows: Array
    irreps: Array

    @classmethod
    def zeros(cls, layout: Layout, irreps: Array, dtype: type = np.float64) -> States:
        """One vector of zeros for each of the `irreps`."""
        return cls(layout, np.zeros((len(irreps), layout.width), dtype), irreps)

    @classmethod
    def of(cls, orbitals: Irreps | int, sector: Sector, dense: Array) -> States:
        """States from CI vectors dense[alpha string, beta string, state].

        `orbitals` are the orbitals' irreps, or just their number if there is no symmetry. With symmetry, each vector is
        split into one state for each irrep in which it has a part, and the result is sorted by irrep.
        """
        layout = layout_of(unsymmetric(orbitals) if isinstance(orbitals, int) else orbitals, sector)
        if len(layout.present) == 1:
            rows = np.array(dense.reshape(layout.width, dense.shape[2]).T, order="C")
            return cls(layout, rows, np.full(len(rows), layout.present[0]))
        parts = []
        for irrep in layout.present:
            rows = dense[layout.mask(irrep)].T
            rows = rows[rows.any(axis=1)]
            part = cls.zeros(layout, np.full(len(rows), irrep))
            part.rows[:, : rows.shape[1]] = rows
            parts.append(part)
        return cls.joined(parts)

    @classmethod
    def determinants(cls, layout: Layout) -> States:
        """Every determinant of the sector as a state, sorted by irrep."""
        sizes = layout.sizes[layout.present]
        return cls(layout, np.vstack([np.eye(size, layout.width) for size in sizes]), np.repeat(layout.present, sizes))

    @classmethod
    def joined(cls, parts: Sequence[States]) -> States:
        """A copy of the states of all parts in turn, in double precision."""
        rows = np.concatenate([part.rows for part in parts], dtype=np.float64)
        return cls(parts[0].layout, rows, np.concatenate([part.irreps for part in parts]))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Array) -> States:
        return States(self.layout, self.rows[which], self.irreps[which])

    @property
    def sector(self) -> Sector:
        return self.layout.sector

    @property
    def dense(self) -> Array:
        """The CI vectors over all determinants, as [alpha string, beta string, state]."""
        layout = self.layout
        shape = len(layout.alpha), len(layout.beta), len(self)
        if len(layout.present) == 1:
            return self.rows.T.reshape(shape)
        dense = np.zeros((len(self), shape[0] * shape[1]))
        for irrep in layout.present:
            states = np.flatnonzero(self.irreps == irrep)
            determinants = np.flatnonzero(layout.mask(irrep))
            dense[states[:, None], determinants] = self.rows[states, : layout.sizes[irrep]]
        return dense.T.reshape(shape)

    def astype(self, dtype: type) -> States:
        """The states in another precision. The rows are shared if they have it already."""
        return States(self.layout, self.rows.astype(dtype, copy=False), self.irreps)

    def scaled(self, factors: Array) -> States:
        """The states times factors[state], or with each coefficient times factors[irrep, determinant]."""
        factors = factors[:, None] if factors.ndim == 1 else factors[self.irreps]
        return States(self.layout, self.rows * factors, self.irreps)

    def mirrored(self) -> States:
        """The states with alpha and beta exchanged, which transposes each CI vector and changes no sign."""
        image = States.zeros(self.layout.mirror, self.irreps, self.rows.dtype.type)
        image.add_mirrored(self)
        return image

    def add_mirrored(self, source: States) -> None:
        """Add, in place, the mirror image of each state of `source` to the state with the same index."""
        layout, mirror = self.layout, source.layout
        _add_transposed(self.rows, layout.starts, layout.alpha, source.rows, mirror.starts, mirror.alpha, self.irreps)

    def overlaps(self, kets: States) -> Array:
        """The overlap matrix [i, j] = <self_i|ket_j>."""

        def run(first: int, last: int) -> Array:
            matrix = np.zeros((len(self), len(kets)), self.rows.dtype)
            _over_rows(True, self.rows, self.irreps, kets.rows, kets.irreps, matrix, self.layout.sizes, first, last)
            return matrix

        parts = parallel_ranges(run, self.layout.width, 2.0 * self.rows.size * len(kets))
        return sum(parts[1:], parts[0])

    def overlaps_with(self, dense: Array) -> Array:
        """The overlap matrix [i, j] with kets dense[alpha string, beta string, j], which may mix irreps."""
        matrix = np.zeros((len(self), dense.shape[2]))
        for irrep in set(self.irreps.tolist()):
            bras = self.irreps == irrep
            matrix[bras] = self.rows[bras, : self.layout.sizes[irrep]] @ dense[self.layout.mask(irrep)]
        return matrix

    def add(self, weights: Array, kets: States) -> None:
        """Add kets in place: |self_i> += sum over j of weights[i, j] |ket_j>, for the kets of the irrep of i."""
        arguments = self.rows, self.irreps, kets.rows, kets.irreps, np.ascontiguousarray(weights, self.rows.dtype)
        parallel_ranges(
            lambda first, last: _over_rows(False, *arguments, self.layout.sizes, first, last),
            self.layout.width,
            2.0 * self.rows.size * len(kets),
        )

    def combined(self, coefficients: Array) -> States:
        """The combinations |new_k> = sum over j of |self_j> coefficients[j, k], none of which may mix irreps."""
        result = States.zeros(self.layout, combined_irreps(self.irreps, coefficients))
        result.add(coefficients.T, self)
        return result

    def project_out(self, basis: States) -> None:
        """Remove, in place, the parts along the orthonormal `basis`."""
        basis = basis.astype(self.rows.dtype.type)
        self.add(-self.overlaps(basis), basis)


def combined_irreps(irreps: Array, coefficients: Array) -> Array:
    """The irrep of each combination coefficients[old, new]: that of the old state with the largest coefficient."""
    if not len(irreps):
        return np.zeros(coefficients.shape[1], np.int64)
    return irreps[np.argmax(np.abs(coefficients), axis=0)]


@helper
def members(irreps: Array, irrep: int) -> Array:
    """The indices k with irreps[k] == irrep, ascending. Kernels use it since np.flatnonzero takes long to compile."""
    indices = np.empty(len(irreps), np.int64)
    count = 0
    for index in range(len(irreps)):
        indices[count] = index
        count += irreps[index] == irrep
    return indices[:count]


@kernel
def _over_rows(
    measure: bool, bra: Array, bra_irreps: Array, ket: Array, ket_irreps: Array, matrix: Array, sizes: Array,
    first: int, last: int,
) -> None:  # fmt: skip
    """Compute overlaps (matrix += bra ket^T) if `measure`, and otherwise add kets to bras (bra += matrix ket).

    `bra` and `ket` are `States.rows`, `matrix` is [bra, ket], and `sizes` are `Layout.sizes`. Only states of the same
    irrep meet, and only the determinants from `first` up to `last` are used, so that threads can share the work.
    """
    stride = bra.shape[1]
    tile = min(TILE, last - first)
    bra, ket = bra.reshape(-1), ket.reshape(-1)
    left = np.empty(len(bra_irreps) * tile, bra.dtype)  # [bra of this irrep, determinant of the tile]
    right = np.empty(len(ket_irreps) * tile, bra.dtype)  # [ket of this irrep, determinant of the tile]
    small = np.empty(matrix.size, bra.dtype)  # [bra of this irrep, ket of this irrep]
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
        if measure:
            for i in range(height):
                for j in range(depth):
                    matrix[rows[i], columns[j]] = small[i * depth + j]


@kernel
def _add_transposed(
    target: Array, starts: Array, outer: Array, source: Array, source_starts: Array, inner: Array, irreps: Array
) -> None:
    """Add mirror images: target[state, outer string, inner string] += source[state, inner string, outer string].

    `target` and `source` are `States.rows`, with the `Layout.starts` of each. `outer` and `inner` are the irreps of the
    target's alpha and beta strings, and `irreps` those of the states.
    """
    for outer_irrep in range(IRREPS):
        rows = members(outer, outer_irrep)
        if len(rows) == 0:
            continue
        for inner_irrep in range(IRREPS):
            irrep = outer_irrep ^ inner_irrep
            origins = members(inner, inner_irrep)
            for k in range(len(origins)):
                origins[k] = source_starts[irrep, origins[k]]
            for state in members(irreps, irrep):
                target_row, source_row = target[state], source[state]
                for begin in range(0, len(origins), TRANSPOSED_TILE):
                    end = np.uint64(min(begin + TRANSPOSED_TILE, len(origins)))
                    for row in range(len(rows)):
                        at = np.uint64(starts[irrep, rows[row]])
                        offset = np.uint64(row)
                        for column in range(np.uint64(begin), end):
                            target_row[at + column] += source_row[np.uint64(origins[column]) + offset]
