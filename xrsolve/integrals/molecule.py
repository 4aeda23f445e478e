"""What a host program is told about a set of atoms, and what it answers."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from xrsolve.numerics.arrays import Array, transform_axes

SHELL_LETTERS = "SPDFGHI"
LOCAL = -1  # in place of an angular momentum: the part of a core potential that acts on all
DEPENDENT = 1e-6  # an overlap eigenvalue below this leaves too few digits in the integrals; PySCF's SCF drops it too


@dataclass(frozen=True)
class Shell:
    """One contracted shell, with coefficients for normalized primitives."""

    momentum: int
    exponents: tuple[float, ...]
    coefficients: tuple[float, ...]

    def size(self, cartesian: bool) -> int:
        return (self.momentum + 1) * (self.momentum + 2) // 2 if cartesian else 2 * self.momentum + 1


class PotentialTerm(NamedTuple):
    """coefficient r^(power - 2) exp(-exponent r^2), acting on one angular momentum."""

    momentum: int
    power: int
    exponent: float
    coefficient: float


@dataclass(frozen=True)
class CorePotential:
    """A scalar core potential that stands for this many `electrons`."""

    electrons: int
    terms: tuple[PotentialTerm, ...]


@dataclass(frozen=True, eq=False)
class Molecule:
    """Atoms with coordinates in bohr, and the shells and core potentials of each element.

    A nuclear charge is less the electrons of the potential. One of 0 marks a ghost, which has functions alone.
    Basis functions run by atom, then by shell, then in PySCF's order within a shell, and each has unit norm.
    With `fitting` shells, the electron repulsion is density-fitted.
    """

    symbols: tuple[str, ...]
    nuclear_charges: tuple[int, ...]
    coordinates: Array
    shells: dict[str, tuple[Shell, ...]]
    cartesian: bool
    potentials: dict[str, CorePotential] = field(default_factory=dict)
    fitting: dict[str, tuple[Shell, ...]] = field(default_factory=dict)

    @property
    def functions(self) -> int:
        return sum(shell.size(self.cartesian) for symbol in self.symbols for shell in self.shells[symbol])

    @property
    def nuclear_repulsion(self) -> float:
        first, second = np.triu_indices(len(self.symbols), 1)
        charges = np.array(self.nuclear_charges)
        distances = np.linalg.norm(self.coordinates[first] - self.coordinates[second], axis=1)
        return float(np.sum(charges[first] * charges[second] / distances))


@dataclass(frozen=True)
class Orbitals:
    """coefficients[basis function, orbital]: doubly occupied, then singly occupied, then empty orbitals."""

    coefficients: Array
    energies: Array


@dataclass(frozen=True)
class Integrals:
    """s[p, q], h[p, q] and g[p, q, r, s] = (pq|rs), with the energy `constant` that goes with them."""

    constant: float
    overlap: Array
    one_body: Array
    two_body: Array

    @classmethod
    def folded(cls, molecule: Molecule, overlap: Array, one_body: Array, field: Array, two_body: Array) -> "Integrals":
        """Over the valence orbitals, from s, h and the cores' `field` 2 J - K over the core and the valence."""
        cores, fock = len(overlap) - len(two_body), one_body + field
        constant = molecule.nuclear_repulsion + float(np.trace((one_body + fock)[:cores, :cores]))
        return cls(constant, overlap[cores:, cores:], fock[cores:, cores:], two_body)

    @property
    def eightfold(self) -> bool:
        """Whether (pq|rs) is (qp|rs), as over real orbitals. Dressed integrals have only (rs|pq) and (qp|sr)."""
        return all(np.abs(self.two_body[p] - self.two_body[:, p]).max() < 1e-10 for p in range(len(self.two_body)))

    def __add__(self, other: "Integrals") -> "Integrals":
        """The sum of two Hamiltonians over the same orbitals."""
        sums = self.one_body + other.one_body, self.two_body + other.two_body
        return Integrals(self.constant + other.constant, self.overlap, *sums)

    def over(self, orbitals: Array) -> "Integrals":
        """The same over orbitals[old, new]."""
        overlap, one_body = (orbitals.T @ matrix @ orbitals for matrix in (self.overlap, self.one_body))
        return Integrals(self.constant, overlap, one_body, transform_axes(self.two_body, [orbitals] * 4))


class Backend(Protocol):
    """A program that supplies SCF orbitals and integrals."""

    name: str

    @property
    def version(self) -> str: ...

    def start(self) -> None:
        """Begin to load the program, without waiting for it."""

    def scf(self, molecule: Molecule, charge: int, multiplicity: int) -> Orbitals:
        """RHF or ROHF with exact integrals."""

    def integrals(self, molecule: Molecule, core: Array, valence: Array) -> Integrals:
        """The integrals over valence[basis function, orbital], with the orthonormal `core` orbitals folded in."""

    def close(self) -> None: ...
