"""How a crystal's molecules, and the elements of its Hamiltonian, are numbered. An aggregate is the case of one cell.

The cell (a, b, c) has one signed *number*, which is linear in its indices. With Z molecules in a cell, the copy of
molecule m in the cell n is the *site* m + Z n. So a translation adds a multiple of Z to all sites, and keeps their
order.

A *lattice matrix* holds the elements <p in cell 0| H |q in cell n>. It is sparse, with one row for each p, and the
columns q of all cells side by side. An aggregate's is the usual square matrix. At a wave vector k, in fractions of the
reciprocal cell,

    H(k)[p, q] = sum over n of <p, 0| H |q, n> exp(2 pi i k . n).
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from xrsolve.numerics.arrays import Array

SPAN = 65  # cells along each axis that have a number, from -32 to 32
CELLS = SPAN**3


class Elements(NamedTuple):
    """The elements of a lattice matrix, each with the number of its column's cell."""

    values: Array
    rows: Array
    columns: Array
    cells: Array


def cell_numbers(indices: Array) -> Array:
    """The number of each cell, from its indices[..., axis]."""
    return np.asarray(indices, np.int64) @ np.array([SPAN**2, SPAN, 1])


def cell_indices(numbers: Array | int) -> Array:
    """The indices [..., axis] of the cells with these numbers."""
    return np.stack(np.unravel_index(numbers + CELLS // 2, (SPAN,) * 3), axis=-1) - SPAN // 2


def cells_around(reach: Array) -> Array:
    """The indices [cell, axis] from -reach to reach along each axis. The list's reverse is its negative."""
    return np.array(list(np.ndindex(*(2 * reach + 1)))) - reach


def cells_within(vectors: Array, distance: float) -> Array:
    """The indices [cell, axis] of all translations that are no longer than `distance`, for the cell's vectors."""
    cells = cells_around(np.floor(distance * np.linalg.norm(np.linalg.inv(vectors), axis=0)).astype(int))
    return cells[np.linalg.norm(cells @ vectors, axis=1) <= distance]


def cell_label(number: int) -> str:
    """What is added to a molecule's name for the cell with this number, such as [1,0,-1]; nothing for cell 0."""
    return f"[{','.join(map(str, cell_indices(number)))}]" if number else ""


def site_centres(sites: Array, centres: Array, vectors: Array | None) -> Array:
    """Where these sites lie, from the centres[molecule, axis] of cell 0. An aggregate has no `vectors`."""
    cells, molecules = np.divmod(sites, len(centres))
    return centres[molecules] if vectors is None else centres[molecules] + cell_indices(cells) @ vectors


def lattice_matrix(elements: Elements, size: int, periodic: bool) -> csr_array:
    """The lattice matrix over `size` products that is the sum of these elements."""
    values, rows, columns, cells = elements
    if not periodic:
        return csr_array((values, (rows, columns)), shape=(size, size))
    return csr_array((values, (rows, wide_columns(columns, cells, size))), shape=(size, size * CELLS))


def wide_columns(columns: Array, cells: Array, size: int) -> Array:
    """The columns of a lattice matrix that belong to these products, among `size`, in these cells."""
    return columns + np.asarray(cells, np.int64) % CELLS * size


def elements_of(matrix: csr_array, rows: Array | None = None) -> Elements:
    """The elements of a lattice matrix, or those of some `rows`, which are then numbered in that order."""
    entries = (matrix if rows is None else matrix[rows]).tocoo()
    cells, columns = np.divmod(entries.col.astype(np.int64), max(matrix.shape[0], 1))
    return Elements(entries.data, entries.row, columns, (cells + CELLS // 2) % CELLS - CELLS // 2)


def joined(*parts: Elements) -> Elements:
    """All elements of these parts as one list."""
    return Elements(*map(np.concatenate, zip(*parts)))


def at_wave_vector(matrix: csr_array, k: Array | None = None) -> csr_array:
    """The square matrix H(k) of a lattice matrix. The default is k = 0, where it is real."""
    size = matrix.shape[0]
    if matrix.shape[1] == size:
        return matrix
    values, rows, columns, cells = elements_of(matrix)
    if k is not None and k.any():
        values = values * np.exp(2j * np.pi * (cell_indices(cells) @ k))
    return csr_array((values, (rows, columns)), shape=(size, size))


def in_other_basis(matrix: csr_array, turn: csr_array) -> csr_array:
    """A lattice matrix after the change of basis turn[old product, new product], which is the same in every cell."""
    size = matrix.shape[0]
    if matrix.shape[1] == size:
        return csr_array(turn.T @ matrix @ turn)
    values, rows, columns, cells = elements_of(matrix)
    used, places = np.unique(cells, return_inverse=True)
    stacked = csr_array((values, (rows + size * places, columns)), shape=(size * len(used), size))
    turned = csr_array(kron(eye_array(len(used)), turn.T) @ stacked @ turn).tocoo()
    return lattice_matrix(Elements(turned.data, turned.row % size, turned.col, used[turned.row // size]), size, True)


def rows_among(table: Array, wanted: Array) -> Array:
    """For each row of integers that is `wanted`, its place among the distinct rows of the table, or else -1."""
    if not len(table):
        return np.full(len(wanted), -1)
    keys, wanted_keys = np.zeros(len(table), np.int64), np.zeros(len(wanted), np.int64)
    for column, wanted_column in zip(table.T, wanted.T):
        distinct, ranks = np.unique(column, return_inverse=True)
        keys = keys * (len(distinct) + 1) + ranks
        wanted_keys = wanted_keys * (len(distinct) + 1) + np.searchsorted(distinct, wanted_column)
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, wanted_keys, sorter=order) % len(order)]
    return np.where((table[places] == wanted).all(axis=1), places, -1)
