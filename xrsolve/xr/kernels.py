"""The compiled contraction of one product of operator matrices with a block-sparse vector.

A product has up to four factors. All but the last *spread*: M[i, label, k] c[k] keeps its label. The last one
*gathers*: it carries the integrals and sums over all those labels. Factors sit in four slots, the gathering one
in slot 3; unused slots come first.
"""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import gemm, kernel

APPLY = 0  # bra += product times ket
OPEN_SPREAD = 1  # the table in slot 2 += d <bra| product |ket> / d its entries
OPEN_GATHER = 2  # the same for slot 3
APPLY_TRANSPOSED = 3  # ket += the transposed product times bra

BasisTables = tuple[Array, Array, Array, Array]


@kernel
def fold_coupling(coupling: Array, source: Array, start: Array, rows: Array, target: Array) -> None:
    """target[i, K, j] += sum coupling[K, l] source[i, l, j] in each sector s, which has rows[s] values of i."""
    folded, labels = coupling.shape
    flat, end = coupling.reshape(-1), len(source)
    for sector in range(len(start) - 1, -1, -1):
        if start[sector] >= 0:
            width = (end - start[sector]) // (rows[sector] * labels)
            for row in range(rows[sector]):
                at = start[sector] // labels + row * width
                gemm(False, False, folded, width, labels, 1.0, flat, 0, labels,
                     source, at * labels, width, 1.0, target, at * folded, width)  # fmt: skip
            end = start[sector]


@kernel
def _permuted_positions(shape: Array, order: Array, start: int, positions: Array) -> int:
    """Fill in where each element of a block lies, the block being read with its axes in `order`."""
    positions[0], size = start, 1
    for place in range(len(order) - 1, -1, -1):
        stride = 1
        for later in range(order[place] + 1, len(shape)):
            stride *= shape[later]
        for step in range(1, shape[order[place]]):
            for known in range(size):
                positions[step * size + known] = positions[known] + step * stride
        size *= shape[order[place]]
    return size


@kernel
def _spread(flip: bool, matrices: Array, at: int, height: int, width: int, tensor: Array, slices: int) -> Array:
    """result[slice, height, after] = sum matrices[height, width] tensor[slice, width, after]; `flip` transposes."""
    rows, depth = (width, height) if flip else (height, width)
    after = len(tensor) // (slices * depth)
    result = np.empty(slices * rows * after)
    for index in range(slices):
        gemm(flip, False, rows, after, depth, 1.0, matrices, at, width,
             tensor, index * depth * after, after, 0.0, result, index * rows * after, after)  # fmt: skip
    return result


