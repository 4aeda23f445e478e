"""The factors of a fragment so small that they can be held over all its determinants.

Its matrices and residuals then take one kernel call. The string kernel is called for each operator and sector, and at
this size spends fifty times its own work in Python.
"""

from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from xrsolve.fragment.determinants import Sector, layout_of, sector_size, unsymmetric
from xrsolve.fragment.operators import Contracted, Ladder, Operator, ladder
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.fragment.tables import sector_index
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import kernel, small_gemm
from xrsolve.xr.selected.clusters import ClusterSum, is_density

MOST_ORBITALS = 4  # with five, the strings of four operators would take 300 MB to make
ROWS, TABLES, RESIDUALS = range(3)

Occupations = tuple[float, ...] | None
Ranks = tuple[tuple[int, int], tuple[int, int]]
Packed = tuple[Array, Array, Array]  # rows[state, determinant] of all sectors; their starts and counts by sector index


class SmallFactors:
    """Each factor as [ket determinant, bra determinant, label] for each sector in turn. Densities count from `mean`."""

    def __init__(self, orbitals: int, factors: Sequence[tuple[Operator, ...]], mean: Array | None) -> None:
        self._orbitals, self._groups = orbitals, []
        means = None if mean is None else tuple(mean)
        plain = np.array([not any(isinstance(own, Contracted) for own in operators) for operators in factors])
        for members, tables_of in ((np.flatnonzero(plain), _shared_tables), (np.flatnonzero(~plain), _tables)):
            if len(members):
                self._groups.append((members, *tables_of(orbitals, tuple(factors[k] for k in members.tolist()), means)))
        self._sizes = np.array([sector_size(orbitals, (a, b)) for a, b in product(range(orbitals + 1), repeat=2)])

    def packed(self, rows: dict[Sector, Array]) -> Packed:
        starts, counts, end = np.zeros(len(self._sizes), np.int64), np.zeros(len(self._sizes), np.int64), 0
        for sector, own in rows.items():
            index = sector_index(self._orbitals, sector)
            starts[index], counts[index], end = end, len(own), end + own.size
        return np.concatenate([np.zeros(0), *(own.ravel() for own in rows.values())]), starts, counts

    def run(self, mode: int, bras: Packed, kets: Packed, data: Array, offsets: Array) -> None:
        """Each factor has its part of `data` from its offset on.

        ROWS writes <bra| label |ket> there as in `Rows`, and TABLES as [ket, label, bra]. RESIDUALS reads weights in
        that form, and adds the sum of weight times label |ket> to each bra.
        """
        for members, source, factors in self._groups:
            _between(mode, source, factors, self._sizes, self._orbitals + 1, bras, kets, data, offsets[members])


def small_factors(terms: ClusterSum, fragment: int, space: Space) -> SmallFactors | None:
    """None unless the fragment is small, and has any."""
    if len(space.orbitals) > MOST_ORBITALS or not (numbers := terms.by_fragment[fragment]):
        return None
    if fragment not in (made := _MADE.setdefault(terms, {})):
        mean = None if terms.occupations is None else terms.occupations[fragment]
        made[fragment] = SmallFactors(len(space.orbitals), [terms.factors[k][1] for k in numbers], mean)
    return made[fragment]


_MADE = WeakKeyDictionary[ClusterSum, dict[int, SmallFactors]]()


def rows_by_sector(space: Space) -> dict[Sector, Array]:
    """Its states as [state, determinant], without regard to symmetry."""
    stored = {sector: states.dense for sector, states in space.stored.items()}
    axes = {sector: (2, 0, 1) if sector in stored else (2, 1, 0) for sector in space.counts}
    return {s: stored[space.stored_as(s)].transpose(axes[s]).reshape(count, -1) for s, count in space.counts.items()}


