"""From integrals over the fragments' orbitals to the valence problem: frozen cores and biorthogonal integrals."""

from collections.abc import Sequence

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array, symmetric_power, transform_axes

SINGULAR = 1e-6  # the lowest eigenvalue of the orbital overlap that is accepted
NEARLY_SINGULAR = 1e-2  # and the one below which a warning is due


def fold_cores(integrals: Integrals, cores: Sequence[int], actives: Sequence[int]) -> Integrals:
    """The integrals over valence orbitals alone, each fragment's orbitals coming in as its core, then its valence.

    All cores are projected out of all valence orbitals, each fragment's are Löwdin-orthonormalized among
    themselves, and the cores become a constant and a one-electron potential.
    """
    overlap, unit = integrals.overlap, np.eye(len(integrals.overlap))
    if (lowest := np.linalg.eigvalsh(overlap)[0]) < SINGULAR:
        raise LimitError(
            f"the fragments' orbitals are linearly dependent (lowest overlap eigenvalue {lowest:.1e}); move the "
            "fragments apart, use a less diffuse basis, or lower active_orbitals"
        )
    groups = np.split(unit, np.cumsum(np.column_stack([cores, actives]))[:-1], axis=1)
    core = _orthonormalized(np.hstack(groups[::2]), overlap)
    density = core @ core.T
    valence = np.hstack([_orthonormalized(own - density @ overlap @ own, overlap) for own in groups[1::2]])
    coulomb = np.tensordot(integrals.two_body, density, 2)
    fock = integrals.one_body + 2 * coulomb - np.einsum("prsq,rs->pq", integrals.two_body, density)
    return Integrals(
        integrals.constant + float(np.sum(density * (integrals.one_body + fock))),
        valence.T @ overlap @ valence,
        valence.T @ fock @ valence,
        transform_axes(integrals.two_body, [valence] * 4),
    )


def biorthogonal(integrals: Integrals) -> Integrals:
    """The first index of each electron raised by s^-1: h[p, q] = <p^|h|q> and g[p, q, r, s] = (p^ q|r^ s)."""
    inverse, unit = np.linalg.inv(integrals.overlap), np.eye(len(integrals.overlap))
    two_body = transform_axes(integrals.two_body, [inverse, unit, inverse, unit])
    return Integrals(integrals.constant, integrals.overlap, inverse @ integrals.one_body, two_body)


def orthonormal(integrals: Integrals) -> Integrals:
    """The same problem over the Löwdin orbitals of the whole system."""
    lowdin = symmetric_power(integrals.overlap, -0.5)
    two_body = transform_axes(integrals.two_body, [lowdin] * 4)
    return Integrals(integrals.constant, np.eye(len(lowdin)), lowdin @ integrals.one_body @ lowdin, two_body)


def _orthonormalized(orbitals: Array, overlap: Array) -> Array:
    return orbitals @ symmetric_power(orbitals.T @ overlap @ orbitals, -0.5)
