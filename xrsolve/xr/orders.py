"""The roots of XR[n] for a pair, on states that XR[0] has found.

XR[0] has the products as its kets and their duals as its bras. Once the fragments' spaces are truncated, the duals no
longer span the same space as the products, and the energy is not variational. With the products as bras too, it is:

    <S H> c = E <S> c

Here <...> is a matrix between duals and products, and the operator S turns a dual into its product. XR[n] sums S to
order n in the overlap between the fragments (see `overlap`). The series ends at the number of electrons; that order is
called "exact", and is never below full CI. Both matrices are dense.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg

from xrsolve.errors import LimitError
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import DEGENERATE, Roots, real_eigenvectors
from xrsolve.xr.overlap import OverlapSeries
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Hamiltonian

Order = int | Literal["exact"]

# Floating-point operations, about an hour on a workstation. Each order costs a power of the orbitals more than the
# last, so one that needs more is refused.
MOST_FLOPS = 1e14
DENSE_COPIES = 6  # square matrices over the products that are alive at once, for the estimate of memory
# The condition number of <S> that brings a warning. A truncated <S> can be nearly singular, and give spurious roots.
ILL_CONDITIONED = 1e3

# The search for the roots, by inverse iteration.
SHIFT_BELOW = 1e-3  # hartree below the mean XR[0] energy: near, to converge fast, but not on a root, which is singular
MAX_STEPS = 40  # each adds a vector for each root; if they do not suffice, the roots are reported as not converged
RESIDUAL_TOLERANCE = 1e-9  # hartree; the energy of a right vector alone is first order in its error
NEW_DIRECTION = 1e-13  # what a unit vector has outside the search space is rounding if it is shorter than this


@dataclass(frozen=True)
class OrderRoots:
    """The roots of one order on top of XR[0], and the `warnings` that cast doubt on them.

    `energies` are in hartree, without the Hamiltonian's constant, and vectors[root, product] are the right vectors.
    """

    energies: Array
    vectors: Array
    converged: bool
    warnings: list[str]


def last_term(order: Order, electrons: int) -> int:
    """The highest power of the overlap in an order. The series ends at the number of valence electrons."""
    return electrons if order == "exact" else min(int(order), electrons)


def check_reach(series: OverlapSeries, basis: ProductBasis, order: Order, memory: int) -> None:
    """Raise LimitError if an order over this basis would not fit into `memory` bytes, or would take too long."""
    advice = "use a lower xr.order, or fewer states (a larger solver.filter)"
    needed = DENSE_COPIES * 8 * basis.size**2
    if needed > memory:
        raise LimitError(f"XR[{order}] on {basis.size} product states needs {needed / 1e9:.1f} GB: {advice}")
    for highest in range(1, last_term(order, sum(basis.total)) + 1):  # in steps, since even counting gets costly
        flops = series.flops(basis, highest)
        if flops > MOST_FLOPS:
            raise LimitError(f"XR[{order}] is out of reach here (over {flops:.0e} operations): {advice}")


def check_least_work(hamiltonian: Hamiltonian, orders: Sequence[Order]) -> None:
    """Raise LimitError, before any state is known, if an order is out of reach even for one state of each fragment."""
    highest = max(orders, key=lambda order: last_term(order, sum(hamiltonian.total)))
    if highest != 0:
        basis = ProductBasis(hamiltonian.orbitals, [{sector: 1} for sector in hamiltonian.sectors], hamiltonian.total)
        series = OverlapSeries(hamiltonian, [Space.empty(irreps, False) for irreps in hamiltonian.fragment_irreps])
        check_reach(series, basis, highest, sys.maxsize)


def solve_orders(
    model: CompleteModel, roots: Roots, orders: Sequence[Order], memory: int
) -> Iterator[tuple[Order, OrderRoots]]:
    """Yield each of the `orders` above 0, lowest first, with its counterparts of the XR[0] `roots`.

    Each order adds its terms to the matrices of the one before, so the series is summed only once.
    """
    electrons = sum(model.hamiltonian.total)
    basis = model.basis
    ascending = sorted({order for order in orders if order != 0}, key=lambda n: (last_term(n, electrons), str(n)))
    if not ascending:
        return
    series = OverlapSeries(model.hamiltonian, model.spaces)
    check_reach(series, basis, ascending[-1], memory)
    overlap, hamiltonian = np.zeros((2, basis.size, basis.size))
    next_term = 0
    for order in ascending:
        highest = last_term(order, electrons)
        added = series.matrices(basis, range(next_term, highest + 1))
        overlap += added[0]
        hamiltonian += added[1]
        del added  # to make room for the solver's matrices
        next_term = highest + 1
        yield order, _follow_roots(overlap, hamiltonian, roots, f"XR[{order}]")


def _follow_roots(overlap: Array, hamiltonian: Array, roots: Roots, name: str) -> OrderRoots:
    """The solutions of hamiltonian c = E overlap c that are most like the XR[0] `roots`. Warnings begin with `name`.

    A truncated <S> can add spurious roots far below, so the lowest will not do. The search space is grown from the
    XR[0] vectors by (<S H> - shift <S>)^-1 <S>, which favours the roots near their energy.
    """
    shift = roots.energies.mean() - SHIFT_BELOW
    factors = scipy.linalg.lu_factor(hamiltonian - shift * overlap, overwrite_a=True)
    count = len(roots.right)
    space = newest = np.linalg.qr(roots.right.T)[0]
    for _ in range(MAX_STEPS):
        newest = _new_directions(scipy.linalg.lu_solve(factors, overlap @ newest), space)
        space = np.hstack([space, newest])
        s_images, h_images = overlap @ space, hamiltonian @ space
        values, mixing = real_eigenvectors(np.linalg.solve(space.T @ s_images, space.T @ h_images))
        likeness = np.linalg.norm(mixing[:count], axis=0)  # the first columns of the space span the XR[0] vectors
        chosen = np.sort(np.argsort(-likeness, kind="stable")[:count])
        values, mixing = values[chosen], mixing[:, chosen]
        # The residual is that of the vectors' span, since those of a complex pair are no eigenvectors one by one.
        within_span = np.linalg.lstsq(s_images @ mixing, h_images @ mixing, rcond=None)[0]
        converged = np.linalg.norm(h_images @ mixing - s_images @ mixing @ within_span) < RESIDUAL_TOLERANCE
        if converged or not newest.size:
            break
    return OrderRoots(values.real, (space @ mixing).T, bool(converged), _warnings(overlap, values, name))


def _new_directions(columns: Array, space: Array) -> Array:
    """Orthonormal columns for what `columns`, which are overwritten, have outside the orthonormal `space`."""
    columns /= np.linalg.norm(columns, axis=0)
    for _ in range(2):  # the second pass removes the rounding that the first has scaled up
        columns -= space @ (space.T @ columns)
        directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        columns = directions[:, lengths > NEW_DIRECTION]
    return columns


def _warnings(overlap: Array, energies: Array, name: str) -> list[str]:
    """The warnings about an ill-conditioned <S>, and about complex energies."""
    warnings = []
    eigenvalues = scipy.linalg.eigvalsh(overlap)
    condition = np.abs(eigenvalues).max() / np.abs(eigenvalues).min()
    if eigenvalues[0] <= 0 or condition > ILL_CONDITIONED:
        warnings.append(
            f"{name}: the overlap matrix <S> is ill-conditioned (condition number {condition:.1e}, lowest eigenvalue "
            f"{eigenvalues[0]:.1e}), so this order may be unreliable; the root most like that of XR[0] was taken"
        )
    imaginary = np.abs(energies.imag).max()
    if imaginary > DEGENERATE:
        warnings.append(f"{name}: a root is complex (imaginary part {imaginary:.1e} Eh); its real part is shown")
    return warnings
