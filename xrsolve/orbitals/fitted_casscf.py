"""The energy and orbital gradient of a CASSCF with fitted integrals, at about the cost of one SCF cycle.

PySCF's own step makes (pq|uv) and (pu|qv) over all orbitals for its Hessian. The gradient, G - Gᵀ, needs only the Fock
matrices of the inactive and the active electrons, and (pu|vw). The generalized Fock matrix G is

    G[p, i] = 2 (F_inactive + F_active)[p, i]        G[p, u] = F_inactive[p, v] D[v, u] + (pv|wx) P[u, v, w, x]

where i is inactive, u to x are active, and D and P are the active one- and two-particle densities. The integrals are
(pq|rs) = Σ_Q B[Q, p, q] B[Q, r, s], with Q running over the fitting functions.
"""

from typing import Any

import numpy as np

from xrsolve.integrals.factors import Factors
from xrsolve.integrals.fitting import coulomb_of, exchange_of
from xrsolve.numerics.arrays import Array


class FittedCASSCF:
    """The derivatives of PySCF's CASSCF `solver`, whose mean field must have a `LowRankFitting`."""

    def __init__(self, solver: Any) -> None:
        self.solver = solver
        self._one_body = solver.get_hcore()
        self._factors: Factors = solver.with_df.factors

    def evaluated(self, orbitals: Array, guess: Any) -> tuple[float, Any, Array, Array]:
        """The energy, the CI vectors, and half of the gradient and of the Hessian's approximate diagonal.

        The derivatives go by PySCF's independent rotations. `guess` has CI vectors to start from, or is None.
        """
        solver = self.solver
        cores, count = solver.ncore, solver.ncas
        inactive, active = orbitals[:, :cores], orbitals[:, cores : cores + count]

        inactive_field, half_factors = self._inactive_field_and_factors(inactive, active)
        inactive_fock = self._one_body + inactive_field
        factors = half_factors @ active  # B[Q, u, v]
        constant = solver.energy_nuc() + np.sum(inactive * ((self._one_body + inactive_fock) @ inactive))
        integrals = active.T @ inactive_fock @ active, np.tensordot(factors, factors, (0, 0))
        energy, ci_vectors = solver.fcisolver.kernel(*integrals, count, solver.nelecas, ci0=guess, ecore=constant)
        density, pair_density = solver.fcisolver.make_rdm12(ci_vectors, count, solver.nelecas)

        active_coulomb = self._factors.coulomb(np.tensordot(factors, density))
        active_exchange = np.tensordot(half_factors, density @ half_factors, ((0, 1), (0, 1)))
        fock = inactive_fock + active_coulomb - active_exchange / 2
        fitted_pairs = np.tensordot(factors, pair_density, ((1, 2), (2, 3)))  # [Q, u, v]
        pair_term = np.tensordot(half_factors, fitted_pairs, ((0, 1), (0, 2)))  # [basis function, u]
        occupied_columns = np.hstack([2 * fock @ inactive, inactive_fock @ active @ density + pair_term])
        generalized_fock = np.zeros((orbitals.shape[1],) * 2)
        generalized_fock[:, : cores + count] = orbitals.T @ occupied_columns

        # The diagonal for the rotation of p with q is about n[p] F[q, q] - G[p, p], plus the same with p and q swapped.
        occupations = np.zeros(orbitals.shape[1])
        occupations[:cores] = 2.0
        occupations[cores : cores + count] = np.diag(density)
        orbital_energies = np.sum(orbitals * (fock @ orbitals), axis=0)
        curvature = np.outer(occupations, orbital_energies) - np.diag(generalized_fock)[:, None]
        gradient = solver.pack_uniq_var(generalized_fock - generalized_fock.T)
        return float(energy), ci_vectors, gradient, solver.pack_uniq_var(curvature + curvature.T)

    def _inactive_field_and_factors(self, inactive: Array, active: Array) -> tuple[Array, Array]:
        """The field 2 J - K of the inactive orbitals, and B[Q, active orbital, basis function], in one pass over B."""
        orbitals = np.hstack([inactive, active])
        cores = inactive.shape[1]
        factors = self._factors
        density = factors.by_pair((inactive @ inactive.T)[None])

        def of_run(run: Array) -> tuple[Array, Array, Array]:
            half = factors.half_transformed(run, orbitals)
            return coulomb_of(run, density), exchange_of(half[:, :cores]), half[:, cores:].T.copy()

        coulomb, exchange = np.zeros(density.shape), np.zeros((len(orbitals),) * 2)
        half_factors = []
        for run_coulomb, run_exchange, run_factors in factors.map(of_run):
            coulomb += run_coulomb
            exchange += run_exchange
            half_factors.append(run_factors)
        return 2 * factors.as_matrices(coulomb)[0] - exchange, np.concatenate(half_factors)
