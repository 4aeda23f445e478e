"""The paper's solver: offer the fragments their screened determinants a batch at a time, and filter after each."""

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

SMALLEST_BATCH = 20
GROWTH = 4 / 3
INDEPENDENT = 1e-4  # a determinant or unit gradient must reach this far out of the space to count as new
VANISHING_GRADIENT = 1e-10


class _Queues:
    """The screened determinants by fragment and charge, and how far the present sweep has come."""

    def __init__(self, problem: Problem, cursor: tuple[int, ...]) -> None:
        self.problem = problem
        self.determinants = [screened_determinants(problem, fragment) for fragment in (0, 1)]
        keys = [(fragment, charge) for fragment in (0, 1) for charge in self.determinants[fragment]]
        self.sweeps_done, self.sweep_start, *taken = cursor or (0, 0, *[0] * len(keys))
        self.taken = dict(zip(keys, taken))

    @property
    def cursor(self) -> tuple[int, ...]:
        return self.sweeps_done, self.sweep_start, *self.taken.values()

    @property
    def exhausted(self) -> bool:
        return all(taken >= len(self.determinants[m][charge]) for (m, charge), taken in self.taken.items())

    def rewind(self, iteration: int) -> None:
        self.taken = dict.fromkeys(self.taken, 0)
        self.sweeps_done, self.sweep_start = self.sweeps_done + 1, iteration

    def offer(self, fragment: int, space: Space, advance: bool = True) -> Space:
        """The space with the next max(20, 4 N / 3) determinants of each charge, N being its states of that charge."""
        batch: list[Determinant] = []
        for charge, determinants in self.determinants[fragment].items():
            held = sum(space.counts.get(sector, 0) for sector in self.problem.fragments[fragment].sectors(charge))
            first = self.taken[fragment, charge]
            last = first + max(SMALLEST_BATCH, int(GROWTH * held))
            batch += determinants[first:last]
            self.taken[fragment, charge] = last if advance else first
        return space.extended(_as_states(len(space.orbitals), batch), INDEPENDENT)


def solve_sweep(problem: Problem, observe: Observer = unobserved, start: Snapshot | None = None) -> Solution:
    """`start` is a checkpoint of this same problem."""
    settings = problem.settings
    queues = _Queues(problem, start.cursor if start else ())
    if settings.charges is None:  # a gradient cannot open a sector, so the doubly charged ones start with a state
        problem = replace(problem, settings=replace(settings, initial_states={2: 1, -2: 1} | settings.initial_states))
    spaces, warnings = requested_spaces(problem, mirrored=False)
    history = start.history if start else ()
    model = CompleteModel.of(problem.hamiltonian, start.spaces if start else spaces)
    roots = _solved(model, settings.roots)
    while queues.sweeps_done < settings.sweeps and len(history) < settings.max_iterations:
        larger = _enlarged(problem, model, queues, offered=len(history) % 2)
        model, _, _ = filtered(larger, _solved(larger, settings.roots), settings.filter, settings.both_vectors)
        roots = _solved(model, settings.roots)
        history += (Iteration(roots.energies[: settings.roots], state_totals(model), state_totals(larger)),)
        if queues.exhausted:
            change = np.abs(history[-1].energies - history[queues.sweep_start - 1].energies).max()
            queues.rewind(len(history))
            if queues.sweeps_done > 1 and change < settings.tolerance:
                queues.sweeps_done = settings.sweeps
            elif queues.sweeps_done == settings.sweeps > 1:
                warnings += (f"the last of {settings.sweeps} sweeps still moved the energy by {change:.1e} Eh",)
        observe(Snapshot(model.spaces, roots.right, roots.left, history, queues.cursor))
    counts = [{charge: len(own) for charge, own in by_charge.items()} for by_charge in queues.determinants]
    converged = queues.sweeps_done == settings.sweeps and roots.converged
    return Solution(model, roots, history, converged, None, counts, warnings)


def _solved(model: CompleteModel, count: int) -> Roots:
    return lowest_roots(model, count).first(count)


def _enlarged(problem: Problem, model: CompleteModel, queues: _Queues, offered: int) -> CompleteModel:
    """Determinants for the `offered` fragment and gradients for the other; without gradients, determinants for both."""
    method, spaces = problem.settings.method, list(model.spaces)
    if method == "gradient-free":
        return model.extended([queues.offer(fragment, space) for fragment, space in enumerate(spaces)])
    # The first fragment's batch is offered again beside the second's. A gradient vanishes for a state without weight,
    # so it cannot find a product that symmetry keeps apart from the rest, such as p_x p_x in dispersion.
    for fragment in range(offered + 1):
        spaces[fragment] = queues.offer(fragment, spaces[fragment], advance=offered == 1)
    model, other = model.extended(spaces), 1 - offered
    roots = _solved(model, problem.settings.roots)
    gradients = [monomer_gradient(model, other, left, right, method) for left, right in zip(roots.left, roots.right)]

    def unit_gradients() -> Iterator[States]:
        for sector in gradients[0]:
            block = States.joined([gradient[sector] for gradient in gradients])
            yield block.scaled(1 / np.maximum(np.linalg.norm(block.rows, axis=1), VANISHING_GRADIENT / INDEPENDENT))

    spaces[other] = spaces[other].extended(unit_gradients(), INDEPENDENT)
    return model.extended(spaces)


def _as_states(orbitals: int, determinants: list[Determinant]) -> Iterator[States]:
    for sector, group in groupby(sorted(determinants, key=sector_of), key=sector_of):
        masks = np.array(list(group))
        alpha, beta = (np.searchsorted(strings(orbitals, sector[spin]), masks[:, spin]) for spin in (0, 1))
        states = np.zeros((*sector_shape(orbitals, sector), len(masks)))
        states[alpha, beta, np.arange(len(masks))] = 1.0
        yield States.of(orbitals, sector, states)
