"""The operator matrices of a fragment so small that its operators can be held over all its determinants.

A factor is one fragment's part of a term of H: a few operators that change the sector alike, with their labels side by
side. Here each is a dense table T[ket determinant, bra determinant, label], so that

    <bra| label |ket> = sum over determinants I, J of ket[I] T[I, J, label] bra[J]

takes one kernel call for all factors and sectors. The string kernel, which serves larger fragments, is called for each
operator and sector, and at this size spends most of its time in Python.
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
from xrsolve.numerics.jit import kernel
from xrsolve.numerics.small_products import small_gemm
from xrsolve.xr.selected.clusters import ClusterSum, is_density

# With five orbitals, the strings of four operators would take 300 MB to make. Up to four, the tables solve
# inputs/h2_trimer.yaml in 0.27 s, where the string kernel takes 0.46 s.
MOST_ORBITALS = 4
ROWS, TABLES, RESIDUALS = range(3)  # the modes of `SmallFactors.run`

Occupations = tuple[float, ...] | None  # of the orbitals in the reference determinant, from which densities count
Ranks = tuple[tuple[int, int], tuple[int, int]]  # the numbers of creators and annihilators, for alpha and for beta
Packed = tuple[Array, Array, Array]  # rows[state, determinant] of all sectors; their starts and counts by sector index


class SmallFactors:
    """One fragment's factors, as tables [ket determinant, bra determinant, label] for each sector in turn.

    If the `mean` occupations of the orbitals are given, each density c_p a_q counts from its mean.
    """

    def __init__(self, orbitals: int, factors: Sequence[tuple[Operator, ...]], mean: Array | None) -> None:
        self._orbitals = orbitals
        self._sizes = np.array([sector_size(orbitals, (a, b)) for a, b in product(range(orbitals + 1), repeat=2)])
        self._groups = []  # (numbers of the factors, their tables, their shapes), without integrals and with them
        occupations = None if mean is None else tuple(mean)
        has_integrals = np.array([any(isinstance(operator, Contracted) for operator in factor) for factor in factors])
        for in_group, tables_of in ((~has_integrals, _shared_tables), (has_integrals, _tables)):
            members = np.flatnonzero(in_group)
            if len(members):
                tables, shapes = tables_of(orbitals, tuple(factors[k] for k in members.tolist()), occupations)
                self._groups.append((members, tables, shapes))

    def packed(self, rows: dict[Sector, Array]) -> Packed:
        """States, given as rows[sector][state, determinant], in the flat form that `run` takes."""
        starts = np.zeros(len(self._sizes), np.int64)
        counts = np.zeros(len(self._sizes), np.int64)
        end = 0
        for sector, states in rows.items():
            index = sector_index(self._orbitals, sector)
            starts[index] = end
            counts[index] = len(states)
            end += states.size
        return np.concatenate([np.zeros(0), *(states.ravel() for states in rows.values())]), starts, counts

    def run(self, mode: int, bras: Packed, kets: Packed, data: Array, offsets: Array) -> None:
        """Contract all factors with the states. Each factor has the part of `data` from its entry of `offsets` on.

        ROWS       writes <bra| label |ket> into `data` as [ket, bra, label], the layout of `Rows`.
        TABLES     writes it as [ket, label, bra].
        RESIDUALS  reads weights [ket, label, bra] from `data`, and adds the sum of weight * label |ket> to each bra.
        """
        for members, tables, shapes in self._groups:
            _contract(mode, tables, shapes, self._sizes, self._orbitals + 1, bras, kets, data, offsets[members])


_MADE = WeakKeyDictionary[ClusterSum, dict[int, SmallFactors]]()  # by fragment, for as long as the terms live


def small_factors(terms: ClusterSum, fragment: int, space: Space) -> SmallFactors | None:
    """A fragment's factors in these terms, or None if it has none or too many orbitals for their tables."""
    numbers = terms.by_fragment[fragment]
    if len(space.orbitals) > MOST_ORBITALS or not numbers:
        return None
    made = _MADE.setdefault(terms, {})
    if fragment not in made:
        mean = None if terms.occupations is None else terms.occupations[fragment]
        made[fragment] = SmallFactors(len(space.orbitals), [terms.factors[k][1] for k in numbers], mean)
    return made[fragment]


def rows_by_sector(space: Space) -> dict[Sector, Array]:
    """A space's states in all its sectors as [state, determinant], over the determinants of every irrep."""
    stored = {sector: states.dense for sector, states in space.stored.items()}
    rows = {}
    for sector, count in space.counts.items():
        axes = (2, 0, 1) if sector in stored else (2, 1, 0)  # a mirror image has its alpha and beta strings exchanged
        rows[sector] = stored[space.stored_as(sector)].transpose(axes).reshape(count, -1)
    return rows


