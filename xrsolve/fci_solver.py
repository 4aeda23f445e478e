"""XR as the active-space solver of PySCF's CASCI and CASSCF."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from pyscf import ao2mo, lib
from pyscf.fci.addons import SpinPenaltyFCISolver

from xrsolve.errors import InputError
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.numerics.arrays import Array, transform_axes
from xrsolve.numerics.compiling import check_compiler
from xrsolve.numerics.parallel import threaded
from xrsolve.optimize.partition import Partition
from xrsolve.optimize.problem import Problem, Settings, Snapshot
from xrsolve.optimize.solve import solve
from xrsolve.xr.densities import ProductState

SAME_SPIN = 0.01  # how far the `ss` of `fix_spin_` may be from an S (S + 1)


def _needs_ci_vector(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "FCISolver never forms a CI vector, which this needs. It gives energies, one-particle and spin-summed "
        "two-particle densities, and the gradients of CASCI, CASSCF and a whole state average; it cannot serve the "
        "second-order CASSCF (newton), gradients or couplings of single states of an average, NEVPT2 or chk_ci"
    )


@dataclass(frozen=True, eq=False)
class Root:
    """What PySCF holds in place of a CI vector. The `state` is over the orbitals[active orbital, orbital].

    The state may be another member of its spin multiplet than was asked for. `spin_share` is the wanted projection M
    over the state's own, by which the spin density scales (the Wigner-Eckart theorem).
    """

    state: ProductState
    orbitals: Array
    spin_square: float
    spin_share: float = 1.0

    # These are the ways in which PySCF begins to use a CI vector as an array.
    __array__ = __getitem__ = ravel = reshape = flatten = _needs_ci_vector
    size = shape = ndim = property(_needs_ci_vector)


@dataclass(frozen=True)
class _Spin:
    """The spin that a solve is asked for: the excess 2 M of alpha electrons, and the multiplicity if that is fixed."""

    excess: int
    multiplicity: int | None

    @property
    def unpaired(self) -> int:
        """The excess of alpha electrons with which XR solves, which is 2 S if the multiplicity is fixed."""
        return self.multiplicity - 1 if self.multiplicity else abs(self.excess)

    @property
    def share(self) -> float:
        return self.excess / self.unpaired if self.unpaired else 1.0


class FCISolver(lib.StreamObject):
    """XR as an `fcisolver` of PySCF.

    `fragments` lists each one's active orbitals, from 0, which should be localized on it; `electrons` are its own.
    A state of a fragment is kept if its weight is above `filter`.

    As in PySCF, `spin` is the number of alpha less beta electrons, and takes precedence over `nelec`. With a
    `multiplicity`, or after `fix_spin_`, only roots of that total spin are found.

    After each solve, `converged` and `error_estimate` are set. Each solve starts from the last one's states.
    """

    def __init__(
        self,
        fragments: Iterable[Iterable[int]],
        electrons: Iterable[int],
        *,
        multiplicity: int | None = None,
        spin: int | None = None,
        filter: float = 1e-10,
        nroots: int = 1,
        threads: int | None = None,
    ) -> None:
        self.fragments, self.electrons = [[int(k) for k in numbers] for numbers in fragments], list(map(int, electrons))
        self.multiplicity, self.filter, self.nroots, self.threads = multiplicity, filter, nroots, threads
        self.spin, self.converged, self.error_estimate = spin, False, np.nan
        self.wfnsym: int | str | None = None  # PySCF reads these two, and sets them for a molecule with symmetry
        self.orbsym: Sequence[int] | None = None
        self._last: tuple[tuple, list[Orbitals], Snapshot] | None = None  # what was asked for, its orbitals and states
        if len(self.electrons) != len(self.fragments) or not all(self.fragments):
            raise InputError("FCISolver needs some orbitals and a number of electrons for each fragment")

    def kernel(
        self, h1e: Array, eri: Array, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[Any, Any]:
        """Solve the active space, and return the energy and the root, or with several `nroots` those of each.

        `ci0` is not used, since PySCF's CASSCF replaces whatever is no array by a flag.
        """
        check_compiler()
        if np.shape(h1e) != (norb, norb) or np.iscomplexobj(h1e) or np.iscomplexobj(eri):
            raise InputError("FCISolver needs real integrals that are the same for both spins: start from RHF or ROHF")
        self._check_fragments(norb, count := int(np.sum(nelec)))
        self._check_symmetry(options)
        roots, spin = options.get("nroots") or self.nroots, self._spin(nelec)
        total = _alpha_and_beta(norb, count, spin, roots)
        asked = total, roots, spin.multiplicity, repr(self.fragments), repr(self.electrons)
        _, blocks, start = self._last if self._last and self._last[0] == asked else (None, None, None)
        given = Integrals(float(ecore), np.eye(norb), np.asarray(h1e), ao2mo.restore(1, np.asarray(eri), norb))
        settings = Settings(roots=roots, multiplicity=spin.multiplicity, filter=self.filter, tolerance=10 * self.filter)
        with threaded(self.threads or lib.num_threads()):
            parts = Partition.of(given, self.fragments, self._sectors(total), blocks)
            hamiltonian = replace(parts.hamiltonian, unpaired=spin.unpaired)
            solution = solve(Problem(hamiltonian, parts.fragments, settings), start=start)
            model, (found, squares) = solution.model, solution.spin_states
        self._last = asked, parts.blocks, Snapshot.of(model, found)
        self.converged, self.error_estimate = solution.converged, solution.error_estimate or 0.0
        for warning in (*solution.warnings, *["XR did not converge"] * (not solution.converged)):
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        states = (ProductState(model.spaces, total, vector, model.selected) for vector in found.right[:roots])
        vectors = [Root(state, parts.orbitals, float(square), spin.share) for state, square in zip(states, squares)]
        energies = ecore + found.energies[:roots]
        return (energies, vectors) if roots > 1 else (float(energies[0]), vectors[0])

    # PySCF's state averages override `kernel` and the densities, so the methods below name this class's own.

    def approx_kernel(self, *arguments: Any, **options: Any) -> tuple[Any, Any]:
        """The solve between the orbital steps of a CASSCF, which is a full one from the last one's states."""
        return FCISolver.kernel(self, *arguments, **options)

    def make_rdm1s(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        return _spin_densities(root, root)

    def make_rdm1(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        return np.add(*_spin_densities(root, root))

    def make_rdm12(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        _check_roots(root)
        with threaded(self.threads or lib.num_threads()):
            found = root.state.densities
        return root.orbitals @ found.one @ root.orbitals.T, transform_axes(found.two, [root.orbitals.T] * 4)

    def make_rdm2(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        return self.make_rdm12(root, norb, nelec)[1]

    def trans_rdm1s(self, bra: Root, ket: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        return _spin_densities(bra, ket)

    def trans_rdm1(self, bra: Root, ket: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        return np.add(*_spin_densities(bra, ket))

    def spin_square(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[float, float]:
        _check_roots(root)
        return root.spin_square, float(np.sqrt(1 + 4 * max(root.spin_square, 0.0)))

    def states_transform_ci_for_orbital_rotation(self, roots: Any, norb: int, nelec: Any, rotation: Array) -> Any:
        """The root, or the list of roots, over the active orbitals after a rotation[old, new], as for `natorb`.

        In an average with PySCF's own solvers the answer is None, and PySCF then solves again.
        """
        listed = roots if isinstance(roots, list | tuple) else [roots]
        if not all(isinstance(root, Root) for root in listed):
            return None
        turned = [replace(root, orbitals=rotation.T @ root.orbitals) for root in listed]
        return turned if listed is roots else turned[0]

    contract_2e = contract_ss = absorb_h1e = make_hdiag = energy = _needs_ci_vector
    make_rdm12s = make_rdm123 = make_rdm1234 = trans_rdm12 = trans_rdm12s = _needs_ci_vector

    def dump_flags(self, verbose: Any = None) -> FCISolver:
        log = lib.logger.new_logger(self, verbose)
        log.info("XR on the fragments %s with %s electrons, filter %g", self.fragments, self.electrons, self.filter)
        return self

    def _check_fragments(self, norb: int, count: int) -> None:
        """Refuse fragments that do not make up an active space of `count` electrons in `norb` orbitals."""
        if sorted(k for numbers in self.fragments for k in numbers) != list(range(norb)):
            raise InputError(f"FCISolver: the fragments must have each of the orbitals 0 to {norb - 1} once")
        if sum(self.electrons) != count or any(
            not 0 <= n <= 2 * len(f) for n, f in zip(self.electrons, self.fragments)
        ):
            raise InputError(f"FCISolver: the fragments' electrons must fit into their orbitals, and add up to {count}")

    def _check_symmetry(self, options: dict[str, Any]) -> None:
        """Refuse a `wfnsym` that PySCF's solver would obey, since XR finds the lowest roots of any symmetry.

        Two cases only get a warning: without `orbsym` PySCF ignores `wfnsym` too, and the number 0 is what PySCF
        sets unasked for any closed shell with a point group.
        """
        irrep, labels = (
            getattr(self, name) if options.get(name) is None else options[name] for name in ("wfnsym", "orbsym")
        )
        if irrep is None:
            return
        if irrep != 0 and labels is not None and np.any(labels):
            raise InputError(
                f"FCISolver cannot keep to wfnsym {irrep}: it finds the lowest roots of any symmetry. Build the "
                "molecule without symmetry, and choose among several nroots, as with state_specific_"
            )
        warnings.warn("FCISolver ignores wfnsym, and finds the lowest roots of any symmetry", stacklevel=3)

    def _spin(self, nelec: int | Sequence[int]) -> _Spin:
        """The spin that `nelec`, `spin`, `multiplicity` and `fix_spin_` ask for together. They must not disagree."""
        if self.multiplicity is not None and self.multiplicity < 1:
            raise InputError(f"FCISolver: a multiplicity is 2 S + 1, so 1 or more, not {self.multiplicity}")
        if self.spin is not None:
            excess = self.spin
        elif self.multiplicity:
            excess = self.multiplicity - 1
        else:
            excess = np.subtract(*np.ravel(nelec)) if np.ndim(nelec) else np.sum(nelec) % 2
        if excess != int(excess):
            raise InputError(f"FCISolver: spin is the number of alpha less beta electrons, 2 M, and cannot be {excess}")
        excess, fixed = int(excess), self._fixed_multiplicity(int(excess))
        if fixed and self.multiplicity and fixed != self.multiplicity:
            raise InputError(f"FCISolver: fix_spin_ asks for multiplicity {fixed}, and the solver {self.multiplicity}")
        multiplicity = fixed or self.multiplicity
        if multiplicity and excess not in range(1 - multiplicity, multiplicity, 2):
            raise InputError(
                f"FCISolver: no state of multiplicity {multiplicity} has {excess} more alpha than beta electrons; "
                f"set spin to {multiplicity - 1}, or ask for another total spin"
            )
        return _Spin(excess, multiplicity)

    def _fixed_multiplicity(self, excess: int) -> int | None:
        """The multiplicity that PySCF's `fix_spin_` asks for, if it was applied, whatever the size of its shift."""
        if not isinstance(self, SpinPenaltyFCISolver) or self.ss_penalty == 0:
            return None
        if self.ss_penalty < 0:
            raise InputError("FCISolver: the shift of fix_spin_ cannot be negative")
        if self.ss_value is None:
            return self.multiplicity or abs(excess) + 1
        multiplicity = round(np.sqrt(1 + 4 * max(self.ss_value, 0)))
        if abs((multiplicity**2 - 1) / 4 - self.ss_value) > SAME_SPIN:
            raise InputError(f"FCISolver: the ss of fix_spin_ is S (S + 1), as 0, 0.75 or 2, not {self.ss_value}")
        return multiplicity

    def _sectors(self, total: Sector) -> list[Sector]:
        """Each fragment's for its mean field: as few unpaired electrons as make the total spin."""
        unpaired = [count % 2 for count in self.electrons]
        room = [min(count, 2 * len(numbers) - count) for count, numbers in zip(self.electrons, self.fragments)]
        while sum(unpaired) < total[0] - total[1] and unpaired != room:
            unpaired[int(np.argmax(np.subtract(room, unpaired)))] += 2
        return [((count + k) // 2, (count - k) // 2) for count, k in zip(self.electrons, unpaired)]


def _alpha_and_beta(orbitals: int, electrons: int, spin: _Spin, roots: int) -> Sector:
    """The numbers of alpha and beta electrons with which XR solves, if the active space has such roots."""
    if (electrons - spin.unpaired) % 2 or spin.unpaired > min(electrons, 2 * orbitals - electrons):
        cause = f"{electrons} electrons in {orbitals} orbitals cannot have {spin.unpaired} unpaired ones"
        raise InputError(f"FCISolver: {cause}")
    alpha, beta = (electrons + spin.unpaired) // 2, (electrons - spin.unpaired) // 2
    higher_spins = sector_size(orbitals, (alpha + 1, beta - 1)) if spin.multiplicity else 0
    if not 1 <= roots <= (states := sector_size(orbitals, (alpha, beta)) - higher_spins):
        raise InputError(f"FCISolver: nroots is {roots}, and the active space has {states} states of this spin")
    return alpha, beta


def _check_roots(*roots: Any) -> None:
    for root in roots:
        if not isinstance(root, Root):
            raise InputError(f"FCISolver needs one of its own roots here, such as ci[0], not a {type(root).__name__}")


def _spin_densities(bra: Root, ket: Root) -> tuple[Array, Array]:
    """<bra| c_q a_p |ket> of alpha and of beta electrons as [p, q], which is PySCF's order."""
    _check_roots(bra, ket)
    if bra.state.spaces is not ket.state.spaces:
        raise InputError("a transition density needs two roots of the same solve")
    alpha, beta = (ket.orbitals @ part.T @ bra.orbitals.T for part in ket.state.spin_densities(bra.state))
    charge, spin = alpha + beta, ket.spin_share * (alpha - beta)
    return (charge + spin) / 2, (charge - spin) / 2
