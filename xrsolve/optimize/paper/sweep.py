"""The paper's solver: offer the fragments their screened determinants a batch at a time, and filter after each.

A gradient improves one fragment's states only for the states that its partner has already, so gradients alone can get
stuck. The partner is therefore given determinants. One iteration:

1. Add the next batch of screened determinants to one fragment's space, and solve XR[0].
2. Add the energy gradients of the other fragment's states to its space, and solve again. That takes the place of a
   step length.
3. Keep the eigenvectors of each fragment's reduced density whose weight is above the filter.

Then the fragments swap. The method `gradient-free` gives determinants to both instead. A sweep ends when all
determinants have been offered; the paper makes only one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from xrsolve.fragment.determinants import sector_shape
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import strings
from xrsolve.optimize.filter import filtered
from xrsolve.optimize.paper.gradients import monomer_gradient
from xrsolve.optimize.paper.screening import Determinant, screened_determinants, sector_of
from xrsolve.optimize.problem import Iteration, Observer, Problem, Snapshot, Solution, state_totals, unobserved
from xrsolve.optimize.start import requested_spaces
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots, lowest_roots

# A batch has GROWTH determinants of each charge for each of the fragment's states of that charge, and at least
# SMALLEST_BATCH. Larger batches make each solve dearer; smaller ones take more iterations.
SMALLEST_BATCH = 20
GROWTH = 4 / 3
# The length that a determinant or a unit gradient must have outside a space to count as new. A much shorter remainder
# would be scaled up with its rounding.
INDEPENDENT = 1e-4
VANISHING_GRADIENT = 1e-10  # hartree; a shorter gradient is noise, and is not scaled up far enough to count as new


class _Queues:
    """The screened determinants, and how far the sweeps have come.

    determinants  [fragment][charge]: the list to offer.
    taken         [fragment, charge]: how many of that list the present sweep has offered.
    sweeps_done   How many sweeps are complete.
    sweep_start   How many iterations came before the present sweep.
    """

    def __init__(self, problem: Problem, cursor: tuple[int, ...]) -> None:
        self.problem = problem
        self.determinants = [screened_determinants(problem, fragment) for fragment in (0, 1)]
        keys = [(fragment, charge) for fragment in (0, 1) for charge in self.determinants[fragment]]
        self.sweeps_done, self.sweep_start, *taken = cursor or (0,) * (2 + len(keys))
        self.taken = dict(zip(keys, taken))

    @property
    def cursor(self) -> tuple[int, ...]:
        """The progress as whole numbers, which a checkpoint stores and the constructor takes back."""
        return self.sweeps_done, self.sweep_start, *self.taken.values()

    @property
    def exhausted(self) -> bool:
        """Whether the present sweep has offered every determinant."""
        return all(taken >= len(self.determinants[m][charge]) for (m, charge), taken in self.taken.items())

    def rewind(self, iterations: int) -> None:
        """End the present sweep after so many iterations in all, and begin the next."""
        self.taken = dict.fromkeys(self.taken, 0)
        self.sweeps_done += 1
        self.sweep_start = iterations

    def offer(self, fragment: int, space: Space, advance: bool = True) -> Space:
        """A fragment's `space`, extended by its next batch. Without `advance`, that batch will come again."""
        batch: list[Determinant] = []
        for charge, determinants in self.determinants[fragment].items():
            states = sum(space.counts.get(sector, 0) for sector in self.problem.fragments[fragment].sectors(charge))
            first = self.taken[fragment, charge]
            last = first + max(SMALLEST_BATCH, int(GROWTH * states))
            batch += determinants[first:last]
            if advance:
                self.taken[fragment, charge] = last
        return space.extended(_as_states(len(space.orbitals), batch), INDEPENDENT)


