"""The densities of a root of `direct`, from the states and vectors in its result file."""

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
from xrsolve.results.codec import in_order, restored
from xrsolve.results.store import load_entry, point_name
from xrsolve.results.types import Result
from xrsolve.xr.densities import ProductState


@dataclass(frozen=True)
class RootDensities:
    """Summed over spins, over the active `orbitals` [basis function, orbital]. Each is computed when read."""

    orbitals: Array
    _state: ProductState
    _others: dict[int, ProductState]  # the roots that were solved with it, by number

    @cached_property
    def one(self) -> Array:
        """[p, q] = <c_p a_q>"""
        return np.add(*self._state.spin_densities())

    @cached_property
    def spin(self) -> Array:
        """The same of alpha less beta."""
        return np.subtract(*self._state.spin_densities())

    @cached_property
    def two(self) -> Array:
        """[p, q, r, s] = <c_p c_r a_s a_q>, so that the energy is constant + h . one + (pq|rs) . two / 2."""
        with threaded(Resources.of().threads):
            return self._state.densities.two

    def transition(self, origin: int = 0) -> Array:
        """[p, q] = <this root| c_p a_q |root `origin`>, which is zero between different multiplicities."""
        if origin not in self._others:
            return np.zeros_like(self.one)
        return np.add(*self._others[origin].spin_densities(self._state))


def root_densities(path: Path, point: Result, root: int) -> RootDensities:
    check_compiler()
    if not 0 <= root < len(point.roots):
        raise InputError(f"root {root} is not among the roots, which are 0 to {len(point.roots) - 1}")
    stored = load_entry(path, point_name(point.index))
    if "right" not in stored.get("eigenvectors", {}) or "state_orbitals" not in stored["fragments"]["0"]:
        raise InputError("densities need a result of many_body.method direct, in format version 2 or later")
    spin, by_spin = point.roots[root].multiplicity, stored.get("multiplicities", {})
    solved = by_spin.get(str(spin), stored)
    vectors, fragments = solved["eigenvectors"], in_order(solved["fragments"])
    if not np.allclose(vectors["left"], vectors["right"], atol=1e-9, rtol=0) or point.order != "0":
        raise InputError("densities need orthonormal orbitals: the default solver, `xr.order` and `xr.charges`")
    fragments = [fragments[m] for m in vectors["fragment_order"]]
    spaces, selected = [restored(StoredSpace, tree).space() for tree in fragments], vectors.get("products")
    alpha, beta = (vectors["sectors"][0].sum(axis=0) if selected is None else vectors["electrons"]).tolist()
    numbers = [k for k, other in enumerate(point.roots) if other.multiplicity == spin or not by_spin]
    states = {k: ProductState(spaces, (alpha, beta), vector, selected) for k, vector in zip(numbers, vectors["right"])}
    orbitals = np.hstack([tree["state_orbitals"] for tree in fragments])
    return RootDensities(stored["whole"]["active"] @ orbitals if "whole" in stored else orbitals, states[root], states)
