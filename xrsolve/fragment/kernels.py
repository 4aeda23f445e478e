"""The compiled loop over strings, which computes the matrices of a family of operators or applies the family.

The loop knows the two spins only as *outer* and *inner*; `routes.py` decides which is which, and builds the tables.
Every operator is a sum of products C_P C_Q^+ (outer spin) times C_R C_S^+ (inner spin). Taking the electrons P and R
out of the bra, and Q and S out of the ket, leaves both in the same *middle* determinants K. What remains is a product
of dense matrices:

    measure:      T[P R u, Q S v] += sum over K of <bra_u| C_P C_R |K> <K| C_S^+ C_Q^+ |ket_v>
    otherwise:    |bra_u> += sum T[P R u, Q S v] C_P C_R |K> <K| C_S^+ C_Q^+ |ket_v>

The tensor T is flat, and holds one row-major matrix for each irrep in turn: the rows (P, R, u) whose three irreps
multiply to it, and likewise the columns (Q, S, v). A *batch* repeats the work for several sets of states with one T.
"""

import numpy as np

from xrsolve.fragment.blocks import block_starts, census
from xrsolve.fragment.determinants import IRREPS
from xrsolve.fragment.states import members
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, copy_run, helper, kernel, leaf
from xrsolve.numerics.small_products import small_gemm

# The tables that connect the determinants of one side with K. They are named for the bra; the ket has Q and S.
#   0  address[outer K, link]   the side's outer string, C_P |K>
#   1  sign[outer K, link]      its sign; 0 for a link that only pads the table, since P is not empty in K
#   2  label[outer K, link]     the address of P
#   3  label_irreps[P]
#   4  begins[R * IRREPS + irrep of the inner K]   where that group of inner links begins; empty if R has no electrons
#   5  places[inner link]       the position of the inner K among the strings of its irrep
#   6  origins[inner link]      the position of the side's inner string among the strings of its irrep
#   7  signs[inner link]
#   8  inner_irreps[R]
#   9  starts[irrep, outer string]   the side's `Layout.starts`
Removal = tuple[Array, Array, Array, Array, Array, Array, Array, Array, Array, Array]

# The bra or the ket: its states as [(member of the batch, u), determinant], the irreps of u, and its tables.
StringSide = tuple[Array, Array, Removal]

# The middle determinants: the irrep of each outer K, a census of the inner K, and the irrep of each batch member.
Middle = tuple[Array, Array, Array]

# Middle determinants that are gathered for one matrix product. Fewer would spend the time on calls of BLAS, and more
# would push the gathered matrices out of the processor's cache.
WIDE = 256


