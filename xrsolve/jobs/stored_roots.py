"""The density matrices of a stored root, for `xrsolve.densities` and for natural orbitals.

The method `direct` stores each fragment's states, and each root's coefficients over the products of those states.
That is the whole wave function, so nothing is solved again.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from xrsolve.calculation.stored_forms import StoredSpace
from xrsolve.errors import InputError
from xrsolve.jobs.resources import Resources
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.compiling import check_compiler
from xrsolve.numerics.parallel import threaded
from xrsolve.results.codec import Tree, in_order, restored
from xrsolve.results.loading import load_entry, point_name
from xrsolve.results.types import Result
from xrsolve.xr.densities import ProductState


@dataclass(frozen=True)
class RootDensities:
    """The density matrices of one root over the orthonormal active `orbitals`, which are [basis function, orbital].

    Each is computed when it is first read. Below, c creates an electron and a annihilates one.
    """

    orbitals: Array
    _state: ProductState
    _others: dict[int, ProductState]  # the roots that were solved with it, by number

    @cached_property
    def one(self) -> Array:
        """The one-particle density matrix [p, q] = <c_p a_q>, summed over spins."""
        return np.add(*self._state.spin_densities())

    @cached_property
    def spin(self) -> Array:
        """The spin density matrix [p, q]: <c_p a_q> of the alpha electrons less that of the beta electrons."""
        return np.subtract(*self._state.spin_densities())

    @cached_property
    def two(self) -> Array:
        """The two-particle density matrix [p, q, r, s] = <c_p c_r a_s a_q>, summed over spins.

        The energy is then constant + h . one + (pq|rs) . two / 2.
        """
        with threaded(Resources.of().threads):
            return self._state.densities.two

    def transition(self, origin: int = 0) -> Array:
        """The transition density matrix [p, q] = <this root| c_p a_q |root `origin`>, summed over spins.

        Between roots of different multiplicities it is zero.
        """
        if origin not in self._others:
            return np.zeros_like(self.one)
        return np.add(*self._others[origin].spin_densities(self._state))


def root_densities(path: Path, point: Result, root: int) -> RootDensities:
    """The density matrices of root number `root` of a `point` of the result file `path`."""
    check_compiler()
    if not 0 <= root < len(point.roots):
        raise InputError(f"root {root} is not among the roots, which are 0 to {len(point.roots) - 1}")
    stored = load_entry(path, point_name(point.index))
    if "right" not in stored.get("eigenvectors", {}) or "state_orbitals" not in stored["fragments"]["0"]:
        raise InputError("densities need a result of many_body.method direct, in format version 2 or later")

    # Each multiplicity that the deck names is solved apart, with fragment states of its own.
    multiplicity = point.roots[root].multiplicity
    by_multiplicity = stored.get("multiplicities", {})
    solution = by_multiplicity.get(str(multiplicity), stored)
    solved_together = [k for k, r in enumerate(point.roots) if r.multiplicity == multiplicity or not by_multiplicity]

    vectors = solution["eigenvectors"]
    is_hermitian = np.allclose(vectors["left"], vectors["right"], atol=1e-9, rtol=0)
    if not is_hermitian or point.order != "0":
        raise InputError("densities need orthonormal orbitals: the default solver, `xr.order` and `xr.charges`")
    in_deck_order = in_order(solution["fragments"])
    fragments = [in_deck_order[m] for m in vectors["fragment_order"]]
    states = dict(zip(solved_together, _product_states(fragments, vectors)))
    orbitals = np.hstack([fragment["state_orbitals"] for fragment in fragments])
    if "whole" in stored:  # the parts of one molecule have their orbitals over its active ones
        orbitals = stored["whole"]["active"] @ orbitals
    return RootDensities(orbitals, states[root], states)


def _product_states(fragments: list[Tree], vectors: Tree) -> list[ProductState]:
    """The roots in a stored group `eigenvectors`, over all products of the fragments' states or the selected ones."""
    spaces = [restored(StoredSpace, fragment).space() for fragment in fragments]
    selected = vectors.get("products")
    electrons = vectors["sectors"][0].sum(axis=0) if selected is None else vectors["electrons"]
    alpha, beta = electrons.tolist()
    return [ProductState(spaces, (alpha, beta), vector, selected) for vector in vectors["right"]]
