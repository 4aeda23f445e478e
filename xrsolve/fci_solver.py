"""XR as the active-space solver of PySCF's CASCI and CASSCF.

PySCF hands over the integrals of the active space. `FCISolver` parts its orbitals into fragments, solves by XR, and
answers with energies and density matrices. It never forms a CI vector, so it refuses whatever needs one.
"""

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

SAME_SPIN = 0.01  # how far the `ss` of `fix_spin_` may be from an S (S + 1); a value further off is taken as a mistake


def _needs_ci_vector(*_: Any, **__: Any) -> NoReturn:
    """Stand in for each method or attribute by which PySCF would use a CI vector, and say why it cannot."""
    raise InputError(
        "FCISolver never forms a CI vector, which this needs. It gives energies, one-particle and spin-summed "
        "two-particle densities, and the gradients of CASCI, CASSCF and a whole state average; it cannot serve the "
        "second-order CASSCF (newton), gradients or couplings of single states of an average, NEVPT2 or chk_ci"
    )


@dataclass(frozen=True, eq=False)
class Root:
    """An XR eigenstate, which PySCF holds in place of a CI vector.

    `state` is over XR's orbitals, which are the columns of orbitals[PySCF's active orbital, XR's orbital].
    `spin_square` is its value of S^2.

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
        """The wanted projection over the one with which XR solves, for `Root.spin_share`."""
        return self.excess / self.unpaired if self.unpaired else 1.0


@dataclass(frozen=True)
class _Solved:
    """What a solve leaves as the start of the next, which can use it only if its `request` is the same."""

    request: tuple  # the electrons, roots, spin and fragments that were asked for
    orbitals: list[Orbitals]  # of each fragment
    states: Snapshot


class FCISolver(lib.StreamObject):
    """XR as an `fcisolver` of PySCF.

    `fragments` lists the active orbitals of each fragment, counted from 0, which should be localized on it. `electrons`
    lists the number of active electrons that each has when isolated. A state of a fragment is kept if its weight is
    above `filter`. `nroots` is the number of roots, and `threads` defaults to PySCF's.

    As in PySCF, `spin` is the number of alpha less beta electrons, and takes precedence over `nelec`. With a
    `multiplicity`, or after `fix_spin_`, only roots of that total spin are found.

    After each solve, `converged` and `error_estimate` (in hartree) are set. Each solve starts from the last one's
    states. Density matrices are over the active orbitals, with PySCF's order of indices.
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
        self.fragments = [[int(orbital) for orbital in orbitals] for orbitals in fragments]
        self.electrons = [int(count) for count in electrons]
        self.multiplicity = multiplicity
        self.spin = spin
        self.filter = filter
        self.nroots = nroots
        self.threads = threads
        self.converged = False
        self.error_estimate = np.nan
        self.wfnsym: int | str | None = None  # PySCF reads these two, and sets them for a molecule with symmetry
        self.orbsym: Sequence[int] | None = None
        self._last: _Solved | None = None
        if len(self.electrons) != len(self.fragments) or not all(self.fragments):
            raise InputError("FCISolver needs some orbitals and a number of electrons for each fragment")

    def kernel(
        self, h1e: Array, eri: Array, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[Any, Any]:
        """Solve the active space, and return the energy and the `Root`; with several `nroots`, an array and a list.

        `h1e` and `eri` are the integrals over `norb` orbitals, and `ecore` is added to the energies. `ci0` is not used,
        since PySCF's CASSCF replaces a guess that is no array by a flag; the solver keeps its last states itself.
        """
        check_compiler()
        if np.shape(h1e) != (norb, norb) or np.iscomplexobj(h1e) or np.iscomplexobj(eri):
            raise InputError("FCISolver needs real integrals that are the same for both spins: start from RHF or ROHF")
        electrons = int(np.sum(nelec))
        self._check_fragments(norb, electrons)
        self._check_symmetry(options)
        nroots = options.get("nroots") or self.nroots
        spin = self._spin(nelec)
        total = _alpha_and_beta(norb, electrons, spin, nroots)

        request = total, nroots, spin.multiplicity, repr(self.fragments), repr(self.electrons)
        last = self._last if self._last and self._last.request == request else None
        integrals = Integrals(float(ecore), np.eye(norb), np.asarray(h1e), ao2mo.restore(1, np.asarray(eri), norb))
        settings = Settings(
            roots=nroots, multiplicity=spin.multiplicity, filter=self.filter, tolerance=10 * self.filter
        )
        with threaded(self.threads or lib.num_threads()):
            parts = Partition.of(integrals, self.fragments, self._sectors(total), last.orbitals if last else None)
            hamiltonian = replace(parts.hamiltonian, unpaired=spin.unpaired)
            solution = solve(Problem(hamiltonian, parts.fragments, settings), start=last.states if last else None)
            eigenstates, spin_squares = solution.spin_states
        model = solution.model
        self._last = _Solved(request, parts.blocks, Snapshot.of(model, eigenstates))

        self.converged = solution.converged
        self.error_estimate = solution.error_estimate or 0.0
        for warning in solution.warnings:
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        if not solution.converged:
            warnings.warn("XR did not converge", RuntimeWarning, stacklevel=2)
        roots = [
            Root(ProductState(model.spaces, total, vector, model.selected), parts.orbitals, float(square), spin.share)
            for vector, square in zip(eigenstates.right[:nroots], spin_squares)
        ]
        energies = ecore + eigenstates.energies[:nroots]
        return (energies, roots) if nroots > 1 else (float(energies[0]), roots[0])

    # PySCF's state averages override `kernel` and the densities, so the methods below name this class's own.

    def approx_kernel(self, *arguments: Any, **options: Any) -> tuple[Any, Any]:
        """Solve between the orbital steps of a CASSCF. This is a full solve, from the last one's states."""
        return FCISolver.kernel(self, *arguments, **options)

    def make_rdm1s(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        """The one-particle density matrices of the alpha and of the beta electrons."""
        return _spin_densities(root, root)

    def make_rdm1(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        """The one-particle density matrix, summed over spins."""
        return np.add(*_spin_densities(root, root))

    def make_rdm12(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        """The one-particle density matrix, and the two-particle one [p, q, r, s] = <c_p c_r a_s a_q>, spin-summed."""
        _check_roots(root)
        with threaded(self.threads or lib.num_threads()):
            densities = root.state.densities
        return root.orbitals @ densities.one @ root.orbitals.T, transform_axes(densities.two, [root.orbitals.T] * 4)

    def make_rdm2(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        """The two-particle density matrix of `make_rdm12`."""
        return self.make_rdm12(root, norb, nelec)[1]

    def trans_rdm1s(self, bra: Root, ket: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Array, Array]:
        """The alpha and beta transition densities [p, q] = <bra| c_q a_p |ket> between two roots of one solve."""
        return _spin_densities(bra, ket)

    def trans_rdm1(self, bra: Root, ket: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> Array:
        """The transition density of `trans_rdm1s`, summed over spins."""
        return np.add(*_spin_densities(bra, ket))

    def spin_square(self, root: Root, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[float, float]:
        """The root's value of S^2, and the multiplicity 2 S + 1 that follows from it."""
        _check_roots(root)
        return root.spin_square, float(np.sqrt(1 + 4 * max(root.spin_square, 0.0)))

    def states_transform_ci_for_orbital_rotation(self, roots: Any, norb: int, nelec: Any, rotation: Array) -> Any:
        """The root, or the list of roots, over the active orbitals after a rotation[old, new], as for `natorb`.

        In an average with PySCF's own solvers the answer is None, and PySCF then solves again.
        """
        listed = roots if isinstance(roots, list | tuple) else [roots]
        if not all(isinstance(root, Root) for root in listed):
            return None
        rotated = [replace(root, orbitals=rotation.T @ root.orbitals) for root in listed]
        return rotated if listed is roots else rotated[0]

    contract_2e = contract_ss = absorb_h1e = make_hdiag = energy = _needs_ci_vector
    make_rdm12s = make_rdm123 = make_rdm1234 = trans_rdm12 = trans_rdm12s = _needs_ci_vector

    def dump_flags(self, verbose: Any = None) -> FCISolver:
        """Write the solver's settings to PySCF's log."""
        log = lib.logger.new_logger(self, verbose)
        log.info("XR on the fragments %s with %s electrons, filter %g", self.fragments, self.electrons, self.filter)
        return self

    def _check_fragments(self, norb: int, count: int) -> None:
        """Refuse fragments that do not make up an active space of `count` electrons in `norb` orbitals."""
        if sorted(orbital for orbitals in self.fragments for orbital in orbitals) != list(range(norb)):
            raise InputError(f"FCISolver: the fragments must have each of the orbitals 0 to {norb - 1} once")
        fit = all(0 <= electrons <= 2 * len(orbitals) for electrons, orbitals in zip(self.electrons, self.fragments))
        if sum(self.electrons) != count or not fit:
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
        elif np.ndim(nelec):
            excess = np.subtract(*np.ravel(nelec))
        else:
            excess = np.sum(nelec) % 2
        if excess != int(excess):
            raise InputError(f"FCISolver: spin is the number of alpha less beta electrons, 2 M, and cannot be {excess}")
        excess = int(excess)
        fixed = self._fixed_multiplicity(excess)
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
        """The sector of each fragment for its mean field, with as few unpaired electrons as can make the `total`."""
        unpaired = [count % 2 for count in self.electrons]
        most = [min(count, 2 * len(orbitals) - count) for count, orbitals in zip(self.electrons, self.fragments)]
        while sum(unpaired) < total[0] - total[1] and unpaired != most:
            unpaired[int(np.argmax(np.subtract(most, unpaired)))] += 2
        return [((count + k) // 2, (count - k) // 2) for count, k in zip(self.electrons, unpaired)]


def _alpha_and_beta(orbitals: int, electrons: int, spin: _Spin, roots: int) -> Sector:
    """The numbers of alpha and beta electrons with which XR solves. A spin or roots that cannot exist are refused."""
    if (electrons - spin.unpaired) % 2 or spin.unpaired > min(electrons, 2 * orbitals - electrons):
        cause = f"{electrons} electrons in {orbitals} orbitals cannot have {spin.unpaired} unpaired ones"
        raise InputError(f"FCISolver: {cause}")
    alpha, beta = (electrons + spin.unpaired) // 2, (electrons - spin.unpaired) // 2
    higher_spins = sector_size(orbitals, (alpha + 1, beta - 1)) if spin.multiplicity else 0
    states = sector_size(orbitals, (alpha, beta)) - higher_spins
    if not 1 <= roots <= states:
        raise InputError(f"FCISolver: nroots is {roots}, and the active space has {states} states of this spin")
    return alpha, beta


def _check_roots(*roots: Any) -> None:
    """Refuse anything that is no `Root`, such as a CI vector of another solver or a whole list of roots."""
    for root in roots:
        if not isinstance(root, Root):
            raise InputError(f"FCISolver needs one of its own roots here, such as ci[0], not a {type(root).__name__}")


def _spin_densities(bra: Root, ket: Root) -> tuple[Array, Array]:
    """The alpha and the beta density [p, q] = <bra| c_q a_p |ket>, which is PySCF's order, over its orbitals."""
    _check_roots(bra, ket)
    if bra.state.spaces is not ket.state.spaces:
        raise InputError("a transition density needs two roots of the same solve")
    alpha, beta = (ket.orbitals @ part.T @ bra.orbitals.T for part in ket.state.spin_densities(bra.state))
    charge = alpha + beta
    spin = ket.spin_share * (alpha - beta)
    return (charge + spin) / 2, (charge - spin) / 2
