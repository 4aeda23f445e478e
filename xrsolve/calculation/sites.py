"""Fragments at their places, with their basis sets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb

import numpy as np

from xrsolve.calculation.keys import Key, anywhere, fields_of, key_of, label_of_arrays
from xrsolve.congruence import SAME_PLACE, rigid_motions, shape_fingerprint
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.fragment import Fragment, high_spin
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.integrals.molecule import CorePotential, Molecule, Orbitals, Shell
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.active import ActiveOrbitals
from xrsolve.orbitals.congruent import turned
from xrsolve.orbitals.spaces import OrbitalSpaces

EXACT_COPY = 1e-7  # of positions in bohr and of orbital coefficients; no energy then differs by over about 1e-8 Eh


@dataclass(frozen=True, eq=False)
class Site:
    """A fragment at its place, with its basis.

    A "share" is a fragment that only lists some orbitals of an integral file or of one molecule. It has no basis.
    """

    fragment: Fragment
    positions: Array  # [atom, axis], in bohr
    shells: dict[str, tuple[Shell, ...]]  # by element
    cartesian: bool
    orbitals: int  # the number of valence or active orbitals
    potentials: dict[str, CorePotential]  # by element
    ghost: bool = False  # whether it has only its basis functions, and no nuclei, core potentials or electrons
    fitting: dict[str, tuple[Shell, ...]] = field(default_factory=dict)  # auxiliary shells; none for exact integrals
    active: ActiveOrbitals | None = None  # the orbitals of its active space, once they are known
    scf: Orbitals | None = None  # without an active space, all orbitals of its SCF, once they are known
    guess: Array | None = None  # the occupied orbitals[function, orbital] from which the deck starts its SCF

    @property
    def functions(self) -> int:
        """The number of basis functions, or of the orbitals that a share lists."""
        return len(self.fragment.listed) or molecule_of([self]).functions

    @property
    def symbols(self) -> tuple[str, ...]:
        """The element of each atom."""
        return tuple(atom.symbol for atom in self.fragment.atoms)

    @property
    def nuclear_charges(self) -> tuple[int, ...]:
        """Each atom's nuclear charge, less the electrons that its core potential stands for."""
        replaced = {symbol: potential.electrons for symbol, potential in self.potentials.items()}
        return tuple(0 if self.ghost else NUCLEAR_CHARGES[symbol] - replaced.get(symbol, 0) for symbol in self.symbols)

    @property
    def at_origin(self) -> "Site":
        """The site with its first atom at the origin, where all copies of a shape get the very same orbitals."""
        return replace(self, positions=self.positions - self.positions[0])

    def spaces(self, orbitals: Array) -> OrbitalSpaces:
        """The orbital spaces of the fragment on its own, from its core and valence `orbitals` [function, orbital]."""
        return OrbitalSpaces.of_fragments(overlap_of(molecule_of([self])), [orbitals], [self.fragment.frozen_core])

    @cached_property
    def radii(self) -> list[float]:
        """The ascending distances of the atoms from their centre, which congruent fragments share."""
        return sorted(np.linalg.norm(self.positions - self.positions.mean(axis=0), axis=1).tolist())

    def may_be_congruent(self, other: "Site") -> bool:
        """A quick test that spares most pairs of a liquid's molecules the search for a motion between them."""
        return all(abs(own - theirs) < 4 * SAME_PLACE for own, theirs in zip(self.radii, other.radii))

    @cached_property
    def shape(self) -> tuple:
        """A key that fragments share if a translation takes one into the other, so that they have the same orbitals."""
        return shape_fingerprint(self.symbols, self.fragment.kind, self.positions)

    @cached_property
    def key(self) -> tuple:
        """A key that fragments share if they have the same isolated states: one shape, one basis, the same orbitals."""
        basis = (tuple(sorted(by_element.items())) for by_element in (self.shells, self.potentials))
        orbitals = self.active.orbitals if self.active else self.scf
        return self.shape, *basis, self.cartesian, label_of_arrays(orbitals.coefficients) if orbitals else None

    def rotation_from(self, other: "Site") -> Array | None:
        """The rotation or reflection that takes the `other` site and each of its orbitals exactly into this one's.

        The two then have the same Hamiltonian on their own. The result is None if there is no such motion.
        """
        if not self.may_be_congruent(other):
            return None
        kinds = [
            (site.fragment.kind, site.shells, site.potentials, site.fitting, site.cartesian) for site in (self, other)
        ]
        if not (self.active and other.active) or kinds[0] != kinds[1]:
            return None
        source, target = molecule_of([other]), molecule_of([self])
        before, after = other.active.orbitals.coefficients, self.active.orbitals.coefficients
        for motion in rigid_motions(source, target, EXACT_COPY) if before.shape == after.shape else ():
            if np.abs(turned(before, source, motion.origins, motion.rotation) - after).max() < EXACT_COPY:
                return motion.rotation
        return None

    @cached_property
    def inputs(self) -> Key:
        """All about the site for the key of saved work, phases included, but for its name and its place."""
        own_basis = fields_of(anywhere(molecule_of([self]))) if self.shells else {}
        fragment = fields_of(self.fragment) | {"name": None, "body": None}
        return key_of(fields_of(self) | own_basis | {"fragment": fragment, "positions": None})


