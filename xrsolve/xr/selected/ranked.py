"""Selected products in the order of their amplitudes, which is what all screening goes by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import grouped, scrambled
from xrsolve.numerics.jit import helper, leaf
from xrsolve.xr.product_list import ProductList
from xrsolve.xr.selected.clusters import FRAGMENT, SHIFT, SLOTS


class RankedProducts(NamedTuple):
    """The `states` and `keys` of a Selection whose `amplitudes` descend.

    The two bits of passed[fragment, product] say whether the earlier fragments have an odd number of alpha and of beta
    electrons. `state_keys` are the Numbering's. `sector_keys`, by [fragment, state], are linear in the electrons: each
    adds electron_keys[fragment, spin].
    """

    states: Array
    keys: Array
    amplitudes: Array
    passed: Array
    state_keys: Array
    sector_keys: Array
    electron_keys: Array

    @classmethod
    def of(cls, products: ProductList, amplitudes: Array) -> RankedProducts:
        numbering, count = products.numbering, len(products.states)
        bits = products.each((numbering.electrons % 2 @ (1, 2)).astype(np.uint8))
        electron_keys = scrambled((1 << 62) + np.arange(2 * count)).reshape(count, 2)
        sector_keys = np.sum(numbering.electrons * electron_keys[:, None], axis=2)
        passed = np.bitwise_xor.accumulate(bits) ^ bits
        return cls(products.states, products.keys, amplitudes, passed, numbering.keys, sector_keys, electron_keys)


@leaf
def count_above(descending: Array, start: int, stop: int, limit: float) -> int:
    """The end of the values above `limit` in this range."""
    while start < stop:
        middle = (start + stop) // 2
        if descending[middle] > limit:
            start = middle + 1
        else:
            stop = middle
    return start


@leaf
def sign_of(slots: Array, term: int, passed: Array, ket: int) -> float:
    """That of a term's operators passing the electrons of earlier fragments."""
    bits = 0
    for slot in range(SLOTS):
        if slots[term, slot, FRAGMENT] >= 0:
            shift = slots[term, slot, SHIFT]
            bits ^= passed[slots[term, slot, FRAGMENT], ket] & (shift // 5 % 2 + shift % 5 % 2 * 2)
    return -1.0 if bits == 1 or bits == 2 else 1.0


@helper
def keys_on(fragments: Array, states: Array, keys: Array, count: int) -> Array:
    """For the first `count` products, the sum over these fragments of keys[fragment, state]."""
    sums = np.zeros(count, np.int64)
    for m in fragments:
        for product in range(count):
            sums[product] += keys[m, np.uint16(states[m, product])]
    return sums


@helper
def alike_on(fragments: Array, products: RankedProducts, smallest: float) -> tuple[Array, Array, Array]:
    """The products above an amplitude, grouped by their states on these fragments: starts, members and keys."""
    count = count_above(products.amplitudes, 0, len(products.keys), smallest)
    starts, members, keys, _ = grouped(keys_on(fragments, products.states, products.state_keys, count))
    return starts, members, keys


@leaf
def mix(weights: Array, at: int, count: int, source: Array, start: int, width: int, result: Array, to: int) -> None:
    """result[to:][:width] = weights[at:][:count] times the matrix [count, width] at source[start:]"""
    first, target = np.uint64(start), np.uint64(to)
    for column in range(np.uint64(width)):
        result[target + column] = 0.0
    for row in range(count):
        weight = weights[np.uint64(at + row)]
        for column in range(np.uint64(width)):
            result[target + column] += weight * source[first + column]
        first += np.uint64(width)
