"""The compiled contraction of one product of operator matrices with a block-sparse vector.

A product has up to four factors. All but the last *spread*: M[i, label, k] c[k] keeps its label. The last one
*gathers*: it carries the integrals and sums over all those labels. Factors sit in four slots, the gathering one
in slot 3; unused slots come first. A block of the vector is taken apart by the irreps of the slots' states, and the
states of all other fragments count as a fifth axis, the rest.
"""

import numpy as np

from xrsolve.fragment.determinants import IRREPS
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import helper, kernel, leaf, small_gemm

APPLY = 0  # bra += product times ket
OPEN_SPREAD = 1  # the table in slot 2 += d <bra| product |ket> / d its entries
OPEN_GATHER = 2  # the same for slot 3
APPLY_TRANSPOSED = 3  # ket += the transposed product times bra
REST = 4

Four = tuple[Array, Array, Array, Array]
# A vector, its ProductBasis.tables, and the irreps of all states with where they begin by [fragment, sector index].
ContractionSide = tuple[Array, Four, Array, Array]
# The fragments with those of the factors last; shifts[fragment] = (change of alpha, of beta, orbitals + 1); a census
# of each spreading slot's labels; where each choice of their irreps begins among the gathering labels, as
# [irrep, irrep, irrep]; and a census of those. Last, the number of factors, the product's irrep, and its
# `Chain.scales`.
PackedProduct = tuple[Array, Array, Array, Array, Array, int, int, Array]


@kernel
def contract_product(
    mode: int, product: PackedProduct, data: Four, starts: Four, radix: Array,
    bra: ContractionSide, ket: ContractionSide, totals: Array,
    loads: Array, thread: int,
) -> None:  # fmt: skip
    """Run one product over the parts of the ket that have the irreps `totals`.

    Each piece of work falls to the thread with the least of `loads` so far; every thread keeps that same tally.
    """
    order, shifts, _, _, _, factors, _, scales = product
    (bra_sectors, bra_codes, bra_starts, bra_counts), (ket_sectors, ket_codes, ket_starts, ket_counts) = bra[1], ket[1]
    fragments, code_shift = len(order), 0
    for m in range(fragments):
        code_shift += (shifts[m, 0] * shifts[m, 2] + shifts[m, 1]) * radix[m]
    at = np.zeros((4, IRREPS**2 + 1), np.int64)
    for block in range(len(bra_codes)):
        source = np.searchsorted(ket_codes, bra_codes[block] - code_shift)
        if source == len(ket_codes):
            continue
        first, last = order[fragments - factors], order[fragments - 1]
        alpha, beta = divmod(ket_sectors[source, last], shifts[last, 2])
        column = min(abs(alpha - beta), scales.shape[2] - 1)
        alpha, beta = divmod(ket_sectors[source, first], shifts[first, 2])
        scale = scales[beta % len(scales), min(abs(alpha - beta), scales.shape[1] - 1), column]
        connected, passed, alpha, beta = scale != 0, 0, 0, 0
        for m in range(fragments):
            sector, image, base = ket_sectors[source, m], bra_sectors[block, m], shifts[m, 2]
            connected &= image // base - sector // base == shifts[m, 0] and image % base - sector % base == shifts[m, 1]
            passed += shifts[m, 0] * alpha + shifts[m, 1] * beta
            alpha, beta = alpha + sector // base, beta + sector % base
        for slot in range(4 - factors, 4):
            sector = ket_sectors[source, order[fragments - 4 + slot]]
            connected = connected and sector < len(starts[slot]) and starts[slot][sector, 0] >= 0
            for index in range(at.shape[1] if connected else 0):
                at[slot, index] = starts[slot][sector, index]
        if connected:
            bra_axes = _axes(order, factors, bra_sectors[block], bra_counts, bra[2], bra[3], bra_starts[block])
            ket_axes = _axes(order, factors, ket_sectors[source], ket_counts, ket[2], ket[3], ket_starts[source])
            sign = -scale if passed % 2 else scale
            _between_blocks(mode, product, data, at, bra[0], bra_axes, ket[0], ket_axes, sign, totals, loads, thread)


