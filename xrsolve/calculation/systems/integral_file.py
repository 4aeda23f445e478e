"""A system from the integrals of an FCIDUMP file.

No fragment can be taken out of such a file, so a fragment's own states are those in the mean field of the others.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.model import Deck, high_spin
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.fcidump import Fcidump, read_fcidump
from xrsolve.integrals.molecule import Integrals, Orbitals
from xrsolve.numerics.arrays import Array
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.terms import Hamiltonian

CYCLES = 60  # the mean field decides only how fast the solver is and what it calls the states, not its energies
OVERLAPPING = 0.1  # of an exchange integral to the Coulomb integral; localized orbitals at a contact have 0.01


@dataclass(frozen=True, eq=False)
class IntegralFile:
    """A source of Hamiltonians, for all of the deck's fragments at once. `doubts` are warnings about the file."""

    dump: Fcidump
    doubts: tuple[str, ...]
    separable = False

    @classmethod
    def of(cls, deck: Deck) -> "IntegralFile":
        """The deck's file, if its fragments share that out."""
        with deck.source.at(("fcidump",)):
            dump = read_fcidump(deck.folder / str(deck.keys.fcidump), deck.keys.fcidump_notation)
        count, listed = len(dump.integrals.overlap), {n for fragment in deck.fragments for n in fragment.listed}
        electrons = sum(fragment.listed_electrons for fragment in deck.fragments)
        if max(listed) > count:
            cause = f"orbital {max(listed)} is named, and the file has only NORB = {count}"
        elif missing := sorted(set(range(1, count + 1)) - listed):
            cause = f"orbital {missing[0]} is in no fragment ({len(missing)} of NORB = {count} are left out)"
        elif electrons != dump.electrons:
            cause = f"their electrons add up to {electrons}, and the file has NELEC = {dump.electrons}"
        else:
            return cls(dump, _doubts(deck, dump))
        raise deck.source.error(("fragments",), cause)

    def identity(self) -> dict[str, str]:
        parts = (np.asarray(array).tobytes() for array in vars(self.dump.integrals).values())
        return {"fcidump": hashlib.sha256(b"".join(parts)).hexdigest()[:12]}

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        return self.system(workspace, sites).fragments

    def system(self, workspace: Workspace, sites: Sequence[Site], mixed: bool = False, adapted: bool = False) -> System:
        """Over each fragment's mean-field orbitals, which it has as [the fragments' listed orbitals, orbital]."""
        listed = np.array([number - 1 for site in sites for number in site.fragment.listed])
        counts, sectors = tuple(site.orbitals for site in sites), tuple(site.fragment.sector for site in sites)
        given, unit = self.dump.integrals, self.dump.integrals.overlap

        def over(orbitals: Array) -> Hamiltonian:
            integrals = given.over(orbitals)
            return Hamiltonian(counts, sectors, given.constant, unit, integrals.one_body, integrals.two_body)

        orbitals = _mean_field_orbitals(over(unit[:, listed]))
        rotation = scipy.linalg.block_diag(*(block.coefficients for block in orbitals))
        hamiltonian = over(unit[:, listed] @ rotation)
        mean_field, fragments = MeanField(hamiltonian), []
        share = (given.constant + mean_field.block_shift(sectors)) / len(sites)
        for m, block in enumerate(orbitals):
            embedded = mean_field.embedded((m,))
            fragments.append(Isolated(block, FragmentFCI(share, embedded.one_body, embedded.two_body, sectors[m]), ()))
        for warning in self.doubts:
            workspace.warn(warning)
        valence = Integrals(given.constant, unit, hamiltonian.one_body, hamiltonian.two_body)
        starts = [Start(m, np.eye(count)) for m, count in enumerate(counts)]
        return System(fragments, starts, rotation, valence, mixed, self.doubts)


def _mean_field_orbitals(hamiltonian: Hamiltonian) -> list[Orbitals]:
    """Of a damped, spin-averaged SCF in which each fragment keeps its orbitals and electrons."""
    sizes, spans = list(zip(hamiltonian.orbitals, hamiltonian.sectors)), hamiltonian.spans
    occupations = [(np.arange(count) < alpha) * 1.0 + (np.arange(count) < beta) for count, (alpha, beta) in sizes]
    density = np.diag(np.concatenate([np.full(len(filled), filled.mean()) for filled in occupations]))
    per_electron = hamiltonian.two_body - hamiltonian.two_body.transpose(0, 3, 2, 1) / 2
    for _ in range(CYCLES):
        fock = hamiltonian.one_body + np.tensordot(per_electron, density)
        orbitals = [Orbitals(*np.linalg.eigh(fock[span, span])[::-1]) for span in spans]
        blocks = ((block.coefficients * filled) @ block.coefficients.T for block, filled in zip(orbitals, occupations))
        density = (density + scipy.linalg.block_diag(*blocks)) / 2
    return orbitals


def _doubts(deck: Deck, dump: Fcidump) -> tuple[str, ...]:
    warnings, aligned = list(dump.doubts), high_spin(deck.fragments)
    if not deck.keys.xr.multiplicity and dump.unpaired != aligned - 1:
        warnings.append(
            f"the file has MS2 = {dump.unpaired}, but the deck's fragments make {aligned - 1}, which is used; set "
            "their `multiplicity`, or `xr.multiplicity`"
        )
    owners = np.empty(len(dump.integrals.overlap), int)
    for m, fragment in enumerate(deck.fragments):
        owners[np.subtract(fragment.listed, 1)] = m
    exchange, coulomb = (np.einsum(indices, dump.integrals.two_body) for indices in ("pqqp->pq", "ppqq->pq"))
    excess = (exchange - OVERLAPPING * np.abs(coulomb)) * (owners[:, None] != owners)
    if excess.max() > 1e-6:
        first, second = sorted(1 + index for index in np.unravel_index(np.argmax(excess), excess.shape))
        warnings.append(
            f"orbitals {first} and {second} are of different fragments but lie in the same place, so XR may need many "
            "states; check that the orbitals are localized and listed with the right fragments"
        )
    return tuple(warnings)
