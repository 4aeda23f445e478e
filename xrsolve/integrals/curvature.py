"""An SCF's orbital Hessian, and a cheap estimate of it that guides the steps of a descent and of Davidson's method.

Most rotations cost about the difference of two orbital energies. Moving an unpaired electron within a metal's d shell
costs ten to a thousand times less than that, so those rotations get their exact Hessian, from a model of the shell.

A `field` is one of PySCF's RHF or ROHF objects. Vectors hold PySCF's independent rotations, and the Hessian is PySCF's:
half the energy's second derivative, in hartree per square radian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import scf
from pyscf.soscf import newton_ah

from xrsolve.integrals.frontier import model_scf, open_shell_orbitals
from xrsolve.integrals.metals import metal_atoms
from xrsolve.numerics.arrays import Array, symmetric_power

FAR = 0.5  # radians; once the orbitals have turned by this much, the Hessian is estimated anew


def hessian_of(field: Any) -> tuple[Callable[[Array], Array], Array]:
    """The function that applies an SCF's orbital Hessian to a vector of rotation angles, and the Hessian's diagonal."""
    generate = newton_ah.gen_g_hop_rohf if field.mol.spin else newton_ah.gen_g_hop_rhf
    _, hessian, diagonal = generate(field, field.mo_coeff, field.mo_occ, with_symmetry=False)
    return hessian, diagonal


@dataclass(frozen=True, eq=False)
class _OpenShell:
    """The rotations of a complex's open shell, as they were found for the SCF orbitals `origin`."""

    origin: Array  # [basis function, SCF orbital]
    occupations: Array  # of those orbitals
    turn: Array  # [SCF orbital, model orbital]
    values: Array  # the ascending eigenvalues of the Hessian among these rotations
    generators: list[Array]  # its eigenvectors, each as an antisymmetric matrix over the model's orbitals

    def turn_of(self, field: Any) -> Array | None:
        """The model's orbitals in terms of those of a nearby SCF; None if those have turned too FAR."""
        overlaps = field.mo_coeff.T @ field.get_ovlp() @ self.origin
        alike = field.mo_occ[:, None] == self.occupations
        if np.linalg.norm(overlaps[~alike]) > FAR * np.sqrt(2):  # each angle stands twice
            return None
        turn = (overlaps * alike) @ self.turn
        return turn @ symmetric_power(turn.T @ turn, -0.5)


class Curvature:
    """An estimate of an SCF's Hessian: exact among the rotations of a complex's open shell, and otherwise diagonal.

    soft[k, :] are the eigenvectors among those rotations, of which there may be none, and `soft_values` ascend. They
    come from a `model` SCF over the orbitals turn[SCF orbital, model orbital]. The field keeps them as `open_shell`, so
    that they serve it and its copies until the orbitals have turned FAR. `model` is None whenever kept ones are used.
    """

    def __init__(self, field: Any) -> None:
        self.diagonal = hessian_of(field)[1]
        self.soft_values, self.soft = np.zeros(0), np.zeros((0, len(self.diagonal)))
        self.model = None
        if not (field.mol.spin and metal_atoms(field.mol)):
            return
        turn = field.open_shell.turn_of(field) if hasattr(field, "open_shell") else None
        if turn is None:
            turn, occupations = open_shell_orbitals(field)
            if not np.ptp(occupations):
                return
            self.model = model_scf(field, turn, occupations)
            field.open_shell = _OpenShell(field.mo_coeff, field.mo_occ, turn, *_open_shell_modes(self.model))
        self.turn, self.soft_values = turn, field.open_shell.values
        turned = (turn @ generator @ turn.T for generator in field.open_shell.generators)
        self.soft = np.array([scf.hf.pack_uniq_var(generator, field.mo_occ) for generator in turned])

    @property
    def softest(self) -> float:
        """The lowest eigenvalue among the open shell's rotations, which is infinite if there are none."""
        return float(self.soft_values.min(initial=np.inf))

    def solve(self, vector: Array, denominators: Callable[[Array], Array]) -> Array:
        """The vector divided by a function of the Hessian, which `denominators` gives for its eigenvalues."""
        parts = self.soft @ vector
        rest = (vector - parts @ self.soft) / denominators(self.diagonal)
        return rest + (parts / denominators(self.soft_values) - self.soft @ rest) @ self.soft


def _open_shell_modes(model: Any) -> tuple[Array, list[Array]]:
    """The eigenvalues of a small SCF's Hessian among the rotations of its open shell, and their generators[p, q]."""
    is_open = model.mo_occ == 1
    moves_unpaired = scf.hf.pack_uniq_var(is_open[:, None] | is_open, model.mo_occ)
    units = np.eye(len(moves_unpaired))[moves_unpaired]
    hessian = hessian_of(model)[0]
    values, vectors = np.linalg.eigh([units @ hessian(unit) for unit in units])
    return values, [scf.hf.unpack_uniq_var(vector, model.mo_occ) for vector in vectors.T @ units]
