"""Occupation strings of one spin, and tables of what creation and annihilation operators do to them.

A string is a bit mask that stands for c_p1 c_p2 ... |0> with p1 < p2 < ..., where c_p creates an electron in orbital p.
Its *address* is its rank in numerical order among the strings with as many electrons.

C_P is the product of the creators of the string P, and its adjoint C_Q^+ removes the electrons of Q. Every operator
here has the form C_P C_Q^+, and the *label* address(P) * (number of strings Q) + address(Q). A *link* is one nonzero
matrix element of such an operator between two strings, which is +1 or -1.
"""

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from xrsolve.numerics.arrays import Array

MOST_ORBITALS = 62  # of one fragment, since a string must fit into a signed 64-bit integer


class Links(NamedTuple):
    """The links that lead away from each string K: operator `label` takes K to `sign` times the string `address`.

    All three arrays are [K, link].
    """

    address: Array
    sign: Array
    label: Array


class LinksByLabel(NamedTuple):
    """The links of a family of operators, sorted by operator.

    Operator `label` takes the string source[i] to sign[i] * target[i], for start[label] <= i < start[label + 1].
    """

    start: Array
    source: Array
    target: Array
    sign: Array


@cache
def strings(orbitals: int, electrons: int) -> Array:
    """The bit masks of all strings with so many electrons, in the order of their addresses."""
    if not electrons:
        return np.zeros(1, np.int64)
    if electrons <= orbitals < 2 * electrons:  # by the holes, so as not to pass through the many half-filled strings
        return (1 << orbitals) - 1 - strings(orbitals, orbitals - electrons)[::-1]
    fewer = strings(orbitals, electrons - 1)
    by_highest = (fewer[: comb(highest, electrons - 1)] | 1 << highest for highest in range(orbitals))
    return np.concatenate([fewer[:0], *by_highest])


@cache
def occupations(orbitals: int, electrons: int) -> Array:
    """The occupation numbers of all strings, 0 or 1, as [string, orbital]."""
    return (strings(orbitals, electrons)[:, None] >> np.arange(orbitals)) & 1


@cache
def occupied_orbitals(orbitals: int, electrons: int) -> Array:
    """The occupied orbitals of all strings, in ascending order, as [string, electron]."""
    return np.nonzero(occupations(orbitals, electrons))[1].reshape(comb(orbitals, electrons), electrons)


@cache
def creation_links(orbitals: int, electrons: int, created: int) -> Links:
    """The links C_P |K> = sign |address> of the strings K with so many `electrons`.

    Each K has one link for every string P of `created` orbitals that are all empty in K. The link's label is the
    address of P, and the three arrays are [K, link].
    """
    base = strings(orbitals, electrons)
    added = strings(orbitals, created)
    label = np.nonzero((base[:, None] & added) == 0)[1].reshape(len(base), -1)
    address = np.searchsorted(strings(orbitals, electrons + created), base[:, None] | added[label])
    # Each creator passes the electrons of K in lower orbitals on its way to its place.
    lower_orbitals = (1 << occupied_orbitals(orbitals, created)[label]) - 1
    passed = np.bitwise_count(base[:, None, None] & lower_orbitals).sum(axis=2, dtype=np.int64)
    return Links(address, 1.0 - 2.0 * (passed % 2), np.ascontiguousarray(label))


def _all_links(orbitals: int, electrons: int, created: int, removed: int) -> tuple[Array, Array, Array, Array]:
    """The source, target, sign and label of every nonzero <target| C_P C_Q^+ |source>, as four flat arrays."""
    up = creation_links(orbitals, electrons - removed, created)
    down = creation_links(orbitals, electrons - removed, removed)
    source, target = np.broadcast_arrays(down.address[:, None, :], up.address[:, :, None])
    sign = up.sign[:, :, None] * down.sign[:, None, :]
    label = up.label[:, :, None] * comb(orbitals, removed) + down.label[:, None, :]
    return source.ravel(), target.ravel(), sign.ravel(), label.ravel()


@cache
def links_by_label(orbitals: int, electrons: int, created: int, removed: int) -> LinksByLabel:
    """The links of all C_P C_Q^+ that add `created` and take `removed` electrons, from strings of `electrons`."""
    source, target, sign, label = _all_links(orbitals, electrons, created, removed)
    order = np.argsort(label, kind="stable")
    start = np.searchsorted(label[order], np.arange(comb(orbitals, created) * comb(orbitals, removed) + 1))
    return LinksByLabel(start, source[order], target[order], sign[order])


def string_transformation(matrix: Array, electrons: int) -> Array:
    """The matrix [I, J] over strings that the orbital transformation `matrix` induces.

    Its elements are the minors of `matrix`, with the rows that are occupied in I and the columns occupied in J.
    """
    occupied = occupied_orbitals(len(matrix), electrons)
    return np.array([np.linalg.det(matrix[rows][:, occupied].transpose(1, 0, 2)) for rows in occupied])
