"""The many-body expansion: which groups of fragments take part, which are alike, and how their energies add up."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations, permutations

import numpy as np

from xrsolve.numerics.arrays import Array

Group = tuple[int, ...]  # ascending fragments

DECIMALS = 7  # distances in bohr that agree to this many count as equal


def groups_within_reach(count: int, pairs: Iterable[tuple[int, int]], bodies: int) -> list[Group]:
    """All groups of 2 to `bodies` fragments in which every two are one of the ascending `pairs`, smallest first."""
    later: list[set[int]] = [set() for _ in range(count)]
    for first, second in pairs:
        later[first].add(second)
    groups: list[Group] = []
    level: list[Group] = [(fragment,) for fragment in range(count)]
    for _ in range(min(bodies, count) - 1):
        level = [(*group, new) for group in level for new in sorted(set.intersection(*(later[m] for m in group)))]
        groups += level
    return groups


def congruence(
    kinds: Sequence[tuple], elements: Sequence[Sequence[str]], positions: Sequence[Array]
) -> tuple[Hashable, Group]:
    """A key that groups share only if a rotation, reflection or translation takes one into the other.

    It is the smallest labelled distance matrix over the orders of the fragments; that order is returned too.
    """
    atoms = np.vstack(positions)
    distances = np.linalg.norm(atoms[:, None] - atoms, axis=2).round(DECIMALS)
    symbols = [symbol for own in elements for symbol in own]
    members = np.split(np.arange(len(atoms)), np.cumsum([len(own) for own in elements])[:-1])
    ranked = [sorted(own, key=lambda atom: (symbols[atom], sorted(distances[atom]))) for own in members]

    def key(order: Group) -> tuple:
        listed = [atom for m in order for atom in ranked[m]]
        labels = tuple((kinds[m], tuple(symbols[atom] for atom in ranked[m])) for m in order)
        return labels, tuple(distances[np.ix_(listed, listed)].ravel().tolist())

    orders = permutations(range(len(kinds))) if len(kinds) <= 5 else [tuple(range(len(kinds)))]
    return min((key(order), order) for order in orders)


def increments(energies: Mapping[Group, float]) -> dict[Group, float]:
    """Each group's energy less the increments of all its subgroups, which must be there, single fragments too."""
    found: dict[Group, float] = {}
    for group in sorted(energies, key=len):
        found[group] = energies[group] - sum(found[part] for part in _subgroups(group))
    return found


def expansion_weights(groups: Sequence[Group]) -> dict[Group, int]:
    """How many times the energy of each group enters the sum of all increments."""
    counts = dict.fromkeys(groups, 1)
    for group in groups:
        for part in _subgroups(group):
            if part in counts:
                counts[part] += (-1) ** (len(group) - len(part))
    return counts


def expansion_sum(interactions: Mapping[Group, float]) -> float:
    """The whole system's interaction energy from those of its groups. One group of all fragments gives its own."""
    return float(sum(count * interactions[group] for group, count in expansion_weights(list(interactions)).items()))


def _subgroups(group: Group) -> Iterable[Group]:
    return (part for size in range(1, len(group)) for part in combinations(group, size))
