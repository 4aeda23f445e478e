"""The compiled contraction of one chain of operator matrices with vectors over all products.

A chain (see `chains`) has up to four factors. They sit in four *slots*, the gathering one in slot 3; unused slots come
first. For two factors,

    bra[rest, i, j] += sign * sum spread[i, label, k] gather[j, label, l] ket[rest, k, l],

where the *rest* is the states of all other fragments, which the chain leaves alone. Several vectors are contracted at
once as if they were the states of one more such fragment, each with its own irrep, so that the whole is symmetric. The
work is cut up three times:

    contract_chain    finds the pairs of a ket block and a bra block that the chain joins;
    _between_blocks   cuts a pair into pieces with one irrep along each axis, in which the tensors are dense;
    _last_two         does the matrix products of a piece, slice by slice.

The other modes use the same pieces for the transpose, and for derivatives by a table.
"""

from typing import NamedTuple

import numpy as np

from xrsolve.fragment.determinants import IRREPS
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import helper, kernel, leaf
from xrsolve.numerics.small_products import small_gemm

# The modes.
APPLY = 0  # bra += chain times ket
OPEN_SPREAD = 1  # the table in slot 2 += d <bra| chain |ket> / d its entries
OPEN_GATHER = 2  # the same for slot 3
APPLY_TRANSPOSED = 3  # ket += the transposed chain times bra

REST = 4  # the axis of the other fragments' states; the axes 0 to 3 are the slots

Four = tuple[Array, Array, Array, Array]
# A bra or a ket: its vectors laid end to end, its `ProductBasis.tables`, the irreps of all fragments' states in one
# array, and where a sector begins in that array, by [fragment, sector index].
Side = tuple[Array, Four, Array, Array]
# One block of a vector: (offsets, edges). offsets[edges[axis, irrep] : edges[axis, irrep + 1]] belong to the states of
# one irrep along an axis, and an element's position in the vector is the sum of one offset for each of the five axes.
Axes = tuple[Array, Array]


class PackedChain(NamedTuple):
    """All that the kernel needs to know of a chain, but for its matrices.

    order         All fragments: first the rest, and then those of the factors by slot.
    shifts        [fragment, 3]: its change of alpha and of beta electrons, and the base of its sector indices, which is
                  orbitals + 1.
    label_counts  [spreading slot, irrep]: how many of its labels have that irrep. An unused slot has one, of irrep 0.
    label_starts  [irrep in slot 0, in slot 1, in slot 2]: where the combinations of such labels begin along the label
                  axis of the gathering table.
    label_totals  [irrep]: the length of that axis, in the gathering table's blocks of that irrep.
    factors       The number of slots in use.
    irrep         The irrep of the chain.
    scales        As `Chain.scales`. A single entry scales the whole chain.
    """

    order: Array
    shifts: Array
    label_counts: Array
    label_starts: Array
    label_totals: Array
    factors: int
    irrep: int
    scales: Array


@kernel
def contract_chain(
    mode: int, chain: PackedChain, data: Four, starts: Four, radix: Array, bra: Side, ket: Side, parts: Array,
    loads: Array, thread: int,
) -> None:  # fmt: skip
    """Contract one chain with some parts of the kets, and add to what the `mode` says.

    Each row of `parts` says where a vector begins, on either side, and which irrep of its products is meant.
    data[slot] and starts[slot] are those of each slot's `Table`, and `radix` is that of the `ProductBasis`.

    Each piece of work falls to the thread with the least of loads[thread] so far. Every thread keeps that same tally in
    an array of its own, so they share out the work without talking to each other.
    """
    order, shifts, factors, scales = chain.order, chain.shifts, chain.factors, chain.scales
    bra_vector, (bra_sectors, bra_codes, _, _), _, _ = bra
    ket_vector, (ket_sectors, ket_codes, _, _), _, _ = ket
    fragments = len(order)
    first, last = order[fragments - factors], order[fragments - 1]
    code_shift = 0
    for m in range(fragments):
        code_shift += (shifts[m, 0] * shifts[m, 2] + shifts[m, 1]) * radix[m]
    matrix_starts = np.zeros((4, IRREPS**2 + 1), np.int64)
    for bra_block in range(len(bra_codes)):
        ket_block = np.searchsorted(ket_codes, bra_codes[bra_block] - code_shift)
        if ket_block == len(ket_codes):
            continue
        alpha, beta = divmod(ket_sectors[ket_block, last], shifts[last, 2])
        last_spin = min(abs(alpha - beta), scales.shape[2] - 1)
        alpha, beta = divmod(ket_sectors[ket_block, first], shifts[first, 2])
        first_spin = min(abs(alpha - beta), scales.shape[1] - 1)
        scale = scales[beta % len(scales), first_spin, last_spin]

        # The search gave only the nearest code, so compare the sectors; and count the electrons that operators pass.
        connected = scale != 0
        passed = earlier_alpha = earlier_beta = 0
        for m in range(fragments):
            alpha, beta = divmod(ket_sectors[ket_block, m], shifts[m, 2])
            bra_alpha, bra_beta = divmod(bra_sectors[bra_block, m], shifts[m, 2])
            connected &= bra_alpha - alpha == shifts[m, 0] and bra_beta - beta == shifts[m, 1]
            passed += shifts[m, 0] * earlier_alpha + shifts[m, 1] * earlier_beta
            earlier_alpha += alpha
            earlier_beta += beta
        for slot in range(4 - factors, 4):  # every table must have a matrix for the ket's sector
            sector = ket_sectors[ket_block, order[fragments - 4 + slot]]
            connected = connected and sector < len(starts[slot]) and starts[slot][sector, 0] >= 0
            if connected:
                for index in range(matrix_starts.shape[1]):
                    matrix_starts[slot, index] = starts[slot][sector, index]
        if connected:
            bra_axes = _axes(order, factors, bra, bra_block, parts)
            ket_axes = _axes(order, factors, ket, ket_block, parts)
            _between_blocks(mode, chain, data, matrix_starts, bra_vector, bra_axes, ket_vector, ket_axes,
                            -scale if passed % 2 else scale, loads, thread)  # fmt: skip