def _tables(orbitals: int, factors: Sequence[tuple[Operator, ...]], mean: Occupations) -> tuple[Array, Array]:
    """The factors' tables in one flat array, and their shapes: (change in alpha electrons, in beta, labels) of each."""
    shapes = np.array([(*factor[0].shift, sum(operator.size for operator in factor)) for factor in factors])
    parts_by_factor = [[_over_determinants(operator, orbitals, mean) for operator in factor] for factor in factors]
    ends = np.cumsum([len(parts[0]) for parts in parts_by_factor] * shapes[:, 2])
    tables = np.empty(ends[-1])
    for parts, table, labels in zip(parts_by_factor, np.split(tables, ends[:-1]), shapes[:, 2]):
        np.concatenate(parts, axis=1, out=table.reshape(len(parts[0]), labels))
    return tables, shapes


_shared_tables = lru_cache(maxsize=16)(_tables)  # factors without integrals are the same in every system


def _over_determinants(operator: Operator, orbitals: int, mean: Occupations) -> Array:
    """One operator's table, with the rows and columns of `_strings`."""
    if isinstance(operator, Contracted):
        return reduce(np.add, (_strings(orbitals, family.ranks) @ tensor for family, tensor in operator.summands()))
    assert isinstance(operator, Ladder)
    return _plain(orbitals, operator.ranks, mean if is_density(operator) else None)


@lru_cache(maxsize=32)
def _plain(orbitals: int, ranks: Ranks, mean: Occupations) -> Array:
    """The table of a family without integrals. A density of one spin counts from half of the `mean` occupations."""
    table = _strings(orbitals, ranks).toarray()
    if mean is None:
        return table
    identity = _strings(orbitals, ((0, 0), (0, 0))).toarray()
    return table - identity * np.diag(mean).ravel() / 2


@cache
def _strings(orbitals: int, ranks: Ranks) -> csr_array:
    """A family of operator strings as a sparse matrix [(ket determinant, bra determinant) of each sector, label]."""
    family = ladder(unsymmetric(orbitals), *ranks)

    def determinants(sector: Sector) -> States:
        size = sector_size(orbitals, sector)
        return States(layout_of(family.orbitals, sector), np.eye(size), np.zeros(size, np.int64))

    parts = []
    for alpha, beta in product(range(orbitals + 1), repeat=2):
        bra_count = sector_size(orbitals, family.target((alpha, beta)))
        if not bra_count:
            continue
        kets = determinants((alpha, beta))
        matrix = np.zeros((bra_count, family.size, len(kets)))
        if not family.degree:
            matrix[:, 0] = kets.rows
        elif family.acts_on(kets.sector) and family.size:
            matrix = family.matrices(determinants(family.target(kets.sector)), kets).dense
        parts.append(matrix.transpose(2, 0, 1).reshape(bra_count * len(kets), family.size))
    return csr_array(np.vstack([np.zeros((0, family.size)), *parts]))


@kernel
def _contract(
    mode: int, tables: Array, shapes: Array, sizes: Array, base: int, bras: Packed, kets: Packed, data: Array,
    offsets: Array,
) -> None:  # fmt: skip
    """The kernel of `SmallFactors.run`. A sector has the index alpha * base + beta, and sizes[index] determinants."""
    bra_rows, bra_starts, bra_counts = bras
    ket_rows, ket_starts, ket_counts = kets
    images = np.empty(max(ket_counts.max(), 1) * sizes.max() * shapes[:, 2].max())  # [ket, bra determinant, label]
    in_tables = 0
    for factor in range(len(shapes)):
        labels = shapes[factor, 2]
        in_data = offsets[factor]
        for sector in range(len(sizes)):
            alpha = sector // base + shapes[factor, 0]
            beta = sector % base + shapes[factor, 1]
            target = alpha * base + beta
            exists = 0 <= alpha < base and 0 <= beta < base
            bra_size = sizes[target] if exists else 0
            bra_count = bra_counts[target] if exists else 0
            ket_count = ket_counts[sector]
            width = bra_size * labels
            if ket_count and bra_count:
                small_gemm(False, False, ket_count, width, sizes[sector], ket_rows, ket_starts[sector], sizes[sector],
                           tables, in_tables, width, 0.0, images, 0, width)  # fmt: skip
                first_bra = bra_starts[target]
                for ket in range(ket_count):
                    place = in_data + ket * bra_count * labels
                    if mode == ROWS:
                        small_gemm(False, False, bra_count, labels, bra_size, bra_rows, first_bra, bra_size,
                                   images, ket * width, labels, 0.0, data, place, labels)  # fmt: skip
                    elif mode == TABLES:
                        small_gemm(True, True, labels, bra_count, bra_size, images, ket * width, labels,
                                   bra_rows, first_bra, bra_size, 0.0, data, place, bra_count)  # fmt: skip
                    else:
                        small_gemm(True, True, bra_count, bra_size, labels, data, place, bra_count,
                                   images, ket * width, labels, 1.0, bra_rows, first_bra, bra_size)  # fmt: skip
            in_tables += sizes[sector] * width
            in_data += ket_count * labels * (bra_count if mode == ROWS else bra_counts.max())
