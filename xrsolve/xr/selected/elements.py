"""The kernels for a cluster's matrix elements between selected products.

A term joins two products only if they have the same *rest*, the states on all fragments outside its cluster, and if
their sectors on the cluster differ by its shifts. `links_of` finds such pairs by hashing, and `elements_of` computes
their elements. A pair is looked at only if its two amplitudes times the size of its term are above a cutoff, which is
an energy: two light products hardly affect each other.

In these kernels and those of `reach` and `probing`, m0 to m3 are the fragments in a term's four slots, and n0 to n3
their numbers of labels. A row of the pivot, slot 3, is *folded* when it has been summed with the coupling, which leaves
a tensor [n0, n1, n2]. That is the costly step, so it is done when a term first needs the row, and then kept.
"""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import doubled, grouped, slot_of
from xrsolve.numerics.jit import add_run, dot_run, kernel, leaf
from xrsolve.xr.selected.clusters import FACTOR, FRAGMENT, LABELS, PIVOT, SHIFT, SLOTS, Cluster
from xrsolve.xr.selected.ranked import RankedProducts, count_above, keys_on, mix, sign_of
from xrsolve.xr.selected.rows import FIRST_ROW, Rows

TERM, KET, START, STOP = range(4)  # the columns of an array of links
# Flags, of one byte each, for the rests that some heavy ket has. More would not stay in the processor's cache; with
# fewer, more products would share a flag by chance and be grouped in vain.
MARKS = 2**18