def _tables(orbitals: int, factors: Sequence[tuple[Operator, ...]], mean: Occupations) -> tuple[Array, Array]:
    """All in one array, and each factor's shift and number of labels."""
    shapes = np.array([(*operators[0].shift, sum(own.size for own in operators)) for operators in factors])
    blocks = [[_over_determinants(own, orbitals, mean) for own in operators] for operators in factors]
    ends = np.cumsum([len(own[0]) for own in blocks] * shapes[:, 2])
    source = np.empty(ends[-1])
    for own, table, labels in zip(blocks, np.split(source, ends[:-1]), shapes[:, 2]):
        np.concatenate(own, axis=1, out=table.reshape(len(own[0]), labels))
    return source, shapes


_shared_tables = lru_cache(maxsize=16)(_tables)  # those without integrals are the same in every system


def _over_determinants(operator: Operator, orbitals: int, mean: Occupations) -> Array:
    if isinstance(operator, Contracted):
        return reduce(np.add, (_strings(orbitals, family.ranks) @ tensor for family, tensor in operator.summands()))
    assert isinstance(operator, Ladder)
    return _plain(orbitals, operator.ranks, mean if is_density(operator) else None)


@lru_cache(maxsize=32)
def _plain(orbitals: int, ranks: Ranks, mean: Occupations) -> Array:
    table = _strings(orbitals, ranks).toarray()
    return table if mean is None else table - _strings(orbitals, ((0, 0), (0, 0))).toarray() * np.diag(mean).ravel() / 2


@cache
def _strings(orbitals: int, ranks: Ranks) -> csr_array:
    """A family's matrices as [(ket determinant, bra determinant) of each sector, label]."""
    family, parts = ladder(unsymmetric(orbitals), *ranks), []

    def determinants(sector: Sector) -> States:
        size = sector_size(orbitals, sector)
        return States(layout_of(family.orbitals, sector), np.eye(size), np.zeros(size, np.int64))

    for alpha, beta in product(range(orbitals + 1), repeat=2):
        if bras := sector_size(orbitals, family.target((alpha, beta))):
            kets = determinants((alpha, beta))
            matrix = np.zeros((bras, family.size, len(kets)))
            if not family.degree:
                matrix[:, 0] = kets.rows
            elif family.acts_on(kets.sector) and family.size:
                matrix = family.matrices(determinants(family.target(kets.sector)), kets).dense
            parts.append(matrix.transpose(2, 0, 1).reshape(bras * len(kets), family.size))
    return csr_array(np.vstack([np.zeros((0, family.size)), *parts]))


@kernel
def _between(
    mode: int, source: Array, factors: Array, sizes: Array, base: int, bras: Packed, kets: Packed, data: Array,
    offsets: Array,
) -> None:  # fmt: skip
    at, images = 0, np.empty(max(kets[2].max(), 1) * sizes.max() * factors[:, 2].max())
    for factor in range(len(factors)):
        labels, to = factors[factor, 2], offsets[factor]
        for sector in range(len(sizes)):
            alpha, beta = sector // base + factors[factor, 0], sector % base + factors[factor, 1]
            count, height, target, rows = kets[2][sector], 0, alpha * base + beta, 0
            if 0 <= alpha < base and 0 <= beta < base:
                height, rows = sizes[target], bras[2][target]
            width = height * labels
            if count * rows:
                small_gemm(False, False, count, width, sizes[sector], kets[0], kets[1][sector], sizes[sector],
                           source, at, width, 0.0, images, 0, width)  # fmt: skip
            for ket in range(count if rows else 0):
                place, first = to + ket * rows * labels, bras[1][target]
                if mode == ROWS:
                    small_gemm(False, False, rows, labels, height, bras[0], first, height,
                               images, ket * width, labels, 0.0, data, place, labels)  # fmt: skip
                elif mode == TABLES:
                    small_gemm(True, True, labels, rows, height, images, ket * width, labels,
                               bras[0], first, height, 0.0, data, place, rows)  # fmt: skip
                else:
                    small_gemm(True, True, rows, height, labels, data, place, rows,
                               images, ket * width, labels, 1.0, bras[0], first, height)  # fmt: skip
            at += sizes[sector] * width
            to += count * labels * (rows if mode == ROWS else bras[2].max())
