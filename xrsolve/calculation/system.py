"""From fragments in space to their valence Hamiltonian."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.calculation.isolated import Isolated
from xrsolve.calculation.sites import Site, atom_kinds, molecule_of
from xrsolve.errors import LimitError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.strings import MOST_ORBITALS
from xrsolve.integrals.molecule import DEPENDENT, Backend, Integrals
from xrsolve.integrals.pyscf_backend import overlap_of, position_integrals
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.adapted import Symmetry, adapted_orbitals
from xrsolve.orbitals.mixing import GHOST_WEIGHT, orbital_weights, weighted_mixing
from xrsolve.orbitals.valence import biorthogonal, orthonormalized, split_cores
from xrsolve.properties.dipole import Dipole
from xrsolve.xr.terms import Hamiltonian

NEARLY_SINGULAR = 1e-2  # an overlap eigenvalue below which the dual orbitals grow too long for XR
COVALENT = 0.3  # the same for the occupied orbitals alone, which then overlap as in a bond, or more


@dataclass(frozen=True)
class System:
    """`orbitals` are the Hamiltonian's, as [basis function, orbital]. The solvers start from the states of `starts`."""

    fragments: list[Isolated]
    orbitals: Array
    valence: Integrals
    hamiltonian: Hamiltonian
    starts: list[FragmentFCI]
    warnings: tuple[str, ...]
    dipole: Dipole | None = None
    symmetry: Symmetry | None = None


def build_system(
    backend: Backend, sites: Sequence[Site], fragments: Sequence[Isolated], mixed: bool, adapted: bool
) -> System:
    """Over `mixed`, orthonormal orbitals, or else over the fragments' own and their duals.

    Mixed ones can be `adapted` to the point group.
    Ghosts come last and need mixed orbitals. They become as few fragments without electrons as strings allow.
    """
    molecule, coefficients = molecule_of(sites), [own.orbitals.coefficients for own in fragments]
    cores = [0 if site.ghost else site.fragment.frozen_core for site in sites]
    core, groups = split_cores(overlap := overlap_of(molecule), coefficients, cores)
    real = [own for site, own in zip(sites, fragments) if not site.ghost]
    starts, warnings = [own.fci for own in real], [warning for own in real for warning in own.warnings]
    symmetry = None
    if mixed and adapted:
        alone = [own[:, n:] for own, n in zip(coefficients, cores)]
        symmetry, rotations = adapted_orbitals(
            molecule, overlap, *atom_kinds(sites, [own.shape for own in alone]), alone
        )
        groups = [own @ rotation for own, rotation in zip(groups, rotations)]
        originals = np.min(list(symmetry.group.fragments.values()), axis=0)[: len(starts)]
        turned = {m: starts[m].over(rotations[m]) for m in set(originals)}
        starts = [turned[m] for m in originals]
    if mixed:
        orbitals, starts, kept, doubts = _mixed_orbitals(np.hstack(groups), overlap, starts)
        symmetry = symmetry and symmetry.among(kept)
    else:
        orbitals, doubts = _own_orbitals(groups, overlap, scipy.linalg.block_diag(*coefficients))
    valence = backend.integrals(molecule, core, orbitals)
    while (first := sum(own.orbitals for own in starts)) < orbitals.shape[1]:
        span = slice(first, first + MOST_ORBITALS)
        starts.append(FragmentFCI(0.0, valence.one_body[span, span], valence.two_body[span, span, span, span], (0, 0)))
    raised = valence if mixed else biorthogonal(valence)
    counts, sectors = tuple(own.orbitals for own in starts), tuple(own.sector for own in starts)
    hamiltonian = Hamiltonian(counts, sectors, raised.constant, raised.overlap, raised.one_body, raised.two_body, mixed)
    electrons, positions = (position_integrals(molecule, own) for own in (core, orbitals))
    fixed = np.array(molecule.nuclear_charges) @ molecule.coordinates - 2 * np.einsum("xii->x", electrons)
    dipole = Dipole(fixed, -np.linalg.solve(valence.overlap, positions))
    return System(
        real, orbitals, valence, hamiltonian, starts, tuple(dict.fromkeys(warnings + doubts)), dipole, symmetry
    )


def _mixed_orbitals(
    valence: Array, overlap: Array, fragments: list[FragmentFCI]
) -> tuple[Array, list[FragmentFCI], Array, list[str]]:
    """The orbitals, each fragment within those that are kept, their numbers, and warnings. Ghosts' may come last."""
    overlap, starts = valence.T @ overlap @ valence, np.cumsum([0, *(own.orbitals for own in fragments)])
    weights = [orbital_weights(own.density) for own in fragments] + [GHOST_WEIGHT * np.eye(len(overlap) - starts[-1])]
    occupied = np.zeros(len(overlap), bool)
    for start, own in zip(starts, fragments):
        occupied[start : start + max(1, *own.sector)] = True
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
    spans = zip(starts, starts[1:], fragments)
    return (
        valence @ mixing,
        [own.over(np.eye(b - a)[:, kept[(a <= kept) & (kept < b)] - a]) for a, b, own in spans],
        kept,
        warnings,
    )


def _own_orbitals(groups: list[Array], overlap: Array, everything: Array) -> tuple[Array, list[str]]:
    """Each fragment's orbitals, orthonormal among themselves, and warnings. `everything` has the cores too."""
    if (lowest := np.linalg.eigvalsh(everything.T @ overlap @ everything)[0]) < DEPENDENT:
        raise LimitError(
            f"the fragments' orbitals are linearly dependent (lowest overlap eigenvalue {lowest:.1e}), and this method "
            "is defined over them; use the default solver at order 0 or a less diffuse basis, or lower active_orbitals"
        )
    orbitals = np.hstack([orthonormalized(own, overlap) for own in groups])
    lowest = np.linalg.eigvalsh(orbitals.T @ overlap @ orbitals)[0]
    warning = (
        f"the overlap of the fragments' orbitals is nearly singular (lowest eigenvalue {lowest:.1e}); this method "
        "needs many states here and may not converge, unlike the default solver at order 0"
    )
    return orbitals, [warning] if lowest < NEARLY_SINGULAR else []
