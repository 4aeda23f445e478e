"""Orbitals and integrals from PySCF."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations, groupby
from typing import Any

import numpy as np
import pyscf
from pyscf import ao2mo, gto, lib, scf
from pyscf.data import elements
from pyscf.lib.exceptions import PointGroupSymmetryError

from xrsolve.errors import XRError
from xrsolve.integrals.basis_file import HIGHEST_POWER
from xrsolve.integrals.molecule import CorePotential, Integrals, Molecule, Orbitals, Shell
from xrsolve.integrals.stability import downhill, lowest_minimum
from xrsolve.integrals.three_index import ThreeIndex, half_transformed
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream

WORKING_BYTES = 3e9  # for the AO integrals or their buffers; more is hardly faster
HELD_FUNCTIONS = 160  # up to which the AO integrals of a whole system are held, in 0.7 GB
FEW_FUNCTIONS = 60  # up to which threads gain nothing
ASYMMETRY = 1e-6  # the largest integral between two irreducible representations; the energy errs by its square
_ABELIAN = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}


class PySCFBackend:
    name = "pyscf"

    def __init__(self, memory: float = np.inf, threads: int = 1) -> None:
        self._memory, self._threads = memory, threads

    @property
    def version(self) -> str:
        return str(pyscf.__version__)

    def start(self) -> None:
        """Importing it was all."""

    def scf(self, molecule: Molecule, charge: int, multiplicity: int) -> Orbitals:
        mole = mole_of(molecule, charge, multiplicity - 1)
        # Threads sum in a varying order, and rounding decides how an open shell of an atom points.
        with lib.with_omp_threads(1):
            field = lowest_minimum(scf.RHF(mole))
        if field is None:
            raise XRError("the SCF did not converge in PySCF")
        order = np.lexsort((field.mo_energy, -field.mo_occ))
        return Orbitals(field.mo_coeff[:, order] * norms_of(mole)[:, None], np.asarray(field.mo_energy)[order])

    def integrals(self, molecule: Molecule, core: Array, valence: Array) -> Integrals:
        mole, both = mole_of(molecule, sum(molecule.nuclear_charges), 0), np.hstack([core, valence])
        mole.max_memory = working_megabytes(self._memory)
        orbitals = both / norms_of(mole)[:, None]
        with lib.with_omp_threads(self._threads if molecule.functions > FEW_FUNCTIONS else 1):
            field, two_body = (_fitted if molecule.fitting else _exact)(molecule, mole, orbitals, core.shape[1])
        return Integrals.folded(molecule, *one_electron(molecule, both), field, two_body)

    def close(self) -> None:
        """Nothing is held open."""


def _exact(molecule: Molecule, mole: Any, orbitals: Array, cores: int) -> tuple[Array, Array]:
    """2 J - K of the first `cores` orbitals, over all `orbitals`, and (pq|rs) of the others."""
    core, valence = np.hsplit(orbitals, [cores])
    density = 2 * core @ core.T
    if molecule.functions <= HELD_FUNCTIONS:
        held = mole.intor("int2e", aosym="s8")
        (coulomb, exchange), packed = scf.hf.dot_eri_dm(held, density, hermi=1), ao2mo.full(held, valence)
    else:
        coulomb, exchange = scf.hf.SCF(mole).get_jk(mole, density)
        packed = ao2mo.full(mole, valence, max_memory=mole.max_memory - lib.current_memory()[0])
    return orbitals.T @ (coulomb - exchange / 2) @ orbitals, ao2mo.restore(1, packed, valence.shape[1])


def _fitted(molecule: Molecule, mole: Any, orbitals: Array, cores: int) -> tuple[Array, Array]:
    """The same from the factors B[P, p, q] over those orbitals, which are far fewer than the basis functions."""
    integrals, count = ThreeIndex(mole, fitting_basis(molecule, mole)), orbitals.shape[1]
    factors = np.empty((integrals.count, count, count))
    for rows, block in integrals.map(lambda _, packed: half_transformed(packed, orbitals) @ orbitals):
        factors[rows] = block

    def fit(p: int) -> Array:
        """Turn one orbital's integrals into factors. Returns its part of K."""
        factors[:, p] = row = integrals.fitted(factors[:, p])
        return row.T @ row * (p < cores)

    exchange = sum(parallel_stream(fit, range(count), integrals.count * factors.size))
    coulomb = np.tensordot(np.einsum("pii->p", factors[:, :cores, :cores]), factors, 1)
    valence = factors[:, cores:, cores:].reshape(len(factors), -1)
    return 2 * coulomb - exchange, (valence.T @ valence).reshape((count - cores,) * 4)


def working_megabytes(memory: float) -> float:
    """PySCF's `max_memory`, which counts what the process holds already."""
    return float(lib.current_memory()[0] + min(memory / 2, WORKING_BYTES) / 1e6)


def fitting_basis(molecule: Molecule, mole: Any) -> dict[str, list]:
    return {mole.atom_symbol(k): _general(molecule.fitting[symbol]) for k, symbol in enumerate(molecule.symbols)}


def overlap_of(molecule: Molecule) -> Array:
    mole = mole_of(molecule, sum(molecule.nuclear_charges), 0)
    return mole.intor("int1e_ovlp") / np.outer(*[norms_of(mole)] * 2)


