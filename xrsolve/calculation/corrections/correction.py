"""The correction: a cheaper method supplies the large basis, the core and the inactive orbitals.

    term = interaction by the method in the large basis - interaction by the method on XR's own Hamiltonian

With dynamic correlation XR's own Hamiltonian is the dressed one, so coupled cluster takes the place of the dressing.
MP2 is of the dressing's order: it supplies only the larger basis, and the last term is then MP2 in the deck's basis.

With two bases of cardinal numbers X < Y, the large one's SCF part is taken and the correlation part is
(Y^3 E_Y - X^3 E_X) / (Y^3 - X^3).
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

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

# Well above the usual 0.02 and 0.2, since XR makes up for a moderately poor reference.
DOUBTFUL_SINGLES = 0.045
DOUBTFUL_DOUBLES = {"mp2": 0.15, "ccsd": 0.35, "ccsd(t)": 0.35}  # H2 reaches each at twice its bond length


@dataclass(frozen=True)
class _Part(SystemPiece):
    """A group, or one of its fragments, to be solved by the `method` in the basis that `level` names."""

    method: str
    level: str

    @property
    def variant(self) -> Hashable:
        return self.method, "" if self.level == XR_ORBITALS else self.level  # as the checkpoints are named


@dataclass(frozen=True, eq=False)
class PartEnergy(PieceResult):
    """The SCF and correlation energies of one `_Part`, in hartree."""

    scf: float
    correlation: float


CORRECTION = Stage("correction", PartEnergy)


def run_correction(plan: PreparedPlan, isolated: Sequence[Isolated], runner: Runner) -> Addition:
    """The term, and the interaction energies that it is made of."""
    keys = plan.deck.keys
    assert keys.correction is not None
    method, warnings = keys.correction.method, _check_fragments(plan, isolated)
    baseline, bases = _baseline_name(plan), [larger.basis_name for larger in plan.larger]
    levels = {baseline: plan if baseline == XR_ORBITALS else _with_all_orbitals(plan)} | dict(zip(bases, plan.larger))
    if bases == [baseline]:
        warnings.append(f"correction: {ADDS_NOTHING}")
    wanted: dict[tuple[str, Group, int | None], _Part] = {}
    for level, in_basis in levels.items():
        for group in plan.groups:
            parts = {m: among_ghosts(in_basis.sites, group if keys.counterpoise else (m,), m) for m in group}
            for m, sites in ((None, [in_basis.sites[m] for m in group]), *parts.items()):
                wanted[level, group, m] = _Part(group, sites, plan.source, method, level)
    found, doubts = run_distinct(runner, CORRECTION, _solve_part, wanted)

    def interactions(level: str, part: str) -> dict[Group, float]:
        energies = {label: getattr(result, part) for label, result in found.items()}
        return {g: energies[level, g, None] - sum(energies[level, g, m] for m in g) for g in plan.groups}

    scf, correlation = ({level: interactions(level, part) for level in levels} for part in ("scf", "correlation"))
    weights = dict(zip(bases, extrapolation_weights([larger.cardinal() for larger in plan.larger])))
    small = {group: scf[baseline][group] + correlation[baseline][group] for group in plan.groups}
    large = {
        group: scf[bases[-1]][group] + sum(weight * correlation[level][group] for level, weight in weights.items())
        for group in plan.groups
    }
    report = CorrectionReport(
        method=method,
        frozen_core=keys.correction.frozen_core,
        own=expansion_sum(small),
        own_basis=baseline,
        large=expansion_sum(large),
        bases=[
            BasisInteraction(basis=level, scf=expansion_sum(scf[level]), correlation=expansion_sum(correlation[level]))
            for level in weights
        ],
    )
    return Addition(
        {group: large[group] - small[group] for group in plan.groups},
        converged=all(result.converged for result in found.values()),
        warnings=warnings + doubts,
        report=report,
    )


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


def extrapolation_weights(cardinals: Sequence[int]) -> list[float]:
    if len(cardinals) == 1:
        return [1.0]
    small, large = (number**3 for number in cardinals)
    return [-small / (large - small), large / (large - small)]


def _check_fragments(plan: Plan, isolated: Sequence[Isolated]) -> list[str]:
    """Refuse a fragment that XR and one determinant take to be in different states; warn of lesser doubts."""
    warnings = []
    for site, large, alone in zip(plan.sites, plan.larger[-1].sites, isolated):
        fragment, (alpha, beta) = site.fragment, site.fragment.sector
        higher = alpha + 1, beta - 1
        if higher in alone.fci.sectors(0) and alone.fci.lowest(higher, 1).energies[0] < alone.fci.energy + DEGENERATE:
            raise plan.deck.source.error(
                ("correction",),
                f"the lowest state of {fragment.name} has a higher spin than its multiplicity {fragment.multiplicity}, "
                "so XR finds a root that one determinant of that multiplicity cannot describe",
            )
        if len(alone.fci.lowest(alone.fci.sector, 1).energies) > 1:
            warnings.append(
                f"correction: the ground state of {fragment.name} is degenerate, and the SCF may pick another "
                "component than XR's root has; the correction is doubtful"
            )
        dressing = plan.deck.keys.dynamic_correlation
        correlated = sum(fragment.electrons if dressing and not dressing.frozen_core else fragment.sector)
        if _baseline_name(plan) == XR_ORBITALS and sum(large.fragment.sector) < correlated:
            warnings.append(
                f"correction: it freezes more of {fragment.name} than XR does, and so takes XR's core correlation "
                "out again; set correction.frozen_core to false"
            )
    return list(dict.fromkeys(warnings))


def _solve_part(workspace: Workspace, piece: _Part) -> PartEnergy:
    method, level = piece.method, piece.level
    with threadpool_limits(workspace.threads, user_api="openmp"):
        scf, settled, found = _energies(workspace, piece)
    name, warnings = f"{method.upper()} in {'the orbitals of XR' if level == XR_ORBITALS else level}", []
    if not settled or not found.converged:
        warnings.append(f"{'' if settled else 'the SCF for '}{name} did not converge")
    if found.singles > DOUBTFUL_SINGLES or found.doubles > DOUBTFUL_DOUBLES[method]:
        singles = "" if method == "mp2" else f"T1 diagnostic {found.singles:.3f}, "
        warnings.append(
            f"{name} is doubtful, as one determinant is a poor reference here "
            f"({singles}largest doubles amplitude {found.doubles:.2f})"
        )
    return PartEnergy(scf, found.energies[method], converged=settled and found.converged, warnings=warnings)


def _energies(workspace: Workspace, piece: _Part) -> tuple[float, bool, Correlation]:
    """The SCF energy, whether it converged, and the correlation."""
    sites, method = piece.sites, piece.method
    if not any(sum(site.fragment.electrons) for site in sites if not site.ghost):
        return molecule_of(sites).nuclear_repulsion, True, Correlation({method: 0.0})
    if piece.level == XR_ORBITALS:
        system = piece.source.system(workspace, sites, orthonormal=True)
        if not sum(system.hamiltonian.total):
            return system.hamiltonian.constant, True, Correlation({method: 0.0})
        field, cores = mean_field(system, workspace.memory, held=True), None
    else:
        field, cores = supermolecular_field(sites, workspace.memory)
    return float(field.e_tot), bool(field.converged), correlate(field, method, cores)
