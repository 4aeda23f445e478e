"""The matrices of a sum's factors, in the layout in which the kernels read them.

A matrix element between two products needs one pair of states on each fragment, but all labels for that pair. So the
labels run fastest: each pair of states has one *row*, <bra| factor_label |ket> for all labels.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.matrices import Matrices
from xrsolve.numerics.arrays import Array
from xrsolve.xr.product_list import Numbering
from xrsolve.xr.selected.clusters import SHIFTS, ClusterSum, is_density, shift_index
from xrsolve.xr.selected.small import ROWS, rows_by_sector, small_factors

FIRST_ROW, FIRST_BRA, BRAS = range(3)  # the columns of `Rows.targets`


class Rows(NamedTuple):
    """The matrices of all factors of a `ClusterSum`. For a factor with so many `labels`,

        <bra| factor_label |ket> = data[offsets[factor] + row * labels + label],
        row = targets[fragment, shift index, ket, FIRST_ROW] + places[fragment, bra]

    data     Each factor's rows in turn, by ket and then by bra.
    offsets  [factor]: where its rows begin.
    targets  [fragment, shift index, ket, column]: the ket's FIRST_ROW; and the number of the FIRST_BRA and the count of
             BRAS in the sector to which that shift takes it.
    places   [fragment, state]: its place within its sector.
    most     The most rows that a factor has.
    """

    data: Array
    offsets: Array
    targets: Array
    places: Array
    most: int

    def of_sector(self, factor: int, fragment: int, shift: int, labels: int, kets: slice) -> Array:
        """A view [ket, bra, label] of one factor's rows, for the `kets` of one sector."""
        first_row, _, bras = self.targets[fragment, shift, kets.start]
        start = self.offsets[factor] + first_row * labels
        count = kets.stop - kets.start
        return self.data[start : start + count * bras * labels].reshape(count, bras, labels)


def rows_of(terms: ClusterSum, matrices: Sequence[Matrices], numbering: Numbering) -> Rows:
    """The rows of all factors of `terms`, between the states of matrices[fragment]."""
    targets, row_counts = _targets(numbering)
    sizes = [
        row_counts[m, shift_index(operators[0].shift)] * sum(operator.size for operator in operators)
        for m, operators in terms.factors
    ]
    offsets = np.cumsum([0, *sizes])
    rows = Rows(np.zeros(offsets[-1]), offsets, targets, numbering.places, int(row_counts.max()))
    for m, own in enumerate(matrices):
        numbers = terms.by_fragment[m]
        if small := small_factors(terms, m, own.ket):
            states = small.packed(rows_by_sector(own.ket))
            small.run(ROWS, states, states, rows.data, offsets[numbers])
            continue
        own.require([operator for number in numbers for operator in terms.factors[number][1]])
        for number in numbers:
            _fill(rows, terms, number, own, numbering.spans[m])
    return rows


def _fill(rows: Rows, terms: ClusterSum, factor: int, matrices: Matrices, spans: dict[Sector, slice]) -> None:
    """Copy one factor's matrices into the rows, and take the mean off the diagonal of each density."""
    m, operators = terms.factors[factor]
    shift = shift_index(operators[0].shift)
    width = sum(operator.size for operator in operators)
    start = 0
    for operator in operators:
        labels = slice(start, start + operator.size)
        start = labels.stop
        for sector, matrix in matrices.dense(operator).items():
            rows.of_sector(factor, m, shift, width, spans[sector])[..., labels] = matrix.transpose(2, 0, 1)
        if terms.occupations is not None and is_density(operator):
            for span in spans.values():
                diagonal = np.einsum("kkl->kl", rows.of_sector(factor, m, shift, width, span))  # a view
                diagonal[:, labels] -= np.diag(terms.occupations[m] / 2).ravel()


def _targets(numbering: Numbering) -> tuple[Array, Array]:
    """The array `Rows.targets`, and the number of rows by [fragment, shift index]."""
    targets = np.zeros((len(numbering.spans), SHIFTS, numbering.most, 3), np.int64)
    for m, spans in enumerate(numbering.spans):
        for (ket_sector, kets), (bra_sector, bras) in product(spans.items(), repeat=2):
            shift = bra_sector[0] - ket_sector[0], bra_sector[1] - ket_sector[1]
            if abs(shift[0]) + abs(shift[1]) <= 2:
                targets[m, shift_index(shift), kets, FIRST_BRA:] = bras.start, bras.stop - bras.start
    targets[..., FIRST_ROW] = np.cumsum(targets[..., BRAS], axis=2) - targets[..., BRAS]
    return targets, targets[..., BRAS].sum(axis=2)
