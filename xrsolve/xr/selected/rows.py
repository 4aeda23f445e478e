"""The matrices of a sum's factors as one row of labels for each pair of states, which is how the kernels read them."""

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

FIRST_ROW, FIRST_BRA, BRAS = range(3)


class Rows(NamedTuple):
    """<i| label |k> is data[offsets[factor] + (FIRST_ROW + places[fragment, i]) * labels + label].

    targets[fragment, shift, k] has that FIRST_ROW, and the FIRST_BRA and number of BRAS in the sector that k is taken
    to. No factor has more than `most` rows.
    """

    data: Array
    offsets: Array
    targets: Array
    places: Array
    most: int

    def of_sector(self, factor: int, fragment: int, shift: int, labels: int, kets: slice) -> Array:
        """A view [ket, bra, label] for the kets of one sector."""
        first, _, bras = self.targets[fragment, shift, kets.start]
        start, count = self.offsets[factor] + first * labels, kets.stop - kets.start
        return self.data[start : start + count * bras * labels].reshape(count, bras, labels)


def rows_of(terms: ClusterSum, matrices: Sequence[Matrices], numbering: Numbering) -> Rows:
    targets, counts = _targets(numbering)
    shapes = [(shift_index(own[0].shift), sum(operator.size for operator in own)) for _, own in terms.factors]
    offsets = np.cumsum([0, *(counts[m, shift] * labels for (m, _), (shift, labels) in zip(terms.factors, shapes))])
    rows = Rows(np.zeros(offsets[-1]), offsets, targets, numbering.places, int(counts.max()))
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


def _fill(rows: Rows, terms: ClusterSum, number: int, matrices: Matrices, spans: dict[Sector, slice]) -> None:
    m, operators = terms.factors[number]
    shape, end = (shift_index(operators[0].shift), sum(operator.size for operator in operators)), 0
    for operator in operators:
        labels, end = slice(end, end + operator.size), end + operator.size
        for sector, matrix in matrices.dense(operator).items():
            rows.of_sector(number, m, *shape, spans[sector])[..., labels] = matrix.transpose(2, 0, 1)
        if terms.occupations is not None and is_density(operator):
            for span in spans.values():
                diagonal = np.einsum("kkl->kl", rows.of_sector(number, m, *shape, span))
                diagonal[:, labels] -= np.diag(terms.occupations[m] / 2).ravel()


def _targets(numbering: Numbering) -> tuple[Array, Array]:
    """As in `Rows`, and the number of rows by [fragment, shift]."""
    targets = np.zeros((len(numbering.spans), SHIFTS, numbering.most, 3), np.int64)
    for m, spans in enumerate(numbering.spans):
        for ((alpha, beta), kets), ((up, down), bras) in product(spans.items(), repeat=2):
            if abs(up - alpha) + abs(down - beta) <= 2:
                targets[m, shift_index((up - alpha, down - beta)), kets, 1:] = bras.start, bras.stop - bras.start
    targets[..., FIRST_ROW] = np.cumsum(targets[..., BRAS], axis=2) - targets[..., BRAS]
    return targets, targets[..., BRAS].sum(axis=2)