@kernel
def contract_product(
    mode: int,
    order: Array,
    shifts: Array,
    labels: Array,
    data: tuple[Array, Array, Array, Array],
    starts: tuple[Array, Array, Array, Array],
    radix: Array,
    bra_basis: BasisTables,
    bra: Array,
    wanted: Array,
    ket_basis: BasisTables,
    ket: Array,
) -> None:
    """Run one product over the `wanted` bra blocks.

    `order` lists the fragments, those of the factors last and in slot order. shifts[fragment] is (change of alpha,
    change of beta, orbitals + 1), and labels[slot] is 0 for an unused slot.
    """
    bra_sectors, bra_codes, bra_starts, bra_counts = bra_basis
    ket_sectors, ket_codes, ket_starts, ket_counts = ket_basis
    fragments = len(order)
    code_shift = 0
    for m in range(fragments):
        code_shift += (shifts[m, 0] * shifts[m, 2] + shifts[m, 1]) * radix[m]
    bra_shape, ket_shape = np.empty(fragments, np.int64), np.empty(fragments, np.int64)
    bras, kets, at, width = np.ones(4, np.int64), np.ones(4, np.int64), np.zeros(4, np.int64), np.maximum(labels, 1)
    bra_positions, ket_positions = np.empty(len(bra), np.int64), np.empty(len(ket), np.int64)
    for block in wanted:
        source = np.searchsorted(ket_codes, bra_codes[block] - code_shift)
        if source == len(ket_codes):
            continue
        connected, passed, alpha, beta = True, 0, 0, 0
        for m in range(fragments):
            sector, image, base = ket_sectors[source, m], bra_sectors[block, m], shifts[m, 2]
            connected &= image // base - sector // base == shifts[m, 0] and image % base - sector % base == shifts[m, 1]
            passed += shifts[m, 0] * alpha + shifts[m, 1] * beta
            alpha, beta = alpha + sector // base, beta + sector % base
            bra_shape[m], ket_shape[m] = bra_counts[m, image], ket_counts[m, sector]
        if not connected:
            continue
        for slot in range(4):
            if labels[slot]:
                m = order[fragments - 4 + slot]
                bras[slot], kets[slot], at[slot] = bra_shape[m], ket_shape[m], starts[slot][ket_sectors[source, m]]
        ket_size = _permuted_positions(ket_shape, order, ket_starts[source], ket_positions)
        bra_size = _permuted_positions(bra_shape, order, bra_starts[block], bra_positions)
        tensor, outer = np.empty(ket_size), np.zeros(bra_size)
        for index in range(ket_size):
            tensor[index] = -ket[ket_positions[index]] if passed % 2 else ket[ket_positions[index]]
        if mode != APPLY:
            for index in range(bra_size):
                outer[index] = bra[bra_positions[index]]
        slices = ket_size // (kets[0] * kets[1] * kets[2] * kets[3])
        for slot in range(2):
            if labels[slot]:
                height = bras[slot] * labels[slot]
                if mode == APPLY_TRANSPOSED:  # only room for what comes back
                    tensor = np.empty(len(tensor) // kets[slot] * height)
                else:
                    tensor = _spread(False, data[slot], at[slot], height, kets[slot], tensor, slices)
                slices *= height
        if labels[2]:
            _last_two(mode, slices, bras, kets, width, data[2], at[2], data[3], at[3], tensor, outer)
        else:
            _last_alone(mode, slices, bras[3], kets[3], data[3], at[3], tensor, outer)
        if mode == APPLY:
            for index in range(bra_size):
                bra[bra_positions[index]] += outer[index]
        elif mode == APPLY_TRANSPOSED:
            for slot in range(1, -1, -1):
                if labels[slot]:
                    slices //= bras[slot] * labels[slot]
                    tensor = _spread(True, data[slot], at[slot], bras[slot] * labels[slot], kets[slot], tensor, slices)
            for index in range(ket_size):
                ket[ket_positions[index]] += -tensor[index] if passed % 2 else tensor[index]


@kernel
def _last_alone(
    mode: int, rest: int, bras: int, kets: int, matrix: Array, at: int, tensor: Array, outer: Array
) -> None:
    """outer[rest, i] = matrix[i, k] tensor[rest, k], for a term on one fragment."""
    if mode == APPLY:
        gemm(False, True, rest, bras, kets, 1.0, tensor, 0, kets, matrix, at, kets, 0.0, outer, 0, bras)
    elif mode == APPLY_TRANSPOSED:
        gemm(False, False, rest, kets, bras, 1.0, outer, 0, bras, matrix, at, kets, 0.0, tensor, 0, kets)
    else:
        gemm(True, False, bras, kets, rest, 1.0, outer, 0, bras, tensor, 0, kets, 1.0, matrix, at, kets)


@kernel
def _last_two(
    mode: int, slices: int, bras: Array, kets: Array, labels: Array,
    spread: Array, spread_at: int, gather: Array, gather_at: int, tensor: Array, outer: Array,
) -> None:  # fmt: skip
    """outer[i, j] += spread[i, label, k] tensor[k, l] gather[j, earlier labels, label, l], slice by slice."""
    height, depth = bras[2] * labels[2], labels[2] * kets[3]
    row = labels[0] * labels[1] * depth
    middle = np.empty(height * kets[3])
    for index in range(slices):  # runs over [other fragments, bra 0, label 0, bra 1, label 1]
        rest, label_1 = divmod(index, labels[1])
        rest, bra_1 = divmod(rest, bras[1])
        rest, label_0 = divmod(rest, labels[0])
        gather_start = gather_at + (label_0 * labels[1] + label_1) * depth
        ket_start, bra_start = index * kets[2] * kets[3], (rest * bras[1] + bra_1) * bras[2] * bras[3]
        if mode in (OPEN_SPREAD, APPLY_TRANSPOSED):
            gemm(False, False, bras[2], depth, bras[3], 1.0, outer, bra_start, bras[3],
                 gather, gather_start, row, 0.0, middle, 0, depth)  # fmt: skip
            if mode == OPEN_SPREAD:
                gemm(False, True, height, kets[2], kets[3], 1.0, middle, 0, kets[3],
                     tensor, ket_start, kets[3], 1.0, spread, spread_at, kets[2])  # fmt: skip
            else:
                gemm(True, False, kets[2], kets[3], height, 1.0, spread, spread_at, kets[2],
                     middle, 0, kets[3], 0.0, tensor, ket_start, kets[3])  # fmt: skip
            continue
        gemm(False, False, height, kets[3], kets[2], 1.0, spread, spread_at, kets[2],
             tensor, ket_start, kets[3], 0.0, middle, 0, kets[3])  # fmt: skip
        if mode == APPLY:
            gemm(False, True, bras[2], bras[3], depth, 1.0, middle, 0, depth,
                 gather, gather_start, row, 1.0, outer, bra_start, bras[3])  # fmt: skip
        else:
            gemm(True, False, bras[3], depth, bras[2], 1.0, outer, bra_start, bras[3],
                 middle, 0, depth, 1.0, gather, gather_start, row)  # fmt: skip
