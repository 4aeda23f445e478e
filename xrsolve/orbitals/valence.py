"""From the fragments' orbitals to the valence problem: frozen cores and biorthogonal integrals."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array, symmetric_power, transform_axes


def split_cores(overlap: Array, orbitals: Sequence[Array], cores: Sequence[int]) -> tuple[Array, list[Array]]:
    """Orthonormal core orbitals, and each fragment's valence orbitals with all cores projected out, as columns.

    Each fragment's `orbitals` come in over its own basis functions, as its core and then its valence.
    """
    ends = np.cumsum([(count, own.shape[1] - count) for own, count in zip(orbitals, cores)])
    groups = np.split(scipy.linalg.block_diag(*orbitals), ends[:-1], axis=1)
    core = orthonormalized(np.hstack(groups[::2]), overlap)
    return core, [own - core @ (core.T @ overlap @ own) for own in groups[1::2]]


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


def orthonormalized(orbitals: Array, overlap: Array) -> Array:
    """Löwdin's way, which changes them least."""
    return orbitals @ symmetric_power(orbitals.T @ overlap @ orbitals, -0.5)
