"""A small model of an SCF over its frontier orbitals, in which rotations among those are cheap to try.

A `field` is one of PySCF's RHF or ROHF objects.
"""

from typing import Any

import numpy as np
from pyscf import ao2mo, gto, scf

from xrsolve.integrals.fields import spin_focks
from xrsolve.integrals.metals import open_shells
from xrsolve.numerics.arrays import Array

TRACE = 1e-4  # the weight of a metal's shell in an orbital, below which that is no part of the shell


def frontier_orbitals(field: Any, filled: int, empty: int) -> tuple[Array, Array]:
    """The frontier orbitals as [SCF orbital, frontier orbital], and their occupations.

    `filled` and `empty` are the numbers of the highest doubly occupied and of the lowest empty orbitals to take. An
    ROHF adds its singly occupied orbitals s, and again as many filled and empty ones: the combinations p of the
    remaining orbitals with the largest exchange integrals, sum over s of (ps|sp).
    """
    unit = np.eye(len(field.mo_occ))
    doubly, single, vacant = (np.flatnonzero(field.mo_occ == electrons) for electrons in (2, 1, 0))
    singly = field.mo_coeff[:, single]
    columns = [unit[:, single]]
    exchange = field.get_jk(dm=singly @ singly.T)[1] if len(single) else None
    for side, count in ((doubly[::-1], filled), (vacant, empty)):
        near, far = np.split(side, [count])
        columns.append(unit[:, near])
        if exchange is not None and len(far):
            strongest = np.linalg.eigh(-field.mo_coeff[:, far].T @ exchange @ field.mo_coeff[:, far])[1]
            columns.append(unit[:, far] @ strongest[:, :count])
    return _by_occupation(np.hstack(columns), field.mo_occ)


def open_shell_orbitals(field: Any) -> tuple[Array, Array]:
    """The singly occupied orbitals, and the parts of the filled and of the empty ones that complete the metals' shells.

    The result has the form of that of `frontier_orbitals`.
    """
    unit = np.eye(len(field.mo_occ))
    parts = field.mo_coeff.T @ field.get_ovlp() @ open_shells(field)
    columns = [unit[:, field.mo_occ == 1]]
    for side in (field.mo_occ == 2, field.mo_occ == 0):
        vectors, amplitudes, _ = np.linalg.svd(parts[side], full_matrices=False)
        columns.append(unit[:, side] @ vectors[:, amplitudes**2 > TRACE])
    return _by_occupation(np.hstack(columns), field.mo_occ)


def model_scf(field: Any, turn: Array, occupations: Array) -> Any:
    """An SCF over the orbitals turn[SCF orbital, model orbital] alone, with all others frozen.

    The model's one-electron operator is chosen to give it the Fock matrices of the `field`. Its own orbitals
    are the unit matrix.
    """
    orbitals = field.mo_coeff @ turn
    count = len(occupations)
    mole = gto.M(verbose=0).set(nelectron=int(occupations.sum()), spin=field.mol.spin, incore_anyway=True)
    model = scf.rohf.ROHF(mole) if mole.spin else scf.hf.RHF(mole)
    unit = np.eye(count)
    one_body = np.zeros((count, count))  # while it is zero, the model's Fock matrix is its two-electron part
    model._eri = ao2mo.restore(8, repulsion_over(field, orbitals), count)
    model.get_ovlp = lambda *_: unit
    model.get_hcore = lambda *_: one_body
    model.set(mo_coeff=unit, mo_occ=occupations, chkfile=None)
    one_body += orbitals.T @ spin_focks(field)[0] @ orbitals - spin_focks(model)[0]
    return model


def repulsion_over(field: Any, orbitals: Array | list[Array]) -> Array:
    """The SCF's integrals (pq|rs), fitted or exact, over one set of orbitals[PySCF's function, p] or over four sets.

    The result is the matrix [(p, q), (r, s)]. For one set it is packed, with p >= q and r >= s.
    """
    is_packed = not isinstance(orbitals, list)
    if hasattr(field, "with_df"):
        return field.with_df.ao2mo(orbitals, is_packed)
    return ao2mo.kernel(field.mol if field._eri is None else field._eri, orbitals, compact=is_packed)


def _by_occupation(turn: Array, occupations: Array) -> tuple[Array, Array]:
    """The orbitals turn[SCF orbital, orbital] by descending occupation, and those occupations."""
    occupations = (occupations @ turn**2).round()
    order = np.argsort(-occupations, kind="stable")
    return turn[:, order], occupations[order]
