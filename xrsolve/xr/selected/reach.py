"""The products that H reaches from the selected ones, with what H c is there: the candidates for a larger selection.

As in heat-bath CI, a matrix element is followed only where it, times the ket's amplitude, is above a cutoff. Each
column of a term is worked out once, for all the kets that have the same states on its fragments.
"""

from collections.abc import Sequence

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import slot_of
from xrsolve.numerics.jit import dot_run, kernel, leaf
from xrsolve.numerics.parallel import parallel_map, thread_count
from xrsolve.xr.selected.clusters import FACTOR, FRAGMENT, LABELS, PIVOT, SHIFT, SLOTS, UNSHIFTED, Cluster, pass_flops
from xrsolve.xr.selected.ranked import RankedProducts, alike_on, mix, sign_of
from xrsolve.xr.selected.rows import BRAS, FIRST_BRA, FIRST_ROW, Rows

REACHED_PER_PRODUCT = 16  # room for so many is tried first
FEWEST = 2**19

# A hash table of the keys, and for each the states [product, fragment] and H c [product, vector]; how many there are.
ReachedProducts = tuple[Array, Array, Array, Array, Array]


def reached(
    clusters: Sequence[Cluster], products: RankedProducts, rows: Rows, vectors: Array, cutoff: float, memory: float
) -> tuple[Array, Array]:
    """The states [fragment, product] and H c [vector, product]. Each thread takes its share of the keys."""
    columns, fragments = np.ascontiguousarray(vectors.T), len(products.states)
    threads = thread_count(flops := pass_flops(clusters, len(columns)))
    counts = np.count_nonzero(rows.targets[:, UNSHIFTED, :, BRAS], axis=1)
    fewest = int(min(FEWEST, np.prod(counts, dtype=float) / 16))  # most products have other numbers of electrons

    def run(thread: int) -> tuple[Array, Array]:
        room = 1 << max(fewest, REACHED_PER_PRODUCT * len(columns) // threads).bit_length()
        while threads * room * (16 + 2 * fragments + 4 * len(vectors)) < memory:
            table, count = np.full(2 * room, -1, np.int32), np.zeros(1, np.int64)
            states, sums = (
                np.empty((room, fragments), products.states.dtype),
                np.empty((room, len(vectors)), np.float32),
            )
            found = table, np.empty(room, np.int64), states, sums, count
            if all(_reach(own, products, rows, columns, cutoff, found, thread, threads) for own in clusters):
                return states[: count[0]], sums[: count[0]]
            room *= 4
        raise LimitError("the products to choose from have outgrown the memory: raise solver.filter")

    states, sums = zip(*parallel_map(run, range(threads), flops))
    return np.hstack([own.T for own in states]), np.hstack([own.T for own in sums])


@kernel
def _reach(
    cluster: Cluster,
    products: RankedProducts,
    rows: Rows,
    columns: Array,
    cutoff: float,
    found: ReachedProducts,
    thread: int,
    threads: int,
) -> bool:
    """False if `found` is full. The slots are contracted in turn, pivot first, while what is left is large enough."""
    slots, data, first = cluster.slots, rows.data, SLOTS - len(cluster.fragments)
    starts, members, keys = alike_on(cluster.fragments, products, cutoff / cluster.sizes.max())
    stamps, spots = np.zeros(rows.most, np.int64), np.empty(rows.most, np.int64)
    bras, at, counts = np.zeros(SLOTS, np.int64), np.zeros(SLOTS, np.int64), np.ones(SLOTS, np.int64)
    firsts = np.zeros(SLOTS, np.int64)
    for term in range(len(slots)):
        n0, n1, n2, n3 = slots[term, 0, LABELS], slots[term, 1, LABELS], slots[term, 2, LABELS], slots[term, 3, LABELS]
        width, used = n0 * n1 * n2, 0
        folded, work = np.empty(rows.most * (width + 1)), np.empty(2 * width)
        for group in range(len(keys)):
            top, possible = members[starts[group]], True
            least = cutoff / products.amplitudes[top]
            if least >= cluster.sizes[term]:
                break
            for slot in range(first, SLOTS):
                m = slots[term, slot, FRAGMENT]
                shift, ket = slots[term, slot, SHIFT], products.states[m, top]
                at[slot], firsts[slot] = rows.targets[m, shift, ket, FIRST_ROW], rows.targets[m, shift, ket, FIRST_BRA]
                counts[slot] = rows.targets[m, shift, ket, BRAS]
                possible &= counts[slot] > 0
                if slot < PIVOT:
                    at[slot] = rows.offsets[slots[term, slot, FACTOR]] + at[slot] * slots[term, slot, LABELS]
            for i3 in range(counts[PIVOT] if possible else 0):
                row = at[PIVOT] + i3
                if stamps[row] != term + 1:
                    source = rows.offsets[slots[term, PIVOT, FACTOR]] + row * n3
                    mix(data, source, n3, cluster.couplings, cluster.starts[term], width, folded, used)
                    folded[used + width] = dot_run(folded, used, folded, used, width)
                    stamps[row], spots[row], used = term + 1, used, used + width + 1
                spot = spots[row]
                for i0 in range(counts[0] if folded[spot + width] > least**2 else 0):
                    if first == 0:
                        mix(data, at[0] + i0 * n0, n0, folded, spot, n1 * n2, work, width)
                        if dot_run(work, width, work, width, n1 * n2) <= least**2:
                            continue
                    for i1 in range(counts[1]):
                        if first == 0:
                            mix(data, at[1] + i1 * n1, n1, work, width, n2, work, 0)
                        elif first == 1:
                            mix(data, at[1] + i1 * n1, n1, folded, spot, n2, work, 0)
                        if first < 2 and dot_run(work, 0, work, 0, n2) <= least**2:
                            continue
                        for i2 in range(counts[2]):
                            if first == PIVOT:
                                value = folded[spot]
                            elif first == 2:
                                value = dot_run(data, at[2] + i2 * n2, folded, spot, n2)
                            else:
                                value = dot_run(data, at[2] + i2 * n2, work, 0, n2)
                            if abs(value) > least:
                                bras[0], bras[1] = firsts[0] + i0, firsts[1] + i1
                                bras[2], bras[3] = firsts[2] + i2, firsts[3] + i3
                                kets = starts[group], starts[group + 1], keys[group]
                                share = thread, threads
                                if not _add(
                                    slots, term, products, members, kets, bras, value, columns, cutoff, found, share
                                ):
                                    return False
    return True


@leaf
def _add(
    slots: Array, term: int, products: RankedProducts, members: Array, kets: tuple[int, int, int],
    bras: Array, value: float,
    columns: Array, cutoff: float, found: ReachedProducts, share: tuple[int, int],
) -> bool:  # fmt: skip
    """Add one element times each of the `kets` (a range of members, and their key on the cluster) that is heavy."""
    (table, keys, states, sums, count), step = found, -kets[2]
    for slot in range(SLOTS):
        if slots[term, slot, FRAGMENT] >= 0:
            step += products.state_keys[slots[term, slot, FRAGMENT], bras[slot]]
    for k in range(kets[0], kets[1]):
        ket = members[k]
        if abs(value) * products.amplitudes[ket] <= cutoff:
            break
        key = products.keys[ket] + step
        if (key & 0xFFFF) * share[1] >> 16 != share[0]:
            continue
        place = slot_of(table, keys, key)
        if table[place] < 0:
            new = count[0]
            if new == len(keys):
                return False
            table[place], keys[new], count[0] = new, key, new + 1
            for m in range(states.shape[1]):
                states[new, m] = products.states[m, ket]
            for slot in range(SLOTS):
                if slots[term, slot, FRAGMENT] >= 0:
                    states[new, slots[term, slot, FRAGMENT]] = bras[slot]
            for vector in range(sums.shape[1]):
                sums[new, vector] = 0.0
        signed = value * sign_of(slots, term, products.passed, ket)
        for vector in range(sums.shape[1]):
            sums[table[place], vector] += signed * columns[ket, vector]
    return True
