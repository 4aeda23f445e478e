"""The kernels for a cluster's matrix elements between selected products.

A pair is looked at only if the two amplitudes times the size of its term are above a cutoff, which is an energy.
"""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import doubled, grouped, slot_of
from xrsolve.numerics.jit import add_run, dot_run, kernel, leaf
from xrsolve.xr.selected.clusters import FACTOR, FRAGMENT, LABELS, PIVOT, SHIFT, SLOTS, Cluster
from xrsolve.xr.selected.ranked import RankedProducts, count_above, keys_on, mix, sign_of
from xrsolve.xr.selected.rows import FIRST_ROW, Rows

TERM, KET, START, STOP = range(4)
MARKS = 2**18  # of the rests that are wanted; few enough to stay in the cache


@kernel
def links_of(cluster: Cluster, products: RankedProducts, firsts: Array, cutoff: float) -> tuple[Array, Array]:
    """The links, each a TERM that takes a KET to the bras members[START : STOP], and those members.

    A ket is linked only to bras from firsts[ket] on; none at all if that is negative.
    """
    amplitudes, slots, limit = products.amplitudes, cluster.slots, cutoff / cluster.sizes.max()
    count = count_above(amplitudes, 0, len(amplitudes), limit / amplitudes[0])
    rests, marks = keys_on(cluster.fragments, products.states, products.state_keys, count), np.zeros(MARKS, np.bool_)
    for product in range(count):
        rests[product] = products.keys[product] - rests[product]
        if firsts[product] >= 0 and amplitudes[product] * amplitudes[firsts[product]] > limit:
            marks[rests[product] & (MARKS - 1)] = True
    wanted, taken = np.empty(count, np.int32), 0
    for product in range(count):
        if marks[rests[product] & (MARKS - 1)]:
            wanted[taken], rests[taken] = product, rests[product]
            for m in cluster.fragments:
                rests[taken] += products.sector_keys[m, products.states[m, product]]
            taken += 1
    # A group has one rest, and one sector on each of the cluster's fragments. A term adds a constant to its key.
    starts, members, keys, table = grouped(rests[:taken])
    ranked = np.empty(taken)
    for k in range(taken):
        members[k] = wanted[members[k]]
        ranked[k] = amplitudes[members[k]]
    links, used = np.empty((1024, 4), np.int32), 0
    for term in range(len(slots)):
        step, limit = 0, cutoff / cluster.sizes[term]
        for slot in range(SLOTS - len(cluster.fragments), SLOTS):
            m, shift = slots[term, slot, FRAGMENT], slots[term, slot, SHIFT]
            step += (shift // 5 - 2) * products.electron_keys[m, 0] + (shift % 5 - 2) * products.electron_keys[m, 1]
        for group in range(len(keys)):
            if ranked[starts[group]] * (amplitudes[0] if firsts[-1] == 0 else ranked[starts[group]]) <= limit:
                break
            bras = np.int64(table[slot_of(table, keys, keys[group] + step)])
            if bras < 0:
                continue
            while used + starts[group + 1] - starts[group] > len(links):
                links = doubled(links)
            start, stop = np.int64(starts[bras]), np.int64(starts[bras + 1])
            for k in range(starts[group], starts[group + 1]):
                if firsts[members[k]] < 0:
                    continue
                while start < stop and members[start] < firsts[members[k]]:
                    start += 1
                stop = count_above(ranked, start, stop, limit / ranked[k])
                if start == stop:
                    break
                links[used, TERM], links[used, KET], links[used, START], links[used, STOP] = (
                    term,
                    members[k],
                    start,
                    stop,
                )
                used += 1
    return links[:used], members


@leaf
def _row_starts(slots: Array, term: int, products: RankedProducts, rows: Rows, ket: int, starts: Array) -> None:
    """Where each slot's rows for this ket begin: in the data, but for the pivot as the number of a row."""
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
    """The bras, kets and values of the linked elements that are off the diagonal, and matter more than `cutoff`."""
    slots, states, places, data, bodies = cluster.slots, products.states, rows.places, rows.data, len(cluster.fragments)
    most, widest = 0, 1
    for link in range(len(links)):
        most += links[link, STOP] - links[link, START]
    for term in range(len(slots)):
        widest = max(widest, slots[term, 0, LABELS] * slots[term, 1, LABELS] * slots[term, 2, LABELS])
    bras, kets, values, count = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most), 0
    # A pivot's row gets the coupling summed in when a term first needs it.
    folded, spots = np.empty(min(most, rows.most) * widest), np.empty(rows.most, np.int64)
    stamps, work, at = np.zeros(rows.most, np.int64), np.empty(2 * widest), np.zeros(SLOTS, np.int64)
    term, used = -1, 0
    for link in range(len(links)):
        if links[link, TERM] != term:
            term, used = links[link, TERM], 0
        ket, amplitude = links[link, KET], products.amplitudes[links[link, KET]]
        _row_starts(slots, term, products, rows, ket, at)
        sign = sign_of(slots, term, products.passed, ket)
        m0, m1, m2, m3 = slots[term, 0, 0], slots[term, 1, 0], slots[term, 2, 0], slots[term, PIVOT, FRAGMENT]
        n0, n1, n2, n3 = slots[term, 0, LABELS], slots[term, 1, LABELS], slots[term, 2, LABELS], slots[term, 3, LABELS]
        for k in range(links[link, START], links[link, STOP]):
            bra = members[k]
            row = at[PIVOT] + places[m3, states[m3, bra]]
            if stamps[row] != term + 1:
                source = rows.offsets[slots[term, PIVOT, FACTOR]] + row * n3
                mix(data, source, n3, cluster.couplings, cluster.starts[term], n0 * n1 * n2, folded, used)
                stamps[row], spots[row], used = term + 1, used, used + n0 * n1 * n2
            if bodies == 1:
                value = folded[spots[row]]
            elif bodies == 2:
                value = dot_run(data, at[2] + places[m2, states[m2, bra]] * n2, folded, spots[row], n2)
            else:
                second = at[1] + places[m1, states[m1, bra]] * n1
                if bodies == 3:
                    mix(data, second, n1, folded, spots[row], n2, work, 0)
                else:
                    mix(data, at[0] + places[m0, states[m0, bra]] * n0, n0, folded, spots[row], n1 * n2, work, widest)
                    mix(data, second, n1, work, widest, n2, work, 0)
                value = dot_run(data, at[2] + places[m2, states[m2, bra]] * n2, work, 0, n2)
            bras[count], kets[count], values[count] = bra, ket, sign * value
            count += bra != ket and abs(value) * amplitude * products.amplitudes[bra] > cutoff
    return bras[:count], kets[:count], values[:count]


