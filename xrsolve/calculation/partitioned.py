"""A system from the integrals of an FCIDUMP file.

No fragment can be taken out of such a file, so a fragment's own states are those in the mean field of the others.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from xrsolve.calculation.isolated import Isolated
from xrsolve.calculation.sites import Site
from xrsolve.calculation.system import System
from xrsolve.deck.model import Deck, high_spin
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.fcidump import Fcidump, read_fcidump
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.numerics.arrays import Array, transform_axes
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.terms import Hamiltonian

CYCLES = 60  # the mean field decides only how fast the solver is and what it calls the states, not its energies
OVERLAPPING = 0.1  # of an exchange integral to the Coulomb integral; localized orbitals at a contact have 0.01


def checked_dump(deck: Deck) -> Fcidump:
    """The deck's file, if its fragments share that out."""
    with deck.source.at(("fcidump",)):
        dump = read_fcidump(deck.folder / str(deck.keys.fcidump))
    count, listed = len(dump.integrals.overlap), {number for own in deck.fragments for number in own.listed}
    electrons = sum(own.listed_electrons for own in deck.fragments)
    if max(listed) > count:
        cause = f"orbital {max(listed)} is named, and the file has only NORB = {count}"
    elif missing := sorted(set(range(1, count + 1)) - listed):
        cause = f"orbital {missing[0]} is in no fragment ({len(missing)} of NORB = {count} are left out)"
    elif electrons != dump.electrons:
        cause = f"their electrons add up to {electrons}, and the file has NELEC = {dump.electrons}"
    else:
        return dump
    raise deck.source.error(("fragments",), cause)


def partitioned_system(deck: Deck, dump: Fcidump, sites: Sequence[Site], symmetric: bool) -> System:
    """Over each fragment's mean-field orbitals, which the system has as [the fragments' listed orbitals, orbital]."""
    listed = np.array([number - 1 for site in sites for number in site.fragment.listed])
    counts, sectors = tuple(site.orbitals for site in sites), tuple(site.fragment.sector for site in sites)
    given, unit = dump.integrals, dump.integrals.overlap

    def over(orbitals: Array) -> Hamiltonian:
        one_body, two_body = orbitals.T @ given.one_body @ orbitals, transform_axes(given.two_body, [orbitals] * 4)
        return Hamiltonian(counts, sectors, given.constant, unit, one_body, two_body, symmetric)

    ordered = over(unit[:, listed])
    orbitals = _mean_field_orbitals(ordered)
    rotation = scipy.linalg.block_diag(*(own.coefficients for own in orbitals))
    hamiltonian = over(unit[:, listed] @ rotation)
    mean_field, fragments = MeanField(hamiltonian), []
    share = (given.constant + mean_field.block_shift(sectors)) / len(sites)
    for m, own in enumerate(orbitals):
        embedded = mean_field.embedded((m,))
        fragments.append(Isolated(own, FragmentFCI(share, embedded.one_body, embedded.two_body, sectors[m]), ()))
    valence = Integrals(given.constant, unit, hamiltonian.one_body, hamiltonian.two_body)
    warnings = _doubts(deck, dump, ordered, listed)
    return System(fragments, rotation, valence, hamiltonian, [own.fci for own in fragments], warnings)


def _mean_field_orbitals(hamiltonian: Hamiltonian) -> list[Orbitals]:
    """Of a damped, spin-averaged SCF in which each fragment keeps its orbitals and electrons."""
    sizes, spans = list(zip(hamiltonian.orbitals, hamiltonian.sectors)), hamiltonian.spans
    occupations = [(np.arange(count) < alpha) * 1.0 + (np.arange(count) < beta) for count, (alpha, beta) in sizes]
    density = np.diag(np.concatenate([np.full(len(own), own.mean()) for own in occupations]))
    per_electron = hamiltonian.two_body - hamiltonian.two_body.transpose(0, 3, 2, 1) / 2
    for _ in range(CYCLES):
        fock = hamiltonian.one_body + np.tensordot(per_electron, density)
        orbitals = [Orbitals(*np.linalg.eigh(fock[span, span])[::-1]) for span in spans]
        blocks = ((own.coefficients * filled) @ own.coefficients.T for own, filled in zip(orbitals, occupations))
        density = (density + scipy.linalg.block_diag(*blocks)) / 2
    return orbitals


def _doubts(deck: Deck, dump: Fcidump, ordered: Hamiltonian, listed: Array) -> tuple[str, ...]:
    warnings, aligned = [], high_spin(deck.fragments)
    if not deck.keys.xr.multiplicity and dump.unpaired != aligned - 1:
        warnings.append(
            f"the file has MS2 = {dump.unpaired}, but the deck's fragments make {aligned - 1}, which is used; set "
            "their `multiplicity`, or `xr.multiplicity`"
        )
    owners = np.repeat(np.arange(len(ordered.orbitals)), ordered.orbitals)
    exchange, coulomb = np.einsum("pqqp->pq", ordered.two_body), np.einsum("ppqq->pq", ordered.two_body)
    excess = (exchange - OVERLAPPING * np.abs(coulomb)) * (owners[:, None] != owners)
    if excess.max() > 1e-6:
        first, second = sorted(listed[list(np.unravel_index(np.argmax(excess), excess.shape))] + 1)
        warnings.append(
            f"orbitals {first} and {second} are of different fragments but lie in the same place, so XR may need many "
            "states; check that the orbitals are localized and listed with the right fragments"
        )
    return tuple(warnings)
