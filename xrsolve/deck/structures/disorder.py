"""One ordered crystal out of a disordered one: of each set of alternatives, the most occupied.

A disordered crystal has sites that are filled in only a fraction of its cells, their occupancy. A file may say which
sites go together, by a disorder group, and which groups are alternatives, by an assembly, but many files do not. So the
partly occupied sites are first joined into components by their groups, bonds and occupancies. Components that need the
same room are rivals, and of those the most occupied is kept.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from xrsolve.deck.connectivity import connected_parts, is_bond, neighbour_lists
from xrsolve.deck.elements import covalent_radius
from xrsolve.deck.structures.frame import AtomRecord, abridged
from xrsolve.deck.structures.images import HALF, Images
from xrsolve.deck.structures.lattice import periodic_pairs

WHOLE = 0.99  # the occupancy from which a site is not disordered
ROUNDING = 0.02  # of occupancies that should be equal, or add up to one
SCATTER = 0.06  # of the occupancies of one molecule's atoms, where each was refined by itself
NEARBY = 3.0  # Å; sites with one occupancy that are this close belong together, as do the fluorines of a CF3
# Unbonded atoms are no closer than this, in Å, if none, one or both of them are hydrogen. Closer sites are rivals.
CLOSEST_CONTACT = (2.0, 1.4, 1.2)
SHORTEST_BOND = 0.7  # times the sum of two covalent radii; even a triple bond is longer
LARGE_ION = 1.4  # Å; a metal of this covalent radius is within bonding distance of neighbours that do not exclude it


@dataclass(eq=False)
class DisorderGroup:
    """A component: disordered sites of the cell that are there together or not at all."""

    members: list[int]  # the numbers of its images
    site: AtomRecord  # the most occupied one, which stands for all
    origin: int  # the first of the file's sites in it
    elements: Counter[str]
    is_attached: bool  # whether it is bonded to the ordered part
    rivals: set["DisorderGroup"] = field(default_factory=set)  # the components that need its room


def ordered(images: Images, sites: Sequence[AtomRecord], symbols: Sequence[str]) -> tuple[Images, list[str]]:
    """The images of the file's `sites` without the minor components, and a warning if there is disorder."""
    has_occupancies = any(site.occupancy < WHOLE for site in sites)
    is_disordered = np.array([site.occupancy < WHOLE if has_occupancies else bool(site.group) for site in sites])
    if not is_disordered.any():
        return images, []
    contacts = _Contacts(images, [sites[k] for k in images.origins], [symbols[k] for k in images.origins])
    is_kept = ~is_disordered[images.origins]
    for component in _chosen(contacts.components(np.flatnonzero(~is_kept).tolist())):
        is_kept[component.members] = True
    if is_kept.all() and not has_occupancies:
        return images, []
    labels = [site.label for site, disordered in zip(sites, is_disordered) if disordered]
    warning = f"the sites {abridged(labels)} are disordered, and only the major component is used"
    if partly_there := [sites[k] for k in images.origins[is_kept] if sites[k].occupancy <= HALF]:
        least = min(site.occupancy for site in partly_there)
        names = abridged(site.label for site in partly_there)
        warning += f"; {names} are taken as always there, although occupancies are as low as {least:.2g}"
    return images.only(is_kept), [warning]


