"""XR[n] on top of a state space: <S H> c = E <S> c, following the roots of XR[0]."""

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

MOST_FLOPS = 1e14  # about an hour on a workstation
DENSE_COPIES = 6  # square matrices over the product states that are alive at once
ILL_CONDITIONED = 1e3
MAX_STEPS = 40


@dataclass(frozen=True)
class OnTop:
    """Valence energies and right vectors (rows) at one order, with what casts doubt on them."""

    energies: Array
    vectors: Array
    converged: bool
    warnings: list[str]


def last_term(order: Order, electrons: int) -> int:
    """The series ends at the number of valence electrons."""
    return electrons if order == "exact" else min(int(order), electrons)


def check_reach(series: OverlapSeries, basis: ProductBasis, order: Order, memory: int) -> None:
    """Refuse an order that would take too long or not fit."""
    advice = "use a lower xr.order, or fewer states (a larger solver.filter)"
    if (needed := DENSE_COPIES * 8 * basis.size**2) > memory:
        raise LimitError(f"XR[{order}] on {basis.size} product states needs {needed / 1e9:.1f} GB: {advice}")
    for highest in range(1, last_term(order, sum(basis.total)) + 1):  # in steps, since even counting gets costly
        if (flops := series.flops(basis, highest)) > MOST_FLOPS:
            raise LimitError(f"XR[{order}] is out of reach here (over {flops:.0e} operations): {advice}")


def check_least_work(hamiltonian: Hamiltonian, orders: Sequence[Order]) -> None:
    """Refuse, before any state is known, an order that no state space would bring within reach."""
    highest = max(orders, key=lambda order: last_term(order, sum(hamiltonian.total)))
    if highest != 0:
        basis = ProductBasis(hamiltonian.orbitals, [{sector: 1} for sector in hamiltonian.sectors], hamiltonian.total)
        series = OverlapSeries(hamiltonian, [Space.empty(own, False) for own in hamiltonian.fragment_irreps])
        check_reach(series, basis, highest, sys.maxsize)


def solve_orders(
    model: CompleteModel, roots: Roots, orders: Sequence[Order], memory: int
) -> Iterator[tuple[Order, OnTop]]:
    """Each of the orders above 0, lowest first, summing the series only once."""
    electrons, basis = sum(model.hamiltonian.total), model.basis
    ascending = sorted({order for order in orders if order != 0}, key=lambda n: (last_term(n, electrons), str(n)))
    if not ascending:
        return
    series = OverlapSeries(model.hamiltonian, model.spaces)
    check_reach(series, basis, ascending[-1], memory)
    overlap, hamiltonian = np.zeros((2, basis.size, basis.size))
    summed = 0
    for order in ascending:
        added = series.matrices(basis, range(summed, last_term(order, electrons) + 1))
        overlap += added[0]
        hamiltonian += added[1]
        del added
        summed = last_term(order, electrons) + 1
        yield order, _follow_roots(overlap, hamiltonian, roots, f"XR[{order}]")


def _follow_roots(overlap: Array, hamiltonian: Array, roots: Roots, name: str) -> OnTop:
    """The roots most like those of XR[0]. A truncated <S> can add spurious ones far below, so lowest will not do.

    They are sought in a Krylov space of (<S H> - E <S>)^-1 <S>, grown from the XR[0] vectors.
    """
    shift = roots.energies.mean() - 1e-3
    factors = scipy.linalg.lu_factor(hamiltonian - shift * overlap, overwrite_a=True)
    count = len(roots.right)
    space = newest = np.linalg.qr(roots.right.T)[0]
    for _ in range(MAX_STEPS):
        newest = scipy.linalg.lu_solve(factors, overlap @ newest)
        newest /= np.linalg.norm(newest, axis=0)
        for _ in range(2):
            newest -= space @ (space.T @ newest)
            directions, lengths, _ = np.linalg.svd(newest, full_matrices=False)
            newest = directions[:, lengths > 1e-13]
        space = np.hstack([space, newest])
        metric, images = overlap @ space, hamiltonian @ space
        values, mixing = real_eigenvectors(np.linalg.solve(space.T @ metric, space.T @ images))
        likeness = np.linalg.norm(mixing[:count], axis=0)  # the first columns of the space span the XR[0] vectors
        chosen = np.sort(np.argsort(-likeness, kind="stable")[:count])
        values, mixing = values[chosen], mixing[:, chosen]
        fitted = np.linalg.lstsq(metric @ mixing, images @ mixing, rcond=None)[0]
        converged = np.linalg.norm(images @ mixing - metric @ mixing @ fitted) < 1e-9
        if converged or not newest.size:
            break
    warnings = []
    magnitudes = scipy.linalg.eigvalsh(overlap)
    condition = np.abs(magnitudes).max() / np.abs(magnitudes).min()
    if magnitudes[0] <= 0 or condition > ILL_CONDITIONED:
        warnings.append(
            f"{name}: the overlap matrix <S> is ill-conditioned (condition number {condition:.1e}, lowest eigenvalue "
            f"{magnitudes[0]:.1e}), so this order may be unreliable; the root most like that of XR[0] was taken"
        )
    if (imaginary := np.abs(values.imag).max()) > DEGENERATE:
        warnings.append(f"{name}: a root is complex (imaginary part {imaginary:.1e} Eh); its real part is shown")
    return OnTop(values.real, (space @ mixing).T, bool(converged), warnings)
