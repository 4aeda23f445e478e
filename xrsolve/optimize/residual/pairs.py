"""A head start for three or more fragments: the states of each pair, solved in the field of the others."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.optimize.filter import BySector, in_natural_states, merged_space
from xrsolve.optimize.problem import Problem, Solution
from xrsolve.optimize.residual.iteration import Iterate, residual_norm

WORTH_PAIRS = 100_000  # determinants; with fewer, solving a pair costs more than the iterations that it saves


@dataclass
class PairStates:
    """They are added anew whenever the filter has fallen to half of what they were `solved_at`."""

    solve: Callable[[Problem], Solution]
    solved_at: float = np.inf

    def add_to(self, iterate: Iterate, threshold: float) -> None:
        if threshold >= self.solved_at / 2:
            return
        model = iterate.model
        weighted: list[list[tuple[Space, BySector]]] = [[] for _ in model.spaces]
        for pair in combinations(range(len(model.spaces)), 2):
            solution = self.solve(iterate.problem.of_pair(model.mean_field.embedded(pair), pair, threshold))
            for m, space, weights in zip(pair, *in_natural_states(solution.model, solution.roots, True)[:2]):
                weighted[m].append((space, weights))
        spaces = [merged_space(space, parts, threshold) for space, parts in zip(model.spaces, weighted)]
        iterate.extend(spaces, residual_norm(threshold))
        self.solved_at = threshold


def is_worth_pairs(iterate: Iterate, determinants: int) -> bool:
    """Whether a large cluster has one root, which is mostly in the block of the deck's charges and spins."""
    span = iterate.model.basis.spans.get(iterate.model.hamiltonian.sectors, slice(0))
    plain = len(iterate.roots.right) == 1 and np.sum(iterate.roots.right[0, span] ** 2) > 0.5
    return len(iterate.model.spaces) > 2 and determinants > WORTH_PAIRS and bool(plain)
