"""PySCF's density fitting, made to use the low rank of the densities that a CASSCF asks about."""

from typing import Any

import numpy as np
from pyscf import df, lib

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map

NEGLIGIBLE = 1e-13  # of the largest eigenvalue
BLOCK = 32  # auxiliary functions at a time


class LowRankFitting(df.DF):
    """PySCF builds K of a general density in functions^3 operations for each auxiliary function.

    Written as a difference of two sets of occupied orbitals, the density takes functions^2 times its rank.
    """

    def get_jk(self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *more: Any, **keys: Any) -> Any:
        densities = np.reshape(dm, (-1, *np.shape(dm)[-2:]))
        if hasattr(dm, "mo_coeff") or not (with_j and with_k) or np.abs(densities - densities.mT).max() > NEGLIGIBLE:
            return super().get_jk(dm, hermi, with_j, with_k, *more, **keys)
        values, vectors = np.linalg.eigh(densities)
        values[np.abs(values) < NEGLIGIBLE * np.abs(values).max()] = 0.0
        filled, orbitals = np.vstack([values, -values]).clip(0), np.vstack([vectors, vectors])
        parts = lib.tag_array(orbitals * filled[:, None] @ orbitals.mT, mo_coeff=orbitals, mo_occ=filled)
        found = super().get_jk(parts, 1, with_j, with_k, *more, **keys)
        return tuple(np.subtract(*np.split(own, 2)).reshape(np.shape(dm)) for own in found)


def fitted_response(solver: Any, orbitals: Array, turn: Array, density: Array, integrals: Any) -> tuple[Array, Array]:
    """PySCF's `update_jk_in_ah`: how 2 J - K answers a `turn` of the orbitals, in the active and the core rows.

    The change of a density is C X^T + X C^T over the occupied orbitals C, and only (2 J - K) C is wanted of it:

        (K C)[m, i] = sum B[P, m, j] X[n, j] B[P, n, i] + (P|mn) X[n, j] B[P, j, i],      B[P, m, i] = (P|mn) C[n, i]

    That is a quarter of the work of K itself. It only steers the steps, so single precision will do. B is kept
    with the `integrals`, which belong to these orbitals.
    """
    cores, functions = solver.ncore, len(orbitals)
    occupied = orbitals[:, : cores + solver.ncas].astype(np.float32)
    of_cores, of_active = np.zeros((2, *occupied.shape), np.float32)
    of_cores[:, :cores] = orbitals[:, cores:] @ turn[:cores, cores:].T
    of_active[:, cores:] = orbitals @ (density @ turn[cores : cores + solver.ncas]).T
    changes = (2 * of_cores + of_active, slice(cores)), (of_cores, slice(cores, None))

    def transformed(packed: Array) -> tuple[Array, Array, Array]:
        """[P, m, n], B as [m, P, i], and B as [P, j, i]."""
        whole = lib.unpack_tril(packed).astype(np.float32)
        half = whole @ occupied
        return whole, np.ascontiguousarray(half.transpose(1, 0, 2)), occupied.T @ half

    def respond(block: tuple[Array, Array, Array]) -> Array:
        (whole, half, both), part = block, np.zeros(occupied.shape)
        flat = half.reshape(functions, -1)
        for change, rows in changes:
            mixed = (change.T @ flat).reshape(-1, *half.shape[1:]).transpose(1, 0, 2)
            part[:, rows] += 4 * np.einsum("pjj->p", mixed) @ half[:, :, rows]
            part[:, rows] -= flat @ mixed[:, :, rows].reshape(flat.shape[1], -1)
            part[:, rows] -= whole.reshape(-1, functions).T @ (change @ both[:, :, rows]).reshape(
                -1, part[:, rows].shape[1]
            )
        return part

    if not hasattr(integrals, "blocks"):
        integrals.blocks = [transformed(own) for own in solver.with_df.loop(BLOCK)]
    response = np.sum(parallel_map(respond, integrals.blocks, np.inf), axis=0)
    return density @ response[:, cores:].T @ orbitals, response[:, :cores].T @ orbitals[:, cores:]