class _Contacts:
    """The bonds and close contacts among all images of a cell. `sites` and `symbols` have one entry for each image."""

    def __init__(self, images: Images, sites: list[AtomRecord], symbols: list[str]) -> None:
        self._sites = sites
        self._symbols = symbols
        self._origins = images.origins
        self._pairs, cells = periodic_pairs(images.positions, images.cell, NEARBY)
        self._bonds = {(i, j): length for i, j, length in self._pairs if is_bond(symbols[i], symbols[j], length)}
        self._bonded = [set(others) for others in neighbour_lists(len(sites), self._bonds)]
        # The pairs that stand side by side in the file's own list, or in one image of it.
        self._as_listed = {
            (i, j)
            for (i, j, _), shift in zip(self._pairs, cells)
            if images.operations[i] == images.operations[j] and not shift.any()
        }

    def components(self, disordered: list[int]) -> list[DisorderGroup]:
        """The components that the disordered images form, each with its rivals."""
        is_disordered = set(disordered)
        pairs = [pair for pair in self._pairs if is_disordered.issuperset(pair[:2])]
        links = [(i, j) for i, j, _ in pairs if self._belong_together(i, j)]
        # Where a molecule and its own image make an impossible whole, the two are alternatives.
        tangled = {
            k for part in self._parts(links, is_disordered) if self._is_tangled(part, is_disordered) for k in part
        }
        links = [link for link in links if link[0] not in tangled or link in self._as_listed]
        component_of: dict[int, DisorderGroup] = {}
        for members in self._parts(links, is_disordered):
            site = max((self._sites[k] for k in members), key=lambda site: site.occupancy)
            if _is_unsorted_half(site) and self._is_tangled(members, is_disordered):
                raise _cannot_be_sorted([self._sites[k] for k in members])
            is_attached = any(self._bonded[k] - is_disordered for k in members)
            elements = Counter(self._symbols[k] for k in members)
            origin = int(self._origins[members].min())
            component_of |= dict.fromkeys(members, DisorderGroup(members, site, origin, elements, is_attached))
        for i, j, distance in pairs:
            if component_of[i] is not component_of[j] and self._exclude_each_other(i, j, distance):
                component_of[i].rivals.add(component_of[j])
                component_of[j].rivals.add(component_of[i])
        return list(dict.fromkeys(component_of.values()))

    def _parts(self, links: list[tuple[int, int]], disordered: set[int]) -> list[list[int]]:
        """The sets of disordered images that these links join."""
        return [part for part in connected_parts(len(self._sites), links) if part[0] in disordered]

    def _belong_together(self, i: int, j: int) -> bool:
        """Whether two nearby disordered images are of one component, to judge by groups, bonds and occupancies."""
        first, second = self._sites[i], self._sites[j]
        if first.group != second.group:
            return False
        if first.group.startswith("-") and (i, j) not in self._as_listed:  # a negative group excludes its own images
            return False
        difference = abs(first.occupancy - second.occupancy)
        if (i, j) in self._bonds:
            on_one_side_of_half = (first.occupancy > HALF) == (second.occupancy > HALF)
            return bool(first.group) or (difference <= SCATTER and on_one_side_of_half)
        is_alike = difference <= ROUNDING and first.assembly == second.assembly and not _is_unsorted_half(first)
        return is_alike and (i, j) in self._as_listed

    def _exclude_each_other(self, i: int, j: int, distance: float) -> bool:
        """Whether two images of different components are too close to be there at once, and may be alternatives."""
        first, second = self._sites[i], self._sites[j]
        symbols = [self._symbols[i], self._symbols[j]]
        are_bonded = (i, j) in self._bonds and all(covalent_radius(symbol) < LARGE_ION for symbol in symbols)
        is_close = distance < CLOSEST_CONTACT[symbols.count("H")] or are_bonded
        are_of_two_groups = bool(first.group and second.group) and first.group != second.group
        return is_close and (are_of_two_groups or first.occupancy + second.occupancy <= 1 + ROUNDING)

    def _is_tangled(self, members: list[int], disordered: set[int]) -> bool:
        """Whether sites of at most half occupancy have bonds that no molecule has: far too short, or in a triangle."""
        if self._sites[members[0]].occupancy > HALF:
            return False
        for i, j in combinations(members, 2):
            if (i, j) in self._bonds:
                length = self._bonds[i, j]
                radii = covalent_radius(self._symbols[i]) + covalent_radius(self._symbols[j])
                corners = self._bonded[i] & self._bonded[j]
                in_triangle = not self._sites[i].group and any(k in members or k not in disordered for k in corners)
                if length < SHORTEST_BOND * radii or in_triangle or self._symbols[i] == self._symbols[j] == "H":
                    return True
        return False


def _is_unsorted_half(site: AtomRecord) -> bool:
    """Whether a site is half occupied and has no group, so that nothing says which alternative it belongs to."""
    return not site.group and abs(site.occupancy - 0.5) <= HALF - 0.5 + 1e-9


def _cannot_be_sorted(sites: list[AtomRecord]) -> ValueError:
    return ValueError(
        f"it is disordered: {abridged(site.label for site in sites)} are half occupied, and no disorder groups say "
        "which belong together; edit it down to one component"
    )


def _chosen(components: list[DisorderGroup]) -> list[DisorderGroup]:
    """The components that are kept: the most occupied first, and of equal ones the first group."""
    without_alternative = [
        component.site
        for component in components
        if _is_unsorted_half(component.site) and component.is_attached and not component.rivals
    ]
    if without_alternative:
        raise _cannot_be_sorted(without_alternative)
    # For each component that wins its room: the part of the cells in which neither it nor a known rival is there.
    vacancies: dict[DisorderGroup, float] = {}
    for component in sorted(components, key=_precedence):
        site = component.site
        if winners := component.rivals & vacancies.keys():
            for winner in winners:
                vacancies[winner] -= site.occupancy
        elif site.group or site.occupancy > HALF or component.rivals or not component.is_attached:
            vacancies[component] = 1 - site.occupancy
    # Alternatives need not touch: a water may be in either of two holes.
    majors: list[DisorderGroup] = []
    for component in vacancies:
        for major in majors:
            if _fills(component, major, vacancies[major]):
                vacancies[major] -= component.site.occupancy
                break
        else:
            majors.append(component)
    return majors


def _precedence(component: DisorderGroup) -> tuple[float, int, str, int]:
    """The key by which components are chosen: by falling occupancy, then by group, then by the file's order.

    All images of one site so come in a row, and the copies of a molecule turn out alike.
    """
    site = component.site
    occupancy = 0.5 if abs(site.occupancy - 0.5) <= HALF - 0.5 else round(site.occupancy, 3)
    group = site.group.lstrip("-")
    return -occupancy, len(group), group, component.origin


def _fills(minor: DisorderGroup, major: DisorderGroup, vacancy: float) -> bool:
    """Whether the `minor` component is an alternative that accounts for the `vacancy` of the `major` one."""
    occupancy = minor.site.occupancy
    in_one_group = minor.site.group == major.site.group
    if occupancy > vacancy + ROUNDING or (in_one_group and occupancy > major.site.occupancy - ROUNDING):
        return False
    if minor.site.assembly and minor.site.assembly == major.site.assembly and not in_one_group:
        return True
    return minor.elements == major.elements and (not in_one_group or occupancy >= vacancy - ROUNDING)
