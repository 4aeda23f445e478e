"""What PDB, mmCIF and .gro files share: atoms in residues, the alternative locations of disordered ones, and water."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from xrsolve.deck.connectivity import close_pairs
from xrsolve.deck.structures.frame import AtomRecord, Frame, abridged
from xrsolve.deck.structures.labels import frame_of_sites

WATERS = ("HOH", "WAT", "SOL", "H2O", "DOD", "TIP3", "TIP4", "TIP5", "SPC", "SWM4")  # names of residues
SAME_ROOM = 1.2  # Å; molecules with atoms this close cannot both be there


def frame_of_residues(sites: Sequence[AtomRecord], residue_names: Sequence[str]) -> Frame:
    """The structure of sites whose `assembly` is their residue and whose `group` is their alternative location."""
    waters = {site.assembly for site, name in zip(sites, residue_names) if name in WATERS}
    sites = [  # CHARMM names the charge site of its water as if it were an oxygen
        replace(site, element="EP") if site.label == "OM" and name in WATERS else site
        for site, name in zip(sites, residue_names)
    ]
    chosen = _first_locations(sites)
    warnings: tuple[str, ...] = ()
    if any(site.group for site in sites):
        used = " or ".join(sorted({site.group for site in chosen} - {""}))
        names = abridged(name for site, name in zip(sites, residue_names) if site.group)
        warnings += (f"it has disordered sites in {names}, and only the alternative location {used} of each is used",)
    frame = frame_of_sites(chosen, warnings)
    residues = defaultdict(list)
    for site, atom in zip(frame.sites, frame.atoms):
        residues[site.assembly].append(atom.symbol)
    if any(residues[water] == ["O"] for water in waters):
        frame = replace(frame, warnings=(*frame.warnings, "the hydrogens of its water are missing; add them"))
    return replace(frame, sites=())


def _first_locations(sites: Sequence[AtomRecord]) -> list[AtomRecord]:
    """The sites of each residue's first location, unless an earlier location of another residue takes its room."""
    first: dict[str, str] = {}  # by residue, the location that is first in the alphabet
    for site in sites:
        if site.group:
            first[site.assembly] = min(site.group, first.get(site.assembly, site.group))
    chosen = [site for site in sites if site.group in ("", first.get(site.assembly))]
    movable = [site for site in chosen if site.group]
    displaced = set()
    for i, j, _ in close_pairs([site.position for site in movable], SAME_ROOM):
        if movable[i].group != movable[j].group:
            later = max(movable[i], movable[j], key=lambda site: site.group)
            displaced.add(later.assembly)
    return [site for site in chosen if not (site.group and site.assembly in displaced)]
