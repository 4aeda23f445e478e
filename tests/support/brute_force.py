"""The operators of XR again, as dense matrices over the whole system's determinants. Shares no code with xrsolve.

A string is a bit mask of the orbitals that the electrons of one spin occupy. Spin orbitals are ordered all alpha, then
all beta, so a CI vector is a flattened matrix [alpha string, beta string]. A `total` is the (alpha, beta) electrons.
"""

from functools import cache, reduce
from itertools import combinations, product

import numpy as np
import scipy.linalg


@cache
def string_list(orbitals, electrons):
    """All strings with so many electrons, ascending."""
    return sorted(sum(1 << p for p in occupied) for occupied in combinations(range(orbitals), electrons))


@cache
def creators(orbitals, electrons):
    """The matrices of the creators c_p on strings with so many electrons, as [p, new string, string]."""
    if electrons < 0:
        return np.zeros((orbitals, int(electrons == -1), 0))
    sources, targets = string_list(orbitals, electrons), string_list(orbitals, electrons + 1)
    matrices = np.zeros((orbitals, len(targets), len(sources)))
    for p, (column, string) in product(range(orbitals), enumerate(sources)):
        if not string >> p & 1:
            matrices[p, targets.index(string | 1 << p), column] = (-1) ** (string % (1 << p)).bit_count()
    return matrices


def string_operators(orbitals, electrons, created, removed):
    """The matrices C_P C_Q^+ for all strings P of `created` and Q of `removed` electrons, as [P and Q, new, old]."""

    def raising(count, start):
        for string in string_list(orbitals, count):
            matrix = np.eye(len(string_list(orbitals, start)))
            for step, p in enumerate(p for p in reversed(range(orbitals)) if string >> p & 1):
                matrix = creators(orbitals, start + step)[p] @ matrix
            yield matrix

    rest = electrons - removed
    return np.array([up @ down.T for up in raising(created, rest) for down in raising(removed, rest)])


def excitations(orbitals, electrons):
    """The matrices c_p a_q of one spin, as [p, q, new string, string]."""
    up = creators(orbitals, electrons - 1)
    return np.einsum("pik,qjk->pqij", up, up)


def hamiltonian_matrix(one_body, two_body, total):
    """The matrix of sum h E_pq + 1/2 sum g (E_pq E_rs - d_qr E_ps), for integrals that need not be symmetric."""
    alpha, beta = (excitations(len(one_body), electrons) for electrons in total)
    effective = one_body - np.einsum("prrq->pq", two_body) / 2

    def within_one_spin(e):
        return np.tensordot(effective, e, 2) + np.tensordot(e, np.tensordot(two_body, e, 2), ([0, 1, 3], [0, 1, 2])) / 2

    on_alpha, on_beta = within_one_spin(alpha), within_one_spin(beta)
    # H is a sum of products of a matrix on alpha strings and one on beta strings, which one matrix product adds up.
    alpha_factors = np.array([on_alpha, np.eye(len(on_alpha)), *np.concatenate(alpha)])
    beta_factors = np.array([np.eye(len(on_beta)), on_beta, *np.concatenate(np.tensordot(two_body, beta, 2))])
    size = len(on_alpha) * len(on_beta)
    return np.tensordot(alpha_factors, beta_factors, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)


def overlap_series(overlap, total):
    """Each S^(n): the coefficient of t^n in the overlap of determinants whose orbitals overlap by 1 + t sigma."""
    unit = np.eye(len(overlap))

    def of_one_spin(electrons):
        """The overlap of two strings is a minor, and so a polynomial in t, which its values on a circle give."""
        occupied = np.array(sorted(combinations(range(len(unit)), electrons), key=lambda p: p[::-1]), int)
        rows, columns = occupied[:, None, :, None], occupied[None, :, None, :]
        points = np.exp(2j * np.pi * np.arange(electrons + 1) / (electrons + 1))
        minors = [np.linalg.det((unit + t * (overlap - unit))[rows, columns]) for t in points]
        return np.fft.fft(minors, axis=0).real / len(points)

    series = [0.0] * (sum(total) + 1)
    for (m, alpha), (n, beta) in product(enumerate(of_one_spin(total[0])), enumerate(of_one_spin(total[1]))):
        series[m + n] = series[m + n] + np.kron(alpha, beta)
    return series


def product_vectors(states, orbitals, blocks, total):
    """The products of these blocks as columns over determinants; states[fragment][sector] is [alpha, beta, state]."""
    firsts = np.cumsum([0, *orbitals]).tolist()
    all_strings = [string_list(firsts[-1], electrons) for electrons in total]

    def addresses(block, spin):
        choices = product(*(string_list(count, sector[spin]) for count, sector in zip(orbitals, block)))
        joined = [sum(string << first for string, first in zip(strings, firsts)) for strings in choices]
        return [all_strings[spin].index(string) for string in joined]

    columns = []
    for block in blocks:
        coefficients = reduce(np.kron, [by_sector[sector] for by_sector, sector in zip(states, block)])
        vectors = np.zeros((*map(len, all_strings), coefficients.shape[2]))
        vectors[np.ix_(addresses(block, 0), addresses(block, 1))] = coefficients
        columns.append(vectors.reshape(len(all_strings[0]) * len(all_strings[1]), -1))
    return np.hstack(columns)


def lowest_energies(matrix, count):
    """The lowest real parts of the eigenvalues of a matrix that need not be symmetric."""
    return np.sort(scipy.linalg.eigvals(matrix).real)[:count]
