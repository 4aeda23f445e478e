"""The diabatic Hamiltonian of des Cloizeaux, over the products of isolated states that dominate the roots.

B[k, n] = <product k | root n>,        U = B (B^T B)^(-1/2),        H = U diag(E) U^T
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.spanning import spanning_columns
from xrsolve.properties.character import NamedProduct

WELL_SPANNED = 0.7  # the weight of a product in the roots, below which other states take part


@dataclass(frozen=True)
class Effective:
    """The Hamiltonian over some products that has the energies of as many roots."""

    matrix: Array
    vectors: Array  # U[product, root]
    spanned: float  # the least weight that any combination of the products has in the roots
    weakest: int  # the product that leads in that combination

    @classmethod
    def of(cls, overlaps: Array, energies: Array) -> "Effective":
        """From B[product, root]."""
        left, lengths, right = np.linalg.svd(overlaps)
        matrix = (left @ right * energies) @ (left @ right).T
        return cls((matrix + matrix.T) / 2, left @ right, float(lengths[-1] ** 2), int(np.argmax(np.abs(left[:, -1]))))


@dataclass(frozen=True)
class Diabatic:
    """`spanned` is the least weight that any combination of the products has in the roots; `weakest` leads in that."""

    products: list[NamedProduct]
    matrix: Array
    spanned: float
    weakest: NamedProduct


def diabatic_hamiltonian(products: Sequence[NamedProduct], roots: Array, energies: Array) -> Diabatic | None:
    """For some `roots` of one spin, with these energies; None if there are fewer products than those.

    Such roots have only one coupling of a product's spins, or a few beside further fragments, which an SVD finds.
    """
    owners, rows = [], []
    for product in products:
        for coupling in np.linalg.svd(product.right[:, roots], full_matrices=False)[0].T:
            owners.append(product)
            rows.append(coupling * np.sign(coupling[np.argmax(np.abs(coupling) > 0.2)]) @ product.right[:, roots])
    if len(rows) < len(roots):
        return None
    chosen = spanning_columns(np.array(rows).T, len(roots))
    found = Effective.of(np.array(rows)[chosen], energies - energies[0])
    order = np.argsort(np.diag(found.matrix).round(6), kind="stable")
    matrix = found.matrix[np.ix_(order, order)] + energies[0] * np.eye(len(order))
    return Diabatic([owners[k] for k in chosen[order]], matrix, found.spanned, owners[chosen[found.weakest]])
