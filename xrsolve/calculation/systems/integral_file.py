"""A system from integrals over orbitals that its fragments share out: an FCIDUMP file's, or one molecule's."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.resolved import Deck, high_spin
from xrsolve.integrals.fcidump import Fcidump, read_fcidump
from xrsolve.integrals.molecule import Integrals
from xrsolve.optimize.partition import Partition
from xrsolve.properties.dipole import Dipole

OVERLAPPING = 0.1  # of an exchange integral to the Coulomb integral; localized orbitals at a contact have 0.01


@dataclass(frozen=True, eq=False)
class IntegralFile:
    """A source of Hamiltonians, for all of the deck's fragments at once. `doubts` are warnings about the file."""

    dump: Fcidump
    doubts: tuple[str, ...]
    dipole: Dipole | None = None
    other_flows: Mapping[float, Integrals] = field(default_factory=dict)  # how each would change dressed integrals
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

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        """Over each fragment's mean-field orbitals, which it has as [the fragments' listed orbitals, orbital]."""
        listed, given = [[number - 1 for number in site.fragment.listed] for site in sites], self.dump.integrals
        parts = Partition.of(given, listed, [site.fragment.sector for site in sites])
        for warning in self.doubts:
            workspace.warn(warning)
        fragments = [Isolated(block, fci, ()) for block, fci in zip(parts.blocks, parts.fragments)]
        valence = Integrals(given.constant, given.overlap, parts.hamiltonian.one_body, parts.hamiltonian.two_body)
        starts = [Start(m, np.eye(len(numbers))) for m, numbers in enumerate(listed)]
        orbitals, dipole = parts.orbitals[np.concatenate(listed)], self.dipole and self.dipole.over(parts.orbitals)
        changes = {flow: change.over(parts.orbitals) for flow, change in self.other_flows.items()}
        return System(
            fragments, starts, orbitals, valence, orthonormal, self.doubts, dipole=dipole, other_flows=changes
        )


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
