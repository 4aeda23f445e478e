"""The expectation values of single strings of operators over selected products, for density matrices."""

from collections.abc import Iterator, Sequence

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream
from xrsolve.xr.product_list import Expansion
from xrsolve.xr.selected.clusters import Cluster, ClusterSum
from xrsolve.xr.selected.elements import expectations_of, links_of
from xrsolve.xr.selected.ranked import RankedProducts
from xrsolve.xr.selected.rows import rows_of
from xrsolve.xr.terms import Term

NEGLIGIBLE = 1e-14  # the product of two amplitudes


def numbered_expectations(
    terms: Sequence[Term], spaces: Sequence[Space], sides: Expansion
) -> Iterator[tuple[Array, Array]]:
    """The couplings of the `terms` are whole numbers, other than 0. Yield some of those, and their strings' values.

    The rows of `sides` are the bra and the ket.
    """
    amplitudes = np.abs(sides.rows).max(axis=0)
    order = np.argsort(-amplitudes, kind="stable")[: np.count_nonzero(amplitudes)]
    products, (left, right) = (
        RankedProducts.of(sides.products.taken(order), amplitudes[order]),
        sides.rows.take(order, axis=1),
    )
    packed = ClusterSum.of(terms, None)
    rows = rows_of(packed, [Matrices(space, space) for space in spaces], sides.products.numbering)

    def values(cluster: Cluster) -> tuple[Array, Array]:
        cluster = cluster._replace(sizes=np.ones(len(cluster.sizes)))
        links = links_of(cluster, products, np.zeros(len(order), np.int32), NEGLIGIBLE)
        numbered = cluster.couplings != 0
        return cluster.couplings[numbered].astype(int), expectations_of(cluster, products, rows, *links, left, right)[
            numbered
        ]

    return parallel_stream(values, packed.clusters, np.inf)
