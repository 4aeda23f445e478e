"""The valence integrals over overlapping orbitals, turned into biorthogonal or orthonormal ones."""

from dataclasses import replace

import numpy as np

from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array, symmetric_power, transform_axes


def biorthogonal(integrals: Integrals) -> Integrals:
    """The first index of each electron raised by s^-1: h[p, q] = <p^|h|q> and g[p, q, r, s] = (p^ q|r^ s)."""
    inverse, unit = np.linalg.inv(integrals.overlap), np.eye(len(integrals.overlap))
    two_body = transform_axes(integrals.two_body, [inverse, unit, inverse, unit])
    return Integrals(integrals.constant, integrals.overlap, inverse @ integrals.one_body, two_body)


def orthonormal(integrals: Integrals) -> Integrals:
    """The same problem over the Löwdin orbitals of the whole system."""
    return replace(integrals.over(symmetric_power(integrals.overlap, -0.5)), overlap=np.eye(len(integrals.overlap)))


def orthonormalized(orbitals: Array, overlap: Array) -> Array:
    """Löwdin's way, which changes them least."""
    return orbitals @ symmetric_power(orbitals.T @ overlap @ orbitals, -0.5)


def most_like(cores: Array, overlap: Array, occupied: Array) -> list[int]:
    """The `occupied` orbitals that stand for `cores`. Not the lowest ones: potassium's 3p lies above fluorine's 2s."""
    return sorted(np.argsort(-np.sum((cores.T @ overlap @ occupied) ** 2, axis=0))[: cores.shape[1]].tolist())
