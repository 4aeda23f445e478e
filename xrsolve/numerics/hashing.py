"""Hash tables of random 64-bit keys, for kernels.

The keys stay in an array of their own. Each slot of a table holds an index into that array, or -1 if it is empty.
Collisions move on to the next slot, which stays fast since a table is at most half full.
"""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import helper, kernel, leaf


def scrambled(numbers: Array) -> Array:
    """A pseudo-random 64-bit key for each integer, by the mixing steps of the generator SplitMix64."""
    bits = (np.asarray(numbers, np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))).view(np.int64)


@helper
def empty_table(keys: int) -> Array:
    """A table with room for so many keys. Its length is a power of two, so that a bit mask gives a slot."""
    size = 16
    while size < 2 * keys:
        size *= 2
    table = np.empty(size, np.int32)
    table[:] = -1
    return table


@leaf
def slot_of(table: Array, keys: Array, key: int) -> int:
    """The slot that holds the index of `key` among `keys`, or else the empty slot where that index belongs."""
    mask = len(table) - 1
    slot = (key >> 20) & mask
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def grouped(keys: Array) -> tuple[Array, Array, Array, Array]:
    """Group equal keys, with the groups numbered in the order of their first appearance.

    Returns `starts`, `members`, the key of each group, and a hash table of those keys. The indices of the keys of group
    g are members[starts[g] : starts[g + 1]], in ascending order.
    """
    table = empty_table(len(keys))
    distinct = np.empty(len(keys), np.int64)  # the key of each group
    groups = np.empty(len(keys), np.int32)  # the group of each key
    # A counting sort. Sizes are counted two entries further on, and filling in the members moves the sums into place.
    starts = np.zeros(len(keys) + 2, np.int64)
    count = 0
    for place in range(len(keys)):
        slot = slot_of(table, distinct, keys[place])
        if table[slot] < 0:
            table[slot] = count
            distinct[count] = keys[place]
            count += 1
        groups[place] = table[slot]
        starts[table[slot] + 2] += 1
    for group in range(count):
        starts[group + 2] += starts[group + 1]
    members = np.empty(len(keys), np.int32)
    for place in range(len(keys)):
        members[starts[groups[place] + 1]] = place
        starts[groups[place] + 1] += 1
    return starts[: count + 1], members, distinct[:count], table


@kernel
def places_among(keys: Array, wanted: Array) -> Array:
    """The index of each `wanted` key among the distinct `keys`, or -1 if it is not there."""
    table = empty_table(len(keys))
    places = np.empty(len(wanted), np.int64)
    for place in range(len(keys)):
        table[slot_of(table, keys, keys[place])] = place
    for k in range(len(wanted)):
        places[k] = table[slot_of(table, keys, wanted[k])]
    return places


@helper
def doubled(rows: Array) -> Array:
    """A copy of a matrix with room for twice as many rows. The new rows are not initialized."""
    larger = np.empty((2 * len(rows), rows.shape[1]), rows.dtype)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            larger[row, column] = rows[row, column]
    return larger
