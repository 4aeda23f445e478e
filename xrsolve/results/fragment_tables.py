"""The fragments for the terminal: their energies and active spaces, and the sizes that --verbose adds."""

from collections.abc import Mapping

from rich.console import Group, RenderableType
from rich.text import Text

from xrsolve.deck.text import printable
from xrsolve.results.cells import MOST_ROWS, by_charge, counted_rows, plain_table, scaled
from xrsolve.results.sections import ActiveSpace, ExcitonsReport, GroupCount, IncrementsReport, IncrementSum, XR2Report
from xrsolve.results.types import Result
from xrsolve.results.units import ELECTRONVOLTS


def fragment_blocks(result: Result) -> list[RenderableType]:
    """Each distinct fragment's FCI energy, if it can be isolated, and the occupations of its active orbitals."""
    lines: list[RenderableType] = []
    if any(fragment.energy is not None for fragment in result.fragments):
        rows = counted_rows((fragment.name, scaled(fragment.energy, 1, ".9f")) for fragment in result.fragments)
        lines.append(plain_table(["Fragment", "FCI energy / Eh"], rows))
    spaces = dict.fromkeys(
        f"{fragment.name}, {_described(fragment.active_space)}"
        for fragment in result.fragments
        if fragment.active_space
    )
    lines += [Text(printable(line)) for line in list(spaces)[:MOST_ROWS]]
    return [Group(*lines)] if lines else []


def size_blocks(result: Result) -> list[RenderableType]:
    """The counts of each fragment's states and determinants, and of a many-body method's groups and products."""
    rows = counted_rows(
        (fragment.name, by_charge(fragment.states), by_charge(fragment.determinants)) for fragment in result.fragments
    )
    table = plain_table(["Fragment", "States by charge", "Determinants by charge"], rows)
    return [Group(table, *map(Text, _many_body_sizes(result)))]


def _described(space: ActiveSpace) -> str:
    if not space.orbitals:
        return "no active orbitals"
    facts = [f"active space ({space.electrons}, {space.orbitals})"]
    if space.averaged_triplets:
        facts.append(f"average of {space.average} singlets and {space.averaged_triplets} triplets")
    elif (space.average or 1) > 1:
        facts.append(f"average of {space.average} states")
    occupations = " ".join(f"{abs(occupation):.4f}" for occupation in space.occupations)
    if space.localization is None:
        facts.append(f"natural occupations: {occupations}")
    else:
        facts.append(f"multiplicity {space.multiplicity}")
        facts.append(f"at least {space.localization:.0%} on its atoms")
        facts.append(f"occupations: {occupations}")
    states = [f"{state.name} {state.kind} {state.energy * ELECTRONVOLTS:.2f} eV" for state in space.states or ()]
    return ", ".join(facts) + (f"; its states: {', '.join(states)}" if states else "")


def _many_body_sizes(result: Result) -> list[str]:
    report = result.many_body
    if isinstance(report, IncrementsReport):
        return _group_counts(report.increments)
    if isinstance(report, XR2Report):
        return [f"{report.pairs} groups of 2, {report.computed} computed"]
    if isinstance(report, ExcitonsReport):
        products = ", ".join(f"{count} of multiplicity {spin}" for spin, count in report.products.items())
        return [*_group_counts(report.groups), f"Products: {products}"]
    return []


def _group_counts(by_size: Mapping[str, GroupCount | IncrementSum]) -> list[str]:
    return [f"{groups.count} groups of {size}, {groups.computed} computed" for size, groups in by_size.items()]
