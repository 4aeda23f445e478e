"""Separate molecules: each gets its own orbitals, and those of a group make its valence Hamiltonian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from xrsolve.calculation.sites import Site, atom_kinds, molecule_of
from xrsolve.calculation.systems.isolated import solve_isolated
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.errors import LimitError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import DEPENDENT, Backend, Molecule
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS, overlap_of, position_integrals
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.adapted import adapted_orbitals
from xrsolve.orbitals.mixing import GHOST_WEIGHT, orbital_weights, weighted_mixing
from xrsolve.orbitals.spaces import OrbitalSpaces
from xrsolve.orbitals.valence import orthonormalized
from xrsolve.properties.dipole import Dipole

NEARLY_SINGULAR = 1e-2  # an overlap eigenvalue below which the dual orbitals grow too long for XR
COVALENT = 0.3  # the same for the occupied orbitals alone, which then overlap as in a bond, or more


@dataclass(frozen=True)
class Molecules:
    """A source of Hamiltonians. Ghosts come last in a group, and need mixed orbitals."""

    separable = True

    def identity(self) -> dict[str, str]:
        return {}

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        """For a ghost, that is the fragment whose orbitals it lends."""
        return [
            workspace.remembered(site.key, partial(solve_isolated, workspace.backend, replace(site, ghost=False)))
            for site in sites
        ]

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        lenders = [site for site in sites if site.orbitals]
        fragments = self.isolated(workspace, lenders)
        if (functions := sum(site.functions for site in sites)) > HELD_FUNCTIONS and len(sites) > 1:
            workspace.report(f"integrals over {functions} functions")
        system = _built(workspace.backend, sites, fragments, orthonormal, adapted and len(lenders) == len(sites))
        for warning in system.warnings:
            workspace.warn(warning)
        return system


def _built(
    backend: Backend, sites: Sequence[Site], fragments: Sequence[Isolated], orthonormal: bool, adapted: bool
) -> System:
    """`fragments` are those of the first sites. Any further sites are ghosts that lend only their basis functions."""
    molecule, coefficients = molecule_of(sites), [fragment.orbitals.coefficients for fragment in fragments]
    coefficients += [np.zeros((site.functions, 0)) for site in sites[len(fragments) :]]
    cores = [0 if site.ghost else site.fragment.frozen_core for site in sites]
    spaces = OrbitalSpaces.of_fragments(overlap := overlap_of(molecule), coefficients, cores)
    real = [fragment for site, fragment in zip(sites, fragments) if not site.ghost]
    groups, symmetry = spaces.by_fragment, None
    starts = [Start(m, np.eye(fragment.fci.orbitals)) for m, fragment in enumerate(real)]
    if orthonormal and adapted:
        alone = [block[:, count:] for block, count in zip(coefficients, cores)]
        kinds = atom_kinds(sites, [block.shape for block in alone])
        symmetry, rotations = adapted_orbitals(molecule, overlap, *kinds, alone)
        groups = [group @ rotation for group, rotation in zip(groups, rotations)]
        originals = np.min(list(symmetry.group.fragments.values()), axis=0)[: len(real)]
        starts = [Start(m, rotations[m]) for m in originals]
    if orthonormal:
        densities = [start.orbitals.T @ real[start.fragment].fci.density @ start.orbitals for start in starts]
        orbitals, kept, doubts = _mixed_orbitals(np.hstack(groups), overlap, [part.fci for part in real], densities)
        symmetry, ends = symmetry and symmetry.among(kept), np.cumsum([len(density) for density in densities])
        starts = [
            start._replace(orbitals=start.orbitals[:, np.isin(np.arange(end - len(start.orbitals), end), kept)])
            for start, end in zip(starts, ends)
        ]
    else:
        orbitals, doubts = _unmixed_orbitals(groups, overlap, scipy.linalg.block_diag(*coefficients))
    if len(sites) == 1:
        valence = real[0].integrals.over(spaces.within_active(orbitals))
    else:
        valence = backend.integrals(molecule, spaces.inactive, orbitals)
    dipole = dipole_of(molecule, spaces.inactive, orbitals, valence.overlap)
    warnings = tuple(dict.fromkeys([*(warning for fragment in real for warning in fragment.warnings), *doubts]))
    return System(real, starts, orbitals, valence, orthonormal, warnings, spaces, dipole, symmetry)


def dipole_of(molecule: Molecule, inactive: Array, active: Array, overlap: Array) -> Dipole:
    """Over the `active` orbitals, which have that `overlap`, and their duals."""
    electrons, positions = (position_integrals(molecule, block) for block in (inactive, active))
    fixed = np.array(molecule.nuclear_charges) @ molecule.coordinates - 2 * np.einsum("xii->x", electrons)
    return Dipole(fixed, -np.linalg.solve(overlap, positions))


def _mixed_orbitals(
    valence: Array, overlap: Array, fragments: list[FragmentFCI], densities: list[Array]
) -> tuple[Array, Array, list[str]]:
    """Orthonormal orbitals, the numbers of the old ones that they stand for, and warnings. Ghosts' may come last."""
    overlap, starts = valence.T @ overlap @ valence, np.cumsum([0, *(fci.orbitals for fci in fragments)])
    weights = [orbital_weights(density) for density in densities] + [GHOST_WEIGHT * np.eye(len(overlap) - starts[-1])]
    occupied = np.zeros(len(overlap), bool)
    for start, fci in zip(starts, fragments):
        occupied[start : start + max(1, *fci.sector)] = True
    mixing, kept = weighted_mixing(overlap, weights, occupied)
    warnings = []
    if dropped := len(overlap) - len(kept):
        warnings.append(
            f"{dropped} combinations of the fragments' orbitals are linearly dependent (overlap eigenvalues below "
            f"{DEPENDENT:g}) and were dropped; a curve may step where their number changes"
        )
    if (lowest := np.linalg.eigvalsh(overlap[np.ix_(occupied, occupied)])[0]) < COVALENT:
        warnings.append(
            f"the overlap of the fragments' occupied orbitals is nearly singular (lowest eigenvalue {lowest:.1e}), "
            "so they are far from weakly bound and XR may need many states; check the geometry and its units"
        )
    return valence @ mixing, kept, warnings


def _unmixed_orbitals(groups: list[Array], overlap: Array, everything: Array) -> tuple[Array, list[str]]:
    """Each fragment's orbitals, orthonormal among themselves, and warnings. `everything` has the cores too."""
    if (lowest := np.linalg.eigvalsh(everything.T @ overlap @ everything)[0]) < DEPENDENT:
        raise LimitError(
            f"the fragments' orbitals are linearly dependent (lowest overlap eigenvalue {lowest:.1e}), and this method "
            "is defined over them; use the default solver at order 0 or a less diffuse basis, or lower active_orbitals"
        )
    orbitals = np.hstack([orthonormalized(group, overlap) for group in groups])
    lowest = np.linalg.eigvalsh(orbitals.T @ overlap @ orbitals)[0]
    warning = (
        f"the overlap of the fragments' orbitals is nearly singular (lowest eigenvalue {lowest:.1e}); this method "
        "needs many states here and may not converge, unlike the default solver at order 0"
    )
    return orbitals, [warning] if lowest < NEARLY_SINGULAR else []
