"""Groups of fragments cut out of one set of orbitals, each in the mean field of the other fragments' ground states.

The constants are such that, in the product of those ground states, a group's energy is the sum of its members'. So the
many-body expansion counts each interaction once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.shared_orbitals import SharedOrbitals
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.partition import self_consistent_fields

SETTLED = 1e-4  # of a density's elements; the field then errs by a microhartree, which the groups make up for
MOST_CYCLES = 12  # for the same reason, a field that has not settled by then will do


@dataclass(frozen=True)
class _Embedding:
    """The self-consistent mean field of all fragments of a `system`."""

    system: System
    fragments: list[Isolated]  # each in the field of all others, with an equal share of the constant
    fields: Array  # [fragment, p, q]: the potential J - K / 2 of its ground state
    interactions: Array  # [fragment, other fragment]: the energy between their ground states


@dataclass(frozen=True, eq=False)
class EmbeddedGroups:
    """A source of the Hamiltonian of some of the fragments that share a set of orbitals. `sites` are all of them."""

    shared: SharedOrbitals
    sites: Sequence[Site]
    separable = False

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        """Each fragment in the field of all others."""
        fragments = self._embedding(workspace).fragments
        return [fragments[m] for m in self._numbers(sites)]

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        """The Hamiltonian of a group in the field of the fragments outside it. Its dipole serves transitions only."""
        embedding = self._embedding(workspace)
        group = self._numbers(sites)
        fragments = [embedding.fragments[m] for m in group]
        full, spans = embedding.system, embedding.system.hamiltonian.spans
        inside = np.concatenate([np.arange(spans[m].start, spans[m].stop) for m in group])

        constant = sum(fragment.fci.constant for fragment in fragments)
        constant += embedding.interactions[np.ix_(group, group)].sum() / 2
        one_body = full.valence.one_body + np.delete(embedding.fields, group, axis=0).sum(axis=0)
        two_body = full.valence.two_body[np.ix_(inside, inside, inside, inside)]
        return System(
            sites=sites,
            fragments=fragments,
            start_orbitals=[Start(k, np.eye(fragment.fci.orbitals)) for k, fragment in enumerate(fragments)],
            orbitals=full.orbitals[:, inside],
            valence=Integrals(constant, np.eye(len(inside)), one_body[np.ix_(inside, inside)], two_body),
            orthonormal=orthonormal,
            warnings=self.shared.warnings,
            dipole=full.dipole.over(full.valence.overlap[:, inside]) if full.dipole else None,
        )

    def _numbers(self, sites: Sequence[Site]) -> list[int]:
        """The place of each of these sites among all of them."""
        listed = [site.fragment.listed for site in self.sites]
        return [listed.index(site.fragment.listed) for site in sites]

    def _embedding(self, workspace: Workspace) -> _Embedding:
        return workspace.remembered(self.shared.digest, partial(self._self_consistent_embedding, workspace))

    def _self_consistent_embedding(self, workspace: Workspace) -> _Embedding:
        """The fields of the fragments' FCI ground states. An ion contributes the field of its closed-shell parent."""
        workspace.report("mean field of the fragments")
        system = self.shared.system(workspace, self.sites, orthonormal=True)
        integrals, spans = system.valence, system.hamiltonian.spans
        pairs = [site.fragment.closed_pairs for site in self.sites]

        def in_field(m: int, fields: Array) -> tuple[Array, Array]:
            """Fragment m's one-electron integrals with the fields of the others, and its two-electron integrals."""
            span = spans[m]
            one_body = integrals.one_body + fields.sum(axis=0) - fields[m]
            return one_body[span, span], integrals.two_body[span, span, span, span]

        def ground_state_density(m: int, _: Array, fields: Array) -> Array:
            return FragmentFCI(0.0, *in_field(m, fields), (pairs[m], pairs[m])).density

        first_densities = [np.diag(2.0 * (np.arange(site.orbitals) < n)) for site, n in zip(self.sites, pairs)]
        fields, densities = self_consistent_fields(
            system.hamiltonian, first_densities, ground_state_density, MOST_CYCLES, SETTLED
        )
        interactions = np.array(
            [[np.vdot(field[span, span], density) for span, density in zip(spans, densities)] for field in fields]
        )
        np.fill_diagonal(interactions, 0.0)
        share = (integrals.constant - interactions.sum() / 2) / len(spans)
        fragments = [
            replace(fragment, fci=FragmentFCI(share, *in_field(m, fields), fragment.fci.sector))
            for m, fragment in enumerate(system.fragments)
        ]
        return _Embedding(system, fragments, fields, interactions)
