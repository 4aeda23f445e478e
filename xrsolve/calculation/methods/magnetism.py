"""The spin couplings of two or more open shells, their range over the dressing's flows, and their ladder of states.

J is that of Heisenberg's Hamiltonian H = -2 sum_(m<n) J_mn S_m . S_n, so a negative one is antiferromagnetic. Two open
shells get it from their roots, and more from the solver's effective Hamiltonian. A pair that shares an electron also
gets the B of double exchange.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from xrsolve.calculation.methods.solving import outcome_of, solve_system
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site, in_standard_order
from xrsolve.calculation.systems.system import System
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.deck.fragment import letter
from xrsolve.deck.spins import asks_for_couplings, open_shells
from xrsolve.errors import XRError
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.shared import SharedStates
from xrsolve.properties.couplings import WELL_SPANNED
from xrsolve.properties.double_exchange import double_exchange, valences_of
from xrsolve.properties.exchange import LANDE, exchange_coupling
from xrsolve.properties.heisenberg import (
    MOST_STATES,
    SpinLevel,
    exchange_matrix,
    heisenberg_levels,
    ladder_with_roots,
    spin_products,
)
from xrsolve.results.sections import DoubleExchangeReport, LadderLevel
from xrsolve.results.types import Result, RootResult
from xrsolve.results.units import WAVENUMBERS

SHARED = 0.1  # an electron is shared between two centres if it is on the less likely one with this weight
NEGLIGIBLE = 0.01  # of the largest J in a matrix; the sign of a smaller one does not show in the ladder


@dataclass
class Magnetism:
    """What a result says of its spins, in hartree, with warnings. A range is the lowest value, then the highest."""

    coupling: float | None = None  # J of two open shells
    coupling_range: list[float] | None = None
    couplings: list[list[float]] | None = None  # J between all fragments, for more open shells
    couplings_range: list[list[list[float]]] | None = None
    double_exchange: DoubleExchangeReport | None = None
    misfit: float | None = None  # how far the roots are from the model's ladder, over its height
    ladder: list[SpinLevel] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def added_to(self, result: Result) -> Result:
        """The result with these fields, but not the warnings."""
        return replace(
            result,
            exchange_coupling=self.coupling,
            exchange_coupling_range=self.coupling_range,
            exchange_couplings=self.couplings,
            exchange_couplings_range=self.couplings_range,
            double_exchange=self.double_exchange,
            heisenberg_misfit=self.misfit,
            spin_ladder=[LadderLevel(multiplicity=multiplicity, energy=energy) for multiplicity, energy in self.ladder],
        )


def magnetism_of(
    workspace: Workspace, plan: Plan, system: System | None, roots: Sequence[RootResult], error: float
) -> Magnetism:
    """The couplings that the deck asks for. `system` has all fragments, and `error` is the solver's in its `roots`."""
    if system is None or not asks_for_couplings(plan.deck):
        return Magnetism()
    shells = _OpenShells(workspace, plan, system, roots, error)
    return shells.pair() if len(open_shells(plan.deck)) == 2 else shells.matrix()


