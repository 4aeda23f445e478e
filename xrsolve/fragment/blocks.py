"""Operator matrices M[i, label, j] that hold only what symmetry allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.determinants import IRREPS
from xrsolve.fragment.states import combined_irreps, members
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import gemm, helper, kernel

Axes = tuple[Array, Array, Array]  # the irreps of the bras, the labels and the kets

_NO_SIGNS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Blocks:
    """`data` has one array [i, label, j] for each irrep of i and then of j, over the labels of their product."""

    data: Array
    axes: Axes

    @classmethod
    def zeros(cls, axes: Axes) -> Blocks:
        return cls(np.zeros(_layout(axes)[1][-1]), axes)

    @classmethod
    def of(cls, dense: Array, axes: Axes) -> Blocks:
        """What symmetry forbids is left out."""
        blocks = cls.zeros(axes)
        _repack(False, blocks.data, axes, np.ascontiguousarray(dense, np.float64))
        return blocks

    @property
    def dense(self) -> Array:
        dense = np.zeros([len(own) for own in self.axes])
        _repack(True, self.data, self.axes, dense)
        return dense

    def place(
        self,
        source: Blocks,
        corner: tuple[int, int] = (0, 0),
        labels: Array | None = None,
        transposed: bool = False,
        signs: tuple[Array | None, Array | None] = (None, None),
    ) -> None:
        """self[corner + (i, j), label] = signs[0][i] signs[1][j] source[i, labels[label], j], or its transpose."""
        labels = np.arange(len(self.axes[1])) if labels is None else labels
        bra_signs, ket_signs = (_NO_SIGNS if own is None else own for own in signs)
        _place(self.data, self.axes, source.data, source.axes, corner, labels, transposed, bra_signs, ket_signs)

    def rotated(self, left: Array | None, right: Array) -> Blocks:
        """Over the combinations left[i, new] and right[j, new], each of one irrep. None keeps the bras."""
        bras, labels, kets = self.axes
        half = Blocks.zeros((bras, labels, combined_irreps(kets, right)))
        _rotate(False, half.data, half.axes, self.data, self.axes, np.ascontiguousarray(right))
        if left is None:
            return half
        whole = Blocks.zeros((combined_irreps(bras, left), *half.axes[1:]))
        _rotate(True, whole.data, whole.axes, half.data, half.axes, np.ascontiguousarray(left))
        return whole


@kernel
def census(irreps: Array) -> Array:
    """How many there are of each irrep."""
    counts = np.zeros(IRREPS, np.int64)
    for irrep in irreps:
        counts[irrep] += 1
    return counts


@helper
def block_starts(bras: Array, labels: Array, kets: Array) -> Array:
    """From a census of each axis, where the block (bra irrep, ket irrep) begins; last, where all end."""
    starts = np.zeros(IRREPS**2 + 1, np.int64)
    for block in range(IRREPS**2):
        bra, ket = divmod(block, IRREPS)
        starts[block + 1] = starts[block] + bras[bra] * labels[bra ^ ket] * kets[ket]
    return starts


@kernel
def _layout(axes: Axes) -> tuple[Axes, Array]:
    counts = census(axes[0]), census(axes[1]), census(axes[2])
    return counts, block_starts(*counts)


@kernel
def _repack(to_dense: bool, data: Array, axes: Axes, dense: Array) -> None:
    bras, labels, kets = axes
    starts = _layout(axes)[1]
    for ket in range(IRREPS):
        columns = members(kets, ket)
        for i in range(len(bras) if len(columns) else 0):
            at = starts[bras[i] * IRREPS + ket]
            for label in range(len(labels)):
                if labels[label] == bras[i] ^ ket:
                    for j in columns:
                        if to_dense:
                            dense[i, label, j] = data[at]
                        else:
                            data[at] = dense[i, label, j]
                        at += 1
            starts[bras[i] * IRREPS + ket] = at


@kernel
def _place(
    data: Array, axes: Axes, source: Array, source_axes: Axes, corner: tuple[int, int], labels: Array,
    transposed: bool, bra_signs: Array, ket_signs: Array,
) -> None:  # fmt: skip
    (_, lengths, widths), starts = _layout(axes)
    (rows, _, columns), source_starts = _layout(source_axes)
    above, before = census(axes[0][: corner[0]]), census(axes[2][: corner[1]])
    ranks, seen = np.empty(len(labels), np.int64), np.zeros(IRREPS, np.int64)
    for label, irrep in enumerate(source_axes[1]):
        ranks[label] = seen[irrep]
        seen[irrep] += 1
    for block in range(IRREPS**2):
        bra, ket = divmod(block, IRREPS)
        height, width = (columns[bra], rows[ket]) if transposed else (rows[bra], columns[ket])
        if height * width == 0:
            continue
        length, own_labels = lengths[bra ^ ket], members(axes[1], bra ^ ket)
        row_signs, column_signs = _signs(bra_signs, axes[0], bra), _signs(ket_signs, axes[2], ket)
        start = source_starts[ket * IRREPS + bra if transposed else block]
        for label in range(length):
            own_labels[label] = ranks[labels[own_labels[label]]]
        for i in range(height):
            for label in range(length):
                to = np.uint64(starts[block] + ((above[bra] + i) * length + label) * widths[ket] + before[ket])
                sign = row_signs[i]
                if transposed:
                    at, step = np.uint64(start + own_labels[label] * height + i), np.uint64(length * height)
                    for j in range(np.uint64(width)):
                        data[to + j] = sign * column_signs[j] * source[at + j * step]
                else:
                    at = np.uint64(start + (i * length + own_labels[label]) * width)
                    for j in range(np.uint64(width)):
                        data[to + j] = sign * column_signs[j] * source[at + j]


@helper
def _signs(signs: Array, irreps: Array, irrep: int) -> Array:
    """Those of one irrep. None at all stand for +1."""
    own = members(irreps, irrep)
    found = np.empty(len(own))
    for k in range(len(own)):
        found[k] = signs[own[k]] if len(signs) else 1.0
    return found


@kernel
def _rotate(on_bras: bool, data: Array, axes: Axes, source: Array, source_axes: Axes, rotation: Array) -> None:
    (rows, lengths, columns), starts = _layout(axes)
    source_starts, axis = _layout(source_axes)[1], 0 if on_bras else 2
    for irrep in range(IRREPS):
        olds, news = members(source_axes[axis], irrep), members(axes[axis], irrep)
        old, new = len(olds), len(news)
        small = np.empty(old * new)
        for index in range(old * new):
            small[index] = rotation[olds[index // new], news[index % new]]
        for other in range(IRREPS if old * new else 0):
            block = irrep * IRREPS + other if on_bras else other * IRREPS + irrep
            rest = lengths[irrep ^ other] * (columns[other] if on_bras else rows[other])
            at, to = source_starts[block], starts[block]
            if rest and on_bras:
                gemm(True, False, new, rest, old, 1.0, small, 0, new, source, at, rest, 0.0, data, to, rest)
            elif rest:
                gemm(False, False, rest, new, old, 1.0, source, at, old, small, 0, new, 0.0, data, to, new)
