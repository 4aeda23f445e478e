"""The correction: a cheaper method supplies the large basis, the core and the inactive orbitals.

    term = interaction by the method in the large basis - interaction by the method on XR's own Hamiltonian

With dynamic correlation XR's own Hamiltonian is the dressed one, so coupled cluster takes the place of the dressing.
MP2 is of the dressing's order: it supplies only the larger basis, and the last term is then MP2 in the deck's basis.

With two bases of cardinal numbers X < Y, the large one's SCF part is taken and the correlation part is
(Y^3 E_Y - X^3 E_X) / (Y^3 - X^3).
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.corrections.correlation import Correlation, correlate
from xrsolve.calculation.corrections.references import mean_field
from xrsolve.calculation.corrections.supermolecule import supermolecular_field
from xrsolve.calculation.pieces import PieceResult, Runner, SystemPiece, among_ghosts, run_distinct
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.report.outcome import Addition
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.systems.system import Isolated
from xrsolve.calculation.workspace import Workspace
from xrsolve.expansion import Group, expansion_sum
from xrsolve.fragment.fci import DEGENERATE
from xrsolve.results.sections import XR_ORBITALS, BasisInteraction, CorrectionReport

ADDS_NOTHING = (
    "MP2 is of the same order as dynamic_correlation, and adds only what a larger `correction.basis` changes; "
    "give such a basis, or use ccsd(t)"
)

# The T1 diagnostic and the largest doubles amplitude from which one determinant is too poor a reference. They are well
# above the usual 0.02 and 0.2, since XR makes up for a moderately poor one.
DOUBTFUL_SINGLES = 0.045
DOUBTFUL_DOUBLES = {"mp2": 0.15, "ccsd": 0.35, "ccsd(t)": 0.35}  # H2 reaches each at twice its bond length


@dataclass(frozen=True)
class _Part(SystemPiece):
    """A group, or one of its fragments, to be solved by the `method` in a `basis`, which may be XR_ORBITALS."""

    method: str
    basis: str

    @property
    def variant(self) -> Hashable:
        return self.method, "" if self.basis == XR_ORBITALS else self.basis  # as the checkpoints are named

    @property
    def key_parts(self) -> dict[str, Any]:
        """The parts of any piece's key. In a basis of its own, the method does not see XR's Hamiltonian."""
        return super().key_parts | ({} if self.basis == XR_ORBITALS else {"source": None, "names": None})


@dataclass(frozen=True, eq=False)
class PartEnergy(PieceResult):
    """The SCF and correlation energies of one `_Part`, in hartree."""

    scf: float
    correlation: float


CORRECTION = Stage("correction", PartEnergy)


def run_correction(plan: PreparedPlan, isolated: Sequence[Isolated], runner: Runner) -> Addition:
    """The correction to each group's interaction energy, with a report of the interactions that it is made of."""
    keys = plan.deck.keys.correction
    assert keys is not None
    warnings = _checked_fragments(plan, isolated)
    baseline = _baseline_name(plan)
    larger = {in_basis.basis_name: in_basis for in_basis in plan.larger}
    if list(larger) == [baseline]:
        warnings.append(f"correction: {ADDS_NOTHING}")
    plans = {baseline: plan if baseline == XR_ORBITALS else _with_all_orbitals(plan)} | larger

    parts: dict[tuple[str, Group, int | None], _Part] = {}  # by basis, group, and the fragment or None for all
    for basis, in_basis in plans.items():
        for group in plan.groups:
            parts[basis, group, None] = _Part(
                group, [in_basis.sites[m] for m in group], plan.source, keys.method, basis
            )
            for m in group:
                sites = among_ghosts(in_basis.sites, group if plan.deck.keys.counterpoise else (m,), m)
                parts[basis, group, m] = _Part(group, sites, plan.source, keys.method, basis)
    energies, doubts = run_distinct(runner, CORRECTION, _solve_part, parts)

    scf: dict[str, dict[Group, float]] = {basis: {} for basis in plans}  # interaction energies
    correlation: dict[str, dict[Group, float]] = {basis: {} for basis in plans}
    for basis in plans:
        for group in plan.groups:
            together, apart = energies[basis, group, None], [energies[basis, group, m] for m in group]
            scf[basis][group] = together.scf - sum(fragment.scf for fragment in apart)
            correlation[basis][group] = together.correlation - sum(fragment.correlation for fragment in apart)
    weights = dict(zip(larger, extrapolation_weights([in_basis.cardinal() for in_basis in plan.larger])))
    largest = plan.larger[-1].basis_name
    small = {group: scf[baseline][group] + correlation[baseline][group] for group in plan.groups}
    large = {
        group: scf[largest][group] + sum(weight * correlation[basis][group] for basis, weight in weights.items())
        for group in plan.groups
    }
    report = CorrectionReport(
        method=keys.method,
        frozen_core=keys.frozen_core,
        own=expansion_sum(small),
        own_basis=baseline,
        large=expansion_sum(large),
        bases=[
            BasisInteraction(basis=basis, scf=expansion_sum(scf[basis]), correlation=expansion_sum(correlation[basis]))
            for basis in larger
        ],
    )
    return Addition(
        {group: large[group] - small[group] for group in plan.groups},
        converged=all(energy.converged for energy in energies.values()),
        warnings=warnings + doubts,
        report=report,
    )


