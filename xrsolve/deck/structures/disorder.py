"""One ordered crystal out of a disordered one: of each set of alternatives, the most occupied."""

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
CLOSEST_CONTACT = (2.0, 1.4, 1.2)  # Å, between unbonded atoms of which none, one or both are hydrogen
SHORTEST_BOND = 0.7  # times the sum of two covalent radii


@dataclass(eq=False)
class DisorderGroup:
    """Disordered sites of the cell that are there together or not at all."""

    members: list[int]
    site: AtomRecord  # the most occupied one, which stands for all
    origin: int  # the first of the file's sites in it
    elements: Counter[str]
    is_attached: bool  # whether it is bonded to the ordered part
    rivals: set["DisorderGroup"] = field(default_factory=set)  # those that need its room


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
    """Which sites of the cell are near each other. `sites` and `symbols` are by image."""

    def __init__(self, images: Images, sites: list[AtomRecord], symbols: list[str]) -> None:
        self._sites, self._symbols, self._origins = sites, symbols, images.origins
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
        return [part for part in connected_parts(len(self._sites), links) if part[0] in disordered]

    def _belong_together(self, i: int, j: int) -> bool:
        one, other = self._sites[i], self._sites[j]
        if one.group != other.group or one.group.startswith("-") and (i, j) not in self._as_listed:
            return False
        difference = abs(one.occupancy - other.occupancy)
        if (i, j) in self._bonds:
            return bool(one.group) or difference <= SCATTER and (one.occupancy > HALF) == (other.occupancy > HALF)
        is_alike = difference <= ROUNDING and one.assembly == other.assembly and not _is_unsorted_half(one)
        return is_alike and (i, j) in self._as_listed

    def _exclude_each_other(self, i: int, j: int, distance: float) -> bool:
        one, other = self._sites[i], self._sites[j]
        are_of_two_groups = bool(one.group and other.group) and one.group != other.group
        hydrogens = [self._symbols[i], self._symbols[j]].count("H")
        is_close = distance < CLOSEST_CONTACT[hydrogens] or (i, j) in self._bonds and _are_light(self._symbols, i, j)
        return is_close and (are_of_two_groups or one.occupancy + other.occupancy <= 1 + ROUNDING)

    def _is_tangled(self, members: list[int], disordered: set[int]) -> bool:
        """Whether sites of at most half occupancy have bonds that no molecule has: far too short, or in a triangle."""
        if self._sites[members[0]].occupancy > HALF:
            return False
        for i, j in combinations(members, 2):
            if (length := self._bonds.get((i, j))) is not None:
                radii = covalent_radius(self._symbols[i]) + covalent_radius(self._symbols[j])
                corners = self._bonded[i] & self._bonded[j]
                in_triangle = not self._sites[i].group and any(k in members or k not in disordered for k in corners)
                if length < SHORTEST_BOND * radii or in_triangle or self._symbols[i] == self._symbols[j] == "H":
                    return True
        return False


def _are_light(symbols: Sequence[str], *atoms: int) -> bool:
    """Whether none is a large metal ion, which is within bonding distance of neighbours that do not exclude it."""
    return all(covalent_radius(symbols[k]) < 1.4 for k in atoms)


def _is_unsorted_half(site: AtomRecord) -> bool:
    return not site.group and abs(site.occupancy - 0.5) <= HALF - 0.5 + 1e-9


def _cannot_be_sorted(sites: list[AtomRecord]) -> ValueError:
    return ValueError(
        f"it is disordered: {abridged(site.label for site in sites)} are half occupied, and no disorder groups say "
        "which belong together; edit it down to one component"
    )


def _chosen(components: list[DisorderGroup]) -> list[DisorderGroup]:
    """The components that are kept: the most occupied first, and of equal ones the first group."""
    if loose := [c.site for c in components if _is_unsorted_half(c.site) and c.is_attached and not c.rivals]:
        raise _cannot_be_sorted(loose)
    vacancies: dict[
        DisorderGroup, float
    ] = {}  # of each kept one: the occupancy that its known rivals do not account for
    for component in sorted(components, key=_precedence):
        site = component.site
        if winners := component.rivals & vacancies.keys():
            for winner in winners:
                vacancies[winner] -= site.occupancy
        elif site.group or site.occupancy > HALF or component.rivals or not component.is_attached:
            vacancies[component] = 1 - site.occupancy
    # Alternatives need not touch: a water may be in either of two holes.
    kept: list[DisorderGroup] = []
    for component in vacancies:
        if major := next((other for other in kept if _fills(component, other, vacancies[other])), None):
            vacancies[major] -= component.site.occupancy
        else:
            kept.append(component)
    return kept


def _precedence(component: DisorderGroup) -> tuple[float, int, str, int]:
    """The order of choice. All images of one site come in a row, so that the copies of a molecule turn out alike."""
    site = component.site
    occupancy = 0.5 if abs(site.occupancy - 0.5) <= HALF - 0.5 else round(site.occupancy, 3)
    return -occupancy, len(site.group.lstrip("-")), site.group.lstrip("-"), component.origin


def _fills(component: DisorderGroup, other: DisorderGroup, vacancy: float) -> bool:
    """Whether a component is the alternative that accounts for the `vacancy` of another."""
    site, major = component.site, other.site
    if site.occupancy > vacancy + ROUNDING or site.group == major.group and site.occupancy > major.occupancy - ROUNDING:
        return False
    if site.assembly and site.assembly == major.assembly and site.group != major.group:
        return True
    return component.elements == other.elements and (site.group != major.group or site.occupancy >= vacancy - ROUNDING)
