"""PySCF's MP2, CCSD and CCSD(T) on top of a converged mean field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import cc, mp, scf

from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.valence import most_like

CYCLES = 300  # of coupled cluster; stretched bonds need several times PySCF's default of 50


@dataclass(frozen=True)
class Correlation:
    """Correlation energies by method, and two signs of a poor reference determinant.

    `singles` is the T1 diagnostic |t1| / sqrt(2 electrons) over spin orbitals, and `doubles` the largest |t2|.
    """

    energies: dict[str, float]
    converged: bool = True
    singles: float = 0.0
    doubles: float = 0.0


def correlate(field: Any, method: str, cores: Array | None = None) -> Correlation:
    """The correlation energy of PySCF's converged RHF or ROHF `field`, by the `method`. CCSD(T) brings CCSD along.

    The occupied orbitals most like `cores` [basis function, orbital] are frozen.
    Open shells get unrestricted amplitudes on the semicanonical orbitals of the ROHF.
    """
    cores = np.zeros((field.mol.nao, 0)) if cores is None else cores
    electrons = field.mol.nelectron - 2 * cores.shape[1]
    open_shell = bool(field.mol.spin)
    if electrons <= 1 or min(field.mo_occ) == 2:
        return Correlation(dict.fromkeys((method, "ccsd"), 0.0))
    frozen: Any  # a list of orbitals, or one for each spin
    is_dressed = np.ndim(field._eri) == 4  # integrals are left unpacked only if they lack the symmetry of real orbitals
    if is_dressed:
        field, frozen = _over_spin_orbitals(field), None
    elif open_shell:
        field = _semicanonical(field)
        frozen = [most_like(cores, field.get_ovlp(), orbitals[:, filled > 0]) for orbitals, filled in _by_spin(field)]
    else:
        frozen = most_like(cores, field.get_ovlp(), field.mo_coeff[:, field.mo_occ > 0])
    if method == "mp2":
        energy, doubles = mp.MP2(field, frozen).kernel()
        energy += _second_order_singles(field, frozen) if open_shell else 0.0
        return Correlation({method: float(energy)}, doubles=_largest(doubles))
    solver = cc.CCSD(field, frozen)
    solver.conv_tol, solver.conv_tol_normt, solver.max_cycle = 1e-10, 1e-7, CYCLES
    solver.incore_complete = field.mol.incore_anyway
    integrals = solver.ao2mo()
    solver.kernel(eris=integrals)
    energies = {"ccsd": float(solver.e_corr)}
    if method == "ccsd(t)":
        energies[method] = energies["ccsd"] + (float(solver.ccsd_t(eris=integrals)) if electrons > 2 else 0.0)
    squares = sum(np.sum(block**2) for block in _spin_blocks(solver.t1))
    if not (is_dressed or open_shell):  # restricted amplitudes stand for both spins
        squares *= 2
    return Correlation(energies, bool(solver.converged), float(np.sqrt(squares / 2 / electrons)), _largest(solver.t2))


def _semicanonical(field: Any) -> Any:
    """An ROHF's determinant as a UHF whose Fock matrices are diagonal among the occupied and the empty orbitals."""
    unrestricted = scf.addons.convert_to_uhf(field)
    vars(unrestricted).pop("get_occ", None)  # the ROHF's own rule
    fock = unrestricted.get_hcore() + unrestricted.get_veff()
    energies, orbitals = unrestricted.canonicalize(unrestricted.mo_coeff, unrestricted.mo_occ, fock)
    unrestricted.mo_energy, unrestricted.mo_coeff = energies, orbitals
    unrestricted.converged = True  # or PySCF's MP2 would iterate, as for orbitals that are not canonical
    return unrestricted


def _over_spin_orbitals(field: Any) -> Any:
    """A mean field's determinant as a GHF, whose coupled cluster in PySCF does not take (pq|rs) for (qp|rs)."""
    unrestricted, general = _semicanonical(field), scf.GHF(field.mol)
    one_body, overlap = (scipy.linalg.block_diag(matrix, matrix) for matrix in (field.get_hcore(), field.get_ovlp()))
    general.get_hcore, general.get_ovlp, general.energy_nuc = lambda *_: one_body, lambda *_: overlap, field.energy_nuc
    order = np.argsort(-np.ravel(unrestricted.mo_occ), kind="stable")
    general.mo_coeff = scipy.linalg.block_diag(*unrestricted.mo_coeff)[:, order]
    general.mo_occ, general.mo_energy = np.ravel(unrestricted.mo_occ)[order], np.ravel(unrestricted.mo_energy)[order]
    general._eri, general.e_tot, general.converged = field._eri, field.e_tot, True
    return general


def _by_spin(field: Any) -> list[tuple[Array, Array]]:
    """A UHF's orbitals and occupations, for alpha and then for beta spin."""
    return list(zip(field.mo_coeff, field.mo_occ))


def _second_order_singles(field: Any, frozen: list[list[int]]) -> float:
    """The singles' part of MP2, sum f[i, a]² / (f[i, i] - f[a, a]) over both spins: an ROHF is no stationary UHF."""
    energy = 0.0
    for (orbitals, filled), operator, skipped in zip(_by_spin(field), field.get_hcore() + field.get_veff(), frozen):
        fock = orbitals.T @ operator @ orbitals
        occupied, empty = np.delete(np.flatnonzero(filled), skipped), np.flatnonzero(filled == 0)
        energy += np.sum(fock[np.ix_(occupied, empty)] ** 2 / (np.diag(fock)[occupied, None] - np.diag(fock)[empty]))
    return float(energy)


def _largest(amplitudes: Array | tuple[Array, ...]) -> float:
    """The largest magnitude among amplitudes that may come in several spin blocks."""
    return float(max(np.abs(block).max(initial=0.0) for block in _spin_blocks(amplitudes)))


def _spin_blocks(amplitudes: Array | tuple[Array, ...]) -> list[Array]:
    """PySCF's amplitudes as a list: unrestricted ones come in several blocks, and others in one."""
    return list(amplitudes) if isinstance(amplitudes, tuple | list) else [amplitudes]