@helper
def _axes(order: Array, factors: int, side: Side, block: int, parts: Array) -> Axes:
    """The `Axes` of one block of a side's `parts`. An unused slot has one state."""
    _, (sectors_by_block, _, starts, counts), irreps, firsts = side
    sectors = sectors_by_block[block]
    fragments = len(order)
    strides = np.ones(fragments, np.int64)
    for m in range(fragments - 1, 0, -1):
        strides[m - 1] = strides[m] * counts[m, sectors[m]]
    rest, room = len(parts), REST
    for place, m in enumerate(order):
        if place < fragments - factors:
            rest *= counts[m, sectors[m]]
        room += counts[m, sectors[m]]
    room += rest
    offsets = np.empty(room, np.int64)
    edges = np.zeros((REST + 1, IRREPS + 1), np.int64)
    unsorted_offsets, unsorted_irreps = np.empty(room, np.int64), np.empty(room, np.int64)
    filled = 0
    for axis in range(REST + 1):
        # The axis runs over the products of the fragments order[first:last], which are multiplied in one by one.
        first = 0 if axis == REST else fragments - 4 + axis
        last = fragments - factors if axis == REST else first + (axis >= 4 - factors)
        size = len(parts) if axis == REST else 1
        for part in range(size):
            unsorted_offsets[part] = starts[block] + parts[part, 0] if axis == REST else 0
            unsorted_irreps[part] = parts[part, 1] if axis == REST else 0
        for place in range(first, last):
            m = order[place]
            for state in range(counts[m, sectors[m]] - 1, -1, -1):  # state 0 last, since it overwrites the sources
                irrep_of_state = irreps[firsts[m, sectors[m]] + state]
                for earlier in range(size):
                    unsorted_offsets[state * size + earlier] = unsorted_offsets[earlier] + state * strides[m]
                    unsorted_irreps[state * size + earlier] = unsorted_irreps[earlier] ^ irrep_of_state
            size *= counts[m, sectors[m]]
        for irrep in range(IRREPS):
            edges[axis, irrep] = filled
            for index in range(size):
                if unsorted_irreps[index] == irrep:
                    offsets[filled] = unsorted_offsets[index]
                    filled += 1
        edges[axis, IRREPS] = filled
    return offsets, edges


