"""The compiled loops over strings. They hold no state, and know the two spins only as outer and inner.

States arrive as (flat array, outer stride, inner stride, number of states), the state index running fastest.
Each kernel works on the outer bra strings first <= O < last, and runs one trilinear form in either direction:

    measure:      matrices[i, label, j] += <bra_i| operator_label |ket_j>
    otherwise:    |bra_i> += sum over label, j of matrices[i, label, j] operator_label |ket_j>
"""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, copy_run, gemm, kernel

Strided = tuple[Array, int, int, int]

TILE_STATES = 256
TILE_ELEMENTS = 2**19


@kernel
def ladder_kernel(
    measure: bool,
    bra_states: Strided,
    ket_states: Strided,
    matrices: Array,
    label_strides: tuple[int, int],
    outer: tuple[Array, Array, Array],
    inner: tuple[Array, Array, Array, Array],
    inner_is_identity: bool,
    first: int,
    last: int,
) -> None:
    """Operators with open orbital indices: one matrix product for each outer link and inner label."""
    bra, bra_outer, bra_inner, bras = bra_states
    ket, ket_outer, ket_inner, kets = ket_states
    outer_source, outer_sign, outer_label = outer
    start, source, target, sign = inner
    row = len(matrices) // bras
    longest = np.max(start[1:] - start[:-1])
    bra_rows, ket_rows = np.empty(longest * bras), np.empty(longest * kets)
    for string in range(first, last):
        bra_start = string * bra_outer
        for link in range(outer_source.shape[1]):
            ket_start, scale = outer_source[string, link] * ket_outer, outer_sign[string, link]
            for label in range(len(start) - 1):
                at = (outer_label[string, link] * label_strides[0] + label * label_strides[1]) * kets
                begin, count = start[label], start[label + 1] - start[label]
                if count == 0:
                    continue
                if inner_is_identity:
                    if measure:
                        gemm(True, False, bras, kets, count, scale, bra, bra_start, bra_inner,
                             ket, ket_start, ket_inner, 1.0, matrices, at, row)  # fmt: skip
                    else:
                        gemm(False, True, count, bras, kets, scale, ket, ket_start, ket_inner,
                             matrices, at, row, 1.0, bra, bra_start, bra_inner)  # fmt: skip
                    continue
                for k in range(count):
                    copy_run(ket_rows, k * kets, ket, ket_start + source[begin + k] * ket_inner, kets, sign[begin + k])
                if measure:
                    for k in range(count):
                        copy_run(bra_rows, k * bras, bra, bra_start + target[begin + k] * bra_inner, bras, 1.0)
                    gemm(True, False, bras, kets, count, scale, bra_rows, 0, bras,
                         ket_rows, 0, kets, 1.0, matrices, at, row)  # fmt: skip
                else:
                    gemm(False, True, count, bras, kets, scale, ket_rows, 0, kets,
                         matrices, at, row, 0.0, bra_rows, 0, bras)  # fmt: skip
                    for k in range(count):
                        add_run(bra, bra_start + target[begin + k] * bra_inner, bra_rows, k * bras, bras, 1.0)


@kernel
def contracted_kernel(
    measure: bool,
    bra_states: Strided,
    ket_states: Strided,
    matrices: Array,
    tensor: Array,
    outer: tuple[Array, Array, Array],
    removal: tuple[Array, Array, Array],
    creation: tuple[Array, Array, Array],
    inner_strings: int,
    first: int,
    last: int,
) -> None:
    """Operators sum tensor[outer label, Q, P, label] (outer operator) C_P C_Q^+, the last two on the inner spin.

    The inner spin is resolved on the strings K that remain once Q is removed. Only orbitals empty in K take part,
    so each K is one dense product with no zeros in it. The operators' images exist for a few outer strings at a time.
    """
    bra, bra_outer, bra_inner, bras = bra_states
    ket, ket_outer, ket_inner, kets = ket_states
    outer_source, outer_sign, outer_label = outer
    source, source_sign, source_label = removal
    target, target_sign, target_label = creation
    outer_labels, removed_labels, created_labels, labels = tensor.shape
    integrals = tensor.reshape(-1)
    links, sources, targets = outer_source.shape[1], source.shape[1], target.shape[1]
    depth, height, width = links * sources, targets * labels, labels * kets
    picks = np.empty((len(target), height), dtype=np.uint32)
    for rest in range(len(target)):
        for k in range(height):
            picks[rest, k] = target_label[rest, k // labels] * labels + k % labels
    # Picking the integrals of one K costs as much as a dozen states, so a tile of outer strings shares them.
    slab, panel = inner_strings * width, sources * height
    tile = max(1, min(last - first, TILE_STATES // kets, TILE_ELEMENTS // slab))
    picked, picked_for = np.empty(outer_labels * panel), np.full(outer_labels, -1)
    weights = picked if outer_labels == 1 else np.empty(links * panel)
    gathered, product, images = np.empty(depth * kets), np.empty(targets * width), np.empty(tile * slab)
    for begin in range(first, last, tile):
        end = min(begin + tile, last)
        images[:] = 0.0
        for rest in range(len(source)):
            for string in range(begin, end):
                for link in range(links):
                    label, ket_start = outer_label[string, link], outer_source[string, link] * ket_outer
                    if picked_for[label] != rest:
                        picked_for[label] = rest
                        for q in range(sources):
                            origin = np.uint64(
                                (label * removed_labels + source_label[rest, q]) * created_labels * labels
                            )
                            to = np.uint64(label * panel + q * height)
                            for pick in range(np.uint64(height)):
                                picked[to + pick] = integrals[origin + picks[rest, pick]]
                    if outer_labels > 1:
                        copy_run(weights, link * panel, picked, label * panel, panel, 1.0)
                    for q in range(sources):
                        scale, at = outer_sign[string, link] * source_sign[rest, q], source[rest, q] * ket_inner
                        copy_run(gathered, (link * sources + q) * kets, ket, ket_start + at, kets, scale)
                gemm(
                    True, False, height, kets, depth, 1.0, weights, 0, height, gathered, 0, kets, 0.0, product, 0, kets
                )
                for p in range(targets):
                    at = (string - begin) * slab + target[rest, p] * width
                    add_run(images, at, product, p * width, width, target_sign[rest, p])
        for string in range(begin, end):
            if measure:
                gemm(True, False, bras, width, inner_strings, 1.0, bra, string * bra_outer, bra_inner,
                     images, (string - begin) * slab, width, 1.0, matrices, 0, width)  # fmt: skip
            else:
                gemm(False, True, inner_strings, bras, width, 1.0, images, (string - begin) * slab, width,
                     matrices, 0, width, 1.0, bra, string * bra_outer, bra_inner)  # fmt: skip
