"""Double exchange: two open shells between which one electron moves, so that they swap their spins.

A *valence* is a product of the fragments' states with that electron on one centre or on the other. Over the two
valences, the Hamiltonian of the total spin S is

    [[gap / 2, B (S + 1/2)], [B (S + 1/2), -gap / 2]] - J S (S + 1),

after Anderson and Hasegawa, Phys. Rev. 100, 675 (1955). B is the transfer parameter, J is Heisenberg's coupling, and
the gap is the difference between the energies of the two valences, which vanishes for equivalent centres. All three are
taken from the 2 x 2 effective Hamiltonians H_S of the valences in the highest total spin S and in S - 1, so they do not
depend on which roots a deck asks for:

    B = |H_S[0, 1]| / (S + 1/2),        gap = |H_S[0, 0] - H_S[1, 1]|,        J = (trace H_(S-1) - trace H_S) / (4 S)
"""

from dataclasses import dataclass, replace

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.spin import drop_higher_spins, stepped_down
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.solve import solve
from xrsolve.optimize.targets import Target, target_term, target_vectors
from xrsolve.properties.couplings import EffectiveHamiltonian
from xrsolve.properties.heisenberg import SpinLevel
from xrsolve.xr.complete_model import CompleteModel

# The weight of the lighter valence in the aligned ground state, below which the electron counts as unable to move.
# So light a product is near what the filter drops, and its states would be noise.
UNCOUPLED = 1e-8


@dataclass(frozen=True)
class Valences:
    """The two valences that make up the ground state with all spins aligned.

    Each of the `products` lists one state with M = S for every fragment. `centres` are the indices of the two open
    shells, and `minority` is the lighter valence's share of the weight of both.
    """

    products: tuple[list[States], list[States]]
    centres: tuple[int, int]
    minority: float


@dataclass(frozen=True)
class DoubleExchange:
    """The model's B (`transfer`), J (`coupling`) and `gap` in hartree, for spins that align to the `highest` total S.

    `spanned` is the least weight that the two valences have in their roots, and `converged` is for those roots.
    """

    transfer: float
    coupling: float
    gap: float
    highest: float
    spanned: float
    converged: bool

    def levels(self) -> list[SpinLevel]:
        """The model's spin ladder: two multiplets of each total spin, by ascending energy from the lowest."""
        spins = np.arange(self.highest, 0, -1)
        means = -self.coupling * spins * (spins + 1)
        half_splittings = np.hypot(self.gap / 2, self.transfer * (spins + 0.5))
        energies = np.concatenate([means - half_splittings, means + half_splittings])
        multiplicities = np.tile(2 * spins + 1, 2).round().astype(int)
        levels = zip(multiplicities.tolist(), (energies - energies.min()).tolist())
        return sorted(levels, key=lambda level: level[1])


def valences_of(problem: Problem, centres: tuple[int, int]) -> Valences | None:
    """The two valences of open shells whose spins differ by 1/2, or None if no electron can move between them.

    They are read off the aligned ground state, since a centre's own lowest state may have its hole in another orbital.
    """
    sectors = problem.hamiltonian.sectors
    low, high = sorted(centres, key=lambda m: excess_of(sectors[m]))
    settings = replace(problem.settings, roots=1, multiplicity=sum(alpha - beta for alpha, beta in sectors) + 1)
    solution = solve(replace(problem, settings=settings))
    model = solution.model
    if not isinstance(model, CompleteModel):
        return None
    candidates = []
    for alpha, beta in ((0, 0), (1, 0), (0, -1)):  # the centre of lower spin stays, gains an alpha, or loses a beta
        block = list(sectors)
        block[low] = sectors[low][0] + alpha, sectors[low][1] + beta
        block[high] = sectors[high][0] - alpha, sectors[high][1] - beta
        candidates.append(_leading_product(model, solution.roots.right[0], tuple(block)))
    unmoved_weight, unmoved = candidates[0]
    moved_weight, moved = max(candidates[1:], key=lambda candidate: candidate[0])
    lighter = min(unmoved_weight, moved_weight)
    if lighter < UNCOUPLED:
        return None
    return Valences((unmoved, moved), centres, lighter / (unmoved_weight + moved_weight))


def double_exchange(problem: Problem, valences: Valences) -> DoubleExchange:
    """The model's parameters, from the roots that are most like the two valences in the two highest total spins."""
    highest = sum(alpha - beta for alpha, beta in problem.hamiltonian.sectors) / 2
    aligned = [[target_term(1.0, [(top.sector, top.dense) for top in product])] for product in valences.products]
    lowered = [_one_spin_lower(product, valences.centres) for product in valences.products]
    effective = []
    converged = True
    for spin, targets in ((highest, aligned), (highest - 1, lowered)):
        settings = replace(problem.settings, roots=2, multiplicity=round(2 * spin + 1))
        solution = solve(replace(problem, settings=settings, targets=targets))
        overlaps = target_vectors(solution.model, targets) @ solution.roots.right.T
        effective.append(EffectiveHamiltonian.of(overlaps, solution.roots.energies))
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


def _leading_product(model: CompleteModel, vector: Array, block: tuple[Sector, ...]) -> tuple[float, list[States]]:
    """A root's weight in a `block` of one sector for each fragment, and each fragment's heaviest state there.

    The states are projected on the spin S = M and normalized. The weight is 0 if the block holds no such product.
    """
    if block not in model.basis.spans:
        return 0.0, []
    tensor = model.basis.tensor(vector, block)  # with one axis for the states of each fragment
    product = []
    for m, (space, sector) in enumerate(zip(model.spaces, block)):
        unfolded = np.moveaxis(tensor, m, 0).reshape(tensor.shape[m], -1)
        heaviest = np.linalg.svd(unfolded, full_matrices=False)[0][:, :1]
        state = States.of(len(space.orbitals), sector, space.states(sector).dense @ heaviest)
        drop_higher_spins(state)
        norm = np.linalg.norm(state.rows)
        if norm < 0.5:  # a higher local spin leads, so this is no such valence
            return 0.0, []
        product.append(States.of(len(space.orbitals), sector, state.dense / norm))
    return float(np.sum(tensor**2)), product


def _one_spin_lower(product: list[States], centres: tuple[int, int]) -> Target:
    """A valence with the spins of its two centres coupled to S = M = S_A + S_B - 1."""
    first, second = (excess_of(product[m].sector) for m in centres)  # 2 S_A and 2 S_B
    coefficients = np.array([np.sqrt(second), -np.sqrt(first)]) / np.sqrt(first + second)
    components = []
    for flipped, coefficient in zip(centres, coefficients):
        members = [stepped_down(top, int(m == flipped)) for m, top in enumerate(product)]
        components.append(target_term(coefficient, [(member.sector, member.dense) for member in members]))
    return components
