"""The Hamiltonian to third order (SA-DSRG-PT3), by Li and Evangelista, J. Chem. Phys. 146, 124132 (2017).

A digit gives the order of perturbation theory. H0 is the Fock operator within the three spaces, H1 the rest of H, T1
the first-order singles and doubles, X1 their coupling (see `flow.py`), and A = T - T^+. With the two commutators

    P = [H1, A1],        Q = [[H0, A1], A1],

of which only the exciting parts are needed, the second-order amplitudes T2 follow from P + Q / 2 as the first-order
ones follow from H1, and so does their coupling X2. The third order then adds the Hermitian half of

    X1^+ T2 + (X2 - P - 2/3 Q)^+ T1

between active-space states. Both products have the form of the second order, X1^+ T1, and are summed by its code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xrsolve.dressing import classes
from xrsolve.dressing.amplitudes import BLOCK_ELEMENTS, Block, FirstOrderAmplitudes, TwoInactiveBlock
from xrsolve.dressing.commutator import Commutators, Exciting
from xrsolve.dressing.flow import Excitations, doubles, singles, spin_summed
from xrsolve.dressing.memory import third_order_bytes, third_order_precision
from xrsolve.dressing.moments import third_order_moments
from xrsolve.dressing.natural_virtuals import with_natural_virtuals
from xrsolve.dressing.operator import ActiveOperator
from xrsolve.dressing.reference import Reference
from xrsolve.dressing.second_order import ClassSum, terms_of
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.errors import LimitError
from xrsolve.integrals.all_factors import all_factors
from xrsolve.integrals.excitations import Report
from xrsolve.integrals.fitted_repulsion import FactorProducts
from xrsolve.integrals.moments import Moments
from xrsolve.integrals.scratch import runs
from xrsolve.numerics.arrays import Array, flushed, transform_axes
from xrsolve.numerics.parallel import blas_threaded


def third_order(
    reference: Reference, flows: Sequence[float], report: Report, memory: float
) -> tuple[list[ActiveOperator], Moments]:
    """What the third order adds to the Hamiltonian at each of the `flows`, and to the moments at the first.

    Both are over the ensemble's orbitals. Only the virtual orbitals that matter take part, within `memory` bytes.
    """
    report("natural orbitals", 0.0)
    orbitals, fock = with_natural_virtuals(reference, flows[0])
    molecule, holes = reference.molecule, reference.active_holes.stop
    particles = len(fock) - reference.inactive
    precision = third_order_precision(molecule, holes, len(reference.fock) - reference.inactive)
    needed = third_order_bytes(molecule, holes, particles, precision)
    if needed > memory:
        raise LimitError(
            f"dynamic_correlation: the third order needs {(needed - memory) / 1e9:.2g} GB more than the "
            f"memory allows, for {holes} occupied and {particles} unfilled orbitals; raise --memory, or use a "
            "smaller basis or the method dsrg-pt2"
        )
    factors = all_factors(molecule, orbitals, precision, partial(report, "third order, integrals"))
    excited = np.ascontiguousarray(factors[:, :holes, -particles:]).reshape(len(factors), -1)
    integrals = FactorProducts(excited, len(excited), particles)
    first = FirstOrderAmplitudes(replace(reference, orbitals=orbitals, fock=fock, integrals=integrals))
    operators, moments = zip(*(_at_flow(first, factors, flow, report) for flow in flows))
    return list(operators), moments[0]


def _at_flow(
    first: FirstOrderAmplitudes, factors: Array, flow: float, report: Report
) -> tuple[ActiveOperator, Moments]:
    """The third order of the Hamiltonian and of the moments, from the factors[P, p, q] over all orbitals."""
    reference = first.reference
    with blas_threaded(float(first.gaps.size) ** 3):
        driving, rest = _commutators(first, factors, flow, report)
    # To save memory, P is overwritten with P + Q / 2, and then Q with P / 2 + Q / 3.
    for p, q in ((driving.singles, rest.singles), (driving.doubles, rest.doubles)):
        p += q / 2
        q /= 12
        q += p / 2
    second = _amplitudes_of(reference, driving)
    products = _Products(second, _amplitudes_of(reference, rest), flow)
    first_singles, second_singles = SingleExcitations(first, flow), SingleExcitations(second, flow)
    first.serve([products, first_singles], partial(report, "third order, amplitudes"))
    second.serve([second_singles])
    return products.total.completed(reference), third_order_moments(first_singles, second_singles)


def _commutators(first: FirstOrderAmplitudes, factors: Array, flow: float, report: Report) -> tuple[Exciting, Exciting]:
    """The exciting parts of P and Q over the semicanonical orbitals.

    They are worked out over the active space's natural orbitals, in which the ensemble's density is diagonal.
    """
    reference = first.reference
    occupations, natural = np.linalg.eigh(reference.active_density)
    densities = reference.ensemble.densities
    cumulant = transform_axes(densities.two - densities.uncorrelated, [reference.to_ensemble.T @ natural] * 4)
    hole, particle = reference.active_holes, first.active

    def turned(operator: Exciting, turn: Array) -> Exciting:
        _turn_active(operator.singles, turn, [hole, particle])
        _turn_active(operator.doubles, turn, [hole, particle] * 2)
        return operator

    amplitudes, with_h0 = (turned(operator, natural) for operator in _first_order(first, flow, factors.dtype))
    commutators = Commutators(amplitudes, occupations, cumulant)
    q = commutators.with_off_diagonal(with_h0)
    del with_h0
    fock = first.fock.copy()
    _turn_active(fock, natural, [hole, particle])
    _turn_active(factors, natural, [hole, hole])
    p = commutators.with_perturbation(fock, factors, partial(report, "third order"))
    _turn_active(factors, natural.T, [hole, hole])
    return turned(p, natural.T), turned(q, natural.T)


def _first_order(first: FirstOrderAmplitudes, flow: float, precision: Any) -> tuple[Exciting, Exciting]:
    """The whole of T1 and of [H0, T1] = X1 - 2 H1, in the ensemble's normal order."""
    gaps, hole, particle = first.gaps, first.reference.active_holes, first.active
    amplitudes, with_h0 = (
        Exciting(np.empty(gaps.shape, precision), np.empty(gaps.shape * 2, precision)) for _ in range(2)
    )
    for run in runs(0, len(gaps), BLOCK_ELEMENTS / gaps.size / gaps.shape[1]):
        integrals = first.reference.integrals.block(run, slice(0, len(gaps)))
        two = doubles(integrals, gaps[run], gaps, flow)
        direct, exchange = two[:, :, hole, particle], two[:, particle, hole].transpose(0, 3, 2, 1)
        one = singles(first.fock[run], gaps[run], flow, direct, exchange, first.levels)
        summed = spin_summed(direct, exchange)
        density = first.levels.density  # `singles` has all creators on the left; these terms undo that
        amplitudes.singles[run] = one.amplitude + np.tensordot(summed.amplitude, density)
        with_h0.singles[run] = one.coupling + np.tensordot(summed.coupling, density)
        with_h0.singles[run] -= 2 * first.fock[run]
        amplitudes.doubles[run] = flushed(two.amplitude, precision)
        with_h0.doubles[run] = flushed(two.coupling - 2 * integrals, precision)
    return amplitudes, with_h0


