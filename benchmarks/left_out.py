"""Why `excitons` and the published TPSCI differ on the tetracene tetramer: what each leaves out, to second order.

    python benchmarks/left_out.py TETRAMER.fcidump

The file is that of `aggregates.py tetramer`. TPSCI kept the 150 lowest states of each molecule in each sector, and so
lacks the dispersion that goes through higher ones. A sum over pairs lacks the screening of the coupling between two
molecules by a third. Both are evaluated here with the Coulomb operator between neutral molecules,

    <a, b|V|X, Y> = sum (pq|rs) d[a, X, pq] d[b, Y, rs],

where d[a, X, pq] = <a|E_pq|X>, less the ground state's density if a is X. Energies are in hartree until printed.
"""

import sys
from itertools import combinations, permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
from measure import header, row

from xrsolve.integrals.fcidump import read_fcidump
from xrsolve.numerics.davidson import davidson
from xrsolve.numerics.parallel import threaded
from xrsolve.optimize.full.block import irrep_blocks
from xrsolve.optimize.partition import Partition
from xrsolve.results.units import ELECTRONVOLTS
from xrsolve.xr.meanfield import MeanField

from pyscf import fci, lib  # isort: skip (after xrsolve, which picks faster BLAS kernels for it)

MEV = 1000 * ELECTRONVOLTS  # in one hartree
ORBITALS, ELECTRONS = 10, (5, 5)  # of each molecule
KEPT = 150  # states of each molecule in the published calculation
KRYLOV_STEPS = 3  # of the space that stands for all higher states
GROUND, TRIPLET, SINGLET = range(3)


class Spectrum(NamedTuple):
    """A molecule's excitation `energies`[a], the `places` of S0, T1 and S1 in those, and densities[X, a, p >= q]."""

    energies: np.ndarray
    places: list[int]
    densities: np.ndarray


def spectrum_of(hamiltonian):
    """The KEPT lowest states of one molecule, followed by those that stand for all others that a density reaches."""
    (block,) = irrep_blocks(hamiltonian, KEPT // 3, pure=False)
    lowest = davidson(block.apply, block.precondition, block.guesses(0, KEPT), KEPT, 3e-3, True)
    spins = np.diag(block.spin_excesses(lowest.vectors)).round()
    places = [0, np.flatnonzero(spins == 2)[0], np.flatnonzero(spins == 0)[1]]
    pairs = lib.unpack_tril(np.eye(ORBITALS * (ORBITALS + 1) // 2))  # each stands for E_pq + E_qp, or for E_pp
    excited = np.array(
        [[fci.direct_spin1.contract_1e(pair, lowest.vectors[X], ORBITALS, ELECTRONS) for pair in pairs] for X in places]
    ).reshape(3, len(pairs), -1)
    excited -= (excited[GROUND] @ lowest.vectors[0])[:, None] * lowest.vectors[places, None]

    basis, images = lowest.vectors, [excited.reshape(-1, excited.shape[2])]
    for _ in range(KRYLOV_STEPS):
        new = images[-1] - images[-1] @ basis.T @ basis
        weights, mixing = np.linalg.eigh(new @ new.T)
        new = (mixing[:, weights > 1e-8] / np.sqrt(weights[weights > 1e-8])).T @ new
        basis = np.vstack([basis, new])
        images.append(block.apply(new))
    higher, mixing = np.linalg.eigh(basis[KEPT:] @ np.vstack(images[1:]).T)
    to_states = scipy.linalg.block_diag(np.eye(KEPT), mixing.T)
    return Spectrum(np.r_[lowest.values, higher] - lowest.values[0], places, to_states @ basis @ excited.mT)


def left_out_by_truncation(spectra, repulsion, kept):
    """The energy of the ground state, and the matrices [molecule, molecule] of T1 and S1 above that, beyond `kept`."""

    def second_order(m, n, bra, ket):
        first, second = spectra[m], spectra[n]
        bras, kets = (first.densities[X] @ repulsion[m, n] @ second.densities[Y].T for X, Y in (bra, ket))
        start = first.energies[first.places[ket[0]]] + second.energies[second.places[ket[1]]]
        gaps = np.add.outer(first.energies, second.energies) - start
        gaps[:kept, :kept] = np.inf
        return -np.sum(bras * kets / gaps)

    ground, matrices = 0.0, {X: np.zeros((len(spectra),) * 2) for X in (TRIPLET, SINGLET)}
    for m, n in permutations(range(len(spectra)), 2):
        unexcited = second_order(m, n, (GROUND, GROUND), (GROUND, GROUND))
        ground += unexcited / 2
        for X, matrix in matrices.items():
            matrix[m, m] += second_order(m, n, (X, GROUND), (X, GROUND)) - unexcited
            matrix[m, n] = second_order(m, n, (GROUND, X), (X, GROUND))
    return ground, *matrices.values()


def singlet_matrices(spectra, repulsion):
    """The Frenkel Hamiltonian of S1 at first order, and what the polarization of third molecules adds to it."""
    sites = [spectrum.energies[spectrum.places[SINGLET]] for spectrum in spectra]
    transitions = [spectrum.densities[SINGLET, 0] for spectrum in spectra]
    frenkel, screening = np.diag(sites), np.zeros((len(spectra),) * 2)
    for m, n in combinations(range(len(spectra)), 2):
        frenkel[m, n] = frenkel[n, m] = transitions[m] @ repulsion[m, n] @ transitions[n]
        for k in set(range(len(spectra))) - {m, n}:
            third, frequency = spectra[k], (sites[m] + sites[n]) / 2
            first, second = (transitions[j] @ repulsion[j, k] @ third.densities[GROUND].T for j in (m, n))
            resonant = third.energies - frequency
            resonant[third.places[SINGLET]] = np.inf  # the model has that state
            screening[m, n] -= first * second @ (1 / resonant + 1 / (third.energies + frequency))
    return frenkel, screening + screening.T


def main(path):
    spans = [range(first, first + ORBITALS) for first in range(0, 4 * ORBITALS, ORBITALS)]
    whole = Partition.of(read_fcidump(Path(path)).integrals, spans, [ELECTRONS] * 4).hamiltonian
    spectra = [spectrum_of(MeanField(whole).embedded((m,))) for m in range(4)]
    pairs = [tuple(np.array(np.tril_indices(ORBITALS)) + span.start) for span in spans]
    repulsion = {(m, n): whole.two_body[pairs[m]][:, *pairs[n]] for m, n in permutations(range(4), 2)}
    frenkel, screening = singlet_matrices(spectra, repulsion)
    excitons = np.linalg.eigh(frenkel)[1]

    def show(name, ground, triplets, singlets):
        by_exciton = np.diag(excitons.T @ singlets @ excitons)
        row(name, *(float(MEV * x) for x in (ground, np.diag(triplets).mean(), *by_exciton)))

    header("Left out / meV", "Ground state", "T1, mean", "Lowest singlet", "Second", "Third", "Fourth")
    for kept in (100, KEPT):
        show(f"All but {kept} states", *left_out_by_truncation(spectra, repulsion, kept))
    show("Third molecules", 0.0, np.zeros((4, 4)), screening)


with threaded(2):
    main(sys.argv[1])