@helper
def _axes(
    order: Array, factors: int, sectors: Array, counts: Array, irreps: Array, firsts: Array, start: int
) -> tuple[Array, Array]:
    """The offsets in a vector along each axis of one block, by irrep, and their edges[axis, irrep]."""
    fragments, rest, total = len(order), 1, REST
    strides = np.ones(fragments, np.int64)
    for m in range(fragments - 1, 0, -1):
        strides[m - 1] = strides[m] * counts[m, sectors[m]]
    for place, m in enumerate(order):
        rest *= counts[m, sectors[m]] if place < fragments - factors else 1
        total += counts[m, sectors[m]]
    offsets, edges = np.empty(total + rest, np.int64), np.zeros((REST + 1, IRREPS + 1), np.int64)
    steps, kinds, filled = np.empty(total + rest, np.int64), np.empty(total + rest, np.int64), 0
    for axis in range(REST + 1):
        steps[0], kinds[0], size = start if axis == REST else 0, 0, 1
        first = 0 if axis == REST else fragments - 4 + axis
        last = fragments - factors if axis == REST else first + (axis >= 4 - factors)
        for place in range(first, last):
            m = order[place]
            for state in range(counts[m, sectors[m]] - 1, -1, -1):
                for known in range(size):
                    steps[state * size + known] = steps[known] + state * strides[m]
                    kinds[state * size + known] = kinds[known] ^ irreps[firsts[m, sectors[m]] + state]
            size *= counts[m, sectors[m]]
        for irrep in range(IRREPS):
            edges[axis, irrep] = filled
            for index in range(size):
                if kinds[index] == irrep:
                    offsets[filled] = steps[index]
                    filled += 1
        edges[axis, IRREPS] = filled
    return offsets, edges


