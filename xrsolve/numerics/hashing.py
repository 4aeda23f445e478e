"""Hash tables of random 64-bit keys, for kernels. A table holds numbers of keys, or -1, and is at most half full."""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import helper, kernel, leaf


def scrambled(numbers: Array) -> Array:
    """A key for each whole number, by the mixing steps of the generator SplitMix64."""
    bits = (np.asarray(numbers, np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))).view(np.int64)


@helper
def empty_table(keys: int) -> Array:
    size = 16
    while size < 2 * keys:
        size *= 2
    table = np.empty(size, np.int32)
    table[:] = -1
    return table


@leaf
def slot_of(table: Array, keys: Array, key: int) -> int:
    """Where the table has the number of `key` among `keys`, or the empty slot for it."""
    mask = len(table) - 1
    slot = (key >> 20) & mask
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def grouped(keys: Array) -> tuple[Array, Array, Array, Array]:
    """The places of equal keys are members[starts[g] : starts[g + 1]], ascending; so are the groups' first places.

    Returns `starts`, `members`, each group's key, and a table of those.
    """
    table, distinct = empty_table(len(keys)), np.empty(len(keys), np.int64)
    groups, starts, count = np.empty(len(keys), np.int32), np.zeros(len(keys) + 2, np.int64), 0
    for place in range(len(keys)):
        slot = slot_of(table, distinct, keys[place])
        if table[slot] < 0:
            table[slot], distinct[count] = count, keys[place]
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
    """Where each wanted key is among distinct `keys`, or -1."""
    table, places = empty_table(len(keys)), np.empty(len(wanted), np.int64)
    for place in range(len(keys)):
        table[slot_of(table, keys, keys[place])] = place
    for k in range(len(wanted)):
        places[k] = table[slot_of(table, keys, wanted[k])]
    return places


@helper
def doubled(rows: Array) -> Array:
    """A matrix with room for twice as many rows."""
    larger = np.empty((2 * len(rows), rows.shape[1]), rows.dtype)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            larger[row, column] = rows[row, column]
    return larger