@kernel
def add_products(bras: Array, kets: Array, values: Array, columns: Array, result: Array) -> None:
    """result[product, vector] += (A + A^T) columns, for the matrix A of these elements."""
    for k in range(len(values)):
        bra, ket = np.uint32(bras[k]), np.uint32(kets[k])
        for vector in range(np.uint32(columns.shape[1])):
            result[bra, vector] += values[k] * columns[ket, vector]
            result[ket, vector] += values[k] * columns[bra, vector]


@kernel
def expectations_of(
    cluster: Cluster, products: RankedProducts, rows: Rows, links: Array, members: Array, left: Array, right: Array
) -> Array:
    """<left| operators |right> for each entry of the cluster's couplings."""
    slots, states, data, result = cluster.slots, products.states, rows.data, np.zeros(len(cluster.couplings))
    stamps, spots, at = np.zeros(rows.most, np.int64), np.empty(rows.most, np.int64), np.zeros(SLOTS, np.int64)
    touched, link = np.empty(rows.most, np.int64), 0
    while link < len(links):
        term, count = links[link, TERM], 0
        width, labels = slots[term, 0, LABELS] * slots[term, 1, LABELS] * slots[term, 2, LABELS], slots[term, 3, LABELS]
        sums, outer, pivot = np.empty(rows.most * width), np.empty(width), slots[term, PIVOT, FRAGMENT]
        while link < len(links) and links[link, TERM] == term:
            ket = links[link, KET]
            _row_starts(slots, term, products, rows, ket, at)
            for bra in members[links[link, START] : links[link, STOP]]:
                row = at[PIVOT] + rows.places[pivot, states[pivot, bra]]
                if stamps[row] != term + 1:
                    stamps[row], spots[row], touched[count] = term + 1, count * width, row
                    sums[count * width : (count + 1) * width] = 0.0
                    count += 1
                outer[0], size = sign_of(slots, term, products.passed, ket) * left[bra] * right[ket], 1
                for slot in range(PIVOT - 1, PIVOT - len(cluster.fragments), -1):
                    m, own = slots[term, slot, FRAGMENT], slots[term, slot, LABELS]
                    start = at[slot] + rows.places[m, states[m, bra]] * own
                    for label in range(own - 1, -1, -1):
                        for k in range(size):
                            outer[label * size + k] = data[start + label] * outer[k]
                    size *= own
                add_run(sums, spots[row], outer, 0, width, 1.0)
            link += 1
        for k in range(count):
            for label in range(labels):
                weight = data[rows.offsets[slots[term, PIVOT, FACTOR]] + touched[k] * labels + label]
                add_run(result, cluster.starts[term] + label * width, sums, k * width, width, weight)
    return result
