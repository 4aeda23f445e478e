"""The many-body expansion: which groups of fragments take part, and how their energies add up.

    E = Σ_g ΔE(g),        ΔE(g) = E(g) - Σ_{h ⊂ g} ΔE(h)

The increment ΔE(g) is the part of the energy of group g that none of its smaller subgroups h has. The sum is exact if
it runs over all groups. It is truncated by the size of a group and by the distance between its members.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

Group = tuple[int, ...]  # the numbers of some fragments, ascending


def groups_within_reach(count: int, pairs: Iterable[tuple[int, int]], bodies: int) -> list[Group]:
    """All groups of 2 to `bodies` of the `count` fragments in which every two are neighbours, smallest groups first.

    `pairs` lists the neighbours, each as (m, n) with m < n.
    """
    later_neighbours: list[set[int]] = [set() for _ in range(count)]
    for first, second in pairs:
        later_neighbours[first].add(second)

    def extensions(group: Group) -> list[Group]:
        common_neighbours = set.intersection(*(later_neighbours[m] for m in group))
        return [(*group, added) for added in sorted(common_neighbours)]

    groups: list[Group] = []
    of_last_size: list[Group] = [(fragment,) for fragment in range(count)]
    for _ in range(min(bodies, count) - 1):
        of_last_size = [larger for group in of_last_size for larger in extensions(group)]
        groups += of_last_size
    return groups


def increments(energies: Mapping[Group, float]) -> dict[Group, float]:
    """The increment ΔE of each group. `energies` must hold all subgroups of each group, single fragments too."""
    by_group: dict[Group, float] = {}
    for group in sorted(energies, key=len):
        by_group[group] = energies[group] - sum(by_group[part] for part in _subgroups(group))
    return by_group


def expansion_weights(groups: Sequence[Group]) -> dict[Group, int]:
    """The weights c for which the sum of the increments of these groups is Σ_h c(h) E(h).

    By inclusion and exclusion, c(h) = Σ_{g ⊇ h} (-1)^(|g| - |h|).
    """
    weights = dict.fromkeys(groups, 1)
    for group in groups:
        for part in _subgroups(group):
            if part in weights:
                weights[part] += (-1) ** (len(group) - len(part))
    return weights


def expansion_sum(interactions: Mapping[Group, float]) -> float:
    """The interaction energy of the whole system, from the interaction energies of its groups.

    If the only group is that of all fragments, the result is that group's value.
    """
    weights = expansion_weights(list(interactions))
    return float(sum(weight * interactions[group] for group, weight in weights.items()))


def _subgroups(group: Group) -> Iterable[Group]:
    """Every nonempty part of a group, except the group itself."""
    return (part for size in range(1, len(group)) for part in combinations(group, size))
