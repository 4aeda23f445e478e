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

LEAST_UNIT = 2e-9  # hartree; about the unit that the largest integrals force on their runs, so no finer one would help
KEPT_BYTES = 2.0  # for each integral, on average over a molecule of some hundreds of basis functions


@dataclass(frozen=True)
class KeptIntegrals:
    """The integrals of a run of auxiliary functions P, in multiples of a `unit`."""

    unit: float
    widths: (
        Array  # for each pair m >= n: 0 if all its integrals round to zero, or else which of `counts` has it, from 1
    )
    counts: tuple[Array, ...]  # each [P, pair], in integers of 8, 16 and 32 bits

    @classmethod
    def of(cls, packed: Array) -> KeptIntegrals:
        """The copy of integrals[P, m >= n]."""
        kinds = np.int8, np.int16, np.int32
        limits = [np.iinfo(kind).max for kind in kinds]
        largest = np.maximum(packed.max(axis=0), -packed.min(axis=0))
        unit = max(float(largest.max()) / (limits[-1] - 1), LEAST_UNIT)
        widths = np.zeros(len(largest), np.int8)
        for limit in (0.5, *limits[:-1]):
            widths += largest > limit * unit
        counts = []
        for width, kind in enumerate(kinds, 1):
            multiples = np.take(packed, np.flatnonzero(widths == width), axis=1)
            multiples *= 1 / unit
            counts.append(np.rint(multiples, out=multiples).astype(kind))
        return cls(unit, widths, tuple(counts))

    @property
    def functions(self) -> int:
        """The number of auxiliary functions in the run."""
        return len(self.counts[0])

    @property
    def nbytes(self) -> int:
        """The memory that the copy takes."""
        return self.widths.nbytes + sum(counts.nbytes for counts in self.counts)

    def coulomb(self, weights: Array) -> Array:
        """The run's part of J[m >= n], for its weights[P]."""
        part = np.zeros(len(self.widths))
        for width, counts in enumerate(self.counts, 1):
            part[self.widths == width] = (self.unit * weights) @ counts
        return part
