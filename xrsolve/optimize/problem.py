"""What every solver is given, reports as it goes, and returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.shared import SharedStates
from xrsolve.optimize.targets import Target
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.spin import spin_states
from xrsolve.xr.terms import Hamiltonian

QUICK = 100_000  # determinants
COSTLY = 1e8  # determinants


@dataclass(frozen=True)
class Thresholds:
    """The fraction of a term's largest integral that lets a determinant through the screening."""

    singles: float
    doubles: float
    triples: float
    spin_flips: float


@dataclass(frozen=True)
class Settings:
    """The deck's `xr`, `solver` and `screening`. None stands for `auto` charges, and for no screening.

    `precision` is the share of the interaction that the error may be, or None to keep the filter. `orthonormal`
    says that the orbitals are to be orthonormalized across fragments, `symmetry` that the point group is to be used,
    and `single_reference` that the lowest root has to be the state of the fragments' own charges and spins. Without a
    `multiplicity`, the roots may have any.
    """

    method: str = "residual"
    roots: int = 1
    multiplicity: int | None = None
    charges: tuple[int, ...] | None = None
    filter: float = 1e-8
    precision: float | None = None
    orthonormal: bool = False
    symmetry: bool = False
    single_reference: bool = False
    both_vectors: bool = True
    initial_states: dict[int, int] = field(default_factory=dict)
    sweeps: int = 1
    tolerance: float = 1e-7
    max_iterations: int = 100
    screening: Thresholds | None = None
    memory: float = math.inf  # bytes


@dataclass(frozen=True)
class Problem:
    """`asymptote` is the valence energy that the interaction counts from.

    With `targets`, the roots are those most like them, one for each, and not the lowest. H must then be symmetric.
    """

    hamiltonian: Hamiltonian
    fragments: Sequence[FragmentFCI]
    settings: Settings
    asymptote: float = 0.0
    targets: Sequence[Target] = ()
    shared: SharedStates | None = None  # with the solves for other multiplicities

    @property
    def determinants(self) -> int:
        """Those of the whole system."""
        return sector_size(sum(self.hamiltonian.orbitals), self.hamiltonian.total)

    @property
    def is_quick(self) -> bool:
        """Whether a step's time is mostly overhead, so that a few thorough steps beat many thrifty ones."""
        return self.determinants <= QUICK

    @property
    def is_costly(self) -> bool:
        """Whether a step takes so long that it pays to estimate first, by second order, what the step would gain."""
        return self.determinants > COSTLY

    def allows(self, fragment: int, sector: Sector) -> bool:
        """Whether the sector exists, fits the system's electrons and has a permitted charge."""
        hamiltonian, charges = self.hamiltonian, self.settings.charges
        own, others = hamiltonian.orbitals[fragment], sum(hamiltonian.orbitals) - hamiltonian.orbitals[fragment]
        fits = all(
            max(0, total - others) <= count <= min(own, total) for count, total in zip(sector, hamiltonian.total)
        )
        return fits and (charges is None or self.fragments[fragment].charge(sector) in charges)


@dataclass(frozen=True)
class Iteration:
    """The valence energies on the filtered spaces, and the states per fragment after and before filtering."""

    energies: Array
    states: tuple[int, ...]
    enlarged: tuple[int, ...]
    error_estimate: float | None = None


@dataclass(frozen=True)
class Snapshot:
    """All that a solver needs to go on. `cursor` is the sweep's place among the determinants, or the multiplicity.

    The vectors are over all products, or over those `selected`.
    """

    spaces: Sequence[Space]
    right: Array
    left: Array
    history: tuple[Iteration, ...] = ()
    cursor: tuple[int, ...] = ()
    selected: Array | None = None

    @classmethod
    def of(
        cls, model: AnyModel, roots: Roots, history: tuple[Iteration, ...] = (), cursor: tuple[int, ...] = ()
    ) -> "Snapshot":
        return cls(model.spaces, roots.right, roots.left, history, cursor, model.selected)


Observer = Callable[[Snapshot], None]


def unobserved(snapshot: Snapshot) -> None:
    """The observer of a solver that nobody watches."""


@dataclass(frozen=True)
class Solution:
    """`determinants` counts, by fragment and charge, those that passed the screening, if there was any."""

    model: AnyModel
    roots: Roots
    history: tuple[Iteration, ...] = ()
    converged: bool = True
    error_estimate: float | None = None
    determinants: Sequence[dict[int, int]] | None = None
    warnings: tuple[str, ...] = ()
    operations: frozenset[int] = frozenset({0})  # those of the point group that were relied on

    @cached_property
    def spin_states(self) -> tuple[Roots, Array]:
        return spin_states(self.model, self.roots)

    @property
    def spin_squares(self) -> Array:
        return self.spin_states[1]


def state_totals(model: AnyModel) -> tuple[int, ...]:
    return tuple(space.size for space in model.spaces)
