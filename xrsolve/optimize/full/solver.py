"""The steps of the solver for small systems.

    1. Solve for the roots over all determinants.
    2. Filter: keep each fragment's natural states whose weight in those roots is above the filter.
    3. Solve again, within the products of the states that were kept. That energy is the one reported.

The error is then known: it is the difference of the two energies. If it misses the goal, the filter is tightened.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from xrsolve.fragment.determinants import excess_of
from xrsolve.fragment.space import Space
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.full.block import irrep_blocks
from xrsolve.optimize.full.determinants import Determinants
from xrsolve.optimize.full.roots import FullRoots, LowestRoots, nearest_roots
from xrsolve.optimize.full.states import filtered_spaces
from xrsolve.optimize.problem import Iteration, Observer, Problem, Snapshot, Solution, state_totals
from xrsolve.optimize.residual.iteration import residual_norm
from xrsolve.optimize.residual.multiplicity import LIFT
from xrsolve.optimize.residual.precision import Precision
from xrsolve.optimize.residual.selecting import LIGHTEST_PRODUCT
from xrsolve.xr.any_model import ABSENT, AnyModel
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.multiplets import NEARLY_PURE
from xrsolve.xr.product_list import Expansion
from xrsolve.xr.selected.selected_model import Ingredients, SelectedModel

# The FCI is converged at least as tightly as this filter needs, or Davidson's method may stop before it finds a lower
# state.
LOOSEST = 1e-8
FCI_ERROR_PER_FILTER = 20.0  # hartree; the FCI is converged to this times the filter, a fiftieth of the filter's error
# The error is held this many times below the goal. The residual solver overestimates its error by about this factor,
# and results should be equally good whichever way they are found.
MARGIN = 5.0
SPANNED = 0.5  # a filter must leave every combination of the roots this much of its length, for them to be found again


def solve_in_full(problem: Problem, observe: Observer, history: tuple[Iteration, ...] = ()) -> Solution | None:
    """The solution from the roots over all determinants, or None if the residual solver has to take over.

    That is if there are too few states, if Davidson's method fails, or if the filter leaves too little of a root.
    The solve counts as one iteration after those of the `history`, and `observe` hears of it. H must be symmetric.
    """
    settings = problem.settings
    determinants = Determinants(problem.hamiltonian.orbitals, problem.hamiltonian.total)
    exact_for = _exact_solver(problem, determinants)
    converged_for = min(settings.filter, LOOSEST)
    exact = exact_for(converged_for)
    if exact is None:
        return None
    precision = Precision(problem, float(exact.energies.min()))
    wanted = np.sort(exact.energies)[: settings.roots]
    while True:
        threshold = precision.final_filter(wanted)
        if threshold < converged_for:
            converged_for = threshold
            exact = exact_for(threshold)
        if exact is None or not (filtered := _filtered(problem, determinants, exact, threshold)):
            return None
        spaces, roots = filtered
        errors = np.abs(np.sort(roots.energies) - np.sort(exact.energies))[: settings.roots]
        errors += FCI_ERROR_PER_FILTER * converged_for
        if not precision.tightened(wanted, MARGIN * errors, settled=True):
            break

    order = np.argsort(roots.energies, kind="stable")
    expansion = determinants.over_products(roots.vectors(determinants.size)[order], spaces)
    model = _model(problem, spaces, expansion, threshold)
    vectors = expansion.on(model.products)
    in_model = Roots(roots.energies[order], vectors, vectors)
    totals = state_totals(model)
    history += (Iteration(in_model.energies[: settings.roots], totals, totals, float(errors.max())),)
    observe(Snapshot.of(model, in_model, history, (settings.multiplicity,) if settings.multiplicity else ()))
    return Solution(
        model,
        in_model,
        history,
        error_estimate=float(errors.max()),
        warnings=precision.warnings(wanted, errors),
        spin_excesses=roots.spin_excesses()[np.ix_(order, order)],
    )


def _exact_solver(problem: Problem, determinants: Determinants) -> Callable[[float], FullRoots | None]:
    """The function that converges the wanted roots over all determinants as far as a given filter needs."""
    settings = problem.settings
    blocks = irrep_blocks(problem.hamiltonian, settings.roots, pure=settings.multiplicity is not None)
    if sum(block.count for block in blocks) < settings.roots:
        return lambda threshold: None  # too few states, which the residual solver reports
    if problem.targets:
        targets = [determinants.of_targets(problem.targets)]  # a problem with targets comes here only with one irrep
        return lambda threshold: nearest_roots(blocks, targets, residual_norm(threshold), _penalty(problem))
    lowest = LowestRoots(blocks, settings.roots)
    return lambda threshold: lowest.converged(residual_norm(threshold), FCI_ERROR_PER_FILTER * threshold)


def _filtered(
    problem: Problem, determinants: Determinants, exact: FullRoots, threshold: float
) -> tuple[list[Space], FullRoots] | None:
    """The states that pass the filter and the roots over their products, or None if the `exact` ones are lost."""
    doing("the fragments' states")
    hamiltonian = problem.hamiltonian
    vectors = exact.vectors(determinants.size)
    has_one_spin = excess_of(hamiltonian.total) >= 0 and np.diag(exact.spin_excesses()).max() < NEARLY_PURE
    multiplets = problem.strategy.multiplets and len(hamiltonian.orbitals) == 2 and has_one_spin
    spaces = filtered_spaces(hamiltonian, determinants, vectors, threshold, multiplets)
    project = partial(determinants.projected, spaces=spaces)
    if np.linalg.eigvalsh(project(vectors) @ vectors.T)[0] < SPANNED**2:
        return None
    tolerance = residual_norm(threshold)
    roots = nearest_roots(exact.blocks, exact.rows, tolerance, _penalty(problem), project, determinants.size)
    return (spaces, roots) if roots else None


def _penalty(problem: Problem) -> float:
    """The spin penalty that moves the higher spins out of resonance with the roots, in hartree."""
    multiplicity = problem.settings.multiplicity
    return LIFT / (multiplicity + 1) if multiplicity else 0.0


def _model(problem: Problem, spaces: Sequence[Space], roots: Expansion, threshold: float) -> AnyModel:
    """The model on these spaces: over all products or, if the strategy selects, over those that the roots have."""
    hamiltonian = problem.hamiltonian.with_spin(excess_of(problem.hamiltonian.total), _penalty(problem))
    if not problem.strategy.selects_products:
        return CompleteModel.of(hamiltonian, spaces)
    present = roots.heavier_than(ABSENT)
    ingredients = Ingredients.of(MeanField(hamiltonian), spaces, problem.settings.memory)
    amplitudes: Array = np.linalg.norm(present.rows, axis=0)
    return SelectedModel(ingredients, present.products, amplitudes, LIGHTEST_PRODUCT * threshold)
