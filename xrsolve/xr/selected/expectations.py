"""The expectation values of single strings of operators over selected products, for `xrsolve.xr.densities`."""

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

NEGLIGIBLE = 1e-14  # two products whose amplitudes multiply to less add little more than rounding, and are skipped


def numbered_expectations(
    terms: Sequence[Term], spaces: Sequence[Space], sides: Expansion
) -> Iterator[tuple[Array, Array]]:
    """Yield (numbers, values) for one cluster after another, where values[k] = <bra| the string numbers[k] |ket>.

    The couplings of the `terms` hold, in place of integrals, a whole number other than 0 that names each string. The
    two rows of `sides` are the bra and the ket, over products of the states in `spaces`.
    """
    amplitudes = np.abs(sides.rows).max(axis=0)
    order = np.argsort(-amplitudes, kind="stable")[: np.count_nonzero(amplitudes)]
    products = RankedProducts.of(sides.products.taken(order), amplitudes[order])
    bra, ket = sides.rows.take(order, axis=1)
    packed = ClusterSum.of(terms, None)
    rows = rows_of(packed, [Matrices(space, space) for space in spaces], sides.products.numbering)
    first_bras = np.zeros(len(order), np.int32)  # every ket with every bra

    def measured(cluster: Cluster) -> tuple[Array, Array]:
        cluster = cluster._replace(sizes=np.ones(len(cluster.sizes)))  # a bare string has elements of at most 1
        links, members = links_of(cluster, products, first_bras, NEGLIGIBLE)
        values = expectations_of(cluster, products, rows, links, members, bra, ket)
        numbered = cluster.couplings != 0
        return cluster.couplings[numbered].astype(int), values[numbered]

    return parallel_stream(measured, packed.clusters, np.inf)
