"""Everything again in the whole system's determinant space, from sparse ladder matrices. Shares no code with xrsolve.

Spin orbitals are ordered all alpha, then all beta, so a vector is a matrix [alpha string, beta string].
"""

from functools import cache, reduce
from itertools import combinations, product

import numpy as np
import scipy.linalg


@cache
def string_list(orbitals, electrons):
    return sorted(sum(1 << p for p in occupied) for occupied in combinations(range(orbitals), electrons))


@cache
def creators(orbitals, electrons):
    """[p, string with one electron more, string]"""
    if electrons < 0:
        return np.zeros((orbitals, int(electrons == -1), 0))
    sources, targets = string_list(orbitals, electrons), string_list(orbitals, electrons + 1)
    matrices = np.zeros((orbitals, len(targets), len(sources)))
    for p, (column, string) in product(range(orbitals), enumerate(sources)):
        if not string >> p & 1:
            matrices[p, targets.index(string | 1 << p), column] = (-1) ** (string % (1 << p)).bit_count()
    return matrices


def string_operators(orbitals, electrons, created, removed):
    """C_P C_Q^+ for all strings P and Q, as [P and Q, target, source]."""

    def raising(count, start):
        for string in string_list(orbitals, count):
            matrix = np.eye(len(string_list(orbitals, start)))
            for step, p in enumerate(p for p in reversed(range(orbitals)) if string >> p & 1):
                matrix = creators(orbitals, start + step)[p] @ matrix
            yield matrix

    rest = electrons - removed
    return np.array([up @ down.T for up in raising(created, rest) for down in raising(removed, rest)])


def excitations(orbitals, electrons):
    """c_p a_q as [p, q, target, source]."""
    up = creators(orbitals, electrons - 1)
    return np.einsum("pik,qjk->pqij", up, up)


def hamiltonian_matrix(one_body, two_body, total):
    """sum h E_pq + 1/2 sum g (E_pq E_rs - d_qr E_ps), for integrals with no symmetry assumed."""
    alpha, beta = (excitations(len(one_body), electrons) for electrons in total)
    effective = one_body - np.einsum("prrq->pq", two_body) / 2
    own = [
        np.tensordot(effective, e, 2) + np.einsum("pqik,pqkj->ij", e, np.tensordot(two_body, e, 2)) / 2
        for e in (alpha, beta)
    ]
    mixed = np.einsum("pqij,pqkl->ikjl", alpha, np.tensordot(two_body, beta, 2), optimize=True)
    size = len(own[0]) * len(own[1])
    return np.kron(own[0], np.eye(len(own[1]))) + np.kron(np.eye(len(own[0])), own[1]) + mixed.reshape(size, size)


def overlap_series(overlap, total):
    """Each S^(n): the coefficient of t^n in the overlap of determinants whose orbitals overlap by 1 + t sigma."""
    count, unit = sum(total) + 1, np.eye(len(overlap))

    def minors(matrix, electrons):
        rows = [[p for p in range(len(matrix)) if s >> p & 1] for s in string_list(len(matrix), electrons)]
        return np.array([[np.linalg.det(matrix[np.ix_(i, j)]) for j in rows] for i in rows])

    points = np.exp(2j * np.pi * np.arange(count) / count)
    values = [np.kron(*(minors(unit + t * (overlap - unit), n) for n in total)) for t in points]
    return list(np.fft.fft(values, axis=0).real / count)


def product_vectors(states, orbitals, blocks, total):
    """The product states as columns over determinants; states[fragment][sector] is [alpha, beta, state]."""
    shifts, columns = np.cumsum([0, *orbitals]), []
    for block in blocks:
        addresses = [
            [
                string_list(shifts[-1], total[spin]).index(sum(s << int(shift) for s, shift in zip(strings, shifts)))
                for strings in product(*(string_list(n, sector[spin]) for n, sector in zip(orbitals, block)))
            ]
            for spin in (0, 1)
        ]
        for factors in product(*(np.moveaxis(own[sector], 2, 0) for own, sector in zip(states, block))):
            vector = np.zeros([len(string_list(shifts[-1], electrons)) for electrons in total])
            vector[np.ix_(*addresses)] = reduce(np.kron, factors)
            columns.append(vector.ravel())
    return np.array(columns).T


def lowest_energies(matrix, count):
    return np.sort(scipy.linalg.eigvals(matrix).real)[:count]
