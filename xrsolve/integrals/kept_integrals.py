"""A compact copy of the three-index integrals (P|mn), from which a Coulomb matrix follows without a second pass.

    J[m, n] = sum weights[P] (P|mn)

The weights are known only when the first pass has ended. Most integrals of a large molecule are negligible, and the
others are kept as whole multiples of a small unit, in half the bytes of double precision. Single precision takes as
many, but would be a hundred times less exact in the largest integrals, which decide the error of J.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array

LARGEST_COUNT = 2**31 - 1  # of a 32-bit integer
DROPPED = 1e-9  # hartree; the size of the rounding errors in the largest integrals, so smaller ones would add nothing


@dataclass(frozen=True)
class KeptIntegrals:
    """The integrals of a run of auxiliary functions P, as counts[P, k] times units[P], for the `pairs` m >= n."""

    pairs: Array  # whether each pair of basis functions is kept
    counts: Array
    units: Array

    @classmethod
    def of(cls, packed: Array) -> KeptIntegrals:
        """The copy of integrals[P, m >= n]."""
        magnitudes = np.abs(packed)
        pairs = magnitudes.max(axis=0) > DROPPED
        units = np.maximum(magnitudes.max(axis=1), DROPPED) / LARGEST_COUNT
        kept = np.compress(pairs, packed, axis=1)
        kept /= units[:, None]
        return cls(pairs, np.rint(kept, out=kept).astype(np.int32), units)

    @property
    def nbytes(self) -> int:
        """The memory that the copy takes."""
        return self.pairs.nbytes + self.counts.nbytes

    def coulomb(self, weights: Array) -> Array:
        """The run's part of J[m >= n], for its weights[P]."""
        part = np.zeros(len(self.pairs))
        part[self.pairs] = (weights * self.units) @ self.counts
        return part
