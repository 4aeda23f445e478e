"""The orbitals of separate molecules, joined into one set, and the group's plain Hamiltonian over that.

All cores are orthonormalized together and projected out of the valence orbitals. Those are then either mixed across
the molecules until they are orthonormal, which changes no FCI energy, or left to overlap, as in the paper.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from xrsolve.calculation.sites import Site, atom_kinds, molecule_of
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.plain_integrals import plain_integrals
from xrsolve.calculation.systems.source import OrbitalStep
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.errors import LimitError
from xrsolve.integrals.molecule import DEPENDENT, Molecule
from xrsolve.integrals.pyscf_backend import overlap_of, position_integrals
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.adapted import adapted_orbitals
from xrsolve.orbitals.mixing import GHOST_WEIGHT, mixing_weights, weighted_mixing
from xrsolve.orbitals.spaces import OrbitalSpaces
from xrsolve.orbitals.valence import orthonormalized
from xrsolve.properties.dipole import Dipole

NEARLY_SINGULAR = 1e-2  # an eigenvalue of the orbitals' overlap below which their duals grow too long for XR
COVALENT = 0.3  # the same for the occupied orbitals alone, which then overlap as in a bond, or more


def joined_system(
    workspace: Workspace,
    sites: Sequence[Site],
    fragments: Sequence[Isolated],
    orthonormal: bool,
    adapted: bool,
    for_steps: bool = False,
    orbital_step: OrbitalStep | None = None,
) -> System:
    """The system of these sites. If it is `for_steps`, it comes with its `basis`.

    An `orbital_step` refines the joined orbitals, before any integral is made over them.

    `fragments` are the isolated molecules of the first sites, ghosts that lend their orbitals among them. Any further
    sites are ghosts that lend only their basis functions.
    """
    molecule = molecule_of(sites)
    coefficients, cores = _own_orbitals(sites, fragments)
    spaces = joined_spaces(sites, fragments)
    overlap = spaces.overlap
    if orbital_step and spaces.are_independent:
        spaces = orbital_step(workspace, sites, fragments, spaces)  # dependent orbitals are refused further on
    basis = None
    if for_steps:
        basis = FullBasis.of_molecules(workspace, sites, [fragment.orbitals for fragment in fragments], spaces)

    real = [fragment for site, fragment in zip(sites, fragments) if not site.ghost]
    by_fragment = spaces.by_fragment
    starts = [Start(m, np.eye(fragment.fci.orbitals)) for m, fragment in enumerate(real)]
    symmetry = None
    if orthonormal and adapted and len(fragments) == len(sites):
        isolated_valence = [block[:, count:] for block, count in zip(coefficients, cores)]
        kinds = atom_kinds(sites, [block.shape for block in isolated_valence])
        symmetry, rotations = adapted_orbitals(molecule, overlap, *kinds, isolated_valence)
        by_fragment = [block @ rotation for block, rotation in zip(by_fragment, rotations)]
        first_images = np.min(list(symmetry.group.fragments.values()), axis=0)[: len(real)]
        starts = [Start(m, rotations[m]) for m in first_images]

    if orthonormal:
        orbitals, kept, warnings = _orthonormal_orbitals(np.hstack(by_fragment), overlap, real, starts)
        symmetry = symmetry.among(kept) if symmetry else None
        starts = _without_dropped_orbitals(starts, kept)
    else:
        orbitals, warnings = _overlapping_orbitals(by_fragment, overlap, scipy.linalg.block_diag(*coefficients))

    if len(sites) == 1:
        valence = real[0].integrals.over(spaces.within_active(orbitals))
    else:
        valence = plain_integrals(workspace, molecule, spaces.inactive, orbitals, basis)
    system = System(
        sites=sites,
        fragments=real,
        start_orbitals=starts,
        orbitals=orbitals,
        valence=valence,
        orthonormal=orthonormal,
        basis=basis,
        dipole=dipole_of(molecule, spaces.inactive, orbitals, valence.overlap),
        symmetry=symmetry,
    )
    if len(sites) == 1 and real[0].added_moments:
        system = system.with_moments(real[0].added_moments.over(spaces.within_active(orbitals)))
    return system.with_warnings([*(text for fragment in real for text in fragment.warnings), *warnings])


def joined_spaces(sites: Sequence[Site], fragments: Sequence[Isolated]) -> OrbitalSpaces:
    """The orbital spaces of the sites together, for the arguments of `joined_system`."""
    return OrbitalSpaces.of_fragments(overlap_of(molecule_of(sites)), *_own_orbitals(sites, fragments))


def _own_orbitals(sites: Sequence[Site], fragments: Sequence[Isolated]) -> tuple[list[Array], list[int]]:
    """Each site's orbitals over its own basis functions, and how many of them are inactive."""
    coefficients = [fragment.orbitals.coefficients for fragment in fragments]
    coefficients += [np.zeros((site.functions, 0)) for site in sites[len(fragments) :]]
    return coefficients, [0 if site.ghost else site.fragment.frozen_core for site in sites]


