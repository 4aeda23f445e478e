"""What the caller of an SCF may say about its search, and how it hears of its progress.

A determinant is given by its *occupied* orbitals[basis function, orbital], the doubly and then the singly occupied
ones, over functions of unit norm. A search has several starts, each with a name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from xrsolve.numerics.arrays import Array


@dataclass(frozen=True)
class Steering:
    """The user's settings of an SCF, what an interrupted search had reached, and an observer."""

    level_shift: float | None = None  # hartree, for all cycles of DIIS; None: the search's own
    guess: Array | None = None  # the occupied orbitals of the only start; they need not be orthonormal
    reached: Mapping[str, Array] = field(default_factory=dict)  # by start, the occupied orbitals to go on from
    # After each cycle, this hears the start's name, its occupied orbitals, and the norm of the gradient.
    observe: Callable[[str, Array, float], None] = lambda *_: None

    @property
    def changes_the_search(self) -> bool:
        """Whether there is a level shift, a guess, or an interrupted search to go on with."""
        return self.level_shift is not None or self.guess is not None or bool(self.reached)
