"""XR as the active-space solver of PySCF's CASCI and CASSCF."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import ao2mo, lib

from xrsolve.errors import InputError
from xrsolve.fragment.determinants import Sector
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.numerics.arrays import Array, transform_axes
from xrsolve.numerics.compiling import check_compiler
from xrsolve.numerics.parallel import threaded
from xrsolve.optimize.partition import Partition
from xrsolve.optimize.problem import Problem, Settings, Snapshot
from xrsolve.optimize.solve import solve
from xrsolve.xr.densities import ProductState


@dataclass(frozen=True, eq=False)
class Root:
    """What PySCF holds in place of a CI vector. The `state` is over the orbitals[active orbital, orbital]."""

    state: ProductState
    orbitals: Array
    spin_square: float


class FCISolver(lib.StreamObject):
    """`fragments` lists each one's active orbitals, from 0, which should be localized on it; `electrons` are its own.

    With a `multiplicity`, only roots of that spin are found. A state of a fragment is kept if its weight is above
    `filter`. After each solve, `converged` and `error_estimate` are set. Each starts from the last one's states.
    """

    def __init__(
        self,
        fragments: Iterable[Iterable[int]],
        electrons: Iterable[int],
        *,
        multiplicity: int | None = None,
        filter: float = 1e-10,
        nroots: int = 1,
        threads: int | None = None,
    ) -> None:
        self.fragments, self.electrons = [[int(k) for k in numbers] for numbers in fragments], list(map(int, electrons))
        self.multiplicity, self.filter, self.nroots, self.threads = multiplicity, filter, nroots, threads
        self.converged, self.error_estimate = False, np.nan
        self.wfnsym: int | str | None = None  # PySCF's state averages read it
        self._last: tuple[tuple, list[Orbitals], Snapshot] | None = None  # what was asked for, its orbitals and states
        if len(self.electrons) != len(self.fragments) or not all(self.fragments):
            raise InputError("FCISolver needs some orbitals and a number of electrons for each fragment")

    def kernel(
        self, h1e: Array, eri: Array, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[Any, Any]:
        """The energy and the root, or with several `nroots` those of each.

        `ci0` is not used, since PySCF's CASSCF replaces whatever is no array by a flag.
        """
        check_compiler()
        if self.wfnsym is not None:
            warnings.warn("FCISolver ignores wfnsym, and finds the lowest roots of any symmetry", stacklevel=2)
        roots, total = options.get("nroots") or self.nroots, self._total(norb, nelec)
        asked = total, roots, self.multiplicity, repr(self.fragments), repr(self.electrons)
        _, blocks, start = self._last if self._last and self._last[0] == asked else (None, None, None)
        given = Integrals(float(ecore), np.eye(norb), np.asarray(h1e), ao2mo.restore(1, np.asarray(eri), norb))
        settings = Settings(roots=roots, multiplicity=self.multiplicity, filter=self.filter, tolerance=10 * self.filter)
        with threaded(self.threads or lib.num_threads()):
            parts = Partition.of(given, self.fragments, self._sectors(total), blocks)
            hamiltonian = replace(parts.hamiltonian, unpaired=total[0] - total[1])
            solution = solve(Problem(hamiltonian, parts.fragments, settings), start=start)
            model, (found, squares) = solution.model, solution.spin_states
        self._last = asked, parts.blocks, Snapshot.of(model, found)
        self.converged, self.error_estimate = solution.converged, solution.error_estimate or 0.0
        for warning in (*solution.warnings, *["XR did not converge"] * (not solution.converged)):
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        states = (ProductState(model.spaces, total, vector, model.selected) for vector in found.right[:roots])
        vectors = [Root(state, parts.orbitals, float(square)) for state, square in zip(states, squares)]
        energies = ecore + found.energies[:roots]
        return (energies, vectors) if roots > 1 else (float(energies[0]), vectors[0])

    def make_rdm1s(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        alpha, beta = (root.orbitals @ density @ root.orbitals.T for density in root.state.spin_densities())
        return alpha, beta

    def make_rdm1(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        return np.add(*FCISolver.make_rdm1s(self, root, norb, nelec))  # a state average overrides that method

    def make_rdm12(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        with threaded(self.threads or lib.num_threads()):
            found = root.state.densities
        return root.orbitals @ found.one @ root.orbitals.T, transform_axes(found.two, [root.orbitals.T] * 4)

    def trans_rdm1(self, bra: Root, ket: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        """<bra| c_q a_p |ket> as [p, q], which is PySCF's order, for two roots of one solve."""
        if bra.state.spaces is not ket.state.spaces:
            raise InputError("a transition density needs two roots of the same solve")
        return ket.orbitals @ np.add(*ket.state.spin_densities(bra.state)).T @ ket.orbitals.T

    def spin_square(self, root: Root, norb: int, nelec: Any) -> tuple[float, float]:
        return root.spin_square, float(np.sqrt(1 + 4 * max(root.spin_square, 0.0)))

    def dump_flags(self, verbose: Any = None) -> FCISolver:
        log = lib.logger.new_logger(self, verbose)
        log.info("XR on the fragments %s with %s electrons, filter %g", self.fragments, self.electrons, self.filter)
        return self

    def _total(self, norb: int, nelec: int | Sequence[int]) -> Sector:
        """The alpha and beta electrons, if the fragments agree with the active space."""
        if sorted(k for numbers in self.fragments for k in numbers) != list(range(norb)):
            raise InputError(f"FCISolver: the fragments must have each of the orbitals 0 to {norb - 1} once")
        count = int(np.sum(nelec))
        if sum(self.electrons) != count or any(
            not 0 <= n <= 2 * len(f) for n, f in zip(self.electrons, self.fragments)
        ):
            raise InputError(f"FCISolver: the fragments' electrons must fit into their orbitals, and add up to {count}")
        unpaired = (
            self.multiplicity - 1 if self.multiplicity else int(-np.diff(nelec)[0]) if np.ndim(nelec) else count % 2
        )
        if (count - unpaired) % 2 or abs(unpaired) > min(count, 2 * norb - count):
            raise InputError(f"FCISolver: {count} electrons in {norb} orbitals cannot have {unpaired} unpaired ones")
        return (count + unpaired) // 2, (count - unpaired) // 2

    def _sectors(self, total: Sector) -> list[Sector]:
        """Each fragment's for its mean field: as few unpaired electrons as make the total spin."""
        unpaired = [count % 2 for count in self.electrons]
        room = [min(count, 2 * len(numbers) - count) for count, numbers in zip(self.electrons, self.fragments)]
        while sum(unpaired) < total[0] - total[1] and unpaired != room:
            unpaired[int(np.argmax(np.subtract(room, unpaired)))] += 2
        return [((count + k) // 2, (count - k) // 2) for count, k in zip(self.electrons, unpaired)]
