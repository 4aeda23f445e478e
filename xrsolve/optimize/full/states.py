"""The fragments' states that pass the filter, from CI vectors of the whole system.

Unfolded for one fragment, the CI vectors are a matrix X[its determinant, all else], and its reduced density is X X^T.
So each column of X is a CI vector of the fragment, here called a *column*, and the natural states lie in their span.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import prod

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of, sector_shape
from xrsolve.fragment.space import Space
from xrsolve.fragment.spin import drop_higher_spins, spin_raised
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import natural_states
from xrsolve.optimize.full.determinants import Determinants
from xrsolve.xr.multiplets import all_members
from xrsolve.xr.terms import Hamiltonian

# Candidate states are kept down to this fraction of the filter, so that the filter sees degenerate sets whole.
CANDIDATE = 0.1


def filtered_spaces(
    hamiltonian: Hamiltonian, determinants: Determinants, vectors: Array, threshold: float, multiplets: bool
) -> list[Space]:
    """Each fragment's natural states whose mean weight in the unit CI `vectors` is above `threshold`.

    Weights count as in `filter.density`. With `multiplets`, a spin multiplet is kept or dropped whole.
    """
    mirrored = not excess_of(hamiltonian.total)

    def filtered_space(fragment: int) -> Space:
        irreps = hamiltonian.fragment_irreps[fragment]
        empty = Space(irreps, {}, multiplets=True) if multiplets else Space.empty(irreps, mirrored)
        twins = [m for m in range(len(hamiltonian.orbitals)) if hamiltonian.original(m) == fragment]
        scaled = vectors / np.sqrt(len(vectors) * len(twins))
        columns = _stored_columns(empty, [determinants.unfoldings[m] for m in twins], scaled)
        copies = (States.joined(parts) for parts in columns.values())
        # Some product has a weight of 1 / size, so even a very loose filter finds a candidate.
        span = empty.extended(copies, np.sqrt(CANDIDATE * min(threshold, 1 / determinants.size)))
        densities = {}
        for sector, states in span.stored.items():
            amplitudes = np.hstack([states.overlaps(part) for part in columns[sector]])
            densities[sector] = span.share(sector) * amplitudes @ amplitudes.T
        space = span.rotated(natural_states(span, densities, threshold)[1])
        return all_members(space, mirrored)[0] if multiplets else space

    return hamiltonian.shared(filtered_space)


def _stored_columns(space: Space, unfoldings: list[dict[Sector, Array]], vectors: Array) -> dict[Sector, list[States]]:
    """The columns of the CI vectors in each of the `unfoldings`, taken to the sectors that `space` stores."""
    stored = defaultdict(list)
    for unfolding in unfoldings:
        for sector, positions in unfolding.items():
            unfolded = np.moveaxis(vectors.take(positions, axis=1), 0, -1)
            dense = unfolded.reshape(*sector_shape(len(space.orbitals), sector), -1)
            if not dense.any():
                continue
            columns = States.of(space.orbitals, sector, dense)
            if space.stored_as(sector) != sector:
                columns = columns.mirrored()
            for part in _highest_members(columns) if space.multiplets else [columns]:
                stored[part.sector].append(part)
    return stored


def _highest_members(states: States) -> Iterator[States]:
    """The parts of each total spin S that states with M >= 0 have, raised to M = S without a change of their norm."""
    raised: States | None = states
    steps = 0
    while raised is not None:
        multiplicity = excess_of(raised.sector) + 1
        stretch = np.sqrt(prod(step * (multiplicity - step) for step in range(1, steps + 1)))  # by the steps of S+
        part = raised.scaled(np.full(len(raised), 1 / stretch))
        drop_higher_spins(part)
        yield part
        raised = spin_raised(raised)
        steps += 1