@kernel
def links_of(cluster: Cluster, products: RankedProducts, first_bras: Array, cutoff: float) -> tuple[Array, Array]:
    """Find the pairs of products that a cluster's terms join, and that matter more than `cutoff`.

    Returns links[link, column], sorted by term, and `members`. A link says that its TERM takes the product KET to each
    of the products members[START : STOP]. A ket is linked only to the products from first_bras[ket] on, and to none if
    that is negative. `first_bras` is either all zeros, or has each ket itself wherever it is not negative.
    """
    amplitudes, slots = products.amplitudes, cluster.slots
    limit = cutoff / cluster.sizes.max()
    count = count_above(amplitudes, 0, len(amplitudes), limit / amplitudes[0])

    # Mark the rests of the kets that are heavy enough to have a partner. Only products with such a rest can take part.
    rest_keys = keys_on(cluster.fragments, products.states, products.state_keys, count)
    marks = np.zeros(MARKS, np.bool_)
    for product in range(count):
        rest_keys[product] = products.keys[product] - rest_keys[product]
        if first_bras[product] >= 0 and amplitudes[product] * amplitudes[first_bras[product]] > limit:
            marks[rest_keys[product] & (MARKS - 1)] = True

    # Group those by their rest and their sectors on the cluster. A term adds a constant to the key of such a group.
    candidates = np.empty(count, np.int32)
    group_keys = rest_keys  # overwritten in place, behind the entry that is being read
    taken = 0
    for product in range(count):
        if marks[rest_keys[product] & (MARKS - 1)]:
            candidates[taken] = product
            group_keys[taken] = rest_keys[product]
            for m in cluster.fragments:
                group_keys[taken] += products.sector_keys[m, products.states[m, product]]
            taken += 1
    starts, members, keys, table = grouped(group_keys[:taken])
    member_amplitudes = np.empty(taken)
    for k in range(taken):
        members[k] = candidates[members[k]]
        member_amplitudes[k] = amplitudes[members[k]]

    # For each term and group of kets, look up the group of bras. Lighter kets need heavier bras, so the range shrinks.
    links = np.empty((1024, 4), np.int32)
    used = 0
    for term in range(len(slots)):
        limit = cutoff / cluster.sizes[term]
        step = 0
        for slot in range(SLOTS - len(cluster.fragments), SLOTS):
            m, shift = slots[term, slot, FRAGMENT], slots[term, slot, SHIFT]
            step += (shift // 5 - 2) * products.electron_keys[m, 0] + (shift % 5 - 2) * products.electron_keys[m, 1]
        for group in range(len(keys)):
            heaviest_ket = member_amplitudes[starts[group]]
            heaviest_bra = amplitudes[0] if first_bras[-1] == 0 else heaviest_ket
            if heaviest_ket * heaviest_bra <= limit:
                break
            bra_group = np.int64(table[slot_of(table, keys, keys[group] + step)])
            if bra_group < 0:
                continue
            while used + starts[group + 1] - starts[group] > len(links):
                links = doubled(links)
            start, stop = np.int64(starts[bra_group]), np.int64(starts[bra_group + 1])
            for k in range(starts[group], starts[group + 1]):
                ket = members[k]
                if first_bras[ket] < 0:
                    continue
                while start < stop and members[start] < first_bras[ket]:
                    start += 1
                stop = count_above(member_amplitudes, start, stop, limit / member_amplitudes[k])
                if start == stop:
                    break
                links[used, TERM] = term
                links[used, KET] = ket
                links[used, START] = start
                links[used, STOP] = stop
                used += 1
    return links[:used], members


@leaf
def _row_starts(slots: Array, term: int, products: RankedProducts, rows: Rows, ket: int, starts: Array) -> None:
    """Set starts[slot] to where the rows of this ket begin: in `rows.data`, but for the pivot as a number of rows."""
    for slot in range(SLOTS):
        m = slots[term, slot, FRAGMENT]
        if m >= 0:
            row = rows.targets[m, slots[term, slot, SHIFT], products.states[m, ket], FIRST_ROW]
            offset = rows.offsets[slots[term, slot, FACTOR]]
            starts[slot] = row if slot == PIVOT else offset + row * slots[term, slot, LABELS]


@kernel
def elements_of(
    cluster: Cluster, products: RankedProducts, rows: Rows, links: Array, members: Array, cutoff: float
) -> tuple[Array, Array, Array]:
    """The (bras, kets, values) of the matrix elements of some `links` and `members` from `links_of`.

    Diagonal elements are left out, and so are those whose value times both amplitudes is not above `cutoff`.
    """
    slots, states, places, data = cluster.slots, products.states, rows.places, rows.data
    bodies = len(cluster.fragments)
    pairs = 0
    for link in range(len(links)):
        pairs += links[link, STOP] - links[link, START]
    widest = 1
    for term in range(len(slots)):
        widest = max(widest, slots[term, 0, LABELS] * slots[term, 1, LABELS] * slots[term, 2, LABELS])
    bras, kets, values = np.empty(pairs, np.int32), np.empty(pairs, np.int32), np.empty(pairs)
    count = 0
    # If stamps[row] is term + 1, that row of the pivot has been folded for this term, and lies at folded[spots[row]:].
    folded = np.empty(min(pairs, rows.most) * widest)
    stamps, spots = np.zeros(rows.most, np.int64), np.empty(rows.most, np.int64)
    work = np.empty(2 * widest)  # the tensor [n2] at 0, and [n1, n2] at `widest`
    at = np.zeros(SLOTS, np.int64)
    term, used = -1, 0
    for link in range(len(links)):
        if links[link, TERM] != term:
            term = links[link, TERM]
            used = 0
        ket = links[link, KET]
        amplitude = products.amplitudes[ket]
        _row_starts(slots, term, products, rows, ket, at)
        sign = sign_of(slots, term, products.passed, ket)
        m0, m1 = slots[term, 0, FRAGMENT], slots[term, 1, FRAGMENT]
        m2, m3 = slots[term, 2, FRAGMENT], slots[term, 3, FRAGMENT]
        n0, n1, n2, n3 = slots[term, 0, LABELS], slots[term, 1, LABELS], slots[term, 2, LABELS], slots[term, 3, LABELS]
        for k in range(links[link, START], links[link, STOP]):
            bra = members[k]
            row = at[PIVOT] + places[m3, states[m3, bra]]
            if stamps[row] != term + 1:
                source = rows.offsets[slots[term, PIVOT, FACTOR]] + row * n3
                mix(data, source, n3, cluster.couplings, cluster.starts[term], n0 * n1 * n2, folded, used)
                stamps[row] = term + 1
                spots[row] = used
                used += n0 * n1 * n2
            if bodies == 1:
                value = folded[spots[row]]
            elif bodies == 2:
                value = dot_run(data, at[2] + places[m2, states[m2, bra]] * n2, folded, spots[row], n2)
            else:
                row_1 = at[1] + places[m1, states[m1, bra]] * n1
                if bodies == 3:
                    mix(data, row_1, n1, folded, spots[row], n2, work, 0)
                else:
                    mix(data, at[0] + places[m0, states[m0, bra]] * n0, n0, folded, spots[row], n1 * n2, work, widest)
                    mix(data, row_1, n1, work, widest, n2, work, 0)
                value = dot_run(data, at[2] + places[m2, states[m2, bra]] * n2, work, 0, n2)
            bras[count], kets[count], values[count] = bra, ket, sign * value
            # An element that is left out is overwritten by the next.
            count += bra != ket and abs(value) * amplitude * products.amplitudes[bra] > cutoff
    return bras[:count], kets[:count], values[:count]


@kernel
def add_products(bras: Array, kets: Array, values: Array, columns: Array, result: Array) -> None:
    """Add (A + A^T) columns to `result`, both [product, vector], for the sparse matrix A[bras, kets] = values."""
    for k in range(len(values)):
        bra, ket = np.uint32(bras[k]), np.uint32(kets[k])
        for vector in range(np.uint32(columns.shape[1])):
            result[bra, vector] += values[k] * columns[ket, vector]
            result[ket, vector] += values[k] * columns[bra, vector]


@kernel
def expectations_of(
    cluster: Cluster, products: RankedProducts, rows: Rows, links: Array, members: Array, left: Array, right: Array
) -> Array:
    """The derivative of <left| the cluster's terms |right> by each entry of `cluster.couplings`, as a flat array.

    That is the value of the string of operators which the entry multiplies. Only the linked pairs of products count.

    This runs `elements_of` backwards. For each row of the pivot it first sums the outer products of the other slots'
    rows, and multiplies by that row only at the end of the term.
    """
    slots, states, data = cluster.slots, products.states, rows.data
    result = np.zeros(len(cluster.couplings))
    # If stamps[row] is term + 1, that row of the pivot is among touched[:count], and has its sum at sums[spots[row]:].
    stamps, spots = np.zeros(rows.most, np.int64), np.empty(rows.most, np.int64)
    touched = np.empty(rows.most, np.int64)
    at = np.zeros(SLOTS, np.int64)
    link = 0
    while link < len(links):
        term = links[link, TERM]
        pivot, pivot_labels = slots[term, PIVOT, FRAGMENT], slots[term, PIVOT, LABELS]
        width = slots[term, 0, LABELS] * slots[term, 1, LABELS] * slots[term, 2, LABELS]
        sums = np.empty(rows.most * width)
        outer = np.empty(width)
        count = 0
        while link < len(links) and links[link, TERM] == term:
            ket = links[link, KET]
            _row_starts(slots, term, products, rows, ket, at)
            for bra in members[links[link, START] : links[link, STOP]]:
                row = at[PIVOT] + rows.places[pivot, states[pivot, bra]]
                if stamps[row] != term + 1:
                    stamps[row] = term + 1
                    spots[row] = count * width
                    touched[count] = row
                    sums[count * width : (count + 1) * width] = 0.0
                    count += 1
                outer[0] = sign_of(slots, term, products.passed, ket) * left[bra] * right[ket]
                size = 1
                for slot in range(PIVOT - 1, PIVOT - len(cluster.fragments), -1):
                    m, labels = slots[term, slot, FRAGMENT], slots[term, slot, LABELS]
                    start = at[slot] + rows.places[m, states[m, bra]] * labels
                    for label in range(labels - 1, -1, -1):  # label 0 last, since it overwrites the sources
                        for k in range(size):
                            outer[label * size + k] = data[start + label] * outer[k]
                    size *= labels
                add_run(sums, spots[row], outer, 0, width, 1.0)
            link += 1
        for k in range(count):
            for label in range(pivot_labels):
                weight = data[rows.offsets[slots[term, PIVOT, FACTOR]] + touched[k] * pivot_labels + label]
                add_run(result, cluster.starts[term] + label * width, sums, k * width, width, weight)
    return result