@kernel
def string_kernel(
    measure: bool, tensor: Array, bra: StringSide, ket: StringSide, middle: Middle, picking: bool
) -> None:
    """Add to the `tensor` T from the bras and kets if `measure`, and otherwise to the bras from T and the kets.

    The work goes by *items*, which are pairs (outer K, member of the batch); each stands for a run of inner K. With
    `picking`, each outer K has matrix products of its own, over only those P and Q that are empty in it.
    """
    outer, inner_counts, batch = middle
    _, bra_irreps, bra_removal = bra
    _, ket_irreps, ket_removal = ket
    bra_labels, ket_labels = bra_removal[2], ket_removal[2]
    rows = _offsets(bra_removal[3], bra_removal[8], bra_irreps)
    columns = _offsets(ket_removal[3], ket_removal[8], ket_irreps)
    bra_order, ket_order = _by_irrep(bra_irreps), _by_irrep(ket_irreps)
    items = len(outer) * len(batch)

    tallest = deepest = widest = 0
    for irrep in range(IRREPS):
        tallest, deepest = max(tallest, rows[irrep, -1]), max(deepest, columns[irrep, -1])
        widest = max(widest, inner_counts[irrep], min(WIDE, items * inner_counts[irrep]))
    left = np.empty(tallest * widest, tensor.dtype)  # [P R u, K]
    right = np.empty(deepest * widest, tensor.dtype)  # [Q S v, K]
    picked = np.empty(tallest * deepest if picking else 0, tensor.dtype)  # the part of T that one outer K needs

    start = 0
    for irrep in range(IRREPS):
        height, depth = rows[irrep, -1], columns[irrep, -1]
        block = tensor[start : start + height * depth]
        start += len(block)
        if len(block) == 0:
            continue
        row_edges = rows[irrep, :: len(bra_removal[8])]  # where the rows of each P begin
        column_edges = columns[irrep, :: len(ket_removal[8])]
        matrix = picked if picking else block
        first = 0
        while first < items:
            string = first // len(batch)
            stop = (string + 1) * len(batch) if picking else items
            last, width = first, 0
            while last < stop:  # take as many items as fit into WIDE columns, and at least one
                length = inner_counts[irrep ^ outer[last // len(batch)] ^ batch[last % len(batch)]]
                if width and width + length > WIDE:
                    break
                last += 1
                width += length
            if picking and first % len(batch) == 0:
                height, depth = _pick(
                    False, picked, block, row_edges, column_edges, bra_labels[string], ket_labels[string]
                )
            if height * depth * width:
                _move(True, right, depth, width, ket, ket_order, middle, irrep, first, last)
                if measure:
                    _move(True, left, height, width, bra, bra_order, middle, irrep, first, last)
                    small_gemm(
                        False, True, height, depth, width, left, 0, width, right, 0, width, 1.0, matrix, 0, depth
                    )
                    if picking:
                        _pick(True, picked, block, row_edges, column_edges, bra_labels[string], ket_labels[string])
                else:
                    small_gemm(
                        False, False, height, width, depth, matrix, 0, depth, right, 0, width, 0.0, left, 0, width
                    )
                    _move(False, left, height, width, bra, bra_order, middle, irrep, first, last)
            first = last


@kernel
def regroup(
    to_blocks: bool, data: Array, axes: tuple[Array, Array, Array], tensor: Array,
    left: tuple[Array, Array, Array], right: tuple[Array, Array, Array],
) -> None:  # fmt: skip
    """Copy the kernel's `tensor` T into the `data` of Blocks with these `axes` if `to_blocks`, or else the other way.

    `left` holds the compound index (P, R) of each label, the irreps of P, and the irreps of R. `right` holds the same
    for Q and S.
    """
    label_rows, p_irreps, r_irreps = left
    label_columns, q_irreps, s_irreps = right
    bra_counts, label_counts, ket_counts = census(axes[0]), census(axes[1]), census(axes[2])
    starts = block_starts(bra_counts, label_counts, ket_counts)
    rows, columns = _offsets(p_irreps, r_irreps, axes[0]), _offsets(q_irreps, s_irreps, axes[2])
    origins = np.zeros(IRREPS, np.int64)  # where each irrep's matrix begins in T
    for irrep in range(1, IRREPS):
        origins[irrep] = origins[irrep - 1] + rows[irrep - 1, -1] * columns[irrep - 1, -1]
    for block in range(IRREPS**2):
        bra, ket = divmod(block, IRREPS)
        height, width = bra_counts[bra], ket_counts[ket]
        if height * width == 0:
            continue
        labels = members(axes[1], bra ^ ket)
        firsts = np.empty(len(labels), np.int64)  # where T has each label's element for the first bra and ket
        steps = np.empty(len(labels), np.int64)  # the distance in T from one bra to the next
        for k in range(len(labels)):
            row, column = label_rows[labels[k]], label_columns[labels[k]]
            irrep = bra ^ p_irreps[row // len(r_irreps)] ^ r_irreps[row % len(r_irreps)]
            steps[k] = columns[irrep, -1]
            firsts[k] = origins[irrep] + rows[irrep, row] * steps[k] + columns[irrep, column]
        in_data = starts[block]
        for i in range(height):
            for k in range(len(labels)):
                in_tensor = firsts[k] + i * steps[k]
                if to_blocks:
                    copy_run(data, in_data, tensor, in_tensor, width, 1.0)
                else:
                    copy_run(tensor, in_tensor, data, in_data, width, 1.0)
                in_data += width


@helper
def _by_irrep(irreps: Array) -> tuple[Array, Array]:
    """The indices of the states sorted by irrep, and their census."""
    order = np.empty(len(irreps), np.int64)
    filled = 0
    for irrep in range(IRREPS):
        for state in members(irreps, irrep):
            order[filled] = state
            filled += 1
    return order, census(irreps)


@helper
def _offsets(outer: Array, inner: Array, states: Array) -> Array:
    """The first row of each (P, R) in each matrix of T as [irrep, (P, R)], and last the matrix's number of rows.

    The arguments are the irreps of P, R and u. With those of Q, S and v, the result is for the columns.
    """
    counts = census(states)
    offsets = np.zeros((IRREPS, len(outer) * len(inner) + 1), np.int64)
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
    """Copy the part of one matrix of T with the strings `ps` and `qs` into `picked`, or `back`, and return its shape.

    rows[P] and columns[Q] are where the rows and columns of each outer string begin in the matrix `block`.
    """
    height, depth = 0, 0
    for q in qs:
        depth += columns[q + 1] - columns[q]
    for p in ps:
        for row in range(rows[p], rows[p + 1]):
            at = height * depth
            for q in qs:
                origin = row * columns[-1] + columns[q]
                length = columns[q + 1] - columns[q]
                if back:
                    copy_run(block, origin, picked, at, length, 1.0)
                else:
                    copy_run(picked, at, block, origin, length, 1.0)
                at += length
            height += 1
    return height, depth


@helper
def _move(
    gather: bool, matrix: Array, height: int, width: int, side: StringSide, by_irrep: tuple[Array, Array],
    middle: Middle, irrep: int, first: int, last: int,
) -> None:  # fmt: skip
    """Fill `matrix` with <K| C_R^+ C_P^+ |state_u> if `gather`, and otherwise add it to the states by the transpose.

    `matrix` is flat, with `height` rows (P, R, u) of this `irrep` and `width` columns (item, inner K), for the items
    from `first` up to `last`. `by_irrep` is what `_by_irrep` gives for u.
    """
    states, u_irreps, removal = side
    address, sign, label, label_irreps, begins, places, origins, signs, inner_irreps, starts = removal
    order, counts = by_irrep
    outer, inner_counts, batch = middle
    flat, stride = states.reshape(-1), states.shape[1]
    plain = len(begins) == 0  # no operator acts on the inner spin, so whole runs of inner strings are copied
    overwrites_all = plain and address.shape[1] < len(label_irreps)  # no padding links either
    if gather and not overwrites_all:
        matrix[: height * width] = 0.0
    column = 0
    for item in range(first, last):
        string, member = divmod(item, len(batch))
        inner_irrep = irrep ^ outer[string] ^ batch[member]
        length = inner_counts[inner_irrep]
        if length == 0:
            continue
        at = column
        column += length
        for link in range(address.shape[1]):
            scale = flat.dtype.type(sign[string, link])
            for r in range(len(inner_irreps)):
                u_irrep = irrep ^ label_irreps[label[string, link]] ^ inner_irreps[r]
                if scale == 0:
                    at += counts[u_irrep] * width
                    continue
                skipped = 0
                for earlier in range(u_irrep):
                    skipped += counts[earlier]
                start = starts[u_irrep ^ batch[member], address[string, link]] + member * len(u_irreps) * stride
                for u in range(skipped, skipped + counts[u_irrep]):
                    origin = start + order[u] * stride
                    if plain and gather:
                        copy_run(matrix, at, flat, origin, length, scale)
                    elif plain:
                        add_run(flat, origin, matrix, at, length, scale)
                    else:
                        in_matrix, in_states = np.uint64(at), np.uint64(origin)
                        begin, end = begins[r * IRREPS + inner_irrep], begins[r * IRREPS + inner_irrep + 1]
                        if gather:
                            for k in range(begin, end):
                                matrix[in_matrix + places[k]] = scale * signs[k] * flat[in_states + origins[k]]
                        else:
                            for k in range(begin, end):
                                flat[in_states + origins[k]] += scale * signs[k] * matrix[in_matrix + places[k]]
                    at += width