def _turn_active(array: Array, turn: Array, places: Sequence[slice]) -> None:
    """Mix the active orbitals by turn[old, new], in place. They have these `places` along the array's last axes."""
    for axis, place in enumerate(places, array.ndim - len(places)):
        view = np.moveaxis(array, axis, -1)[..., place]
        view[...] = flushed(np.tensordot(view, turn, 1), array.dtype)


def _amplitudes_of(reference: Reference, operator: Exciting) -> FirstOrderAmplitudes:
    """The amplitudes and couplings that an exciting `operator` drives, when it takes the place of H1."""
    fock = np.diag(reference.energies)
    fock[: reference.active_holes.stop, reference.inactive :] += operator.singles
    return FirstOrderAmplitudes(replace(reference, fock=fock, integrals=_Stored(operator.doubles)))


@dataclass(frozen=True)
class _Stored:
    """`ExcitationIntegrals` that are the elements of an array [i, a, j, b]."""

    doubles: Array

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        return self.doubles[first, particles, second]


class _Products:
    """The consumer of the first-order amplitudes that sums the two products of the module's formula.

    `second` is driven by P + Q / 2, and `rest` by P / 2 + Q / 3, so that its coupling at a flow of 0 is P + 2/3 Q.
    """

    def __init__(self, second: FirstOrderAmplitudes, rest: FirstOrderAmplitudes, flow: float) -> None:
        self._others = second, rest
        self._flow = flow
        self.total = ClassSum()

    def part_of(self, block: Any) -> ClassSum:
        """What one block gives."""
        second, rest = (_same_place(block, amplitudes) for amplitudes in self._others)
        flow = self._flow
        excitations = block.at(flow)
        by_class = [_paired(*of_class) for of_class in zip(excitations, second.at(flow), rest.at(0.0))]
        ccvv = (
            _paired(block.ccvv(flow), second.ccvv(flow), rest.ccvv(0.0))
            if isinstance(block, TwoInactiveBlock)
            else None
        )
        part = ClassSum()
        for product in (0, 1):
            of_product = type(excitations)(*(pair[product] for pair in by_class))
            part.add(terms_of(block, of_product, classes.ccvv(ccvv[product]) if ccvv else 0.0))
        return part

    def add(self, part: ClassSum) -> None:
        """Add one block's part to the total."""
        self.total.add(part)


def _same_place(block: Block, amplitudes: FirstOrderAmplitudes) -> Any:
    """The block of other `amplitudes` that has the same orbitals."""
    integrals = amplitudes.reference.integrals.block(block.first, block.second, block.particles)
    return replace(block, amplitudes=amplitudes, integrals=integrals)


def _paired(first: Excitations, second: Excitations, rest: Excitations) -> tuple[Excitations, Excitations]:
    """For one class, the coupling and the amplitude of X1^+ T2, and those of (X2 - P - 2/3 Q)^+ T1."""
    return Excitations(first.coupling, second.amplitude), Excitations(second.coupling - rest.coupling, first.amplitude)
