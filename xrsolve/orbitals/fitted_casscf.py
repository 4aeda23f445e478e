"""The energy and orbital gradient of a CASSCF with fitted integrals, at about the cost of one SCF cycle.

PySCF's own step makes (pq|uv) and (pu|qv) over all orbitals for its Hessian. The gradient needs only the Fock matrices
of the inactive and the active electrons, and (pu|vw). With the generalized Fock matrix G,

    G[p, i] = 2 (F_inactive + F_active)[p, i]        G[p, u] = F_inactive[p, v] D[v, u] + (pv|wx) P[u, v, w, x]
"""

from typing import Any

import numpy as np
from pyscf import lib

from xrsolve.integrals.fitting import LowRankFitting, half_fields
from xrsolve.integrals.three_index import half_transformed
from xrsolve.numerics.arrays import Array


class FittedCASSCF:
    """For PySCF's `solver`, whose CI it uses, and whose mean field has a `LowRankFitting`."""

    def __init__(self, solver: Any) -> None:
        self.solver, self._bare = solver, solver.get_hcore()
        self._fitting: LowRankFitting = solver.with_df

    def evaluated(self, orbitals: Array, guess: Any) -> tuple[float, Any, Array, Array]:
        """The energy, the CI vectors, and half of the gradient and of the Hessian's rough diagonal."""
        solver, cores, count = self.solver, self.solver.ncore, self.solver.ncas
        inactive, active = orbitals[:, :cores], orbitals[:, cores : cores + count]
        field, mixed = self._first_pass(inactive, active)
        factors, fock = mixed @ active, self._bare + field
        constant = solver.energy_nuc() + np.sum(inactive * ((self._bare + fock) @ inactive))
        integrals = active.T @ fock @ active, np.tensordot(factors, factors, (0, 0))
        energy, vectors = solver.fcisolver.kernel(*integrals, count, solver.nelecas, ci0=guess, ecore=constant)
        one, two = solver.fcisolver.make_rdm12(vectors, count, solver.nelecas)
        weights, coulomb, start = np.tensordot(factors, one), 0.0, 0
        for packed in self._fitting.loop():
            coulomb, start = coulomb + weights[start : start + len(packed)] @ packed, start + len(packed)
        whole = fock + lib.unpack_tril(coulomb) - np.tensordot(mixed, one @ mixed, ((0, 1), (0, 1))) / 2
        paired = np.tensordot(mixed, np.tensordot(factors, two, ((1, 2), (2, 3))), ((0, 1), (0, 2)))
        general, occupations = np.zeros((orbitals.shape[1],) * 2), np.zeros(orbitals.shape[1])
        general[:, : cores + count] = orbitals.T @ np.hstack([2 * whole @ inactive, fock @ active @ one + paired])
        occupations[:cores], occupations[cores : cores + count] = 2.0, np.diag(one)
        curvature = np.outer(occupations, np.sum(orbitals * (whole @ orbitals), axis=0)) - np.diag(general)[:, None]
        gradient, diagonal = (solver.pack_uniq_var(own) for own in (general - general.T, curvature + curvature.T))
        return float(energy), vectors, gradient, diagonal

    def _first_pass(self, inactive: Array, active: Array) -> tuple[Array, Array]:
        """The field 2 J - K of the inactive orbitals, and the factors B[P, active orbital, function]."""
        both, cores = np.hstack([inactive, active]), inactive.shape[1]

        def work(packed: Array) -> tuple[Array, Array, Array]:
            half = half_transformed(packed, both)
            return *half_fields(packed, half[:, :cores], inactive), half[:, cores:].copy()

        coulomb: Any = 0.0
        exchange, mixed = np.zeros((len(both),) * 2), []
        for own in self._fitting.map(work):
            coulomb, exchange = coulomb + own[0], exchange + own[1]
            mixed.append(own[2])
        return 2 * lib.unpack_tril(coulomb) - exchange, np.concatenate(mixed)
