"""What every solver is given (`Problem`), reports after each iteration (`Snapshot`), and returns (`Solution`).

All energies here are valence energies in hartree: they leave out the Hamiltonian's constant.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.memory import full_ci_bytes
from xrsolve.optimize.residual.coupling import is_strongly_coupled
from xrsolve.optimize.shared import SharedStates
from xrsolve.optimize.strategy import Strategy, choose_strategy, full_ci_work, prefers_full_ci
from xrsolve.optimize.targets import Target
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.spin import spin_states
from xrsolve.xr.terms import Hamiltonian


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of the paper's screening of determinants, for each kind of excitation.

    A determinant passes if its strength reaches this fraction of the largest integral of a term of H.
    """

    singles: float
    doubles: float
    triples: float
    spin_flips: float


@dataclass(frozen=True)
class Settings:
    """What the deck's `xr`, `solver` and `screening` ask of a solver."""

    method: str = "residual"
    roots: int = 1
    multiplicity: int | None = None  # 2S + 1 of the roots; None admits any
    charges: tuple[int, ...] | None = None  # allowed to a fragment, relative to its charge in the deck; None for any
    filter: float = 1e-8  # the least weight of a state that is kept
    precision: float | None = None  # the allowed error / |interaction energy|; None keeps `filter` as it is
    orthonormal: bool = False  # whether the orbitals are to be orthonormalized across fragments
    symmetry: bool = False  # whether the point group is to be used
    single_reference: bool = False  # whether the lowest root must have the deck's charge and spin on each fragment
    both_vectors: bool = True  # whether the filter weighs the left vectors as well as the right ones
    initial_states: dict[int, int] = field(default_factory=dict)  # numbers of eigenstates to start from, by charge
    sweeps: int = 1  # of the paper's solvers over the determinants
    tolerance: float = 1e-7  # hartree; the change of the energies below which they count as settled
    max_iterations: int = 100
    screening: Thresholds | None = None  # None lets all determinants pass
    memory: float = math.inf  # bytes

    @property
    def allows_full_ci(self) -> bool:
        """Whether FCI may stand in for the iteration: not if that is restricted, given its start, or cut short."""
        is_steered = self.charges is not None or self.initial_states or self.max_iterations < Settings.max_iterations
        return self.method == "residual" and not is_steered


@dataclass(frozen=True)
class Problem:
    """A Hamiltonian, the fragments whose eigenstates the solver starts from, and what is wanted of it."""

    hamiltonian: Hamiltonian
    fragments: Sequence[FragmentFCI]
    settings: Settings
    asymptote: float = 0.0  # the zero of the interaction energy, which is the lowest root's energy less this
    targets: Sequence[Target] = ()  # if any, the roots are those most like them and not the lowest; H must be symmetric
    shared: SharedStates | None = None  # the states handed on between the solves for several multiplicities
    forced_strategy: Strategy | None = None  # in place of the one that suits the problem's size

    @cached_property
    def strategy(self) -> Strategy:
        """The algorithms that the default solver uses for this problem."""
        if self.forced_strategy is not None:
            return self.forced_strategy
        hamiltonian = self.hamiltonian
        return choose_strategy(
            determinants=sector_size(sum(hamiltonian.orbitals), hamiltonian.total),
            fragments=len(hamiltonian.orbitals),
            orthonormal=hamiltonian.orthonormal,
            has_targets=bool(self.targets),
            full_ci=self._suits_full_ci(),
        )

    def _suits_full_ci(self) -> bool:
        """Whether the FCI of the whole system gives what is asked for, fits into the memory, and is the faster way."""
        hamiltonian, settings = self.hamiltonian, self.settings
        irreps = len(hamiltonian.group)
        if not (hamiltonian.orthonormal and settings.allows_full_ci) or (self.targets and irreps > 1):
            return False
        work = full_ci_work(sum(hamiltonian.orbitals), hamiltonian.total, settings.roots, irreps)
        return (
            prefers_full_ci(work, hamiltonian.sectors, settings.roots, lambda: is_strongly_coupled(hamiltonian))
            and full_ci_bytes(hamiltonian.orbitals, hamiltonian.total, settings.roots) <= settings.memory
        )

    def allows(self, fragment: int, sector: Sector) -> bool:
        """Whether a fragment may be in a sector: its charge is permitted, and all electrons of each spin find room."""
        orbitals = self.hamiltonian.orbitals[fragment]
        orbitals_elsewhere = sum(self.hamiltonian.orbitals) - orbitals
        fits = all(
            max(0, total - orbitals_elsewhere) <= electrons <= min(orbitals, total)
            for electrons, total in zip(sector, self.hamiltonian.total)
        )
        charges = self.settings.charges
        return fits and (charges is None or self.fragments[fragment].charge(sector) in charges)


@dataclass(frozen=True)
class Iteration:
    """The record of one iteration, for the progress report and the result file."""

    energies: Array  # of the wanted roots, on the filtered spaces
    states: tuple[int, ...]  # each fragment's number of states after the filter
    enlarged: tuple[int, ...]  # and before it
    error_estimate: float | None = None


@dataclass(frozen=True)
class Snapshot:
    """All that a solver needs to go on: from a checkpoint, or from the solution at a neighbouring geometry."""

    spaces: Sequence[Space]
    right: Array  # [root, product]
    left: Array
    history: tuple[Iteration, ...] = ()
    cursor: tuple[int, ...] = ()  # a sweep's place among the determinants, or the multiplicity that is being solved
    selected: Array | None = None  # the state numbers [fragment, product] of selected products; None for all products

    @classmethod
    def of(
        cls, model: AnyModel, roots: Roots, history: tuple[Iteration, ...] = (), cursor: tuple[int, ...] = ()
    ) -> "Snapshot":
        """The snapshot of a model's states and its roots' vectors."""
        return cls(model.spaces, roots.right, roots.left, history, cursor, model.selected)


Observer = Callable[[Snapshot], None]  # called after each iteration; solvers print and save nothing themselves


def unobserved(snapshot: Snapshot) -> None:
    """The observer of a solver that nobody watches."""


@dataclass(frozen=True)
class Solution:
    """The model on the optimized states, its roots, and how far they can be trusted."""

    model: AnyModel
    roots: Roots
    history: tuple[Iteration, ...] = ()
    converged: bool = True
    error_estimate: float | None = None  # of the worst root against FCI
    determinants: Sequence[dict[int, int]] | None = None  # [fragment][charge]: how many passed the screening, if any
    warnings: tuple[str, ...] = ()
    operations: frozenset[int] = frozenset({0})  # those of the point group that were relied on
    spin_excesses: Array | None = None  # S^2 - M (M + 1) between the roots, if the solver has found it on its way

    @cached_property
    def spin_states(self) -> tuple[Roots, Array]:
        """The roots, mixed within each degenerate level so that they have definite spins, and their <S^2>."""
        return spin_states(self.model, self.roots, self.spin_excesses)

    @property
    def spin_squares(self) -> Array:
        """<S^2> of each root."""
        return self.spin_states[1]


def state_totals(model: AnyModel) -> tuple[int, ...]:
    """Each fragment's number of states, over all sectors."""
    return tuple(space.size for space in model.spaces)
