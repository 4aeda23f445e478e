"""The effective Hamiltonian of des Cloizeaux, over the products of isolated states that dominate the roots.

    B[k, n] = <product k | root n>,        U = B (B^T B)^(-1/2),        H = U diag(E) U^T

H has the roots' exact energies E. Its diagonal holds the energies of the diabatic states, which are as like the
products as the roots allow, and the rest holds their couplings.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.spanning import spanning_columns
from xrsolve.properties.character import NamedProduct

# The weight of a product in the roots, below which other states take so large a part that a model over the products
# alone gets a warning.
WELL_SPANNED = 0.7

SIGN_FROM = 0.2  # a spin-adapted product's first coefficient above this is made positive; a tiny one is noise


@dataclass(frozen=True)
class EffectiveHamiltonian:
    """The symmetric Hamiltonian over some products whose eigenvalues are the energies of as many roots."""

    matrix: Array  # H[product, product]
    vectors: Array  # U[product, root]
    spanned: float  # the least weight of any combination of products in the roots: B's lowest singular value, squared
    weakest: int  # the product that leads in that combination

    @classmethod
    def of(cls, overlaps: Array, energies: Array) -> "EffectiveHamiltonian":
        """The effective Hamiltonian from the overlaps B[product, root] and the roots' energies."""
        left, lengths, right = np.linalg.svd(overlaps)
        vectors = left @ right
        matrix = (vectors * energies) @ vectors.T
        weakest = int(np.argmax(np.abs(left[:, -1])))
        return cls((matrix + matrix.T) / 2, vectors, float(lengths[-1] ** 2), weakest)


@dataclass(frozen=True)
class Diabatic:
    """A diabatic Hamiltonian `matrix` in hartree, over `products` in the order of its ascending diagonal.

    `spanned` is the least weight that any combination of the products has in the roots, and `weakest` is the product
    that leads in that combination.
    """

    products: list[NamedProduct]
    matrix: Array
    spanned: float
    weakest: NamedProduct


def diabatic_hamiltonian(products: Sequence[NamedProduct], roots: Array, energies: Array) -> Diabatic | None:
    """The diabatic Hamiltonian of some roots of one total spin, or None if there are fewer products than roots.

    `roots` are their indices, and `energies` their energies. The spins of a product's multiplets can add up to that
    total spin in only one way, or in a few if there are more than two fragments. These spin-adapted combinations are
    the left singular vectors of the product's amplitudes[product of members, root]. Those that best span the roots, as
    many as there are roots, become the diabatic states.
    """
    owners, rows = [], []  # each spin-coupled product, and its overlaps with the roots
    for product in products:
        amplitudes = product.right[:, roots]
        for spin_adapted in np.linalg.svd(amplitudes, full_matrices=False)[0].T:
            sign = np.sign(spin_adapted[np.argmax(np.abs(spin_adapted) > SIGN_FROM)])
            owners.append(product)
            rows.append(spin_adapted * sign @ amplitudes)
    if len(rows) < len(roots):
        return None
    overlaps = np.array(rows)
    chosen = spanning_columns(overlaps.T, len(roots))
    effective = EffectiveHamiltonian.of(overlaps[chosen], energies - energies[0])
    order = np.argsort(np.diag(effective.matrix).round(6), kind="stable")  # rounded, so that ties keep their order
    matrix = effective.matrix[np.ix_(order, order)] + energies[0] * np.eye(len(order))
    return Diabatic([owners[k] for k in chosen[order]], matrix, effective.spanned, owners[chosen[effective.weakest]])
