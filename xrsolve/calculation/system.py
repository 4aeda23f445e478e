"""From fragments in space to their Hamiltonian, with each kind of fragment solved only once."""

from __future__ import annotations

import gc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from time import monotonic

import numpy as np
import scipy.linalg

from xrsolve.deck.geometry import NUCLEAR_CHARGES
from xrsolve.deck.model import Fragment
from xrsolve.errors import XRError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import Backend, Integrals, Molecule, Orbitals, Shell
from xrsolve.integrals.psi4_backend import Psi4Backend
from xrsolve.integrals.pyscf_backend import PySCFBackend
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Snapshot
from xrsolve.orbitals.unique import fixed_orbitals, splits_shell
from xrsolve.orbitals.valence import NEARLY_SINGULAR, biorthogonal, fold_cores
from xrsolve.xr.terms import Hamiltonian

REMEMBERED_FRAGMENTS = 16
COLLECT_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class Site:
    """A fragment at its place (in bohr), with its basis and its number of valence orbitals."""

    fragment: Fragment
    positions: Array
    shells: dict[str, tuple[Shell, ...]]
    cartesian: bool
    orbitals: int

    @property
    def symbols(self) -> tuple[str, ...]:
        return tuple(atom.symbol for atom in self.fragment.atoms)

    @cached_property
    def shape(self) -> tuple:
        """Equal for fragments that a translation takes into each other, which then have the same orbitals."""
        relative = (self.positions - self.positions[0]).round(9) + 0.0
        return self.symbols, self.fragment.kind, tuple(relative.ravel().tolist())


def in_standard_order(sites: Sequence[Site]) -> list[int]:
    """The order in which fragments are handled, so that no result depends on the order in the deck."""
    return sorted(range(len(sites)), key=lambda m: (sites[m].shape, sites[m].positions[0].round(6).tolist()))


def molecule_of(sites: Sequence[Site]) -> Molecule:
    symbols = tuple(symbol for site in sites for symbol in site.symbols)
    shells = {symbol: own for site in sites for symbol, own in site.shells.items()}
    charges, positions = tuple(NUCLEAR_CHARGES[symbol] for symbol in symbols), np.vstack([s.positions for s in sites])
    return Molecule(symbols, charges, positions, shells, sites[0].cartesian)


@dataclass(frozen=True)
class Isolated:
    """A fragment on its own: its core and valence orbitals, and its FCI."""

    orbitals: Orbitals
    fci: FragmentFCI
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class System:
    fragments: list[Isolated]
    valence: Integrals
    hamiltonian: Hamiltonian
    warnings: tuple[str, ...]


class Workspace:
    """What one process keeps from one system to the next: the host program, fragments, and the last solution."""

    def __init__(self, integrals: str, memory: int, threads: int = 1) -> None:
        self.memory, self.threads = memory, threads
        self.backend: Backend = Psi4Backend(memory) if integrals == "psi4" else PySCFBackend()
        self.neighbour: tuple[object, Snapshot] | None = None
        self._fragments: dict[tuple, Isolated] = {}
        self._collected_at = monotonic()

    def isolated(self, site: Site) -> Isolated:
        key = site.shape, tuple(sorted(site.shells.items())), site.cartesian
        self._fragments[key] = self._fragments.pop(key) if key in self._fragments else self._solve(site)
        if len(self._fragments) > REMEMBERED_FRAGMENTS:
            del self._fragments[next(iter(self._fragments))]
        return self._fragments[key]

    def system(self, sites: Sequence[Site]) -> System:
        # Operators refer to their adjoints and mirrors, and Python would let such cycles pile up over a long scan.
        if monotonic() - self._collected_at > COLLECT_SECONDS:
            gc.collect()
            self._collected_at = monotonic()
        fragments = [self.isolated(site) for site in sites]
        coefficients = scipy.linalg.block_diag(*(own.orbitals.coefficients for own in fragments))
        orbitals = tuple(site.orbitals for site in sites)
        integrals = self.backend.integrals(molecule_of(sites), coefficients)
        valence = fold_cores(integrals, [site.fragment.frozen_core for site in sites], orbitals)
        raised, sectors = biorthogonal(valence), tuple(site.fragment.sector for site in sites)
        hamiltonian = Hamiltonian(orbitals, sectors, raised.constant, raised.overlap, raised.one_body, raised.two_body)
        warnings = [warning for own in fragments for warning in own.warnings]
        if (lowest := np.linalg.eigvalsh(valence.overlap)[0]) < NEARLY_SINGULAR:
            warnings.append(
                f"the overlap of the fragments' orbitals is nearly singular (lowest eigenvalue {lowest:.1e}); "
                "XR needs many states here and may not converge"
            )
        return System(fragments, valence, hamiltonian, tuple(dict.fromkeys(warnings)))

    def _solve(self, site: Site) -> Isolated:
        # At the origin, so that every process finds the same orbitals, even where rounding has to break a tie.
        fragment, molecule = site.fragment, molecule_of([replace(site, positions=site.positions - site.positions[0])])
        try:
            if sum(fragment.electrons) > 1:
                orbitals = self.backend.scf(molecule, fragment.charge, fragment.multiplicity)
            else:  # with no electron repulsion there is nothing to iterate, and the host programs balk
                bare = self.backend.integrals(molecule, np.eye(molecule.functions))
                orbitals = Orbitals(*reversed(scipy.linalg.eigh(bare.one_body, bare.overlap)))
        except XRError as error:
            raise type(error)(f"fragment {fragment.name}: {error}") from None
        orbitals, used = fixed_orbitals(orbitals, *fragment.electrons), fragment.frozen_core + site.orbitals
        if len(orbitals.energies) < used:
            raise XRError(f"fragment {fragment.name}: its own basis functions are linearly dependent")
        warnings = tuple(
            f"fragment {fragment.name}: {key} ends inside a degenerate shell, so the energy depends on the orientation"
            for key, count in (("frozen_core", fragment.frozen_core), ("active_orbitals", used))
            if splits_shell(orbitals, count)
        )
        orbitals = Orbitals(orbitals.coefficients[:, :used], orbitals.energies[:used])
        own = fold_cores(
            self.backend.integrals(molecule, orbitals.coefficients), [fragment.frozen_core], [site.orbitals]
        )
        return Isolated(orbitals, FragmentFCI(own.constant, own.one_body, own.two_body, fragment.sector), warnings)
