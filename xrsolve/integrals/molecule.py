"""The types that pass between xrsolve and a back end: molecules with their basis, orbitals, and integrals.

All numbers are in atomic units. Result files store or hash the fields of these types by name.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from xrsolve.integrals.steering import Steering
from xrsolve.numerics.arrays import Array, transform_axes

SHELL_LETTERS = "SPDFGHI"
LOCAL = -1  # in place of an angular momentum: the part of a core potential that acts on all
DEPENDENT = 1e-6  # an overlap eigenvalue below this leaves too few digits in the integrals; PySCF's SCF drops it too


@dataclass(frozen=True)
class Shell:
    """One contracted shell of an angular `momentum`, with `coefficients` for normalized primitives."""

    momentum: int
    exponents: tuple[float, ...]
    coefficients: tuple[float, ...]

    def size(self, cartesian: bool) -> int:
        """The number of the shell's Cartesian or spherical functions."""
        return (self.momentum + 1) * (self.momentum + 2) // 2 if cartesian else 2 * self.momentum + 1


class PotentialTerm(NamedTuple):
    """The term coefficient r^(power - 2) exp(-exponent r^2) of a core potential, for one `momentum` or LOCAL."""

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

    A nuclear charge is the atomic number less the electrons of the potential. A ghost has functions, and charge 0.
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
    electric_field: Array | None = None  # uniform, on the electrons alone; its potential is zero at the atoms' centre

    @property
    def functions(self) -> int:
        """The number of basis functions."""
        return sum(shell.size(self.cartesian) for symbol in self.symbols for shell in self.shells[symbol])

    @property
    def nuclear_repulsion(self) -> float:
        """The Coulomb energy of the nuclear charges, in hartree."""
        first, second = np.triu_indices(len(self.symbols), 1)
        charges = np.array(self.nuclear_charges)
        distances = np.linalg.norm(self.coordinates[first] - self.coordinates[second], axis=1)
        return float(np.sum(charges[first] * charges[second] / distances))


@dataclass(frozen=True)
class Orbitals:
    """Orbitals as coefficients[basis function, orbital], the doubly, then singly occupied, then empty ones.

    `energies` has the energy of each, in hartree.
    """

    coefficients: Array
    energies: Array


@dataclass(frozen=True)
class Integrals:
    """A Hamiltonian over orbitals with the overlap[p, q], in hartree. If the orbitals are orthonormal, it is

        H = constant + sum one_body[p, q] E_pq + 1/2 sum two_body[p, q, r, s] c_p c_r a_s a_q,

    summed over spins. two_body[p, q, r, s] is (pq|rs), in chemists' order.
    """

    constant: float
    overlap: Array
    one_body: Array
    two_body: Array

    @classmethod
    def folded(cls, molecule: Molecule, overlap: Array, one_body: Array, field: Array, two_body: Array) -> "Integrals":
        """The valence orbitals' Hamiltonian, with a doubly occupied core folded into its constant and one-body part.

        `overlap`, `one_body` and the core's `field` 2 J - K are over the core and then the valence orbitals, and
        `two_body` is over the valence orbitals alone.
        """
        cores = len(overlap) - len(two_body)
        fock = one_body + field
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

    def __sub__(self, other: "Integrals") -> "Integrals":
        """The difference of two Hamiltonians over the same orbitals."""
        return self + Integrals(-other.constant, other.overlap, -other.one_body, -other.two_body)

    @classmethod
    def side_by_side(cls, parts: Sequence["Integrals"]) -> "Integrals":
        """The sum of Hamiltonians that do not interact, over the orthonormal orbitals of each in turn."""
        count = sum(len(part.one_body) for part in parts)
        one_body, two_body = np.zeros((count,) * 2), np.zeros((count,) * 4)
        start = 0
        for part in parts:
            span = slice(start, start + len(part.one_body))
            one_body[span, span], two_body[span, span, span, span] = part.one_body, part.two_body
            start = span.stop
        return cls(sum(part.constant for part in parts), np.eye(count), one_body, two_body)

    def over(self, orbitals: Array) -> "Integrals":
        """The Hamiltonian expressed in other orbitals[old, new]."""
        overlap, one_body = (orbitals.T @ matrix @ orbitals for matrix in (self.overlap, self.one_body))
        return Integrals(self.constant, overlap, one_body, transform_axes(self.two_body, [orbitals] * 4))


class Backend(Protocol):
    """A program that supplies SCF orbitals and integrals."""

    name: str

    @property
    def version(self) -> str:
        """The program's version number."""

    def start(self) -> None:
        """Begin to load the program, without waiting for it."""

    def scf(self, molecule: Molecule, charge: int, multiplicity: int, steering: Steering | None = None) -> Orbitals:
        """The RHF or ROHF orbitals at a minimum of the energy, from exact integrals."""

    def integrals(self, molecule: Molecule, core: Array, valence: Array) -> Integrals:
        """The integrals over valence[basis function, orbital], with the orthonormal `core` orbitals folded in."""

    def close(self) -> None:
        """End the program's processes, and remove its scratch files."""
