"""The products that H reaches from the selected ones, with the value of H c there: candidates for a larger selection.

    (H c)[bra] = sum over selected kets of H[bra, ket] c[ket],     only where |H[bra, ket]| * amplitude[ket] > cutoff

This is the screening of heat-bath CI, and most elements are never looked at. The caller divides by energy differences
to get the first-order weights. Each column of a term is worked out once, for all the kets that have the same states on
its fragments. `elements` explains the names in the kernels.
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

# The first try has room for so many products for each selected one, and for at least FEWEST if that many can exist.
# Too little room means doing the whole pass again with four times as much; too much costs memory.
REACHED_PER_PRODUCT = 16
FEWEST = 2**19

# The products that have been reached so far: a hash table of their numbers, keys[product], states[product, fragment],
# the sums (H c)[product, vector], and an array whose one entry is their count.
Reached = tuple[Array, Array, Array, Array, Array]


def reached(
    clusters: Sequence[Cluster], products: RankedProducts, rows: Rows, vectors: Array, cutoff: float, memory: float
) -> tuple[Array, Array]:
    """The states[fragment, product] of all products that H reaches, selected or not, and (H c)[vector, product].

    The constant of the `ClusterSum` is left out. `cutoff` is in hartree, and the lists may take `memory` bytes. Every
    thread runs over all terms but keeps only its share of the keys, so no product is listed twice.
    """
    columns = np.ascontiguousarray(vectors.T)
    fragments = len(products.states)
    flops = pass_flops(clusters, len(columns))
    threads = thread_count(flops)
    state_counts = np.count_nonzero(rows.targets[:, UNSHIFTED, :, BRAS], axis=1)
    fewest = int(min(FEWEST, np.prod(state_counts, dtype=float) / 16))  # most products have other numbers of electrons
    bytes_per_product = 16 + 2 * fragments + 4 * len(vectors)

    def run(thread: int) -> tuple[Array, Array]:
        room = 1 << max(fewest, REACHED_PER_PRODUCT * len(columns) // threads).bit_length()
        while threads * room * bytes_per_product < memory:
            states = np.empty((room, fragments), products.states.dtype)
            sums = np.empty((room, len(vectors)), np.float32)
            count = np.zeros(1, np.int64)
            store = np.full(2 * room, -1, np.int32), np.empty(room, np.int64), states, sums, count
            if all(_reach(cluster, products, rows, columns, cutoff, store, thread, threads) for cluster in clusters):
                return states[: count[0]], sums[: count[0]]
            room *= 4
        raise LimitError("the products to choose from have outgrown the memory: raise solver.filter")

    shares = parallel_map(run, range(threads), flops)
    return np.hstack([states.T for states, _ in shares]), np.hstack([sums.T for _, sums in shares])


@kernel
def _reach(
    cluster: Cluster, products: RankedProducts, rows: Rows, columns: Array, cutoff: float, store: Reached,
    thread: int, threads: int,
) -> bool:  # fmt: skip
    """Add one cluster's part of H times columns[product, vector] to the `store`. Returns False if that is full.

    The loops run over the bra states i3, i0, i1 and i2 of the four slots, and each sums one label out of the coupling.
    A loop goes deeper only while the norm of what is left could still give an element above the cutoff.
    """
    slots, data = cluster.slots, rows.data
    first_slot = SLOTS - len(cluster.fragments)
    starts, members, keys = alike_on(cluster.fragments, products, cutoff / cluster.sizes.max())
    # If stamps[row] is term + 1, folded[spots[row]:] has that row of the pivot folded, and then its squared norm.
    stamps, spots = np.zeros(rows.most, np.int64), np.empty(rows.most, np.int64)
    # By slot: where the ket's rows begin (as in `elements`), the first and the count of its bras, and the present bra.
    at = np.zeros(SLOTS, np.int64)
    first_bras, counts = np.zeros(SLOTS, np.int64), np.ones(SLOTS, np.int64)
    bras = np.zeros(SLOTS, np.int64)
    share = thread, threads
    for term in range(len(slots)):
        n0, n1, n2, n3 = slots[term, 0, LABELS], slots[term, 1, LABELS], slots[term, 2, LABELS], slots[term, 3, LABELS]
        width = n0 * n1 * n2
        folded = np.empty(rows.most * (width + 1))
        work = np.empty(2 * width)  # the tensor [n2] at 0, and [n1, n2] at `width`
        used = 0
        for group in range(len(keys)):
            heaviest = members[starts[group]]
            least = cutoff / products.amplitudes[heaviest]  # the smallest element that matters to this group
            if least >= cluster.sizes[term]:
                break
            has_bras = True
            for slot in range(first_slot, SLOTS):
                m, shift = slots[term, slot, FRAGMENT], slots[term, slot, SHIFT]
                ket = products.states[m, heaviest]
                at[slot] = rows.targets[m, shift, ket, FIRST_ROW]
                first_bras[slot] = rows.targets[m, shift, ket, FIRST_BRA]
                counts[slot] = rows.targets[m, shift, ket, BRAS]
                has_bras &= counts[slot] > 0
                if slot < PIVOT:
                    at[slot] = rows.offsets[slots[term, slot, FACTOR]] + at[slot] * slots[term, slot, LABELS]
            if not has_bras:
                continue
            kets = starts[group], starts[group + 1], keys[group]
            for i3 in range(counts[PIVOT]):
                row = at[PIVOT] + i3
                if stamps[row] != term + 1:
                    source = rows.offsets[slots[term, PIVOT, FACTOR]] + row * n3
                    mix(data, source, n3, cluster.couplings, cluster.starts[term], width, folded, used)
                    folded[used + width] = dot_run(folded, used, folded, used, width)
                    stamps[row] = term + 1
                    spots[row] = used
                    used += width + 1
                spot = spots[row]
                if folded[spot + width] <= least**2:
                    continue
                for i0 in range(counts[0]):
                    if first_slot == 0:
                        mix(data, at[0] + i0 * n0, n0, folded, spot, n1 * n2, work, width)
                        if dot_run(work, width, work, width, n1 * n2) <= least**2:
                            continue
                    for i1 in range(counts[1]):
                        if first_slot == 0:
                            mix(data, at[1] + i1 * n1, n1, work, width, n2, work, 0)
                        elif first_slot == 1:
                            mix(data, at[1] + i1 * n1, n1, folded, spot, n2, work, 0)
                        if first_slot < 2 and dot_run(work, 0, work, 0, n2) <= least**2:
                            continue
                        for i2 in range(counts[2]):
                            if first_slot == PIVOT:
                                value = folded[spot]
                            elif first_slot == 2:
                                value = dot_run(data, at[2] + i2 * n2, folded, spot, n2)
                            else:
                                value = dot_run(data, at[2] + i2 * n2, work, 0, n2)
                            if abs(value) > least:
                                bras[0], bras[1] = first_bras[0] + i0, first_bras[1] + i1
                                bras[2], bras[3] = first_bras[2] + i2, first_bras[3] + i3
                                fits = _add(slots, term, products, members, kets, bras, value, columns, cutoff,
                                            store, share)  # fmt: skip
                                if not fits:
                                    return False
    return True


@leaf
def _add(
    slots: Array, term: int, products: RankedProducts, members: Array, kets: tuple[int, int, int],
    bras: Array, value: float, columns: Array, cutoff: float, store: Reached, share: tuple[int, int],
) -> bool:  # fmt: skip
    """Add one element `value`, to the states bras[slot], times each heavy ket of a group. False if `store` is full.

    `kets` has the group's start and stop among the `members`, and its key on the cluster. `share` is (thread, threads).
    """
    table, keys, states, sums, count = store
    start, stop, ket_key = kets
    thread, threads = share
    step = -ket_key  # from the key of a ket to that of its bra
    for slot in range(SLOTS):
        if slots[term, slot, FRAGMENT] >= 0:
            step += products.state_keys[slots[term, slot, FRAGMENT], bras[slot]]
    for k in range(start, stop):
        ket = members[k]
        if abs(value) * products.amplitudes[ket] <= cutoff:
            break
        key = products.keys[ket] + step
        if (key & 0xFFFF) * threads >> 16 != thread:  # the lowest 16 bits say whose product it is
            continue
        place = slot_of(table, keys, key)
        if table[place] < 0:
            new = count[0]
            if new == len(keys):
                return False
            table[place] = new
            keys[new] = key
            count[0] = new + 1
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
