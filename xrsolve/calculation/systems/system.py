"""A group of fragments as the solvers take it: its orbitals, its Hamiltonian, and the states to start from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.strings import MOST_ORBITALS
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.integrals.moments import Moments
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.adapted import OrbitalSymmetry
from xrsolve.orbitals.valence import biorthogonal_integrals
from xrsolve.properties.dipole import Dipole
from xrsolve.xr.terms import Hamiltonian


@dataclass(frozen=True)
class Additions:
    """What steps add over some orbitals: to the Hamiltonian's `integrals`, and to the dipole and the circulation."""

    integrals: Integrals
    moments: Moments

    @classmethod
    def side_by_side(cls, parts: Sequence["Additions"]) -> "Additions":
        """The sum of several molecules' additions, with their orbitals one after another."""
        integrals = Integrals.side_by_side([part.integrals for part in parts])
        return cls(integrals, Moments.side_by_side([part.moments for part in parts]))

    def __add__(self, other: "Additions") -> "Additions":
        return Additions(self.integrals + other.integrals, self.moments + other.moments)

    def __sub__(self, other: "Additions") -> "Additions":
        return Additions(self.integrals - other.integrals, self.moments - other.moments)

    def over(self, orbitals: Array) -> "Additions":
        """The additions over other orbitals[old, new]."""
        return Additions(self.integrals.over(orbitals), self.moments.over(orbitals))


@dataclass(frozen=True)
class Isolated:
    """A fragment on its own. Its `orbitals` are the core ones, then the valence ones that its `fci` is over."""

    orbitals: Orbitals
    fci: FragmentFCI
    warnings: tuple[str, ...]
    own_part: Additions | None = None  # see `System.own_part`
    added_moments: Moments | None = None  # see `System.added_moments`

    def turned(self, orbitals: Orbitals, rotation: Array) -> "Isolated":
        """The fragment once its positions x have moved to x @ rotation, and its orbitals along with them to these."""
        own, moments = self.own_part, self.added_moments
        return replace(
            self,
            orbitals=orbitals,
            own_part=own and replace(own, moments=own.moments.turned(rotation)),
            added_moments=moments and moments.turned(rotation),
        )

    @property
    def integrals(self) -> Integrals:
        """The fragment's Hamiltonian over its valence orbitals."""
        return Integrals(self.fci.constant, np.eye(self.fci.orbitals), self.fci.one_body, self.fci.two_body)


class Start(NamedTuple):
    """The isolated fragment, and the rotation of its orbitals, that give a system's fragment its first states."""

    fragment: int  # the same fragment, or one that a symmetry takes into it
    orbitals: Array  # [that fragment's valence orbital, orbital]: the combinations nearest to the system's orbitals


@dataclass(frozen=True, kw_only=True)
class System:
    """The valence Hamiltonian of a group of fragments, with what is needed to solve it and to describe its roots."""

    sites: Sequence[Site]  # any ghosts come last
    fragments: list[Isolated]  # without the ghosts
    start_orbitals: list[Start]  # one for each of the fragments
    orbitals: Array  # [basis function, valence orbital], by fragment and with the ghosts' last
    valence: Integrals  # over those orbitals
    orthonormal: bool  # whether they are; if not, the Hamiltonian is over them and their duals
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # for the result, from the steps on one molecule in parts
    basis: FullBasis | None = None  # given to the steps, and dropped after the last
    # Of a lone molecule: what its steps have added beyond what they add within a group, which takes this over as it is.
    own_part: Additions | None = None
    dipole: Dipole | None = None
    added_moments: Moments | None = None  # what steps have added to the `dipole`, and to the circulation
    symmetry: OrbitalSymmetry | None = None
    # For the range of J: how other values of the dressing's flow parameter would change `valence`.
    other_flows: Mapping[float, Integrals] = field(default_factory=dict)

    def with_moments(self, added: Moments) -> "System":
        """The system with these further additions to its dipole and circulation, over its orbitals."""
        dipole = self.dipole and self.dipole.dressed(added, self.valence.overlap)
        return replace(self, dipole=dipole, added_moments=self.added_moments + added if self.added_moments else added)

    def with_warnings(self, warnings: Iterable[str]) -> "System":
        """The system with those of these warnings that it does not have yet."""
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *warnings])))

    @cached_property
    def starts(self) -> list[FragmentFCI]:
        """The fragments as the solvers see them: over the system's orbitals, and followed by the ghosts' orbitals.

        The ghosts' orbitals are put into fragments without electrons, of up to MOST_ORBITALS each.
        """
        keys = [(start.fragment, start.orbitals.tobytes()) for start in self.start_orbitals]
        distinct = dict(zip(keys, self.start_orbitals))  # symmetry images share one FCI, and so its states
        turned = {key: self.fragments[start.fragment].fci.over(start.orbitals) for key, start in distinct.items()}
        starts = [turned[key] for key in keys]

        one_body, two_body = self.valence.one_body, self.valence.two_body
        for first in range(sum(fci.orbitals for fci in starts), len(one_body), MOST_ORBITALS):
            span = slice(first, first + MOST_ORBITALS)
            starts.append(FragmentFCI(0.0, one_body[span, span], two_body[span, span, span, span], (0, 0)))
        return starts

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        """The Hamiltonian that the solvers take. Without orthonormal orbitals, its bra indices are the duals'."""
        integrals = self.valence if self.orthonormal else biorthogonal_integrals(self.valence)
        return Hamiltonian(
            orbitals=tuple(fci.orbitals for fci in self.starts),
            sectors=tuple(fci.sector for fci in self.starts),
            constant=integrals.constant,
            overlap=integrals.overlap,
            one_body=integrals.one_body,
            two_body=integrals.two_body,
            orthonormal=self.orthonormal,
        )
