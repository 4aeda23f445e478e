"""The kind of an excitation, such as pi-pi* or n-pi*, from the atomic orbitals of its hole and its particle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.targets import overlaps_with, pi_and_lone_pairs

# The weight of the π targets in an orbital from which that is a π orbital, and the same for lone pairs. It is below a
# half because a lone pair spreads over the bonds beside it, and a π* orbital beyond the minimal basis.
OF_ITS_KIND = 0.35
PI_PI, N_PI = "pi-pi*", "n-pi*"


@dataclass(frozen=True)
class OrbitalKinds:
    """The overlaps [PySCF's function, target] with a molecule's π orbitals, its lone pairs and its minimal basis."""

    pi: Array
    lone_pairs: Array
    valence: Array

    @classmethod
    def of(cls, molecule: Molecule, mole: Any) -> OrbitalKinds | None:
        """The overlaps with the functions of PySCF's `mole`; None if one of the elements has no minimal basis."""
        targets = pi_and_lone_pairs(molecule)
        if targets is None:
            return None
        minimal, pi, lone_pairs = targets
        return cls(*(overlaps_with(mole, minimal, columns) for columns in (pi, lone_pairs, np.eye(minimal.nao))))

    def of_excitation(self, holes: Array, amplitudes: Array, particles: Array) -> str:
        """The kind of the excitation with amplitudes[hole, particle] between two sets of orthonormal orbitals.

        The hole is `pi`, `n` or `sigma`, and the particle `pi*`, `sigma*` or, outside the minimal basis, `Rydberg`.
        """
        amplitudes = amplitudes / np.linalg.norm(amplitudes)
        hole, particle = holes @ amplitudes, particles @ amplitudes.T

        def lies_on(targets: Array, orbitals: Array) -> bool:
            return bool(np.sum((targets.T @ orbitals) ** 2) > OF_ITS_KIND)

        source = "pi" if lies_on(self.pi, hole) else "n" if lies_on(self.lone_pairs, hole) else "sigma"
        destination = (
            "pi*" if lies_on(self.pi, particle) else "sigma*" if lies_on(self.valence, particle) else "Rydberg"
        )
        return f"{source}-{destination}"
