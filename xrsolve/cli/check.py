"""The sizes and the memory estimate that `xrsolve check` prints below the resolved deck."""

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.calculation.methods.excitons.layout import Layout
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import determinants_by_charge, molecule_of
from xrsolve.calculation.sizes import Sizes, expected_sites
from xrsolve.results.cells import by_charge, counted_rows, plain_table

GIGABYTE = 1e9  # bytes


def check_report(plan: Plan, sizes: Sizes, memory: int) -> RenderableType:
    """A table of the fragments' sizes, and lines on those of the whole job. `memory` is the limit, in bytes."""
    return Group(_fragment_sizes(plan, memory), "", Text("\n".join(_job_sizes(plan, sizes, memory))))


def _fragment_sizes(plan: Plan, memory: int) -> RenderableType:
    charges = plan.settings(memory).charges or (2, 1, 0, -1, -2)  # to list, if the deck sets no limit
    rows = [
        (
            site.fragment.name,
            str(site.fragment.frozen_core),
            str(site.orbitals),
            str(sum(site.fragment.sector)),
            by_charge(determinants_by_charge(site, charges)),
        )
        for site in expected_sites(plan.sites)
    ]
    headers = ["Fragment", "Core orbitals", "Valence orbitals", "Valence electrons", "Determinants by charge"]
    return plain_table(headers, counted_rows(rows))


def _job_sizes(plan: Plan, sizes: Sizes, memory: int) -> list[str]:
    lines = [f"Determinants of the whole system: {sizes.determinants:.4g}"]
    spaces = [molecule.active_space for molecule in plan.molecules.fragments if molecule.active_space]
    if spaces:
        kind = "density-fitted" if plan.fitting else "exact"
        lines.append(f"Basis functions: {molecule_of(plan.molecule_sites).functions}, with {kind} integrals")
        if not plan.knows_electrons or not all(space.electrons or space.numbers for space in spaces):
            lines.append("Active spaces count as half filled here; the SCF will tell their electrons")
    if plan.deck.keys.lattice:
        lines.append(f"Pairs to solve for each cell, congruent ones included: {len(Layout.of(plan).groups)}")
    elif not plan.method.solves_whole:
        lines.append(f"Groups of fragments to solve, congruent ones included: {sizes.groups}")
    if plan.deck.keys.dynamic_correlation:
        with_scratch, in_memory = map(_gigabytes, sizes.dressing)
        lines.append(f"Dynamic correlation: {in_memory}, or {with_scratch} with its integrals in TMPDIR")
    if plan.larger:
        bases = [f"{molecule_of(larger.sites).functions} functions in {larger.basis_name}" for larger in plan.larger]
        lines.append(f"Correction: {', '.join(bases)}; {_gigabytes(sizes.correction)}")
    return [*lines, f"Memory estimate: {_gigabytes(sizes.memory)} (limit {_gigabytes(memory)})"]


def _gigabytes(size: float) -> str:
    return f"{size / GIGABYTE:.3g} GB"
