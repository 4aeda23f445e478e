"""Double exchange: two open shells between which one electron moves, so that they swap their spins.

With the electron on the left or on the right centre, the Hamiltonian of the total spin S is

    [[gap / 2, B (S + 1/2)], [B (S + 1/2), -gap / 2]] - J S (S + 1),

after Anderson and Hasegawa, Phys. Rev. 100, 675 (1955). It is taken from the effective Hamiltonians of those two
products in the two highest total spins, so it does not depend on which roots a deck asks for.
"""

from dataclasses import dataclass, replace

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.spin import drop_higher_spins, stepped_down
from xrsolve.fragment.states import States
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.solve import solve
from xrsolve.optimize.targets import Target, component_of, target_vectors
from xrsolve.properties.couplings import Effective
from xrsolve.properties.heisenberg import SpinLevel
from xrsolve.xr.complete_model import CompleteModel

UNCOUPLED = 1e-8  # the weight of the moved electron in the aligned state, below which it has nowhere to go


@dataclass(frozen=True)
class Valences:
    """The two products that share the aligned ground state, with the electron on one centre or on the other.

    Each of the `products` lists one state with M = S for every fragment.
    `centres` are the two open shells, and `minority` is the lighter product's share of the two products' weight.
    """

    products: tuple[list[States], list[States]]
    centres: tuple[int, int]
    minority: float


@dataclass(frozen=True)
class DoubleExchange:
    """The model's B (`transfer`), J (`coupling`) and `gap` in hartree, for spins that align to the `highest` one.

    `spanned` is the least weight that the two products have in their roots.
    """

    transfer: float
    coupling: float
    gap: float
    highest: float
    spanned: float
    converged: bool

    def levels(self) -> list[SpinLevel]:
        """All multiplets by ascending energy, from the lowest."""
        spins = np.arange(self.highest, 0, -1)
        means, halves = -self.coupling * spins * (spins + 1), np.hypot(self.gap / 2, self.transfer * (spins + 0.5))
        energies = np.concatenate([means - halves, means + halves])
        levels = zip(np.tile(2 * spins + 1, 2).round().astype(int).tolist(), (energies - energies.min()).tolist())
        return sorted(levels, key=lambda level: level[1])


def valences_of(problem: Problem, centres: tuple[int, int]) -> Valences | None:
    """The two valences of open shells whose spins differ by 1/2, or None if no electron can move between them.

    They are read off the aligned ground state, since a centre's own lowest state may have its hole in another orbital.
    """
    sectors = problem.hamiltonian.sectors
    low, high = sorted(centres, key=lambda m: sectors[m][0] - sectors[m][1])
    settings = replace(problem.settings, roots=1, multiplicity=sum(alpha - beta for alpha, beta in sectors) + 1)
    solution = solve(replace(problem, settings=settings))
    if not isinstance(model := solution.model, CompleteModel):
        return None
    candidates = []
    for alpha, beta in ((0, 0), (1, 0), (0, -1)):  # the centre of lower spin stays, gains an alpha, or loses a beta
        block = list(sectors)
        block[low] = sectors[low][0] + alpha, sectors[low][1] + beta
        block[high] = sectors[high][0] - alpha, sectors[high][1] - beta
        candidates.append(_leading_product(model, solution.roots.right[0], tuple(block)))
    (weight, given), (moved_weight, moved) = candidates[0], max(candidates[1:], key=lambda candidate: candidate[0])
    if (lighter := min(weight, moved_weight)) < UNCOUPLED:
        return None
    return Valences((given, moved), centres, lighter / (weight + moved_weight))


def double_exchange(problem: Problem, valences: Valences) -> DoubleExchange:
    """The model's parameters, from the roots that are most like the two valences in the two highest total spins."""
    highest = sum(alpha - beta for alpha, beta in problem.hamiltonian.sectors) / 2
    aligned = [[component_of(1.0, [(top.sector, top.dense) for top in product])] for product in valences.products]
    lowered = [_one_spin_lower(product, valences.centres) for product in valences.products]
    effective, converged = [], True
    for spin, targets in ((highest, aligned), (highest - 1, lowered)):
        settings = replace(problem.settings, roots=2, multiplicity=round(2 * spin + 1))
        solution = solve(replace(problem, settings=settings, targets=targets))
        overlaps = target_vectors(solution.model, targets) @ solution.roots.right.T
        effective.append(Effective.of(overlaps, solution.roots.energies))
        converged &= solution.converged
    top, below = (part.matrix for part in effective)
    return DoubleExchange(
        transfer=float(abs(top[0, 1]) / (highest + 0.5)),
        coupling=float((np.trace(below) - np.trace(top)) / (4 * highest)),
        gap=float(abs(top[0, 0] - top[1, 1])),
        highest=highest,
        spanned=min(part.spanned for part in effective),
        converged=converged,
    )


def _leading_product(model: CompleteModel, vector: np.ndarray, block: tuple[Sector, ...]) -> tuple[float, list[States]]:
    """A root's weight in one block of sectors, and each fragment's heaviest state there, made pure in spin."""
    if block not in model.basis.spans:
        return 0.0, []
    tensor, product = model.basis.tensor(vector, block), []
    for m, (space, sector) in enumerate(zip(model.spaces, block)):
        heaviest = np.linalg.svd(np.moveaxis(tensor, m, 0).reshape(tensor.shape[m], -1), full_matrices=False)[0][:, :1]
        state = States.of(len(space.orbitals), sector, space.states(sector).dense @ heaviest)
        drop_higher_spins(state)
        if (norm := np.linalg.norm(state.rows)) < 0.5:  # a higher local spin leads, so this is no such valence
            return 0.0, []
        product.append(States.of(len(space.orbitals), sector, state.dense / norm))
    return float(np.sum(tensor**2)), product


def _one_spin_lower(product: list[States], centres: tuple[int, int]) -> Target:
    """The product with its two centres' spins coupled to S = M = S_A + S_B - 1."""
    first, second = (product[m].sector[0] - product[m].sector[1] for m in centres)
    coefficients = np.array([np.sqrt(second), -np.sqrt(first)]) / np.sqrt(first + second)
    components = []
    for flipped, coefficient in zip(centres, coefficients):
        members = [stepped_down(top, int(m == flipped)) for m, top in enumerate(product)]
        components.append(component_of(coefficient, [(member.sector, member.dense) for member in members]))
    return components
