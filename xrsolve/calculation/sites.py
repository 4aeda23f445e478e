"""Fragments at their places, with their basis sets."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.model import Fragment
from xrsolve.integrals.molecule import Molecule, Potential, Shell
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.casscf import ActiveOrbitals


@dataclass(frozen=True, eq=False)
class Site:
    """A fragment at its place (in bohr), with its basis and its number of valence orbitals.

    A `ghost` lends its orbitals, and has no nuclei, core potentials or electrons. `active` holds the orbitals of an
    active space, once they are known.
    """

    fragment: Fragment
    positions: Array
    shells: dict[str, tuple[Shell, ...]]
    cartesian: bool
    orbitals: int
    potentials: dict[str, Potential]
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
        replaced = {symbol: own.electrons for symbol, own in self.potentials.items()}
        return tuple(0 if self.ghost else NUCLEAR_CHARGES[own] - replaced.get(own, 0) for own in self.symbols)

    @cached_property
    def shape(self) -> tuple:
        """Equal for fragments that a translation takes into each other, which then have the same orbitals."""
        relative = (self.positions - self.positions[:1]).round(9) + 0.0
        return self.symbols, self.fragment.kind, tuple(relative.ravel().tolist())


def in_standard_order(sites: Sequence[Site]) -> list[int]:
    """The order in which fragments are handled, so that no result depends on the order in the deck."""
    return sorted(range(len(sites)), key=lambda m: (sites[m].shape, sites[m].positions[:1].round(6).tolist()))


def molecule_of(sites: Sequence[Site]) -> Molecule:
    symbols = tuple(symbol for site in sites for symbol in site.symbols)
    shells = {symbol: own for site in sites for symbol, own in site.shells.items()}
    potentials = {symbol: own for site in sites for symbol, own in site.potentials.items()}
    charges, positions = (
        tuple(q for site in sites for q in site.nuclear_charges),
        np.vstack([s.positions for s in sites]),
    )
    fitting = {symbol: own for site in sites for symbol, own in site.fitting.items()}
    return Molecule(symbols, charges, positions, shells, sites[0].cartesian, potentials, fitting)


def atom_kinds(sites: Sequence[Site], marks: Sequence[object] = ()) -> tuple[Array, Array]:
    """For each atom, a number that those share which a symmetry may exchange, and its fragment.

    Only fragments of one kind and with equal `marks` may change places, and none beside ghosts.
    """
    apart = any(site.ghost for site in sites)
    owners = [m for m, site in enumerate(sites) for _ in site.symbols]
    kinds = [(own, s.fragment.kind, marks[m : m + 1], m * apart) for m, s in enumerate(sites) for own in s.symbols]
    return np.array([kinds.index(own) for own in kinds]), np.array(owners)
