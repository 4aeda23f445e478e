"""The matrices M[i, label, j] = <bra_i| operator_label |ket_j> of a family, without what symmetry forbids.

An element can be nonzero only if irrep(i) ^ irrep(label) ^ irrep(j) = 0, which in C2v leaves about a quarter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.determinants import IRREPS
from xrsolve.fragment.states import combined_irreps, members
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import gemm, helper, kernel

Axes = tuple[Array, Array, Array]  # the irreps of the bras, the labels and the kets

_NO_SIGNS = np.zeros(0)  # tells the kernel that all signs are +1


@dataclass(frozen=True, eq=False)
class Blocks:
    """The symmetry-allowed elements of M[i, label, j], packed into the flat array `data`.

    `data` holds 16 blocks in turn, sorted by the irrep of the bras and then by that of the kets. A block is a row-major
    array [i, label, j] over the bras and kets of its two irreps and the labels of their product, each in their original
    order. `axes` has the irrep of every bra, label and ket.
    """

    data: Array
    axes: Axes

    @classmethod
    def zeros(cls, axes: Axes) -> Blocks:
        return cls(np.zeros(_layout(axes)[1][-1]), axes)

    @classmethod
    def of(cls, dense: Array, axes: Axes) -> Blocks:
        """The blocks of dense[i, label, j]. Elements that symmetry forbids are dropped, whatever their value."""
        blocks = cls.zeros(axes)
        _repack(False, blocks.data, axes, np.ascontiguousarray(dense, np.float64))
        return blocks

    @property
    def dense(self) -> Array:
        """The full array [i, label, j], with zeros where symmetry forbids an element."""
        dense = np.zeros([len(irreps) for irreps in self.axes])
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
        """Copy `source` into a rectangle of these matrices, whose first bra and ket are at `corner`.

            self[corner[0] + i, label, corner[1] + j] = signs[0][i] signs[1][j] source[i, labels[label], j]

        If `transposed`, the element is source[j, labels[label], i]. By default the labels stay and all signs are +1.
        """
        labels = np.arange(len(self.axes[1])) if labels is None else labels
        bra_signs, ket_signs = (_NO_SIGNS if side is None else side for side in signs)
        _place(self.data, self.axes, source.data, source.axes, corner, labels, transposed, bra_signs, ket_signs)

    def rotated(self, left: Array | None, right: Array) -> Blocks:
        """The matrices between new bras left[old, new] and new kets right[old, new].

        No new state may mix irreps. If `left` is None, the bras stay as they are.
        """
        bras, labels, kets = self.axes
        half = Blocks.zeros((bras, labels, combined_irreps(kets, right)))
        _rotate(False, half.data, half.axes, self.data, self.axes, np.ascontiguousarray(right))
        if left is None:
            return half
        rotated = Blocks.zeros((combined_irreps(bras, left), *half.axes[1:]))
        _rotate(True, rotated.data, rotated.axes, half.data, half.axes, np.ascontiguousarray(left))
        return rotated


@kernel
def census(irreps: Array) -> Array:
    """The number of entries of each irrep, as [irrep]."""
    counts = np.zeros(IRREPS, np.int64)
    for irrep in irreps:
        counts[irrep] += 1
    return counts


@helper
def block_starts(bras: Array, labels: Array, kets: Array) -> Array:
    """The offsets of the blocks in `Blocks.data`, from a `census` of each axis.

    Entry bra irrep * IRREPS + ket irrep is where that block begins, and the last entry is the length of the data.
    """
    starts = np.zeros(IRREPS**2 + 1, np.int64)
    for block in range(IRREPS**2):
        bra, ket = divmod(block, IRREPS)
        starts[block + 1] = starts[block] + bras[bra] * labels[bra ^ ket] * kets[ket]
    return starts


@kernel
def _layout(axes: Axes) -> tuple[Axes, Array]:
    """The `census` of each axis, and the `block_starts`."""
    counts = census(axes[0]), census(axes[1]), census(axes[2])
    return counts, block_starts(*counts)


@kernel
def _repack(to_dense: bool, data: Array, axes: Axes, dense: Array) -> None:
    """Copy the packed `data` into dense[i, label, j] if `to_dense`, and otherwise the other way."""
    bras, labels, kets = axes
    starts = _layout(axes)[1]  # each moves on as its block is worked through
    for ket in range(IRREPS):
        columns = members(kets, ket)
        if len(columns) == 0:
            continue
        for i in range(len(bras)):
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
    """The kernel of `Blocks.place`, on the `data` and `axes` of the target and of the source."""
    (_, label_counts, ket_counts), starts = _layout(axes)
    (source_bras, _, source_kets), source_starts = _layout(source_axes)
    bras_before, kets_before = census(axes[0][: corner[0]]), census(axes[2][: corner[1]])
    ranks = np.empty(len(labels), np.int64)  # the position of each source label among those of its irrep
    seen = np.zeros(IRREPS, np.int64)
    for label, irrep in enumerate(source_axes[1]):
        ranks[label] = seen[irrep]
        seen[irrep] += 1
    for block in range(IRREPS**2):
        bra, ket = divmod(block, IRREPS)
        height, width = (source_kets[bra], source_bras[ket]) if transposed else (source_bras[bra], source_kets[ket])
        if height * width == 0:
            continue
        length = label_counts[bra ^ ket]
        source_labels = members(axes[1], bra ^ ket)
        for label in range(length):
            source_labels[label] = ranks[labels[source_labels[label]]]
        row_signs, column_signs = _signs(bra_signs, axes[0], bra), _signs(ket_signs, axes[2], ket)
        start = source_starts[ket * IRREPS + bra if transposed else block]
        for i in range(height):
            sign = row_signs[i]
            for label in range(length):
                row = (bras_before[bra] + i) * length + label
                to = np.uint64(starts[block] + row * ket_counts[ket] + kets_before[ket])
                if transposed:
                    at = np.uint64(start + source_labels[label] * height + i)
                    step = np.uint64(length * height)
                    for j in range(np.uint64(width)):
                        data[to + j] = sign * column_signs[j] * source[at + j * step]
                else:
                    at = np.uint64(start + (i * length + source_labels[label]) * width)
                    for j in range(np.uint64(width)):
                        data[to + j] = sign * column_signs[j] * source[at + j]


@helper
def _signs(signs: Array, irreps: Array, irrep: int) -> Array:
    """The signs of the states of one irrep. An empty array `signs` means that all are +1."""
    states = members(irreps, irrep)
    selected = np.empty(len(states))
    for k in range(len(states)):
        selected[k] = signs[states[k]] if len(signs) else 1.0
    return selected


@kernel
def _rotate(on_bras: bool, data: Array, axes: Axes, source: Array, source_axes: Axes, rotation: Array) -> None:
    """Fill `data` with the `source` blocks, their bras or else their kets transformed by rotation[old, new]."""
    (bra_counts, label_counts, ket_counts), starts = _layout(axes)
    source_starts = _layout(source_axes)[1]
    axis = 0 if on_bras else 2
    for irrep in range(IRREPS):
        old_states, new_states = members(source_axes[axis], irrep), members(axes[axis], irrep)
        old, new = len(old_states), len(new_states)
        if old * new == 0:
            continue
        small = np.empty(old * new)  # the rotation within this irrep
        for index in range(old * new):
            small[index] = rotation[old_states[index // new], new_states[index % new]]
        for partner in range(IRREPS):  # the irrep of the side that stays
            block = irrep * IRREPS + partner if on_bras else partner * IRREPS + irrep
            rest = label_counts[irrep ^ partner] * (ket_counts[partner] if on_bras else bra_counts[partner])
            at, to = source_starts[block], starts[block]
            if rest and on_bras:
                gemm(True, False, new, rest, old, 1.0, small, 0, new, source, at, rest, 0.0, data, to, rest)
            elif rest:
                gemm(False, False, rest, new, old, 1.0, source, at, old, small, 0, new, 0.0, data, to, new)
