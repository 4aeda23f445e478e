"""What a many-body method finds, and what is added to that."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from xrsolve.expansion import Group, expansion_sum, expansion_weights
from xrsolve.results.codec import Tree
from xrsolve.results.sections import (
    CorrectionReport,
    Couplings,
    CrystalReport,
    ManyBodyReport,
    PointGroupReport,
    StateVibration,
)
from xrsolve.results.types import RootResult
from xrsolve.xr.orders import Order


@dataclass
class Outcome:
    """What any of the many-body methods finds. Lists over fragments are in the deck's order."""

    energies: dict[Order, list[float]]  # totals in hartree, by order and root
    converged: bool
    iterations: int
    error_estimate: float | None
    states: list[dict[int, int]]  # each fragment's number of states, by relative charge
    warnings: list[str]
    arrays: Tree = field(default_factory=dict)  # for the result file
    determinants: list[dict[int, int]] | None = None  # like `states`; None stands for all determinants
    spin_squares: list[float] = field(default_factory=list)  # <S^2> of each root
    many_body: ManyBodyReport | None = None
    roots: list[RootResult] = field(default_factory=list)  # none if the method gives only an energy
    couplings: Couplings | None = None
    symmetry: PointGroupReport | None = None
    vibrations: dict[str, dict[str, StateVibration]] | None = None
    crystal: CrystalReport | None = None
    notes: list[str] = field(default_factory=list)
    # What classical terms add to the ground state beside the groups, by component of the interaction energy
    classical: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Addition:
    """What counterpoise or the correction adds to XR's interaction energy of each group, in hartree."""

    energies: dict[Group, float]
    errors: dict[Group, float] = field(default_factory=dict)  # the solver's estimates for those
    converged: bool = True
    warnings: Sequence[str] = ()
    among_ghosts: Sequence[float] = ()  # of counterpoise: each fragment's energy among all others' ghosts, if computed
    report: CorrectionReport | None = None  # of the correction: the interaction energies that it is made of

    @property
    def total(self) -> float:
        """The addition for the whole system, by the many-body expansion."""
        return expansion_sum(self.energies)

    @property
    def error(self) -> float:
        """The estimated error of the `total`."""
        return sum(abs(weight) * self.errors[group] for group, weight in expansion_weights(list(self.errors)).items())