def extrapolation_weights(cardinals: Sequence[int]) -> list[float]:
    """The weights of the correlation energies in one basis, or in two of these ascending cardinal numbers."""
    if len(cardinals) == 1:
        return [1.0]
    small, large = (number**3 for number in cardinals)
    return [-small / (large - small), large / (large - small)]


def _baseline_name(plan: Plan) -> str:
    """The basis in which the method stands for what XR already holds, or XR_ORBITALS for XR's own Hamiltonian."""
    keys = plan.deck.keys
    is_dressed_mp2 = keys.dynamic_correlation and keys.correction and keys.correction.method == "mp2"
    return plan.basis_name if is_dressed_mp2 else XR_ORBITALS


def _with_all_orbitals(plan: Plan) -> Plan:
    """The plan of the same molecules in the same basis, with the correction's cores and no active spaces."""
    keys = plan.deck.keys
    assert keys.correction is not None
    replaced = {element: potential.electrons for element, potential in plan.potentials.items()}
    deck = plan.deck.with_basis(keys.basis, keys.correction.frozen_core).with_potentials(replaced)
    return Plan(deck, plan.shells, plan.potentials, "pyscf")


def _checked_fragments(plan: Plan, isolated: Sequence[Isolated]) -> list[str]:
    """Refuse a fragment that XR and one determinant take to be in different states, and return lesser doubts."""
    dressing = plan.deck.keys.dynamic_correlation
    warnings = []
    for site, in_large_basis, alone in zip(plan.sites, plan.larger[-1].sites, isolated):
        fragment, fci = site.fragment, alone.fci
        higher_spin = fragment.sector[0] + 1, fragment.sector[1] - 1
        if higher_spin in fci.sectors(0) and fci.lowest(higher_spin, 1).energies[0] < fci.energy + DEGENERATE:
            raise plan.deck.source.error(
                ("correction",),
                f"the lowest state of {fragment.name} has a higher spin than its multiplicity {fragment.multiplicity}, "
                "so XR finds a root that one determinant of that multiplicity cannot describe",
            )
        if len(fci.lowest(fci.sector, 1).energies) > 1:
            warnings.append(
                f"correction: the ground state of {fragment.name} is degenerate, and the SCF may pick another "
                "component than XR's root has; the correction is doubtful"
            )
        correlated_by_xr = sum(fragment.electrons if dressing and not dressing.frozen_core else fragment.sector)
        if _baseline_name(plan) == XR_ORBITALS and sum(in_large_basis.fragment.sector) < correlated_by_xr:
            warnings.append(
                f"correction: it freezes more of {fragment.name} than XR does, and so takes XR's core correlation "
                "out again; set correction.frozen_core to false"
            )
    return list(dict.fromkeys(warnings))


def _solve_part(workspace: Workspace, part: _Part) -> PartEnergy:
    """The energies of one part, with a warning if they did not converge or their reference determinant is poor."""
    with threadpool_limits(workspace.threads, user_api="openmp"):
        scf_energy, scf_converged, correlation = _energies(workspace, part)
    name = f"{part.method.upper()} in {'the orbitals of XR' if part.basis == XR_ORBITALS else part.basis}"
    converged = scf_converged and correlation.converged
    warnings = [] if converged else [f"{'' if scf_converged else 'the SCF for '}{name} did not converge"]
    if correlation.singles > DOUBTFUL_SINGLES or correlation.doubles > DOUBTFUL_DOUBLES[part.method]:
        singles = "" if part.method == "mp2" else f"T1 diagnostic {correlation.singles:.3f}, "
        warnings.append(
            f"{name} is doubtful, as one determinant is a poor reference here "
            f"({singles}largest doubles amplitude {correlation.doubles:.2f})"
        )
    return PartEnergy(scf_energy, correlation.energies[part.method], converged=converged, warnings=warnings)


def _energies(workspace: Workspace, part: _Part) -> tuple[float, bool, Correlation]:
    """A part's SCF energy, whether that converged, and its correlation. PySCF is spared a part without electrons."""
    uncorrelated = Correlation({part.method: 0.0})
    if not any(sum(site.fragment.electrons) for site in part.sites if not site.ghost):
        return molecule_of(part.sites).nuclear_repulsion, True, uncorrelated
    if part.basis == XR_ORBITALS:
        system = part.source.system(workspace, part.sites, orthonormal=True)
        if not sum(system.hamiltonian.total):
            return system.hamiltonian.constant, True, uncorrelated
        scf, cores = mean_field(system, workspace.memory, held=True), None
    else:
        scf, cores = supermolecular_field(part.sites, workspace.memory)
    return float(scf.e_tot), bool(scf.converged), correlate(scf, part.method, cores)
