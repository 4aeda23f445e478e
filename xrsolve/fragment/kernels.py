"""The compiled loop over strings. It holds no state, and knows the two spins only as outer and inner.

Every operator is a sum of strings C_P C_Q^+ (outer spin) times C_R C_S^+ (inner spin). Taking P and R out of the bra,
and Q and S out of the ket, leaves both in the same determinants K. What remains is a product of dense matrices:

    measure:      T[P R u, Q S v] += sum over K of <bra_u| C_P C_R |K> <K| C_S^+ C_Q^+ |ket_v>
    otherwise:    |bra_u> += sum T[P R u, Q S v] C_P C_R |K> <K| C_S^+ C_Q^+ |ket_v>

T has one block for each irrep of its rows. A batch repeats this for several sets of states.
"""

import numpy as np

from xrsolve.fragment.blocks import block_starts, census
from xrsolve.fragment.determinants import IRREPS
from xrsolve.fragment.states import members
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, copy_run, gemm, helper, kernel, leaf

# How one side's determinants reach K. Outer: the string, sign and P as [outer K, link], and each P's irrep. Inner: the
# links' starts by (R, irrep of K), their places in K and in the side, their signs, and each R's irrep. Last, the side's
# Layout.starts.
Removal = tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array, Array]
StringSide = tuple[Array, Array, Removal]  # the states as [batch and u, determinant], and the irreps of u
Middle = tuple[Array, Array, Array]  # the irreps of the outer K, a census of the inner K, and the irreps of the batch

WIDE = 256  # columns of one product


