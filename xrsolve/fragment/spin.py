"""The total spin of a fragment's states.

S+ = sum over p of C_p (alpha) times C_p^+ (beta), which is the usual one up to a sign for each sector.
"""

import numpy as np

from xrsolve.fragment.determinants import IRREPS, layout_of, sector_size, string_irreps
from xrsolve.fragment.routes import inner_links
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import creation_links
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import kernel
from xrsolve.numerics.parallel import parallel_ranges

FLIPPING = 100  # floating-point operations that flipping the spins of one determinant is worth


def spin_raised(states: States) -> States | None:
    """S+ on each state; None if the sector has no higher projection."""
    (alpha, beta), orbitals = states.sector, states.layout.orbitals
    if not sector_size(len(orbitals), (alpha + 1, beta - 1)):
        return None
    raised = States.zeros(layout_of(orbitals, (alpha + 1, beta - 1)), states.irreps)
    _add_flipped(True, states, raised, 1.0)
    return raised


def spin_lowered(states: States, scale: float) -> States:
    """scale times S- on each state."""
    alpha, beta = states.sector
    lowered = States.zeros(layout_of(states.layout.orbitals, (alpha - 1, beta + 1)), states.irreps)
    _add_flipped(False, lowered, states, scale)
    return lowered


def stepped_down(states: States, steps: int) -> States:
    """From members with M = S to those with M = S - steps, in the phase of Condon and Shortley.

    The true S- is that of `spin_lowered` times the sign from passing all alpha electrons but one.
    """
    multiplicity = states.sector[0] - states.sector[1] + 1
    for step in range(1, steps + 1):
        states = spin_lowered(states, (-1) ** (states.sector[0] - 1) / np.sqrt(step * (multiplicity - step)))
    return states


def spin_matrix(states: States) -> Array:
    """S^2 = M (M + 1) + S- S+ over orthonormal states."""
    raised, excess = spin_raised(states), states.sector[0] - states.sector[1]
    return excess * (excess + 2) / 4 * np.eye(len(states)) + (0.0 if raised is None else raised.overlaps(raised))


def drop_higher_spins(states: States, depth: int = 1) -> None:
    """Keep, in place, only the spin S = M >= 0.

    The projector is the sum over k of (-1)^k (2 S + 1)! / (k! (2 S + k + 1)!) S-^k S+^k, here from k = `depth` on.
    """
    if (raised := spin_raised(states)) is not None:
        drop_higher_spins(raised, depth + 1)
        _add_flipped(False, states, raised, -1 / (depth * (states.sector[0] - states.sector[1] + 3 - depth)))


def _add_flipped(upwards: bool, lower: States, upper: States, scale: float) -> None:
    """upper += scale S+ lower, or else lower += scale S- upper."""
    (alpha, beta), orbitals = lower.sector, lower.layout.orbitals
    outer = *creation_links(len(orbitals), alpha, 1), string_irreps(orbitals, alpha + 1)
    sides = (lower.rows, lower.layout.starts), (upper.rows, upper.layout.starts)
    arguments = upwards, *sides, lower.irreps, outer, inner_links(orbitals, beta - 1, 1), scale
    parallel_ranges(lambda first, last: _flip(*arguments, first, last), len(lower), FLIPPING * lower.rows.size)


@kernel
def _flip(
    upwards: bool, lower: tuple[Array, Array], upper: tuple[Array, Array], irreps: Array,
    outer: tuple[Array, Array, Array, Array], inner: tuple[Array, Array, Array, Array], scale: float,
    first: int, last: int,
) -> None:  # fmt: skip
    """Each side is its rows and its Layout.starts. `outer` ends with the irreps of the upper alpha strings."""
    (address, sign, orbital, upper_irreps), (begins, places, origins, signs) = outer, inner
    for state in range(first, last):
        below, above, irrep = lower[0][state], upper[0][state], irreps[state]
        for string in range(len(address)):
            for link in range(address.shape[1]):
                there, here = np.uint64(lower[1][irrep, string]), np.uint64(upper[1][irrep, address[string, link]])
                group = orbital[string, link] * IRREPS + (irrep ^ upper_irreps[address[string, link]])
                factor = scale * sign[string, link]
                if upwards:
                    for k in range(begins[group], begins[group + 1]):
                        above[here + places[k]] += factor * signs[k] * below[there + origins[k]]
                else:
                    for k in range(begins[group], begins[group + 1]):
                        below[there + origins[k]] += factor * signs[k] * above[here + places[k]]
