"""What `xrsolve check` prints."""

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import determinants_by_charge, molecule_of
from xrsolve.calculation.sizes import Sizes, expected_sites
from xrsolve.results.cells import by_charge, counted_rows, plain_table


def check_report(plan: Plan, sizes: Sizes, memory: int) -> RenderableType:
    charges = plan.settings(memory).charges or (2, 1, 0, -1, -2)
    rows = [
        [site.fragment.name, *map(str, (site.fragment.frozen_core, site.orbitals, sum(site.fragment.sector)))]
        + [by_charge(determinants_by_charge(site, charges))]
        for site in expected_sites(plan.sites)
    ]
    headers = ["Fragment", "Core orbitals", "Valence orbitals", "Valence electrons", "Determinants by charge"]
    lines = [f"Determinants of the whole system: {sizes.determinants:.4g}"]
    if spaces := [own.active_space for own in plan.molecules.fragments if own.active_space]:
        kind = "density-fitted" if plan.fitting else "exact"
        lines.append(f"Basis functions: {molecule_of(plan.molecule_sites).functions}, with {kind} integrals")
        if not plan.knows_electrons or not all(own.electrons or own.numbers for own in spaces):
            lines.append("Active spaces count as half filled here; the SCF will tell their electrons")
    if not plan.method.solves_whole:
        lines.append(f"Groups of fragments to solve, congruent ones included: {sizes.groups}")
    if plan.deck.keys.dynamic_correlation:
        least, held = (size / 1e9 for size in sizes.dressing)
        lines.append(f"Dynamic correlation: {held:.3g} GB, or {least:.3g} GB with its integrals in TMPDIR")
    if plan.larger:
        sizes_named = (f"{molecule_of(own.sites).functions} functions in {own.basis_name}" for own in plan.larger)
        lines.append(f"Correction: {', '.join(sizes_named)}; {sizes.correction / 1e9:.3g} GB")
    lines.append(f"Memory estimate: {sizes.memory / 1e9:.3g} GB (limit {memory / 1e9:.3g} GB)")
    return Group(plain_table(headers, counted_rows(map(tuple, rows))), "", Text("\n".join(lines)))