@kernel
def string_kernel(
    measure: bool, tensor: Array, bra: StringSide, ket: StringSide, middle: Middle, picking: bool
) -> None:
    """With `picking`, each outer K has a product of its own, over only those P and Q that are empty in it."""
    outer, inner, batch = middle
    bra_links, ket_links = bra[2][2], ket[2][2]
    rows, columns = _offsets(bra[2][3], bra[2][8], bra[1]), _offsets(ket[2][3], ket[2][8], ket[1])
    bra_run, ket_run = len(bra[2][8]), len(ket[2][8])
    tallest = deepest = widest = 0
    for irrep in range(IRREPS):
        tallest, deepest = max(tallest, rows[irrep, -1]), max(deepest, columns[irrep, -1])
        widest = max(widest, inner[irrep], min(WIDE, len(outer) * len(batch) * inner[irrep]))
    left, right = np.empty(tallest * widest, tensor.dtype), np.empty(deepest * widest, tensor.dtype)
    picked, start = np.empty(tallest * deepest if picking else 0, tensor.dtype), 0
    sides = _by_irrep(bra[1]), _by_irrep(ket[1])
    for irrep in range(IRREPS):
        block = tensor[start : start + rows[irrep, -1] * columns[irrep, -1]]
        start, first = start + len(block), 0 if len(block) else len(outer) * len(batch)
        row_edges, column_edges = rows[irrep, ::bra_run], columns[irrep, ::ket_run]
        matrix, height, depth = picked if picking else block, rows[irrep, -1], columns[irrep, -1]
        while first < len(outer) * len(batch):  # over (outer K, member of the batch)
            string, last, width = first // len(batch), first, 0
            while last < (string + 1 if picking else len(outer)) * len(batch):
                more = inner[irrep ^ outer[last // len(batch)] ^ batch[last % len(batch)]]
                if width and width + more > WIDE:
                    break
                last, width = last + 1, width + more
            if picking and first % len(batch) == 0:
                height, depth = _pick(
                    False, picked, block, row_edges, column_edges, bra_links[string], ket_links[string]
                )
            if height * depth * width:
                _move(True, right, depth, width, ket, sides[1], middle, irrep, first, last)
                if measure:
                    _move(True, left, height, width, bra, sides[0], middle, irrep, first, last)
                    gemm(False, True, height, depth, width, 1.0, left, 0, width, right, 0, width, 1.0, matrix, 0, depth)
                    if picking:
                        _pick(True, picked, block, row_edges, column_edges, bra_links[string], ket_links[string])
                else:
                    gemm(
                        False, False, height, width, depth, 1.0, matrix, 0, depth, right, 0, width, 0.0, left, 0, width
                    )
                    _move(False, left, height, width, bra, sides[0], middle, irrep, first, last)
            first = last


@kernel
def regroup(
    to_blocks: bool, data: Array, axes: tuple[Array, Array, Array], tensor: Array,
    left: tuple[Array, Array, Array], right: tuple[Array, Array, Array],
) -> None:  # fmt: skip
    """Copy between Blocks and the kernel's T. `left` has each label's (P, R), and the irreps of P and of R."""
    bras, lengths, kets = census(axes[0]), census(axes[1]), census(axes[2])
    rows, columns = _offsets(left[1], left[2], axes[0]), _offsets(right[1], right[2], axes[2])
    origins, starts = np.zeros(IRREPS, np.int64), block_starts(bras, lengths, kets)
    for irrep in range(1, IRREPS):
        origins[irrep] = origins[irrep - 1] + rows[irrep - 1, -1] * columns[irrep - 1, -1]
    for block in range(IRREPS**2):
        bra, ket = divmod(block, IRREPS)
        labels, at, width = members(axes[1], bra ^ ket), starts[block], kets[ket]
        firsts, steps = np.empty(len(labels), np.int64), np.empty(len(labels), np.int64)
        for k in range(len(labels) if bras[bra] * width else 0):
            row, column = left[0][labels[k]], right[0][labels[k]]
            irrep = bra ^ left[1][row // len(left[2])] ^ left[2][row % len(left[2])]
            steps[k] = columns[irrep, -1]
            firsts[k] = origins[irrep] + rows[irrep, row] * steps[k] + columns[irrep, column]
        for i in range(bras[bra] if width else 0):
            for k in range(len(labels)):
                to = firsts[k] + i * steps[k]
                if to_blocks:
                    copy_run(data, at, tensor, to, width, 1.0)
                else:
                    copy_run(tensor, to, data, at, width, 1.0)
                at += width


@helper
def _by_irrep(irreps: Array) -> tuple[Array, Array]:
    """The states in the order of their irreps, and a census."""
    order, filled = np.empty(len(irreps), np.int64), 0
    for irrep in range(IRREPS):
        for state in members(irreps, irrep):
            order[filled] = state
            filled += 1
    return order, census(irreps)


@helper
def _offsets(outer: Array, inner: Array, states: Array) -> Array:
    """Where the rows of each (P, R) begin in each block of T, and where all end."""
    counts, offsets = census(states), np.zeros((IRREPS, len(outer) * len(inner) + 1), np.int64)
    for irrep in range(IRREPS):
        for p in range(len(outer)):
            for r in range(len(inner)):
                at = p * len(inner) + r
                offsets[irrep, at + 1] = offsets[irrep, at] + counts[irrep ^ outer[p] ^ inner[r]]
    return offsets


@leaf
def _pick(
    back: bool, picked: Array, block: Array, rows: Array, columns: Array, ps: Array, qs: Array
) -> tuple[int, int]:
    """Copy the part of a block with these P and Q, or copy it back. Returns its shape."""
    height, depth = 0, 0
    for q in qs:
        depth += columns[q + 1] - columns[q]
    for p in ps:
        for row in range(rows[p], rows[p + 1]):
            at = height * depth
            for q in qs:
                origin, length = row * columns[-1] + columns[q], columns[q + 1] - columns[q]
                if back:
                    copy_run(block, origin, picked, at, length, 1.0)
                else:
                    copy_run(picked, at, block, origin, length, 1.0)
                at += length
            height += 1
    return height, depth


@helper
def _move(
    gather: bool, matrix: Array, height: int, width: int, side: StringSide, by_irrep: tuple[Array,
    Array], middle: Middle,
    irrep: int, first: int, last: int,
) -> None:  # fmt: skip
    """Fill matrix[P R u, (outer K, member of the batch, inner K)] from the states, or add it to them."""
    (states, channels, removal), (order, counts), (outer, inner, batch) = side, by_irrep, middle
    address, sign, label, label_irreps, begins, places, origins, signs, inner_irreps, starts = removal
    stride, flat, column, plain = states.shape[1], states.reshape(-1), 0, len(begins) == 0
    if gather and not (plain and address.shape[1] < len(label_irreps)):
        matrix[: height * width] = 0.0
    for member in range(first, last):
        string, number = divmod(member, len(batch))
        inner_irrep = irrep ^ outer[string] ^ batch[number]
        length, at = inner[inner_irrep], column
        column += length
        for link in range(address.shape[1] if length else 0):
            scale = flat.dtype.type(sign[string, link])
            for r in range(len(inner_irreps)):
                own, skipped = irrep ^ label_irreps[label[string, link]] ^ inner_irreps[r], 0
                if scale == 0:
                    at += counts[own] * width
                    continue
                for earlier in range(own):
                    skipped += counts[earlier]
                start = starts[own ^ batch[number], address[string, link]] + number * len(channels) * stride
                for channel in range(skipped, skipped + counts[own]):
                    origin = start + order[channel] * stride
                    if plain and gather:
                        copy_run(matrix, at, flat, origin, length, scale)
                    elif plain:
                        add_run(flat, origin, matrix, at, length, scale)
                    else:
                        here, there = np.uint64(at), np.uint64(origin)
                        begin, end = begins[r * IRREPS + inner_irrep], begins[r * IRREPS + inner_irrep + 1]
                        if gather:
                            for k in range(begin, end):
                                matrix[here + places[k]] = scale * signs[k] * flat[there + origins[k]]
                        else:
                            for k in range(begin, end):
                                flat[there + origins[k]] += scale * signs[k] * matrix[here + places[k]]
                    at += width
