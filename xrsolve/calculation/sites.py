"""Fragments at their places, with their basis sets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb

import numpy as np

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.resolved import Fragment
from xrsolve.integrals.molecule import CorePotential, Molecule, Shell
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.active import ActiveOrbitals
from xrsolve.orbitals.spaces import OrbitalSpaces


@dataclass(frozen=True, eq=False)
class Site:
    """A fragment at its place (in bohr), with its basis and its number of valence orbitals.

    A `ghost` has no nuclei, core potentials or electrons. It lends its orbitals or, if `orbitals` is 0, only its basis
    functions. `active` holds the orbitals of an active space, once they are known.
    """

    fragment: Fragment
    positions: Array
    shells: dict[str, tuple[Shell, ...]]
    cartesian: bool
    orbitals: int
    potentials: dict[str, CorePotential]
    ghost: bool = False
    fitting: dict[str, tuple[Shell, ...]] = field(default_factory=dict)
    active: ActiveOrbitals | None = None

    @property
    def functions(self) -> int:
        """The basis functions, or the orbitals of an FCIDUMP file."""
        return len(self.fragment.listed) or molecule_of([self]).functions

    @property
    def symbols(self) -> tuple[str, ...]:
        return tuple(atom.symbol for atom in self.fragment.atoms)

    @property
    def nuclear_charges(self) -> tuple[int, ...]:
        replaced = {symbol: potential.electrons for symbol, potential in self.potentials.items()}
        return tuple(0 if self.ghost else NUCLEAR_CHARGES[symbol] - replaced.get(symbol, 0) for symbol in self.symbols)

    @property
    def at_origin(self) -> "Site":
        """So that every process finds the same orbitals, even where rounding has to break a tie."""
        return replace(self, positions=self.positions - self.positions[0])

    def spaces(self, orbitals: Array) -> OrbitalSpaces:
        """Those of the fragment on its own, from its core and valence `orbitals`."""
        return OrbitalSpaces.of_fragments(overlap_of(molecule_of([self])), [orbitals], [self.fragment.frozen_core])

    @cached_property
    def shape(self) -> tuple:
        """Equal for fragments that a translation takes into each other, which then have the same orbitals."""
        relative = (self.positions - self.positions[:1]).round(9) + 0.0
        return self.symbols, self.fragment.kind, tuple(relative.ravel().tolist())

    @cached_property
    def key(self) -> tuple:
        """Equal for fragments with the same isolated states: of one shape, in one basis, with the same orbitals."""
        tables = (tuple(sorted(table.items())) for table in (self.shells, self.potentials))
        orbitals = self.active and (self.active.orbitals.coefficients.round(8) + 0.0).tobytes()
        return self.shape, *tables, self.cartesian, orbitals


def determinants_by_charge(site: Site, charges: Sequence[int]) -> dict[int, int]:
    """For each of these charges, relative to the fragment's own, that its orbitals can hold."""
    electrons = {charge: sum(site.fragment.sector) - charge for charge in charges}
    return {
        charge: comb(2 * site.orbitals, count) for charge, count in electrons.items() if 0 <= count <= 2 * site.orbitals
    }


def in_standard_order(sites: Sequence[Site]) -> list[int]:
    """The order in which fragments are handled, so that no result depends on the order in the deck."""
    return sorted(range(len(sites)), key=lambda m: (sites[m].shape, sites[m].positions[:1].round(6).tolist()))


def molecule_of(sites: Sequence[Site]) -> Molecule:
    symbols = tuple(symbol for site in sites for symbol in site.symbols)
    shells = {symbol: shells for site in sites for symbol, shells in site.shells.items()}
    potentials = {symbol: potential for site in sites for symbol, potential in site.potentials.items()}
    charges, positions = (
        tuple(q for site in sites for q in site.nuclear_charges),
        np.vstack([s.positions for s in sites]),
    )
    fitting = {symbol: shells for site in sites for symbol, shells in site.fitting.items()}
    return Molecule(symbols, charges, positions, shells, sites[0].cartesian, potentials, fitting)


def atom_kinds(sites: Sequence[Site], marks: Sequence[object] = ()) -> tuple[Array, Array]:
    """For each atom, a number that those share which a symmetry may exchange, and its fragment.

    Only fragments of one kind and with equal `marks` may change places, and none beside ghosts.
    """
    apart = any(site.ghost for site in sites)
    owners = [m for m, site in enumerate(sites) for _ in site.symbols]
    kinds = [
        (symbol, s.fragment.kind, marks[m : m + 1], m * apart) for m, s in enumerate(sites) for symbol in s.symbols
    ]
    return np.array([kinds.index(kind) for kind in kinds]), np.array(owners)
