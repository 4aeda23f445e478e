"""The effective Hamiltonian of products that may be resonant with states outside the model.

Des Cloizeaux's Hamiltonian takes one root for each product. A product that is resonant with another state, to which it
couples by V, is shared between two roots, V below it and V above. Either root would shift it by V in every group that
holds it, and the shift would flip at the resonance. So such roots are joined again:

    joined root = root + w c (other root),        c = <product | other root> / <product | root>.

The weight w = (c^2 - 1/4) / (3/4), kept between 0 and 1, reaches 1 at the resonance, where c^2 is 1. There the joined
root has the mean energy of the two, which is the product's own. For c^2 below 1/4 the root stays as it is, so its
energy includes the whole shift by the other state.
"""

from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array, degenerate_sets
from xrsolve.numerics.spanning import spanning_columns
from xrsolve.optimize.problem import Solution
from xrsolve.properties.couplings import WELL_SPANNED, EffectiveHamiltonian
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots, refine_roots
from xrsolve.xr.multiplets import over_members, over_multiplets
from xrsolve.xr.spin import spin_excesses

SHARED = 0.2  # the weight of a product in another root from which the two are joined; c^2 is then 1/4
SAME_ENERGY = 1e-6  # hartree; roots that differ by less, the solver's accuracy, count as degenerate
PARTNER_RESIDUAL = 1e-4  # hartree; it leaves an energy right to 1e-5 hartree even in a dense spectrum


@dataclass(frozen=True)
class Reduction:
    """A group's roots, reduced to an effective Hamiltonian `matrix`[product, product], in hartree.

    states[product, root] expands the diabatic state of each product in all roots.

    A *leak* is a normalized combination d of the products whose weight s in the chosen roots is below WELL_SPANNED.
    leaks[product, leak] has d sqrt(1 - s) for each, and leaking_roots[leak] the number of the chosen root most like d.
    """

    matrix: Array
    states: Array
    leaks: Array
    leaking_roots: Array


def reduced_to_products(overlaps: Array, energies: Array, joining: bool) -> Reduction:
    """Reduce roots with these ascending `energies` to an effective Hamiltonian, given their overlaps[product, root].

    There are at least as many roots as products, and those that span the products best are chosen. With `joining`,
    each is first joined with its resonant roots; without, the eigenvalues of the matrix are always true roots.
    """
    chosen = spanning_columns(overlaps, len(overlaps))
    joined = _joined_roots(overlaps, energies, chosen) if joining else np.eye(len(energies))[:, chosen]
    joined_energies, rotation = np.linalg.eigh(joined.T * energies @ joined)
    effective = EffectiveHamiltonian.of(overlaps @ joined @ rotation, joined_energies)
    combinations, singular_values, root_combinations = np.linalg.svd(overlaps[:, chosen])
    poor = singular_values**2 < WELL_SPANNED
    return Reduction(
        matrix=effective.matrix,
        states=effective.vectors @ (joined @ rotation).T,
        leaks=combinations[:, poor] * np.sqrt(1 - singular_values[poor] ** 2),
        leaking_roots=chosen[np.argmax(np.abs(root_combinations[poor]), axis=1)],
    )


def _joined_roots(overlaps: Array, energies: Array, chosen: Array) -> Array:
    """The `chosen` roots, each joined with those that share its products, as orthonormal columns over all roots."""
    joined = np.eye(len(energies))[:, chosen]
    others = np.setdiff1d(np.arange(len(energies)), chosen)
    if not len(others):
        return joined
    shares = np.linalg.lstsq(overlaps[:, chosen], overlaps[:, others])[0]  # c as [chosen root, other root]
    onset = SHARED / (1 - SHARED)  # the c^2 from which w rises
    for level in degenerate_sets(energies[chosen], SAME_ENERGY):  # a degenerate level's roots mix at random
        left, sizes, right = np.linalg.svd(shares[level], full_matrices=False)
        weights = np.clip((sizes**2 - onset) / (1 - onset), 0.0, 1.0)
        joined[others, level] = (left * sizes * weights @ right).T
    return np.linalg.qr(joined)[0]


def with_resonant_roots(solution: Solution, targets: Array) -> Roots:
    """The solution's roots, and any further roots of its model that hold much of a product.

    Each row of `targets` is one product, as a vector of that model. The fragments' states were optimized for the
    solution's roots alone. A further root mixes the same states in another proportion, so they serve it nearly as well.
    """
    model = solution.model
    energies, vectors = solution.roots.energies, solution.roots.right
    missing = targets - (targets @ vectors.T) @ vectors
    weights, combinations = np.linalg.eigh(missing @ missing.T)
    for remainder in combinations[:, weights > SHARED].T @ missing:
        while True:
            remainder = remainder - (vectors @ remainder) @ vectors
            if np.sum(remainder**2) <= SHARED:
                break
            partner = _root_most_like(model, remainder)
            if not partner.converged or (partner.right[0] @ remainder) ** 2 < SHARED / 2:
                break  # no one root holds the rest, which stays folded in; if it is much, it is reported as a leak
            penalty = model.hamiltonian.spin_penalty * spin_excesses(model, partner.left, partner.right)[0]
            energies = np.append(energies, partner.energies - penalty)
            vectors = np.vstack([vectors, partner.right])
    order = np.argsort(energies, kind="stable")
    return Roots(energies[order], vectors[order], vectors[order])


def _root_most_like(model: AnyModel, vector: Array) -> Roots:
    """The model's root that overlaps most with a vector of the roots' spin.

    It is found over multiplets if the solver worked on those, since their matrices are then known already.
    """
    guess = Roots(np.zeros(1), vector[None], vector[None])
    if isinstance(model, CompleteModel) and model.coupled and (converted := over_multiplets(model, guess)):
        multiplets, guess = converted
        rows = model.coupled.transferred(guess.right, multiplets.spaces)
        return over_members(model.coupled, refine_roots(model.coupled, rows, None, PARTNER_RESIDUAL, homing=True))[1]
    return refine_roots(model, guess.right, None, PARTNER_RESIDUAL, homing=True)