class _OpenShells:
    """The open-shell fragments of one solved system, which has its fragments in the standard order."""

    def __init__(
        self, workspace: Workspace, plan: Plan, system: System, roots: Sequence[RootResult], error: float
    ) -> None:
        self._workspace = workspace
        self._plan = plan
        self._system = system
        self._roots = roots
        self._error = error
        self._multiplicities = [fragment.multiplicity for fragment in plan.deck.fragments]
        self._shells = open_shells(plan.deck)  # their numbers in the deck
        self._order = in_standard_order(plan.sites)
        self._lowest_by_spin = {root.multiplicity: root.energy for root in reversed(roots) if root.multiplicity}

    def pair(self) -> Magnetism:
        """J of two open shells: from their ladder, or beside B if they share an electron."""
        magnetism = self._mixed_valence()
        if magnetism.coupling is None:
            coupling, doubts = exchange_coupling(self._multiplicities, self._lowest_by_spin, self._error)
            if coupling is None:
                return magnetism
            magnetism.coupling = coupling
            magnetism.warnings += doubts
            magnetism.coupling_range = self._range_over_flows(coupling, self._ladder_coupling, magnetism.warnings)
            if coupling:
                matrix = np.zeros((len(self._multiplicities), len(self._multiplicities)))
                matrix[self._shells[0], self._shells[1]] = coupling
                magnetism.ladder, magnetism.misfit = self._heisenberg_ladder(matrix)
        if magnetism.coupling_range:
            magnetism.warnings += _sign_warnings("J", magnetism.coupling_range, self._error)
        return magnetism

    def matrix(self) -> Magnetism:
        """The matrix of J between three or more open shells, over all fragments in the deck's order."""
        in_deck_order = np.ix_(np.argsort(self._order), np.argsort(self._order))
        self._workspace.report("the couplings of the spins")
        try:
            matrix, spanned, converged = exchange_matrix(self._problem(self._system))
        except XRError as failure:  # the roots are still worth having
            return Magnetism(warnings=[f"the couplings J are left out: {failure}"])
        matrix = matrix[in_deck_order]
        magnetism = Magnetism()
        if not converged:
            magnetism.warnings.append("the couplings J did not converge: do not rely on them")
        if spanned < WELL_SPANNED or any(len(fci.lowest_pure(fci.sector, 1)) > 1 for fci in self._system.starts):
            magnetism.warnings.append(
                "the spins mix with other states, or a fragment's is degenerate, so J is only a guide; if centres "
                "share an electron, that is double exchange, which J does not describe"
            )
        if not matrix.any():
            return magnetism

        def matrix_of(system: System) -> tuple[Array, bool]:
            couplings, _, converged = exchange_matrix(self._problem(system))
            return couplings[in_deck_order], converged

        magnetism.couplings = matrix.tolist()
        magnetism.couplings_range = self._range_over_flows(matrix, matrix_of, magnetism.warnings)
        magnetism.ladder, magnetism.misfit = self._heisenberg_ladder(matrix)
        if not magnetism.ladder:
            magnetism.warnings.append(
                "the spin ladder is left out, and with it the susceptibility and the test of J against the roots: the "
                f"spins make {spin_products(self._multiplicities):.0f} multiplets, and at most {MOST_STATES} are listed"
            )
        elif magnetism.ladder[-1][1] < 2 * self._error:
            magnetism.warnings.append(
                "the spin states are split by less than their errors, so J is not resolved from zero"
            )
        elif self._fits_poorly(magnetism):
            magnetism.warnings.append(
                f"the roots are {magnetism.misfit:.0%} off Heisenberg's spacing, so J is only a guide"
            )
        if magnetism.couplings_range:
            bounds = np.array(magnetism.couplings_range)
            negligible = max(self._error, NEGLIGIBLE * np.abs(matrix).max())
            for m, n in combinations(self._shells, 2):
                name = f"J between {letter(m)} and {letter(n)}"
                magnetism.warnings += _sign_warnings(name, bounds[:, m, n].tolist(), negligible)
        return magnetism

    def _mixed_valence(self) -> Magnetism:
        """B and J of a pair that shares an electron, or whose centres differ by one electron alone; or else nothing.

        If the electron is trapped, the low ladder is Heisenberg's after all, and `coupling` is left for that.
        """
        first, second = self._shells
        if abs(self._multiplicities[first] - self._multiplicities[second]) != 1 or not self._system.orthonormal:
            return Magnetism()
        problem = self._problem(self._system)
        try:
            valences = valences_of(problem, (self._order.index(first), self._order.index(second)))
            if valences is None or (valences.minority < SHARED and not self._are_alike(first, second)):
                return Magnetism()
            self._workspace.report("the double exchange")
            model = double_exchange(problem, valences)
        except XRError as failure:  # the roots are still worth having
            return Magnetism(warnings=[f"the pair may be mixed-valence, but double exchange is left out: {failure}"])

        def parameters_of(system: System) -> tuple[Array, bool]:
            at_flow = double_exchange(self._problem(system), valences)
            return np.array([at_flow.transfer, at_flow.coupling]), at_flow.converged

        magnetism = Magnetism()
        bounds = self._range_over_flows(np.array([model.transfer, model.coupling]), parameters_of, magnetism.warnings)
        transfer_range, coupling_range = np.transpose(bounds).tolist() if bounds else (None, None)
        magnetism.double_exchange = DoubleExchangeReport(
            B=model.transfer,
            J=model.coupling,
            B_range=transfer_range,
            J_range=coupling_range,
            site_gap=model.gap,
            minority_weight=valences.minority,
        )
        if not model.converged or model.spanned < WELL_SPANNED:
            magnetism.warnings.append("the two valences mix with other states, so B and J are only a guide")
        if valences.minority < SHARED:
            magnetism.warnings.append(
                f"the pair is mixed-valence, with its electron {1 - valences.minority:.0%} trapped on one centre, so "
                "the ladder's J includes double exchange. If the centres are equivalent, the orbitals have broken "
                "their symmetry: then quote the B and J of double exchange, and not the ladder"
            )
            return magnetism
        magnetism.warnings.append(
            f"the pair is mixed-valence, so J alone does not give its ladder: double exchange adds ± B (S + 1/2), with "
            f"B = {model.transfer * WAVENUMBERS:.1f} and J = {model.coupling * WAVENUMBERS:.1f} cm⁻¹"
        )
        magnetism.coupling, magnetism.coupling_range = model.coupling, coupling_range
        magnetism.ladder, magnetism.misfit = ladder_with_roots(model.levels(), list(self._lowest_by_spin.items()))
        if self._fits_poorly(magnetism):
            magnetism.warnings.append(
                f"the roots are {magnetism.misfit:.0%} off the spacing of double exchange, so B and J are only a guide"
            )
        return magnetism

    def _are_alike(self, m: int, n: int) -> bool:
        """Whether two fragments have the same elements and as many orbitals. A file's have no elements to go by."""
        first, second = self._plan.sites[m], self._plan.sites[n]
        elements = self._elements(first)
        return bool(elements) and elements == self._elements(second) and first.orbitals == second.orbitals

    def _elements(self, site: Site) -> list[str]:
        """The sorted symbols of a molecule's atoms, or of those that a part has of one molecule."""
        members = [self._plan.molecule_sites[0].symbols[atom - 1] for atom in site.fragment.members]
        return sorted(members or site.symbols)

    def _range_over_flows(
        self, value: Any, measure: Callable[[System], tuple[Any, bool]], warnings: list[str]
    ) -> list | None:
        """The lowest and highest of a `value` and of what `measure` gives at each of the system's other flows.

        `measure` also says whether it converged. There is no range without a dressing, or if a flow fails, which is
        added to the `warnings`.
        """
        values = [value]
        for flow, change in self._system.other_flows.items():
            self._workspace.report(f"the couplings of the spins at flow {flow:g}")
            try:
                measured, converged = measure(replace(self._system, valence=self._system.valence + change))
                if not converged:
                    raise XRError("the solver did not converge")
            except XRError as failure:  # J at the deck's flow is still worth having
                warnings.append(f"the range of J is left out, so its sign is not checked: at flow {flow:g}, {failure}")
                return None
            values.append(measured)
        return [np.min(values, axis=0).tolist(), np.max(values, axis=0).tolist()] if len(values) > 1 else None

    def _ladder_coupling(self, system: System) -> tuple[float | None, bool]:
        """A pair's J, fitted to the lowest root of each of the deck's multiplicities, and whether those converged."""
        plan = self._plan
        aligned = sum(self._multiplicities[m] for m in self._shells) - 1
        shared = SharedStates()
        outcomes = {}
        for multiplicity in plan.deck.keys.xr.multiplicity:
            if multiplicity <= aligned:
                settings = replace(plan.settings(self._workspace.memory), roots=1, multiplicity=multiplicity)
                solution = solve_system(system, settings, plan.orders, shared=shared)
                outcomes[multiplicity] = outcome_of(system, solution, settings, plan.orders)
        lowest = {multiplicity: outcome.energies[plan.orders[-1]][0] for multiplicity, outcome in outcomes.items()}
        coupling, _ = exchange_coupling(self._multiplicities, lowest, self._error)
        return coupling, all(outcome.converged for outcome in outcomes.values())

    def _heisenberg_ladder(self, couplings: Array) -> tuple[list[SpinLevel], float | None]:
        """Heisenberg's levels with the roots that belong to them put in, and the misfit of those."""
        of_ground_states = [
            (root.multiplicity, root.energy)
            for root in self._roots
            if root.multiplicity and (root.character or {}).get("ground", 1.0) > 0.5
        ]
        return ladder_with_roots(heisenberg_levels(self._multiplicities, couplings), of_ground_states)

    def _fits_poorly(self, magnetism: Magnetism) -> bool:
        """Whether the roots are further from the model's ladder than their errors and a few percent explain."""
        if not magnetism.misfit:
            return False
        _, height = magnetism.ladder[-1]
        return (magnetism.misfit - LANDE) * height > self._error

    def _problem(self, system: System) -> Problem:
        """The system as the solver takes it, with no interaction energy for its accuracy to follow."""
        settings = self._plan.settings(self._workspace.memory - PROGRAM_BYTES)
        return Problem(system.hamiltonian, system.starts, settings, np.inf)


def _sign_warnings(name: str, bounds: Sequence[float], negligible: float) -> list[str]:
    """A warning if a coupling's range has both signs, unless all of it is of `negligible` size."""
    lowest, highest = bounds
    if not lowest < 0 < highest or max(-lowest, highest) <= negligible:
        return []
    return [
        f"the sign of {name} is open: with the dressing's flow it ranges from {lowest * WAVENUMBERS:+.4g} to "
        f"{highest * WAVENUMBERS:+.4g} cm⁻¹, so the coupling may be ferromagnetic or antiferromagnetic"
    ]
