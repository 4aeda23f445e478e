"""A small model of an SCF over its frontier orbitals, in which rotations among those are cheap to try.

A `field` is one of PySCF's RHF or ROHF objects.
"""

from typing import Any

import numpy as np
from pyscf import ao2mo, gto, scf

from xrsolve.numerics.arrays import Array


def frontier_orbitals(field: Any, filled: int, empty: int) -> tuple[Array, Array]:
    """The frontier orbitals as [SCF orbital, frontier orbital], and their occupations.

    `filled` and `empty` are the numbers of the highest doubly occupied and of the lowest empty orbitals to take. An
    ROHF adds its singly occupied orbitals s, and again as many filled and empty ones: the combinations p of the
    remaining orbitals with the largest exchange integrals, sum over s of (ps|sp).
    """
    return _around_open_shell(field, (filled, empty), (filled, empty))


def open_shell_orbitals(field: Any, partners: int) -> tuple[Array, Array]:
    """The singly occupied orbitals, and the filled and the empty orbitals that have the most exchange with them.

    `partners` is the number of each of those two kinds. The result has the form of that of `frontier_orbitals`.
    """
    return _around_open_shell(field, (0, 0), (partners, partners))


def model_scf(field: Any, turn: Array, occupations: Array) -> Any:
    """An SCF over the orbitals turn[SCF orbital, model orbital] alone, with all others frozen.

    The model's one-electron operator is chosen to give it the Fock matrix of the converged `field`. Its own orbitals
    are the unit matrix.
    """
    orbitals = field.mo_coeff @ turn
    count = len(occupations)
    if hasattr(field, "with_df"):
        packed = field.with_df.ao2mo(orbitals)
    else:
        packed = ao2mo.full(field.mol if field._eri is None else field._eri, orbitals)
    mole = gto.M(verbose=0).set(nelectron=int(occupations.sum()), spin=field.mol.spin, incore_anyway=True)
    model = scf.rohf.ROHF(mole) if mole.spin else scf.hf.RHF(mole)
    unit = np.eye(count)
    one_body = np.zeros((count, count))  # while it is zero, the model's Fock matrix is its two-electron part
    model._eri = ao2mo.restore(8, packed, count)
    model.get_ovlp = lambda *_: unit
    model.get_hcore = lambda *_: one_body
    one_body += (turn.T * np.asarray(field.mo_energy)) @ turn - model.get_fock(dm=model.make_rdm1(unit, occupations))
    return model.set(mo_coeff=unit, mo_occ=occupations, chkfile=None)


def _around_open_shell(field: Any, by_energy: tuple[int, int], by_exchange: tuple[int, int]) -> tuple[Array, Array]:
    """The open shell, with so many filled and empty orbitals nearest in energy and so many more by their exchange.

    Both counts are (filled, empty). A metal's other d orbitals are spread over many deep and high ones, but stand out
    by their exchange with its open shell.
    """
    unit = np.eye(len(field.mo_occ))
    filled, single, empty = (np.flatnonzero(field.mo_occ == electrons) for electrons in (2, 1, 0))
    singly = field.mo_coeff[:, single]
    columns = [unit[:, single]]
    exchange = field.get_jk(dm=singly @ singly.T)[1] if len(single) else None
    for side, nearest, partners in zip((filled[::-1], empty), by_energy, by_exchange):
        near, far = np.split(side, [nearest])
        columns.append(unit[:, near])
        if exchange is not None and len(far):
            strongest = np.linalg.eigh(-field.mo_coeff[:, far].T @ exchange @ field.mo_coeff[:, far])[1]
            columns.append(unit[:, far] @ strongest[:, :partners])
    turn = np.hstack(columns)
    occupations = (field.mo_occ @ turn**2).round()
    order = np.argsort(-occupations, kind="stable")
    return turn[:, order], occupations[order]
