"""A group of fragments as the solvers take it: its orbitals, its Hamiltonian, and the states to start from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.strings import MOST_ORBITALS
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.adapted import OrbitalSymmetry
from xrsolve.orbitals.spaces import OrbitalSpaces
from xrsolve.orbitals.valence import biorthogonal
from xrsolve.properties.dipole import Dipole
from xrsolve.xr.terms import Hamiltonian


@dataclass(frozen=True)
class Isolated:
    """A fragment on its own. Its `orbitals` are the core ones, then the valence ones that its `fci` is over."""

    orbitals: Orbitals
    fci: FragmentFCI
    warnings: tuple[str, ...]

    @property
    def integrals(self) -> Integrals:
        return Integrals(self.fci.constant, np.eye(self.fci.orbitals), self.fci.one_body, self.fci.two_body)


class Start(NamedTuple):
    """Where a fragment's first states come from: an isolated `fragment`, which may be a symmetry image of it.

    orbitals[that fragment's valence orbital, orbital] are the ones that the system's orbitals are nearest to.
    """

    fragment: int
    orbitals: Array


@dataclass(frozen=True)
class System:
    fragments: list[Isolated]  # without the ghosts
    start_orbitals: list[Start]  # one for each of those
    orbitals: Array  # [basis function, valence orbital], by fragment and with the ghosts' last
    valence: Integrals  # over those orbitals
    orthonormal: bool  # whether they are; if not, the Hamiltonian is over them and their duals
    warnings: tuple[str, ...]
    spaces: OrbitalSpaces | None = None  # all orbitals of the basis, where there is one
    dipole: Dipole | None = None
    symmetry: OrbitalSymmetry | None = None
    other_flows: Mapping[float, Integrals] = field(default_factory=dict)  # how each would change a dressed `valence`

    @cached_property
    def starts(self) -> list[FragmentFCI]:
        """The fragments as the solvers see them. Ghosts become as few fragments without electrons as strings allow."""
        keys = [(start.fragment, start.orbitals.tobytes()) for start in self.start_orbitals]
        turned = {
            key: self.fragments[m].fci.over(turn) for key, (m, turn) in dict(zip(keys, self.start_orbitals)).items()
        }
        starts, valence = [turned[key] for key in keys], self.valence
        while (first := sum(fci.orbitals for fci in starts)) < len(valence.overlap):
            span = slice(first, first + MOST_ORBITALS)
            starts.append(
                FragmentFCI(0.0, valence.one_body[span, span], valence.two_body[span, span, span, span], (0, 0))
            )
        return starts

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        raised = self.valence if self.orthonormal else biorthogonal(self.valence)
        counts, sectors = tuple(fci.orbitals for fci in self.starts), tuple(fci.sector for fci in self.starts)
        integrals = raised.constant, raised.overlap, raised.one_body, raised.two_body
        return Hamiltonian(counts, sectors, *integrals, self.orthonormal)
