"""Selected products in the order of their amplitudes, by which all screening goes; and the kernels' shared helpers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import grouped, scrambled
from xrsolve.numerics.jit import helper, leaf
from xrsolve.xr.product_list import ProductList
from xrsolve.xr.selected.clusters import FRAGMENT, SHIFT, SLOTS


class RankedProducts(NamedTuple):
    """A `ProductList` by descending amplitude, as the plain arrays that a kernel can take.

    states         [fragment, product]: the numbers of the product's states.
    keys           [product]: its key, the sum of its states' keys.
    amplitudes     [product]: the size that its coefficient is expected to have. These descend.
    passed         [fragment, product]: bit 0 is set if the earlier fragments have an odd number of alpha electrons, and
                   bit 1 likewise for beta.
    state_keys     [fragment, state]: the `Numbering`'s keys.
    sector_keys    [fragment, state]: a key of the state's sector alone. It is the sum of one of `electron_keys` for
                   each electron, so a term changes it by a constant.
    electron_keys  [fragment, spin]: random keys.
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
        """The arrays for `products` that are already in the order of their descending `amplitudes`."""
        numbering = products.numbering
        fragments = len(products.states)
        odd_bits = products.looked_up((numbering.electrons % 2 @ (1, 2)).astype(np.uint8))
        passed = np.bitwise_xor.accumulate(odd_bits) ^ odd_bits
        # The seeds lie above all those of the states' keys.
        electron_keys = scrambled((1 << 62) + np.arange(2 * fragments)).reshape(fragments, 2)
        sector_keys = np.sum(numbering.electrons * electron_keys[:, None], axis=2)
        return cls(products.states, products.keys, amplitudes, passed, numbering.keys, sector_keys, electron_keys)


@leaf
def count_above(descending: Array, start: int, stop: int, limit: float) -> int:
    """The index at which descending[start:stop] ceases to be above `limit`, by bisection."""
    while start < stop:
        middle = (start + stop) // 2
        if descending[middle] > limit:
            start = middle + 1
        else:
            stop = middle
    return start


@leaf
def sign_of(slots: Array, term: int, passed: Array, ket: int) -> float:
    """The fermionic sign of a cluster's term on the product `ket`, as `Term.sign` gives it for a block."""
    bits = 0
    for slot in range(SLOTS):
        if slots[term, slot, FRAGMENT] >= 0:
            shift = slots[term, slot, SHIFT]
            odd_operators = shift // 5 % 2 + shift % 5 % 2 * 2  # a bit for each spin; see `shift_index`
            bits ^= passed[slots[term, slot, FRAGMENT], ket] & odd_operators
    return -1.0 if bits == 1 or bits == 2 else 1.0


@helper
def keys_on(fragments: Array, states: Array, keys: Array, count: int) -> Array:
    """For each of the first `count` products, the sum of keys[fragment, state] over these `fragments` alone."""
    sums = np.zeros(count, np.int64)
    for m in fragments:
        for product in range(count):
            sums[product] += keys[m, np.uint16(states[m, product])]
    return sums


@helper
def alike_on(fragments: Array, products: RankedProducts, smallest: float) -> tuple[Array, Array, Array]:
    """Group the products with amplitudes above `smallest` by their states on these `fragments`.

    Returns (starts, members, keys). Group g is members[starts[g] : starts[g + 1]], and keys[g] is its key on those
    fragments. Members come heaviest first, and the groups in the order of their heaviest members.
    """
    count = count_above(products.amplitudes, 0, len(products.keys), smallest)
    starts, members, keys, _ = grouped(keys_on(fragments, products.states, products.state_keys, count))
    return starts, members, keys


@leaf
def mix(weights: Array, at: int, count: int, source: Array, start: int, width: int, result: Array, to: int) -> None:
    """A vector times a matrix, inside flat arrays, which sums one label out of a tensor.

    result[to:][:width] = weights[at:][:count] times the matrix [count, width] at source[start:].
    """
    first, target = np.uint64(start), np.uint64(to)
    for column in range(np.uint64(width)):
        result[target + column] = 0.0
    for row in range(count):
        weight = weights[np.uint64(at + row)]
        for column in range(np.uint64(width)):
            result[target + column] += weight * source[first + column]
        first += np.uint64(width)