def inputs_of(sites: Sequence[Site]) -> tuple[list[Key], Array]:
    """A group of sites for the key of work that a translation of the whole group does not change."""
    positions = np.vstack([site.positions for site in sites])
    return [site.inputs for site in sites], positions - positions[:1]


def determinants_by_charge(site: Site, charges: Sequence[int]) -> dict[int, int]:
    """A fragment's number of determinants at each of these relative charges that its orbitals can hold."""
    electrons = {charge: sum(site.fragment.sector) - charge for charge in charges}
    spin_orbitals = 2 * site.orbitals
    return {charge: comb(spin_orbitals, count) for charge, count in electrons.items() if 0 <= count <= spin_orbitals}


def total_sector(sites: Sequence[Site], multiplicity: int | None = None) -> Sector:
    """The alpha and beta valence electrons of these sites, with M = S in that multiplicity or with aligned spins."""
    electrons = sum(sum(site.fragment.sector) for site in sites)
    unpaired = (multiplicity or high_spin([site.fragment for site in sites])) - 1
    return (electrons + unpaired) // 2, (electrons - unpaired) // 2


def multiplet_count(sites: Sequence[Site], multiplicity: int) -> int:
    """The number of states of one multiplicity that these sites have together, each multiplet counted once."""
    orbitals = sum(site.orbitals for site in sites)
    of_this_spin_or_higher = sector_size(orbitals, total_sector(sites, multiplicity))
    return of_this_spin_or_higher - sector_size(orbitals, total_sector(sites, multiplicity + 2))


def in_standard_order(sites: Sequence[Site]) -> list[int]:
    """The sites' numbers, sorted by shape and place, so that no result depends on the order in the deck."""
    return sorted(range(len(sites)), key=lambda m: (sites[m].shape, sites[m].positions[:1].round(6).tolist()))


def molecule_of(sites: Sequence[Site]) -> Molecule:
    """The atoms and basis of all these sites together, as the integral programs take them."""
    return Molecule(
        symbols=tuple(symbol for site in sites for symbol in site.symbols),
        nuclear_charges=tuple(charge for site in sites for charge in site.nuclear_charges),
        coordinates=np.vstack([site.positions for site in sites]),
        shells={symbol: shells for site in sites for symbol, shells in site.shells.items()},
        cartesian=sites[0].cartesian,
        potentials={symbol: potential for site in sites for symbol, potential in site.potentials.items()},
        fitting={symbol: shells for site in sites for symbol, shells in site.fitting.items()},
    )


def atom_kinds(sites: Sequence[Site], marks: Sequence[object] = ()) -> tuple[Array, Array]:
    """For each atom, a number that it shares with the atoms that a symmetry may exchange it with; and its fragment.

    Fragments may change places only if they are of one kind and have equal `marks`, which are any further labels that
    the caller gives them. None may if there are ghosts.
    """
    stay_in_place = any(site.ghost for site in sites)
    owners = [m for m, site in enumerate(sites) for _ in site.symbols]
    kinds = [
        (symbol, site.fragment.kind, marks[m : m + 1], m if stay_in_place else 0)
        for m, site in enumerate(sites)
        for symbol in site.symbols
    ]
    return np.array([kinds.index(kind) for kind in kinds]), np.array(owners)