@helper
def _between_blocks(
    mode: int, chain: PackedChain, data: Four, matrix_starts: Array, bra: Array, bra_axes: Axes, ket: Array,
    ket_axes: Axes, scale: float, loads: Array, thread: int,
) -> None:  # fmt: skip
    """Contract a chain between two blocks, in one piece for each choice of irreps of the kets and the spread labels.

    matrix_starts[slot, bra irrep * IRREPS + ket irrep] is where a dense matrix [bra, label, ket] begins in data[slot].
    """
    factors, label_counts = chain.factors, chain.label_counts
    bra_edges, ket_edges = bra_axes[1], ket_axes[1]
    # Of the present piece: the irrep and the number of states along each axis, the number of labels of each spreading
    # slot, and where each slot's matrix begins.
    bra_irreps, ket_irreps = np.zeros(REST + 1, np.int64), np.zeros(REST + 1, np.int64)
    bras, kets = np.ones(REST + 1, np.int64), np.ones(REST + 1, np.int64)
    labels = np.ones(3, np.int64)
    at = np.zeros(4, np.int64)
    for choice in range(IRREPS**factors):  # its digits are the irreps of the slots, and 0 for those that are unused
        ket_irreps[REST] = 0
        size, digits = 1, choice
        for axis in range(3, -1, -1):
            ket_irreps[axis] = digits % IRREPS
            ket_irreps[REST] ^= ket_irreps[axis]
            digits //= IRREPS
        for axis in range(REST + 1):
            kets[axis] = ket_edges[axis, ket_irreps[axis] + 1] - ket_edges[axis, ket_irreps[axis]]
            size *= kets[axis]
        if not size:
            continue
        ket_piece = tensor = np.empty(0, ket.dtype)  # the ket's piece, and that after slots 0 and 1 have acted
        spread_for = -1  # the irreps of those two slots' labels for which `tensor` holds
        for label_irreps in range(IRREPS ** (factors - 1)):
            first, second, third = label_irreps // IRREPS**2, label_irreps // IRREPS % IRREPS, label_irreps % IRREPS
            gathered = first ^ second ^ third ^ chain.irrep
            work = 1
            for axis, change in enumerate((first, second, third, gathered, 0)):
                bra_irreps[axis] = ket_irreps[axis] ^ change
                bras[axis] = bra_edges[axis, bra_irreps[axis] + 1] - bra_edges[axis, bra_irreps[axis]]
                work *= bras[axis]
                if axis < 3:
                    labels[axis] = label_counts[axis, change]
                    work *= labels[axis]
            if not work:
                continue
            taker = np.argmin(loads) if len(loads) > 1 else 0
            loads[taker] += work * (kets[2] + kets[3] + 8)  # the two matrix products, and an allowance for copying
            if taker != thread:
                continue

            for slot in range(4):
                at[slot] = matrix_starts[slot, bra_irreps[slot] * IRREPS + ket_irreps[slot]]
            at[3] += chain.label_starts[first, second, third] * kets[3]
            slices = kets[REST] * bras[0] * labels[0] * bras[1] * labels[1]
            if mode == APPLY_TRANSPOSED:  # only room for what comes back
                tensor = np.empty(slices * kets[2] * kets[3], ket.dtype)
            elif spread_for != label_irreps // IRREPS:
                if spread_for < 0:
                    ket_piece = np.empty(size, ket.dtype)
                    _exchange(True, ket_piece, ket, ket_axes, ket_irreps, scale)
                spread_for = label_irreps // IRREPS
                tensor = ket_piece
                leading = kets[REST]
                for slot in range(4 - factors, 2):
                    tensor = _spread(
                        False, data[slot], at[slot], bras[slot] * labels[slot], kets[slot], tensor, leading
                    )
                    leading *= bras[slot] * labels[slot]

            bra_piece = np.zeros(kets[REST] * bras[0] * bras[1] * bras[2] * bras[3], ket.dtype)
            if mode != APPLY:
                _exchange(True, bra_piece, bra, bra_axes, bra_irreps, 1.0)
            if factors > 1:
                stride = chain.label_totals[gathered] * kets[3]
                _last_two(mode, slices, bras, kets, labels, data[2], at[2], data[3], at[3], stride, tensor, bra_piece)
            else:
                _last_alone(mode, slices, bras[3], kets[3], data[3], at[3], tensor, bra_piece)

            if mode == APPLY:
                _exchange(False, bra_piece, bra, bra_axes, bra_irreps, 1.0)
            elif mode == APPLY_TRANSPOSED:
                for slot in range(1, 3 - factors, -1):
                    slices //= bras[slot] * labels[slot]
                    tensor = _spread(True, data[slot], at[slot], bras[slot] * labels[slot], kets[slot], tensor, slices)
                _exchange(False, tensor, ket, ket_axes, ket_irreps, scale)


@leaf
def _exchange(read: bool, piece: Array, vector: Array, axes: Axes, irreps: Array, scale: float) -> None:
    """Read the flat piece [rest, slot 0, ..., slot 3] with irreps[axis] from the vector, or add it there, scaled."""
    offsets, edges = axes
    index = np.uint64(0)
    innermost = offsets[edges[3, irreps[3]] : edges[3, irreps[3] + 1]]
    for rest in range(edges[REST, irreps[REST]], edges[REST, irreps[REST] + 1]):
        for first in range(edges[0, irreps[0]], edges[0, irreps[0] + 1]):
            for second in range(edges[1, irreps[1]], edges[1, irreps[1] + 1]):
                for third in range(edges[2, irreps[2]], edges[2, irreps[2] + 1]):
                    start = offsets[rest] + offsets[first] + offsets[second] + offsets[third]
                    for offset in innermost:
                        if read:
                            piece[index] = scale * vector[np.uint64(start + offset)]
                        else:
                            vector[np.uint64(start + offset)] += scale * piece[index]
                        index += np.uint64(1)


