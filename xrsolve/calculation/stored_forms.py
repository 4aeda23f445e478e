"""The solver's objects as dataclasses of plain arrays, for the codec. Their fields name the file's members."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.fragment.determinants import Sector, unsymmetric
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Iteration, Snapshot


@dataclass(frozen=True)
class StoredSpace:
    """A fragment's model states by sector, as [alpha string, beta string, state], without point-group symmetry."""

    valence_orbitals: int
    states: dict[Sector, Array]
    parities: dict[Sector, Array] | None = None  # each state's sign when all spins are flipped, if the space uses that
    weights: dict[Sector, Array] | None = None  # each state's weight in the roots

    @classmethod
    def of(cls, space: Space, weights: dict[Sector, Array] | None = None) -> "StoredSpace":
        """The stored form of a space. `weights` need only have the sectors that the space itself stores."""
        states = {sector: block.dense for sector, block in space.stored.items()}
        if weights is not None:
            weights = {sector: weights[space.stored_as(sector)] for sector in space.counts}
        return cls(len(space.orbitals), states, space.parities, weights)

    def space(self) -> Space:
        """The space as the solver takes it."""
        orbitals = unsymmetric(self.valence_orbitals)
        states = {sector: States.of(orbitals, sector, dense) for sector, dense in self.states.items()}
        return Space(orbitals, states, self.parities)


@dataclass(frozen=True)
class StoredHistory:
    """The solver's iterations, one in each row of these arrays."""

    energies: Array  # [iteration, root]
    states: Array  # [iteration, fragment], after filtering
    enlarged: Array  # the same before filtering
    error_estimates: Array  # NaN where the solver gave none

    @classmethod
    def of(cls, history: Sequence[Iteration], constant: float = 0.0) -> "StoredHistory":
        """The stored form of the iterations, with `constant` added to their valence energies."""
        return cls(
            np.array([constant + step.energies for step in history]),
            np.array([step.states for step in history], dtype=int),
            np.array([step.enlarged for step in history], dtype=int),
            np.array([step.error_estimate for step in history], dtype=float),
        )

    def iterations(self) -> tuple[Iteration, ...]:
        """The iterations as the solver takes them."""
        estimates = [None if np.isnan(estimate) else float(estimate) for estimate in self.error_estimates]
        return tuple(
            Iteration(energies, tuple(states.tolist()), tuple(enlarged.tolist()), estimate)
            for energies, states, enlarged, estimate in zip(self.energies, self.states, self.enlarged, estimates)
        )


@dataclass(frozen=True)
class StoredSnapshot:
    """An unfinished optimization: see `Snapshot`, whose selected products are the `products` here."""

    spaces: list[StoredSpace]
    right: Array
    left: Array
    history: StoredHistory
    cursor: Array
    products: Array | None = None

    @classmethod
    def of(cls, snapshot: Snapshot) -> "StoredSnapshot":
        """The stored form of a snapshot."""
        spaces = [StoredSpace.of(space) for space in snapshot.spaces]
        history = StoredHistory.of(snapshot.history)
        cursor = np.array(snapshot.cursor, dtype=int)
        return cls(spaces, snapshot.right, snapshot.left, history, cursor, snapshot.selected)

    def snapshot(self) -> Snapshot:
        """The snapshot that the solver goes on from."""
        spaces = [stored.space() for stored in self.spaces]
        cursor = tuple(self.cursor.tolist())
        return Snapshot(spaces, self.right, self.left, self.history.iterations(), cursor, self.products)


SOLVER = Stage("solver", StoredSnapshot)