def solve_sweep(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """Optimize a pair's states by `settings.sweeps` sweeps, or fewer if one leaves the energies as they were.

    `observe` gets a snapshot after each iteration, and `start` is such a snapshot of this same problem to resume from.
    """
    settings = problem.settings
    queues = _Queues(problem, start.cursor if start else ())
    if settings.charges is None:  # a gradient cannot open a sector, so the doubly charged ones start with a state
        problem = replace(problem, settings=replace(settings, initial_states={2: 1, -2: 1} | settings.initial_states))
    spaces, warnings = requested_spaces(problem, mirrored=False)
    history = start.history if start else ()
    model = CompleteModel.of(problem.hamiltonian, start.spaces if start else spaces)
    roots = _solved(model, settings.roots)
    while queues.sweeps_done < settings.sweeps and len(history) < settings.max_iterations:
        larger, roots = _enlarged(problem, model, roots, queues, offered=len(history) % 2)
        model, right, left = filtered(larger, roots, settings.filter, settings.both_vectors)
        roots = _solved(model, settings.roots, replace(roots, right=right, left=left))
        history += (Iteration(roots.energies[: settings.roots], state_totals(model), state_totals(larger)),)
        if queues.exhausted:
            change = np.abs(history[-1].energies - history[queues.sweep_start - 1].energies).max()
            queues.rewind(len(history))
            can_compare = queues.sweeps_done > 1
            if can_compare and change < settings.tolerance:
                queues.sweeps_done = settings.sweeps
            elif can_compare and queues.sweeps_done == settings.sweeps:
                warnings += (f"the last of {settings.sweeps} sweeps still moved the energy by {change:.1e} Eh",)
        observe(Snapshot(model.spaces, roots.right, roots.left, history, queues.cursor))
    counts = [{charge: len(queue) for charge, queue in by_charge.items()} for by_charge in queues.determinants]
    converged = queues.sweeps_done == settings.sweeps and roots.converged
    return Solution(model, roots, history, converged, None, counts, warnings)


def _solved(model: CompleteModel, count: int, near: Roots | None = None) -> Roots:
    """The lowest `count` roots, and any that are degenerate with the last. `near` is as in `lowest_roots`."""
    return lowest_roots(model, count, near=near).first(count)


def _enlarged(
    problem: Problem, model: CompleteModel, roots: Roots, queues: _Queues, offered: int
) -> tuple[CompleteModel, Roots]:
    """The model with determinants for the `offered` fragment and gradients for the other, and its roots.

    The method `gradient-free` gives determinants to both.
    """

    def extended(model: CompleteModel, roots: Roots, spaces: list[Space]) -> tuple[CompleteModel, Roots]:
        larger = model.extended(spaces)
        right, left = (larger.basis.embedded(vectors, model.basis) for vectors in (roots.right, roots.left))
        return larger, _solved(larger, problem.settings.roots, replace(roots, right=right, left=left))

    method = problem.settings.method
    spaces = list(model.spaces)
    if method == "gradient-free":
        return extended(model, roots, [queues.offer(fragment, space) for fragment, space in enumerate(spaces)])
    # This departs from the paper: the first fragment's batch is offered again beside the second's. A gradient vanishes
    # for a state without weight, so it cannot find a product that symmetry keeps apart, such as p_x p_x in dispersion.
    for fragment in range(offered + 1):
        spaces[fragment] = queues.offer(fragment, spaces[fragment], advance=offered == 1)
    model, roots = extended(model, roots, spaces)
    partner = 1 - offered
    gradients = [monomer_gradient(model, partner, left, right, method) for left, right in zip(roots.left, roots.right)]

    def unit_gradients() -> Iterator[States]:
        for sector in gradients[0]:
            states = States.joined([gradient[sector] for gradient in gradients])
            lengths = np.linalg.norm(states.rows, axis=1)
            yield states.scaled(1 / np.maximum(lengths, VANISHING_GRADIENT / INDEPENDENT))

    spaces[partner] = spaces[partner].extended(unit_gradients(), INDEPENDENT)
    return extended(model, roots, spaces)


def _as_states(orbitals: int, determinants: list[Determinant]) -> Iterator[States]:
    """Yield the determinants as unit CI vectors, sector by sector."""
    for sector, group in groupby(sorted(determinants, key=sector_of), key=sector_of):
        masks = np.array(list(group))
        alpha, beta = (np.searchsorted(strings(orbitals, sector[spin]), masks[:, spin]) for spin in (0, 1))
        states = np.zeros((*sector_shape(orbitals, sector), len(masks)))
        states[alpha, beta, np.arange(len(masks))] = 1.0
        yield States.of(orbitals, sector, states)
