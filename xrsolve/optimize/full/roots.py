"""Roots over all determinants of the whole system: the lowest of all irreps, or those most like given vectors.

Each irrep is solved by itself. Beside its wanted roots it follows at least one *scout*, a state above them, but only
until that is seen to stay above. The scouts show that no root is missing and no degenerate set is cut, and how wide the
gap is on which a root's error depends. Energies and residual norms are in hartree.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.numerics.davidson import Subspace, davidson
from xrsolve.optimize.full.block import IrrepBlock
from xrsolve.xr.eigen import DEGENERATE, REORDERING

# An irrep follows up to this many more states, if their guessed energies are within REORDERING of the wanted ones.
NEAR_SCOUTS = 3
# A scout is converged until its residual norm is this share of its height above the wanted roots. A missed lower state
# then has less amplitude in it than this, which is less than the noise of the guesses gave to the low determinants.
SCOUTED = 0.01
ROUGH = 1e-2  # the residual norm at which the irreps are first compared, to learn which of them have the roots
# The most states that are followed beyond the wanted ones to complete a degenerate set. Distant open shells have
# hundreds, of which any will do.
MOST_DEGENERATE = 32


@dataclass(frozen=True)
class FullRoots:
    """Roots of the whole system, as the eigenvalues and vectors that each of the `blocks` has of them."""

    blocks: Sequence[IrrepBlock]
    values: Sequence[Array]
    rows: Sequence[Array]

    @property
    def energies(self) -> Array:
        """The energies of all roots, block after block."""
        return np.concatenate(self.values)

    def vectors(self, size: int) -> Array:
        """The roots as CI vectors over all `size` determinants."""
        return np.vstack([_spread(block, rows, size) for block, rows in zip(self.blocks, self.rows)])

    def spin_excesses(self) -> Array:
        """The matrix of S^2 - M (M + 1) between the roots."""
        return scipy.linalg.block_diag(*(block.spin_excesses(rows) for block, rows in zip(self.blocks, self.rows)))


class LowestRoots:
    """The search for the `count` lowest roots of some blocks, which can be taken up again for more accuracy."""

    def __init__(self, blocks: Sequence[IrrepBlock], count: int) -> None:
        self._blocks = blocks
        self._count = count
        levels = np.sort(np.concatenate([block.levels for block in blocks]))
        highest = levels[:count][-1]
        self._rows = []
        for block in blocks:
            wanted, near = (int(np.count_nonzero(block.levels <= highest + margin)) for margin in (0.0, REORDERING))
            followed = min(near, min(wanted, count) + NEAR_SCOUTS) + 1
            self._rows.append(block.guesses(0, min(followed, block.count)))
        self._values = [np.full(len(rows), np.inf) for rows in self._rows]
        if len(blocks) > 1:
            for k in range(len(blocks)):
                self._refine(k, ROUGH)

    def converged(self, tolerance: float, error: float) -> FullRoots | None:
        """The roots with residual norms below `tolerance` and energies right to `error`, or None if that fails.

        Roots that are degenerate with the last are included.
        """
        pending = list(range(len(self._blocks)))
        while pending:
            for k in pending:
                others = np.concatenate([[], *self._values[:k], *self._values[k + 1 :]])
                if not self._refine(k, partial(self._tolerances, others, tolerance, error)):
                    return None
            ceiling = self._ceiling(np.concatenate(self._values))
            pending = [k for k in range(len(self._blocks)) if self._needs_scouts(k, ceiling)]
            for k in pending:
                followed, block = len(self._rows[k]), self._blocks[k]
                more = block.guesses(followed, min(followed + followed // 2 + 1, block.count))
                self._rows[k] = np.vstack([self._rows[k], more])
        counts = [int(np.count_nonzero(values <= ceiling)) for values in self._values]
        parts = zip(self._blocks, self._values, self._rows, counts)
        return FullRoots(*zip(*((block, values[:n], rows[:n]) for block, values, rows, n in parts if n)))

    def _refine(self, k: int, tolerance: float | Callable[[Array], Array]) -> bool:
        """Converge the states that block k follows, and return whether that succeeded."""
        block, rows = self._blocks[k], self._rows[k]
        doing(f"{len(rows)} states over {len(block.places)} determinants")
        found = davidson(block.apply, block.precondition, rows, len(rows), tolerance, True, block.of_wanted_spin)
        self._values[k], self._rows[k] = found.values, found.vectors
        return found.converged

    def _ceiling(self, values: Array) -> float:
        """The highest wanted one of some eigenvalues, with any that are degenerate; infinite if they are too few."""
        if len(values) < self._count:
            return np.inf
        ascending = np.sort(values)
        return float(ascending[count_with_degenerate(ascending, self._count, DEGENERATE) - 1])

    def _needs_scouts(self, k: int, ceiling: float) -> bool:
        """Whether block k follows no state above the `ceiling`, although it has more."""
        values = self._values[k]
        return values[-1] <= ceiling and len(values) < min(self._blocks[k].count, self._count + MOST_DEGENERATE)

    def _tolerances(self, others: Array, tolerance: float, error: float, values: Array) -> Array:
        """The residual norm that each of a block's eigenvalues needs, given those of the `others`.

        An energy errs by at most residual^2 / gap, the gap being that to the block's first scout.
        """
        ceiling = self._ceiling(np.concatenate([others, values]))
        scout = values[values > ceiling].min(initial=np.inf)
        gaps = (scout if np.isfinite(scout) else values[-1]) - values
        of_roots = np.minimum(tolerance, np.sqrt(error * np.maximum(gaps, DEGENERATE)))
        return np.where(values <= ceiling, of_roots, SCOUTED * (values - ceiling))


def nearest_roots(
    blocks: Sequence[IrrepBlock],
    guesses: Sequence[Array],
    tolerance: float,
    penalty: float = 0.0,
    project: Callable[[Array], Array] | None = None,
    size: int = 0,
) -> FullRoots | None:
    """The roots that best span each block's rows of `guesses`, or None if they do not converge.

    With `project`, which takes CI vectors of `size` determinants to a subspace, they are the roots within that. They
    are solved for with the spin `penalty` of `IrrepBlock.apply`, which their energies leave out.
    """

    def within(block: IrrepBlock, rows: Array) -> Array:
        return rows if project is None else project(_spread(block, rows, size))[:, block.places]

    def solved(block: IrrepBlock, rows: Array) -> Subspace:
        def apply(vectors: Array) -> Array:
            return within(block, block.apply(vectors, penalty))

        precondition = partial(block.precondition, penalty=penalty)
        return davidson(apply, precondition, rows, len(rows), tolerance, True, partial(within, block), homing=True)

    found = [solved(block, rows) for block, rows in zip(blocks, guesses)]
    if not all(subspace.converged for subspace in found):
        return None
    values = [part.values - penalty * np.diag(block.spin_excesses(part.vectors)) for block, part in zip(blocks, found)]
    return FullRoots(blocks, values, [subspace.vectors for subspace in found])


def _spread(block: IrrepBlock, rows: Array, size: int) -> Array:
    """A block's rows as CI vectors over all `size` determinants."""
    vectors = np.zeros((len(rows), size))
    vectors[:, block.places] = rows
    return vectors
