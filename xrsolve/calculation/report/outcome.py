"""What a many-body method finds, and what is added to that."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from xrsolve.expansion import Group, expansion_sum, expansion_weights
from xrsolve.results.types import Tree
from xrsolve.xr.orders import Order


@dataclass
class Outcome:
    """What any of the many-body methods finds. Lists run over the fragments in the deck's order."""

    energies: dict[Order, list[float]]  # totals, by order and root
    converged: bool
    iterations: int
    error_estimate: float | None
    states: list[dict[int, int]]
    warnings: list[str]
    arrays: Tree = field(default_factory=dict)
    determinants: list[dict[int, int]] | None = None
    spin_squares: list[float] = field(default_factory=list)
    many_body: dict[str, Any] | None = None
    roots: list[dict[str, Any]] = field(default_factory=list)  # fields of RootResult
    couplings: dict[str, Any] | None = None
    symmetry: dict[str, Any] | None = None


@dataclass(frozen=True)
class Addition:
    """What counterpoise or the correction adds to XR's interaction energy of each group, with the errors of that."""

    energies: dict[Group, float]
    errors: dict[Group, float] = field(default_factory=dict)
    converged: bool = True
    warnings: Sequence[str] = ()

    @property
    def total(self) -> float:
        """For the whole system, by the many-body expansion."""
        return expansion_sum(self.energies)

    @property
    def error(self) -> float:
        return sum(abs(count) * self.errors[group] for group, count in expansion_weights(list(self.errors)).items())