@helper
def _between_blocks(
    mode: int, product: PackedProduct, data: Four, at: Array, bra: Array, bra_axes: tuple[Array, Array], ket: Array,
    ket_axes: tuple[Array, Array], sign: float, totals: Array, loads: Array, thread: int,
) -> None:  # fmt: skip
    """One piece of work for each choice of irreps of the ket's states and of the spreading labels."""
    _, _, census, offsets, lengths, factors, own_irrep, _ = product
    bra_edges, ket_edges = bra_axes[1], ket_axes[1]
    before, after = np.zeros(REST + 1, np.int64), np.zeros(REST + 1, np.int64)
    bras, kets, labels, block = np.ones(5, np.int64), np.ones(5, np.int64), np.ones(3, np.int64), np.zeros(4, np.int64)
    for choice in range(len(totals) * IRREPS**factors):
        before[REST], size = totals[choice // IRREPS**factors], 1
        for axis in range(REST + 1):
            if axis < REST:
                before[axis] = choice // IRREPS ** (3 - axis) % IRREPS if axis >= 4 - factors else 0
                before[REST] ^= before[axis]
            kets[axis] = ket_edges[axis, before[axis] + 1] - ket_edges[axis, before[axis]]
            size *= kets[axis]
        plain = tensor = np.empty(0, ket.dtype)
        spread_for = -1
        for moves in range(IRREPS ** (factors - 1) if size else 0):
            first, second, third = moves // IRREPS**2, moves // IRREPS % IRREPS, moves % IRREPS
            gathered, work = first ^ second ^ third ^ own_irrep, 1
            for axis, move in enumerate((first, second, third, gathered, 0)):
                after[axis] = before[axis] ^ move
                bras[axis] = bra_edges[axis, after[axis] + 1] - bra_edges[axis, after[axis]]
                work *= bras[axis] * (census[axis, move] if axis < 3 else 1)
                if axis < 3:
                    labels[axis] = census[axis, move]
            if not work:
                continue
            taker = np.argmin(loads) if len(loads) > 1 else 0
            loads[taker] += work * (kets[2] + kets[3] + 8)
            if taker != thread:
                continue
            for slot in range(4):
                block[slot] = at[slot, after[slot] * IRREPS + before[slot]]
            block[3] += offsets[first, second, third] * kets[3]
            slices = kets[REST] * bras[0] * labels[0] * bras[1] * labels[1]
            if mode == APPLY_TRANSPOSED:  # only room for what comes back
                tensor = np.empty(slices * kets[2] * kets[3], ket.dtype)
            elif spread_for != moves // IRREPS:
                if spread_for < 0:
                    plain = np.empty(size, ket.dtype)
                    _exchange(True, plain, ket, ket_axes, before, sign)
                tensor, spread_for, count = plain, moves // IRREPS, kets[REST]
                for slot in range(4 - factors, 2):
                    tensor = _spread(
                        False, data[slot], block[slot], bras[slot] * labels[slot], kets[slot], tensor, count
                    )
                    count *= bras[slot] * labels[slot]
            outer = np.zeros(kets[REST] * bras[0] * bras[1] * bras[2] * bras[3], ket.dtype)
            if mode != APPLY:
                _exchange(True, outer, bra, bra_axes, after, 1.0)
            if factors > 1:
                row = lengths[gathered] * kets[3]
                _last_two(mode, slices, bras, kets, labels, data[2], block[2], data[3], block[3], row, tensor, outer)
            else:
                _last_alone(mode, slices, bras[3], kets[3], data[3], block[3], tensor, outer)
            if mode == APPLY:
                _exchange(False, outer, bra, bra_axes, after, 1.0)
            elif mode == APPLY_TRANSPOSED:
                for slot in range(1, 3 - factors, -1):
                    slices //= bras[slot] * labels[slot]
                    tensor = _spread(
                        True, data[slot], block[slot], bras[slot] * labels[slot], kets[slot], tensor, slices
                    )
                _exchange(False, tensor, ket, ket_axes, before, sign)


@leaf
def _exchange(
    gather: bool, tensor: Array, vector: Array, axes: tuple[Array, Array], irreps: Array, scale: float
) -> None:
    """Read tensor[rest, slot 0, ..., slot 3] of these irreps from the vector, or add it there."""
    (offsets, edges), index = axes, np.uint64(0)
    last = offsets[edges[3, irreps[3]] : edges[3, irreps[3] + 1]]
    for rest in range(edges[REST, irreps[REST]], edges[REST, irreps[REST] + 1]):
        for first in range(edges[0, irreps[0]], edges[0, irreps[0] + 1]):
            for second in range(edges[1, irreps[1]], edges[1, irreps[1] + 1]):
                for third in range(edges[2, irreps[2]], edges[2, irreps[2] + 1]):
                    start = offsets[rest] + offsets[first] + offsets[second] + offsets[third]
                    for offset in last:
                        if gather:
                            tensor[index] = scale * vector[np.uint64(start + offset)]
                        else:
                            vector[np.uint64(start + offset)] += scale * tensor[index]
                        index += np.uint64(1)


@helper
def _spread(flip: bool, matrices: Array, at: int, height: int, width: int, tensor: Array, slices: int) -> Array:
    """result[slice, height, after] = sum matrices[height, width] tensor[slice, width, after]; `flip` transposes."""
    rows, depth = (width, height) if flip else (height, width)
    after = len(tensor) // (slices * depth)
    result = np.empty(slices * rows * after, tensor.dtype)
    for index in range(slices):
        small_gemm(flip, False, rows, after, depth, matrices, at, width,
                   tensor, index * depth * after, after, 0.0, result, index * rows * after, after)  # fmt: skip
    return result


@leaf
def _last_alone(
    mode: int, rest: int, bras: int, kets: int, matrix: Array, at: int, tensor: Array, outer: Array
) -> None:
    """outer[rest, i] = matrix[i, k] tensor[rest, k], for a term on one fragment."""
    if mode == APPLY:
        small_gemm(False, True, rest, bras, kets, tensor, 0, kets, matrix, at, kets, 0.0, outer, 0, bras)
    elif mode == APPLY_TRANSPOSED:
        small_gemm(False, False, rest, kets, bras, outer, 0, bras, matrix, at, kets, 0.0, tensor, 0, kets)
    else:
        small_gemm(True, False, bras, kets, rest, outer, 0, bras, tensor, 0, kets, 1.0, matrix, at, kets)


@helper
def _last_two(
    mode: int, slices: int, bras: Array, kets: Array, labels: Array,
    spread: Array, spread_at: int, gather: Array, gather_at: int, row: int, tensor: Array, outer: Array,
) -> None:  # fmt: skip
    """outer[i, j] += spread[i, label, k] tensor[k, l] gather[j, earlier labels, label, l], slice by slice."""
    height, depth = bras[2] * labels[2], labels[2] * kets[3]
    middle = np.empty(height * kets[3], tensor.dtype)
    for index in range(slices):  # runs over [other fragments, bra 0, label 0, bra 1, label 1]
        rest, label_1 = divmod(index, labels[1])
        rest, bra_1 = divmod(rest, bras[1])
        rest, label_0 = divmod(rest, labels[0])
        gather_start = gather_at + (label_0 * labels[1] + label_1) * depth
        ket_start, bra_start = index * kets[2] * kets[3], (rest * bras[1] + bra_1) * bras[2] * bras[3]
        if mode in (OPEN_SPREAD, APPLY_TRANSPOSED):
            small_gemm(False, False, bras[2], depth, bras[3], outer, bra_start, bras[3],
                       gather, gather_start, row, 0.0, middle, 0, depth)  # fmt: skip
            if mode == OPEN_SPREAD:
                small_gemm(False, True, height, kets[2], kets[3], middle, 0, kets[3],
                           tensor, ket_start, kets[3], 1.0, spread, spread_at, kets[2])  # fmt: skip
            else:
                small_gemm(True, False, kets[2], kets[3], height, spread, spread_at, kets[2],
                           middle, 0, kets[3], 0.0, tensor, ket_start, kets[3])  # fmt: skip
            continue
        small_gemm(False, False, height, kets[3], kets[2], spread, spread_at, kets[2],
                   tensor, ket_start, kets[3], 0.0, middle, 0, kets[3])  # fmt: skip
        if mode == APPLY:
            small_gemm(False, True, bras[2], bras[3], depth, middle, 0, depth,
                       gather, gather_start, row, 1.0, outer, bra_start, bras[3])  # fmt: skip
        else:
            small_gemm(True, False, bras[3], depth, bras[2], outer, bra_start, bras[3],
                       middle, 0, depth, 1.0, gather, gather_start, row)  # fmt: skip
