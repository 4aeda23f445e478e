"""Which operations of the point group the solver may rely on.

No atom is moved. The solver only ignores the part V = (H - R H R) / 2 of H that an operation R reverses. That costs a
lone state about <V^2> / gap, and any other one up to the size of V, since it may have a degenerate partner.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from xrsolve.fragment.determinants import IRREPS
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import kernel
from xrsolve.orbitals.adapted import OrbitalSymmetry, orbital_images
from xrsolve.orbitals.point_group import generators, subgroups
from xrsolve.xr.terms import Hamiltonian

ROUNDING = 1e-11  # hartree; a V this small is no more than the error of the integrals


@dataclass(frozen=True)
class UsedSymmetry:
    """The Hamiltonian with the symmetry of some `operations`, and the `error` in an energy that this may cause."""

    hamiltonian: Hamiltonian
    operations: frozenset[int] = frozenset({0})
    error: float = 0.0


def relied_on(
    hamiltonian: Hamiltonian,
    symmetry: OrbitalSymmetry | None,
    fragments: Sequence[FragmentFCI],
    roots: int,
    allowed: float,
) -> UsedSymmetry:
    """The symmetry that the solver uses: as many operations as cost no more than `allowed` hartree.

    Those are up to four that leave the fragments in place, and one that exchanges fragments. The kernels know four
    irreps, so a single D2h molecule is solved in a subgroup, and its roots are labelled in the whole group afterwards.
    """
    if symmetry is None:
        return UsedSymmetry(hamiltonian)
    group = symmetry.group
    in_place = [operation for operation in group.atoms if group.in_place(operation)]
    moving = (operation for operation in group.atoms if operation not in in_place)
    exchange = next((operation for operation in moving if _is_plain_exchange(hamiltonian, symmetry, operation)), None)
    occupations = np.concatenate([np.diag(fci.density) for fci in fragments])
    is_lone_state = roots == 1 and sum(fci.sector[0] != fci.sector[1] for fci in fragments) <= 2

    @cache
    def error_of(operation: int) -> float:
        spread, largest = _asymmetry(hamiltonian, *_action(hamiltonian, symmetry, operation), occupations)
        if largest < ROUNDING:
            return 0.0
        if not is_lone_state:
            return largest
        return min(largest, spread**2 / (min(fci.gap for fci in fragments) + ROUNDING))

    def error_of_group(subgroup: frozenset[int]) -> float:
        return sum(map(error_of, generators(subgroup)))

    usable = (subgroup for subgroup in subgroups(in_place) if len(subgroup) <= IRREPS)  # the largest come first
    kept = next(subgroup for subgroup in usable if error_of_group(subgroup) <= allowed)
    error = error_of_group(kept)
    irreps = np.zeros(len(occupations), int)  # bit k says that generator k changes the orbital's sign
    for k, operation in enumerate(generators(kept)):
        irreps += (symmetry.signs[operation] < 0) << k
    hamiltonian = replace(hamiltonian, irreps=tuple(irreps.tolist()))
    if exchange is None or error + error_of(exchange) > allowed:
        return UsedSymmetry(hamiltonian, kept, error)

    if error_of(exchange):
        action = _action(hamiltonian, symmetry, exchange)
        one_body = _symmetrized(hamiltonian.one_body, *action)
        hamiltonian = replace(hamiltonian, one_body=one_body, two_body=_symmetrized(hamiltonian.two_body, *action))
    hamiltonian = replace(hamiltonian, twins=group.fragments[exchange])
    return UsedSymmetry(hamiltonian, kept | {operation ^ exchange for operation in kept}, error + error_of(exchange))


def _is_plain_exchange(hamiltonian: Hamiltonian, symmetry: OrbitalSymmetry, operation: int) -> bool:
    """Whether an operation takes the orbitals of the fragments that it moves into each other, without any sign."""
    moves, signs = symmetry.group.fragments[operation], symmetry.signs[operation]
    return all(np.all(signs[span] > 0) for m, span in enumerate(hamiltonian.spans) if moves[m] != m)


def _action(hamiltonian: Hamiltonian, symmetry: OrbitalSymmetry, operation: int) -> tuple[Array, Array]:
    """The orbital that an operation takes each orbital to, and the sign that it gives it."""
    if symmetry.group.in_place(operation):  # there, ghosts may have been pooled into other fragments
        return np.arange(len(hamiltonian.one_body)), symmetry.signs[operation]
    return orbital_images(symmetry.group.fragments[operation], hamiltonian.spans), symmetry.signs[operation]


def _symmetrized(integrals: Array, images: Array, signs: Array) -> Array:
    """The mean of the integrals and their image under an operation, (H + R H R) / 2."""
    turned = integrals
    for axis in range(integrals.ndim):
        turned = turned.take(images, axis) * signs.reshape(-1, *[1] * (integrals.ndim - 1 - axis))
    return (integrals + turned) / 2


def _asymmetry(hamiltonian: Hamiltonian, images: Array, signs: Array, occupations: Array) -> tuple[float, float]:
    """The size of V in hartree: the root of <V²> with these occupations, and the most that it couples two states."""
    moving = np.outer(occupations, 1 - occupations / 2).clip(0)
    field = hamiltonian.one_body - _symmetrized(hamiltonian.one_body, images, signs)
    pairs = np.tril(moving) + np.triu(moving, 1).T
    doubles = _add_repulsion(field, np.ascontiguousarray(hamiltonian.two_body), images, signs, occupations, pairs)
    spread = float(np.sqrt(np.sum(moving * field**2) + doubles / 2))
    return spread, float(np.linalg.norm(field, 2)) + spread


@kernel
def _add_repulsion(
    field: Array, two_body: Array, images: Array, signs: Array, occupations: Array, pairs: Array
) -> float:
    """Add the mean field of V's two-electron part to `field`, and return that part's share of <V²>, doubled.

    That is the sum of V[p, q, r, s]² over p >= q and r >= s, each weighted by pairs[p, q] pairs[r, s]: how freely
    electrons can move between those orbitals.
    """
    count, total = len(field), 0.0
    for p in range(count):
        for q in range(count):
            for r in range(count):
                row, image, sign = (
                    two_body[p, q, r],
                    two_body[images[p], images[q], images[r]],
                    signs[p] * signs[q] * signs[r],
                )
                for s in range(r + 1 if q <= p else 0):
                    turned = two_body[images[p], images[q], images[s], images[r]]
                    squares = (row[s] - sign * signs[s] * image[images[s]]) ** 2
                    squares += (two_body[p, q, s, r] - sign * signs[s] * turned) ** 2  # (pq|sr) differs, if dressed
                    total += pairs[p, q] * pairs[r, s] * squares / 8
                field[p, q] += occupations[r] * (row[r] - sign * signs[r] * image[images[r]]) / 2
                turned = two_body[images[p], images[q], images[q], images[r]]
                field[p, r] -= occupations[q] * (two_body[p, q, q, r] - sign * signs[q] * turned) / 4
    return total
