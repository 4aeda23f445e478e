"""A compact copy of the three-index integrals (P|mn), from which a Coulomb matrix follows without a second pass.

    J[m, n] = sum weights[P] (P|mn)

The weights are known only when the first pass has ended. The integrals are kept until then as whole multiples of a
small unit, each pair m, n in the shortest integers that hold it.
Single precision would be a hundred times less exact in the largest integrals, which decide the error of J.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array

# The unit of a run is its largest integral over 2^31. The runs with the largest integrals have about this unit, and
# dominate the error of J, so the others need no finer one.
LEAST_UNIT = 2e-9  # hartree
KEPT_BYTES = 2.0  # for each integral, on average over a molecule of some hundreds of basis functions


@dataclass(frozen=True)
class KeptIntegrals:
    """The integrals of a run of consecutive auxiliary functions P, in multiples of a `unit`."""

    unit: float
    sizes: Array  # for each pair m >= n: 0 if its integrals round to zero, and 1, 2 or 3 if they need 8, 16 or 32 bits
    multiples: tuple[Array, ...]  # for the sizes 1, 2 and 3 in turn, the integrals [P, pair] over the unit

    @classmethod
    def of(cls, packed: Array) -> KeptIntegrals:
        """The copy of integrals[P, m >= n]."""
        kinds = np.int8, np.int16, np.int32
        limits = [np.iinfo(kind).max for kind in kinds]
        largest = np.maximum(packed.max(axis=0), -packed.min(axis=0))
        unit = max(float(largest.max()) / (limits[-1] - 1), LEAST_UNIT)
        sizes = np.zeros(len(largest), np.int8)
        for limit in (0.5, *limits[:-1]):
            sizes += largest > limit * unit
        multiples = []
        for size, kind in enumerate(kinds, 1):
            scaled = np.take(packed, np.flatnonzero(sizes == size), axis=1)
            scaled *= 1 / unit
            multiples.append(np.rint(scaled, out=scaled).astype(kind))
        return cls(unit, sizes, tuple(multiples))

    @property
    def functions(self) -> int:
        """The number of auxiliary functions in the run."""
        return len(self.multiples[0])

    @property
    def nbytes(self) -> int:
        """The memory that the copy takes."""
        return self.sizes.nbytes + sum(block.nbytes for block in self.multiples)

    def coulomb(self, weights: Array) -> Array:
        """The run's part of J[m >= n], for its weights[P]."""
        part = np.zeros(len(self.sizes))
        for size, block in enumerate(self.multiples, 1):
            part[self.sizes == size] = (self.unit * weights) @ block
        return part
