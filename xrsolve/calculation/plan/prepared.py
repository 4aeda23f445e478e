"""A plan whose orbitals have been found, so that it can give Hamiltonians."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from xrsolve.calculation.plan.plan import Plan
from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.source import HamiltonianSource
from xrsolve.integrals.molecule import Orbitals
from xrsolve.orbitals.active import ActiveOrbitals
from xrsolve.orbitals.outside_states import OutsideState
from xrsolve.results.codec import Tree
from xrsolve.results.sections import ActiveSpace


@dataclass(frozen=True, kw_only=True)
class PreparedPlan(Plan):
    """A plan at one geometry, whose fragments have their true numbers of orbitals and electrons.

    The methods get all their Hamiltonians from its `source`, and need not know what kind of deck it is.
    """

    source: HamiltonianSource
    active_orbitals: dict[int, ActiveOrbitals] = field(default_factory=dict)  # by the number of a separate molecule
    scf_orbitals: dict[int, Orbitals] = field(default_factory=dict)  # of the separate molecules that have none of those
    active_spaces: dict[int, ActiveSpace] = field(default_factory=dict)  # by fragment, as the result reports them
    # By the number of a molecule, which may be in parts: the low states that its active space lacks
    outside_states: dict[int, Sequence[OutsideState]] = field(default_factory=dict)
    arrays: Tree = field(default_factory=dict)  # what the result file keeps of the preparation

    @classmethod
    def from_plan(cls, plan: Plan, **prepared: Any) -> "PreparedPlan":
        """The plan with the fields that its preparation has found."""
        return cls(**{entry.name: getattr(plan, entry.name) for entry in fields(Plan)}, **prepared)

    @property
    def knows_electrons(self) -> bool:
        return True

    @property
    def is_relaxed(self) -> bool:
        """Whether the orbitals of each group are relaxed."""
        return getattr(self.source, "orbital_step", None) is not None

    @cached_property
    def sites(self) -> list[Site]:
        """The fragments at their places, each with the orbitals of its active space or of its SCF."""
        return [
            replace(site, active=self.active_orbitals.get(m), scf=self.scf_orbitals.get(m))
            for m, site in enumerate(self._sites())
        ]