@helper
def _spread(flip: bool, data: Array, at: int, height: int, width: int, tensor: Array, slices: int) -> Array:
    """Apply the matrix [height, width] at data[at:], or with `flip` its transpose, to the middle axis of a tensor.

    result[slice, i, later] = sum matrix[i, k] tensor[slice, k, later], where i runs over a slot's bras and labels.
    """
    rows, depth = (width, height) if flip else (height, width)
    later = len(tensor) // (slices * depth)
    result = np.empty(slices * rows * later, tensor.dtype)
    for index in range(slices):
        small_gemm(flip, False, rows, later, depth, data, at, width,
                   tensor, index * depth * later, later, 0.0, result, index * rows * later, later)  # fmt: skip
    return result


@leaf
def _last_alone(mode: int, rest: int, bras: int, kets: int, data: Array, at: int, ket: Array, bra: Array) -> None:
    """The piece of a chain with one factor: bra[rest, i] = sum matrix[i, k] ket[rest, k], the matrix at data[at:]."""
    if mode == APPLY:
        small_gemm(False, True, rest, bras, kets, ket, 0, kets, data, at, kets, 0.0, bra, 0, bras)
    elif mode == APPLY_TRANSPOSED:
        small_gemm(False, False, rest, kets, bras, bra, 0, bras, data, at, kets, 0.0, ket, 0, kets)
    else:
        small_gemm(True, False, bras, kets, rest, bra, 0, bras, ket, 0, kets, 1.0, data, at, kets)


@helper
def _last_two(
    mode: int, slices: int, bras: Array, kets: Array, labels: Array,
    spread: Array, spread_at: int, gather: Array, gather_at: int, stride: int, ket: Array, bra: Array,
) -> None:  # fmt: skip
    """The last two slots of a piece: bra[i, j] += sum spread[i, label, k] ket[k, l] gather[j, earlier, label, l].

    There is one such sum for each slice [rest, bra 0, label 0, bra 1, label 1], whose two labels are the `earlier`
    index. The two matrices begin at `spread_at` and `gather_at`, and the rows j of the second lie `stride` apart. Other
    modes contract three of the four tensors to give the ket or one of the matrices instead.
    """
    height = bras[2] * labels[2]
    depth = labels[2] * kets[3]
    middle = np.empty(height * kets[3], ket.dtype)  # [i, label, l]
    for index in range(slices):
        outer, label_1 = divmod(index, labels[1])
        outer, bra_1 = divmod(outer, bras[1])
        outer, label_0 = divmod(outer, labels[0])
        gather_start = gather_at + (label_0 * labels[1] + label_1) * depth
        ket_start = index * kets[2] * kets[3]
        bra_start = (outer * bras[1] + bra_1) * bras[2] * bras[3]
        if mode in (OPEN_SPREAD, APPLY_TRANSPOSED):  # from the bra's side
            small_gemm(False, False, bras[2], depth, bras[3], bra, bra_start, bras[3],
                       gather, gather_start, stride, 0.0, middle, 0, depth)  # fmt: skip
            if mode == OPEN_SPREAD:
                small_gemm(False, True, height, kets[2], kets[3], middle, 0, kets[3],
                           ket, ket_start, kets[3], 1.0, spread, spread_at, kets[2])  # fmt: skip
            else:
                small_gemm(True, False, kets[2], kets[3], height, spread, spread_at, kets[2],
                           middle, 0, kets[3], 0.0, ket, ket_start, kets[3])  # fmt: skip
            continue
        small_gemm(False, False, height, kets[3], kets[2], spread, spread_at, kets[2],
                   ket, ket_start, kets[3], 0.0, middle, 0, kets[3])  # fmt: skip
        if mode == APPLY:
            small_gemm(False, True, bras[2], bras[3], depth, middle, 0, depth,
                       gather, gather_start, stride, 1.0, bra, bra_start, bras[3])  # fmt: skip
        else:
            small_gemm(True, False, bras[3], depth, bras[2], bra, bra_start, bras[3],
                       middle, 0, depth, 1.0, gather, gather_start, stride)  # fmt: skip