def dipole_of(molecule: Molecule, inactive: Array, active: Array, overlap: Array) -> Dipole:
    """The dipole operator over the `active` orbitals, which have that `overlap`, and their duals.

    The nuclei and the doubly occupied `inactive` orbitals give its fixed part.
    """
    of_nuclei = np.array(molecule.nuclear_charges) @ molecule.coordinates
    of_inactive = -2 * np.einsum("xii->x", position_integrals(molecule, inactive))
    return Dipole(of_nuclei + of_inactive, -np.linalg.solve(overlap, position_integrals(molecule, active)))


def _orthonormal_orbitals(
    valence: Array, basis_overlap: Array, fragments: Sequence[Isolated], starts: Sequence[Start]
) -> tuple[Array, Array, list[str]]:
    """Orthonormal orbitals that keep the occupied `valence` orbitals most nearly as they are. Ghosts' may come last.

    Also returns the numbers of the old orbitals that they stand for, since dependent ones are dropped, and warnings.
    """
    overlap = valence.T @ basis_overlap @ valence
    offsets = np.cumsum([0, *(fragment.fci.orbitals for fragment in fragments)])
    densities = [start.orbitals.T @ fragments[start.fragment].fci.density @ start.orbitals for start in starts]
    weights = [*map(mixing_weights, densities), GHOST_WEIGHT * np.eye(len(overlap) - offsets[-1])]
    occupied = np.zeros(len(overlap), bool)
    for offset, fragment in zip(offsets, fragments):
        occupied[offset : offset + min(max(1, *fragment.fci.sector), fragment.fci.orbitals)] = True
    mixing, kept = weighted_mixing(overlap, weights, occupied)

    warnings = []
    if dropped := len(overlap) - len(kept):
        warnings.append(
            f"{dropped} combinations of the fragments' orbitals are linearly dependent (overlap eigenvalues below "
            f"{DEPENDENT:g}) and were dropped; a curve may step where their number changes"
        )
    lowest = np.linalg.eigvalsh(overlap[np.ix_(occupied, occupied)]).min(initial=1.0)
    if lowest < COVALENT:
        warnings.append(
            f"the overlap of the fragments' occupied orbitals is nearly singular (lowest eigenvalue {lowest:.1e}), "
            "so they are far from weakly bound and XR may need many states; check the geometry and its units"
        )
    return valence @ mixing, kept, warnings


def _without_dropped_orbitals(starts: Sequence[Start], kept: Array) -> list[Start]:
    """The fragments' starts over only those of the system's orbitals whose numbers are `kept`."""
    offsets = np.cumsum([0, *(len(start.orbitals) for start in starts)])
    return [
        Start(start.fragment, start.orbitals[:, np.isin(np.arange(first, end), kept)])
        for start, first, end in zip(starts, offsets, offsets[1:])
    ]


def _overlapping_orbitals(by_fragment: list[Array], overlap: Array, with_cores: Array) -> tuple[Array, list[str]]:
    """Each fragment's valence orbitals, orthonormal only among themselves, and warnings."""
    lowest = np.linalg.eigvalsh(with_cores.T @ overlap @ with_cores)[0]
    if lowest < DEPENDENT:
        raise LimitError(
            f"the fragments' orbitals are linearly dependent (lowest overlap eigenvalue {lowest:.1e}), and this method "
            "is defined over them; use the default solver at order 0 or a less diffuse basis, or lower active_orbitals"
        )
    orbitals = np.hstack([orthonormalized(block, overlap) for block in by_fragment])
    lowest = np.linalg.eigvalsh(orbitals.T @ overlap @ orbitals)[0]
    warning = (
        f"the overlap of the fragments' orbitals is nearly singular (lowest eigenvalue {lowest:.1e}); this method "
        "needs many states here and may not converge, unlike the default solver at order 0"
    )
    return orbitals, [warning] if lowest < NEARLY_SINGULAR else []
