"""The total spin of a fragment's states: raising, lowering, S^2, and the projection on one spin.

    S+ = sum over p of C_p (alpha) times C_p^+ (beta),        S- = its transpose

These are plain tensor products of an alpha and a beta part, and so differ from the usual S+ and S- by one sign for each
sector. Only `stepped_down` puts that sign in.
"""

import numpy as np

from xrsolve.fragment.determinants import IRREPS, excess_of, layout_of, sector_size, string_irreps
from xrsolve.fragment.routes import inner_links
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import creation_links
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import kernel
from xrsolve.numerics.parallel import parallel_ranges

# Floating-point operations that take as long as S+ on one determinant. It only decides when threads are used.
FLIPPING = 100


def spin_raised(states: States) -> States | None:
    """S+ applied to each state, not normalized; None if the fragment has no sector of higher projection."""
    alpha, beta = states.sector
    orbitals = states.layout.orbitals
    if not sector_size(len(orbitals), (alpha + 1, beta - 1)):
        return None
    raised = States.zeros(layout_of(orbitals, (alpha + 1, beta - 1)), states.irreps)
    _add_flipped(True, states, raised, 1.0)
    return raised


def spin_lowered(states: States, scale: float) -> States:
    """S- applied to each state, times `scale`."""
    alpha, beta = states.sector
    lowered = States.zeros(layout_of(states.layout.orbitals, (alpha - 1, beta + 1)), states.irreps)
    _add_flipped(False, lowered, states, scale)
    return lowered


def stepped_down(states: States, steps: int) -> States:
    """The members with M = S - `steps` of the multiplets whose members with M = S are the `states`.

    They keep their norm, and have the phase of Condon and Shortley: the true S- is that of `spin_lowered` times the
    sign from passing all alpha electrons but one.
    """
    multiplicity = excess_of(states.sector) + 1
    for step in range(1, steps + 1):
        sign = (-1) ** (states.sector[0] - 1)
        states = spin_lowered(states, sign / np.sqrt(step * (multiplicity - step)))
    return states


def spin_matrix(states: States) -> Array:
    """The matrix [i, j] of S^2 = M (M + 1) + S- S+ over orthonormal states."""
    raised = spin_raised(states)
    excess = excess_of(states.sector)
    return excess * (excess + 2) / 4 * np.eye(len(states)) + (0.0 if raised is None else raised.overlaps(raised))


def drop_higher_spins(states: States, depth: int = 1) -> None:
    """Project the states, in place, on the lowest total spin of their sector, S = M >= 0.

        P = sum over k of (-1)^k (2 S + 1)! / (k! (2 S + k + 1)!) S-^k S+^k

    The sum is nested as in Horner's rule: P = P_1, with P_k = 1 - S- P_(k + 1) S+ / (k (2 S + k + 1)). A call applies
    P_k with k = `depth` to states that have been raised k - 1 times, so only the recursion gives a `depth`.
    """
    raised = spin_raised(states)
    if raised is not None:
        drop_higher_spins(raised, depth + 1)
        _add_flipped(False, states, raised, -1 / (depth * (excess_of(states.sector) + 3 - depth)))


def _add_flipped(upwards: bool, lower: States, upper: States, scale: float) -> None:
    """Add in place: upper += scale S+ lower if `upwards`, and otherwise lower += scale S- upper."""
    alpha, beta = lower.sector
    orbitals = lower.layout.orbitals
    outer = *creation_links(len(orbitals), alpha, 1), string_irreps(orbitals, alpha + 1)
    inner = inner_links(orbitals, beta - 1, 1)
    sides = (lower.rows, lower.layout.starts), (upper.rows, upper.layout.starts)
    arguments = upwards, *sides, lower.irreps, outer, inner, scale
    parallel_ranges(lambda first, last: _flip(*arguments, first, last), len(lower), FLIPPING * lower.rows.size)


@kernel
def _flip(
    upwards: bool, lower: tuple[Array, Array], upper: tuple[Array, Array], irreps: Array,
    outer: tuple[Array, Array, Array, Array], inner: tuple[Array, Array, Array, Array], scale: float,
    first: int, last: int,
) -> None:  # fmt: skip
    """The kernel of `_add_flipped`, for the states from `first` up to `last`, which have these `irreps`.

    lower, upper   the `States.rows` and `Layout.starts` of the sectors (a, b) and (a + 1, b - 1)
    outer          the `creation_links` of the lower alpha strings, then the irreps of the upper alpha strings
    inner          the `inner_links` between the upper beta strings (`places`) and the lower ones (`origins`)
    """
    lower_rows, lower_starts = lower
    upper_rows, upper_starts = upper
    address, sign, orbital, upper_irreps = outer
    begins, places, origins, signs = inner
    for state in range(first, last):
        below, above = lower_rows[state], upper_rows[state]
        irrep = irreps[state]
        for string in range(len(address)):
            for link in range(address.shape[1]):
                upper_string = address[string, link]
                lower_at = np.uint64(lower_starts[irrep, string])
                upper_at = np.uint64(upper_starts[irrep, upper_string])
                group = orbital[string, link] * IRREPS + (irrep ^ upper_irreps[upper_string])
                factor = scale * sign[string, link]
                if upwards:
                    for k in range(begins[group], begins[group + 1]):
                        above[upper_at + places[k]] += factor * signs[k] * below[lower_at + origins[k]]
                else:
                    for k in range(begins[group], begins[group + 1]):
                        below[lower_at + origins[k]] += factor * signs[k] * above[upper_at + places[k]]