def chemical_core(molecule: Molecule) -> int:
    """The orbitals that correlated methods usually freeze, less those that core potentials stand for."""
    return int(elements.chemcore(mole_of(molecule, sum(molecule.nuclear_charges), 0)))


def function_labels(molecule: Molecule) -> list[tuple[int, str]]:
    """For each basis function, its atom from 0 and the letter of its angular momentum."""
    labels = mole_of(molecule, sum(molecule.nuclear_charges), 0).ao_labels(fmt=False)
    return [(atom, shell[-1]) for atom, _, shell, _ in labels]


def position_integrals(molecule: Molecule, coefficients: Array) -> Array:
    """<p| r |q> as [axis, p, q], over the orbitals coefficients[basis function, orbital]."""
    mole = mole_of(molecule, sum(molecule.nuclear_charges), 0)
    orbitals = coefficients / norms_of(mole)[:, None]
    return orbitals.T @ mole.intor("int1e_r") @ orbitals


def one_electron(molecule: Molecule, coefficients: Array) -> tuple[Array, Array]:
    """s and h, core potentials included, over the orbitals coefficients[basis function, orbital]."""
    mole = mole_of(molecule, sum(molecule.nuclear_charges), 0)
    orbitals = coefficients / norms_of(mole)[:, None]
    return orbitals.T @ mole.intor("int1e_ovlp") @ orbitals, orbitals.T @ scf.hf.get_hcore(mole) @ orbitals


def is_stable(molecule: Molecule, charge: int, orbitals: Orbitals) -> bool:
    """Whether the orbitals of a closed shell are at a minimum of its energy."""
    mole = mole_of(molecule, charge, 0)
    field = scf.RHF(mole)
    field.mo_coeff = orbitals.coefficients / norms_of(mole)[:, None]
    field.mo_occ = 2.0 * (np.arange(len(orbitals.energies)) < mole.nelec[0])
    return downhill(field) is None


def hold_occupations(field: Any, densities: Array) -> None:
    """Make an ROHF fill the orbitals most like those of the alpha and beta `densities`, not the lowest ones.

    A cation's half-filled orbital lies below its partner's full ones, and filling by energy would never settle.
    """
    overlap, (alpha, beta) = field.get_ovlp(), field.mol.nelec

    def occupations(energies: Array | None = None, orbitals: Array | None = None) -> Array:
        projected = overlap @ (field.mo_coeff if orbitals is None else orbitals)
        ranked = np.argsort(-np.sum(projected * (densities.sum(axis=0) @ projected), axis=0))
        return (np.argsort(ranked) < alpha) * 1.0 + (np.argsort(ranked) < beta)

    field.get_occ = occupations


def mole_of(molecule: Molecule, charge: int, spin: int, classes: Sequence[int] | None = None) -> Any:
    """PySCF's form of the molecule; `spin` is the excess of alpha electrons.

    With `classes`, it has the Abelian point group that takes each atom into one of the same class.
    """
    atoms = zip(molecule.symbols, molecule.nuclear_charges, classes or [0] * len(molecule.symbols))
    labels = [f"{'' if real else 'ghost-'}{symbol}{number + 1}" for symbol, real, number in atoms]
    symbols = dict(zip(labels, molecule.symbols))
    mole = gto.Mole(atom=list(zip(labels, molecule.coordinates.tolist())), unit="bohr", cart=molecule.cartesian)
    mole.basis = {label: _general(molecule.shells[symbol]) for label, symbol in symbols.items()}
    mole.ecp = {
        label: _nested(molecule.potentials[symbol])
        for label, symbol in symbols.items()
        if symbol in molecule.potentials and not label.startswith("ghost")
    }
    mole.charge, mole.spin, mole.verbose = charge, spin, 0
    mole.build(dump_input=False, parse_arg=False)
    return _with_symmetry(mole) if classes else mole


def _with_symmetry(mole: Any) -> Any:
    """PySCF also accepts a nearly symmetric geometry, whose orbitals it would then constrain; that gets no group."""
    with suppress(PointGroupSymmetryError):
        found = mole.copy().build(dump_input=False, parse_arg=False, symmetry=True)
        if subgroup := _ABELIAN.get(found.groupname):
            found.build(dump_input=False, parse_arg=False, symmetry_subgroup=subgroup)
        probe = mole.intor("int1e_ovlp") + mole.intor("int1e_nuc") / mole.atom_charges().sum()
        if all(np.abs(a.T @ probe @ b).max() < ASYMMETRY for a, b in combinations(found.symm_orb, 2)):
            return found
    return mole


def _general(shells: Sequence[Shell]) -> list:
    """[[momentum, [exponent, coefficient, ...], ...], ...]. Shells that share their primitives share the work."""
    runs = groupby(shells, key=lambda shell: (shell.momentum, shell.exponents))
    return [[momentum, *zip(exponents, *(own.coefficients for own in run))] for (momentum, exponents), run in runs]


def _nested(potential: CorePotential) -> list:
    """[electrons, [[momentum, rows by power], ...]]"""
    channels: dict[int, list[list]] = {}
    for momentum, power, *row in sorted(potential.terms):
        channels.setdefault(momentum, [[] for _ in range(HIGHEST_POWER + 1)])[power].append(row)
    return [potential.electrons, [list(own) for own in channels.items()]]


def norms_of(mole: Any) -> Array:
    """PySCF's Cartesian functions are not unit-normalized."""
    return np.sqrt(np.diag(mole.intor("int1e_ovlp")))
