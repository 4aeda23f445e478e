"""Occupation strings of one spin, and tables of what creation and annihilation operators do to them.

A string is a bit mask for c_p1 c_p2 ... |0> with p1 < p2 < ...; its address is its rank in numerical order.
With C_P the creators of the string P, every operator here is C_P C_Q^+, labelled P * (number of Q) + Q.
"""

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from xrsolve.numerics.arrays import Array

MOST_ORBITALS = 62  # a string is one 64-bit integer


class Links(NamedTuple):
    """For each row's string, the `address` and `sign` that the operator `label` connects it with."""

    address: Array
    sign: Array
    label: Array


class LinksByLabel(NamedTuple):
    """Operator `label` takes source[i] to sign[i] * target[i], for start[label] <= i < start[label + 1]."""

    start: Array
    source: Array
    target: Array
    sign: Array


@cache
def strings(orbitals: int, electrons: int) -> Array:
    """All strings, in the order of their addresses."""
    if not electrons:
        return np.zeros(1, np.int64)
    fewer = strings(orbitals, electrons - 1)
    by_highest = (fewer[: comb(highest, electrons - 1)] | 1 << highest for highest in range(orbitals))
    return np.concatenate([fewer[:0], *by_highest])


@cache
def occupations(orbitals: int, electrons: int) -> Array:
    """occupations[string, orbital], 0 or 1."""
    return (strings(orbitals, electrons)[:, None] >> np.arange(orbitals)) & 1


@cache
def occupied_orbitals(orbitals: int, electrons: int) -> Array:
    """The ascending orbitals of each string, as [string, electron]."""
    return np.nonzero(occupations(orbitals, electrons))[1].reshape(comb(orbitals, electrons), electrons)


@cache
def creation_links(orbitals: int, electrons: int, created: int) -> Links:
    """C_P |K> = sign |address> as [K, link], for every string P of `created` orbitals that are empty in K."""
    base, added = strings(orbitals, electrons), strings(orbitals, created)
    label = np.nonzero((base[:, None] & added) == 0)[1].reshape(len(base), -1)
    address = np.searchsorted(strings(orbitals, electrons + created), base[:, None] | added[label])
    below = (1 << occupied_orbitals(orbitals, created)[label]) - 1
    passed = np.bitwise_count(base[:, None, None] & below).sum(axis=2, dtype=np.int64)
    return Links(address, 1.0 - 2.0 * (passed % 2), np.ascontiguousarray(label))


def _all_links(orbitals: int, electrons: int, created: int, removed: int) -> tuple[Array, Array, Array, Array]:
    """(source, target, sign, label) of every nonzero <target| C_P C_Q^+ |source>."""
    up = creation_links(orbitals, electrons - removed, created)
    down = creation_links(orbitals, electrons - removed, removed)
    source, target = np.broadcast_arrays(down.address[:, None, :], up.address[:, :, None])
    sign = up.sign[:, :, None] * down.sign[:, None, :]
    label = up.label[:, :, None] * comb(orbitals, removed) + down.label[:, None, :]
    return source.ravel(), target.ravel(), sign.ravel(), label.ravel()


@cache
def links_by_label(orbitals: int, electrons: int, created: int, removed: int) -> LinksByLabel:
    """Those links, grouped by operator; `electrons` counts the source's."""
    source, target, sign, label = _all_links(orbitals, electrons, created, removed)
    order = np.argsort(label, kind="stable")
    start = np.searchsorted(label[order], np.arange(comb(orbitals, created) * comb(orbitals, removed) + 1))
    return LinksByLabel(start, source[order], target[order], sign[order])


def string_transformation(matrix: Array, electrons: int) -> Array:
    """The minors det matrix[I, J] over strings: what the orbital transformation `matrix` does to a string."""
    occupied = occupied_orbitals(len(matrix), electrons)
    return np.array([np.linalg.det(matrix[rows][:, occupied].transpose(1, 0, 2)) for rows in occupied])
