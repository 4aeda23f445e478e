"""One set of orthonormal orbitals as a source of Hamiltonians: an FCIDUMP file's, or one molecule's."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xrsolve.calculation.keys import Key, fields_of, key_of
from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.integrals.molecule import Integrals
from xrsolve.optimize.partition import Partition
from xrsolve.properties.dipole import Dipole


@dataclass(frozen=True, eq=False)
class SharedOrbitals:
    """A source of the Hamiltonian of all fragments at once, each of which lists its share of the orbitals."""

    integrals: Integrals
    warnings: tuple[str, ...] = ()
    dipole: Dipole | None = None
    other_flows: Mapping[float, Integrals] = field(default_factory=dict)  # how each would change dressed integrals
    separable = False

    @cached_property
    def digest(self) -> str:
        """A short hash that tells these integrals from any others."""
        arrays = (np.asarray(array).tobytes() for array in vars(self.integrals).values())
        return hashlib.sha256(b"".join(arrays)).hexdigest()[:12]

    @cached_property
    def key_parts(self) -> Key:
        """The key of all fields, which is made once for the many pieces of work that have this source."""
        return key_of(fields_of(self))

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        """Each fragment in the mean field of the others, since none can be taken out."""
        return self.system(workspace, sites).fragments

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        """The Hamiltonian over each fragment's mean-field orbitals. The listed orbitals play the basis functions."""
        listed = [[number - 1 for number in site.fragment.listed] for site in sites]
        partition = Partition.of(self.integrals, listed, [site.fragment.sector for site in sites])
        hamiltonian = partition.hamiltonian
        workspace.announce(self.warnings)
        return System(
            sites=sites,
            fragments=[Isolated(block, fci, ()) for block, fci in zip(partition.blocks, partition.fragments)],
            start_orbitals=[Start(m, np.eye(len(numbers))) for m, numbers in enumerate(listed)],
            orbitals=partition.orbitals[np.concatenate(listed)],
            valence=Integrals(hamiltonian.constant, self.integrals.overlap, hamiltonian.one_body, hamiltonian.two_body),
            orthonormal=orthonormal,
            warnings=self.warnings,
            dipole=self.dipole.over(partition.orbitals) if self.dipole else None,
            other_flows={flow: change.over(partition.orbitals) for flow, change in self.other_flows.items()},
        )
