"""Groups of the fragments of a file or of one molecule, each in the mean field of the others' ground states.

The constants are such that the product of those ground states has the same energy, the whole system's, in every group.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.integral_file import IntegralFile
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array

SETTLED = 1e-4  # of a density's elements; the field then errs by a microhartree, which the groups make up for
MOST_CYCLES = 12


@dataclass(frozen=True)
class _MeanField:
    whole: System
    fragments: list[Isolated]  # each in the field of all others, with an equal share of the constant
    fields: Array  # [fragment, p, q]: the potential J - K / 2 of its ground state
    energies: Array  # [fragment, other fragment]: the interaction of their ground states


@dataclass(frozen=True, eq=False)
class EmbeddedGroups:
    """A source of Hamiltonians. `sites` are all of the file's fragments."""

    file: IntegralFile
    sites: Sequence[Site]
    separable = False

    def identity(self) -> dict[str, str]:
        return self.file.identity()

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        fragments = self._mean_field(workspace).fragments
        return [fragments[m] for m in self._numbers(sites)]

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        found, group = self._mean_field(workspace), self._numbers(sites)
        whole, spans, fragments = (
            found.whole.valence,
            found.whole.hamiltonian.spans,
            [found.fragments[m] for m in group],
        )
        kept = np.concatenate([np.arange(spans[m].start, spans[m].stop) for m in group])
        one_body = whole.one_body + np.delete(found.fields, group, axis=0).sum(axis=0)
        constant = sum(alone.fci.constant for alone in fragments) + found.energies[np.ix_(group, group)].sum() / 2
        valence = Integrals(
            constant, np.eye(len(kept)), one_body[np.ix_(kept, kept)], whole.two_body[np.ix_(*[kept] * 4)]
        )
        starts = [Start(k, np.eye(alone.fci.orbitals)) for k, alone in enumerate(fragments)]
        dipole = found.whole.dipole and found.whole.dipole.over(whole.overlap[:, kept])  # good for transitions alone
        return System(
            fragments, starts, found.whole.orbitals[:, kept], valence, orthonormal, self.file.doubts, dipole=dipole
        )

    def _numbers(self, sites: Sequence[Site]) -> list[int]:
        listed = [site.fragment.listed for site in self.sites]
        return [listed.index(site.fragment.listed) for site in sites]

    def _mean_field(self, workspace: Workspace) -> _MeanField:
        return workspace.remembered(self.identity()["fcidump"], partial(self._self_consistent, workspace))

    def _self_consistent(self, workspace: Workspace) -> _MeanField:
        """A fragment with a hole or an extra electron gives the field of its closed shell."""
        whole = self.file.system(workspace, self.sites, orthonormal=True)
        given, spans = whole.valence, whole.hamiltonian.spans
        closed = [(site.fragment.closed_pairs, site.fragment.closed_pairs) for site in self.sites]
        densities = [np.diag(2.0 * (np.arange(site.orbitals) < pairs)) for site, (pairs, _) in zip(self.sites, closed)]
        per_electron = given.two_body - given.two_body.transpose(0, 3, 2, 1) / 2
        for cycle in range(MOST_CYCLES):
            workspace.report(f"mean field of the fragments, cycle {cycle + 1}")
            fields = np.array([np.tensordot(per_electron[:, :, s, s], d) for s, d in zip(spans, densities)])
            potentials = [(given.one_body + fields.sum(axis=0) - field)[s, s] for s, field in zip(spans, fields)]
            parts = [(potential, given.two_body[s, s, s, s]) for s, potential in zip(spans, potentials)]
            better = [FragmentFCI(0.0, *part, sector).density for part, sector in zip(parts, closed)]
            if np.abs(scipy.linalg.block_diag(*better) - scipy.linalg.block_diag(*densities)).max() < SETTLED:
                break
            densities = better
        energies = np.array([[np.vdot(field[s, s], d) for s, d in zip(spans, densities)] for field in fields])
        np.fill_diagonal(energies, 0.0)
        share = (given.constant - energies.sum() / 2) / len(spans)
        fragments = [
            replace(alone, fci=FragmentFCI(share, *part, alone.fci.sector))
            for alone, part in zip(whole.fragments, parts)
        ]
        return _MeanField(whole, fragments, fields, energies)
