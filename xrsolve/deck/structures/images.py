"""All sites of a cell: the images R x + t of the sites x that its file lists, under its symmetry operations.

A site on a special position, such as an axis or an inversion centre, is its own image under several operations, and is
there only once.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from xrsolve.deck.connectivity import MOST_ATOMS
from xrsolve.deck.structures.frame import AtomRecord, Cell, Frame
from xrsolve.deck.structures.lattice import periodic_pairs
from xrsolve.deck.structures.space_groups import SAME_SITE, symmetric_vectors

HALF = 0.505  # the occupancy up to which a site and its own image can be alternatives
# A site of at most HALF occupancy may lie near the image of another by chance, so it repeats that only if this near.
EXACT_COPY = 0.01  # Å
SAME_OCCUPANCY = 0.01  # a site that repeats another has its occupancy, but for rounding


@dataclass(frozen=True)
class Images:
    """The sites of a whole cell. Image k is made by `operations[k]` of the file's site `origins[k]`."""

    origins: NDArray
    operations: NDArray
    positions: NDArray  # Cartesian, in Å, and not moved back into the cell
    cell: Cell

    def only(self, chosen: NDArray) -> "Images":
        """The images for which `chosen` is true."""
        return Images(self.origins[chosen], self.operations[chosen], self.positions[chosen], self.cell)


def filled_cell(frame: Frame, sites: tuple[AtomRecord, ...], operations: NDArray) -> Images:
    """The distinct images of all sites, in the order of the `operations`, which are [operation, 3, 4].

    A listed site that is the image of an earlier one adds nothing.
    """
    assert frame.cell is not None
    if len(sites) * len(operations) > 20 * MOST_ATOMS:  # with room for the images that will turn out to coincide
        raise ValueError(f"its cell holds more than the limit of {MOST_ATOMS} atoms")
    as_stated = np.array(frame.cell.vectors)
    vectors = symmetric_vectors(as_stated, operations)
    rows = []  # each image's operation, site and position
    # Site by site, since a resumed run must find the coordinates of its result file to the last bit.
    for origin, (site, atom) in enumerate(zip(sites, frame.atoms)):
        position = np.array(atom.coordinates, float)
        if frame.cell.symmetry is None:
            rows.append((0, origin, position))
            continue
        images = operations @ np.append(np.linalg.solve(as_stated.T, position), 1.0)
        gaps = (images[:, None] - images + 0.5) % 1 - 0.5  # fractional, between each two images, less whole cells
        same = np.linalg.norm(gaps @ vectors, axis=2) < SAME_SITE
        if site.group.startswith("-"):  # a negative group lies across a symmetry element without obeying it
            same = np.eye(len(images), dtype=bool)
        is_first_of_its_place = same.argmax(axis=1) == np.arange(len(images))
        for k in np.flatnonzero(is_first_of_its_place):
            exact = images[k] - gaps[k, same[k]].mean(axis=0)  # a file's 0.3333 is not quite on its axis
            rows.append((int(k), origin, exact @ vectors))
    made_by, origins, positions = map(np.array, zip(*sorted(rows, key=lambda row: row[0])))
    cell = replace(frame.cell, vectors=tuple(map(tuple, vectors.tolist())))
    filled = Images(origins, made_by, positions, cell)
    return filled.only(~np.isin(origins, _repeated_sites(frame, sites, filled)))


def _repeated_sites(frame: Frame, sites: tuple[AtomRecord, ...], filled: Images) -> list[int]:
    """The listed sites that are images of earlier ones, as where a file has a whole molecule on a special position."""
    repeated = set()
    pairs, _ = periodic_pairs(filled.positions, filled.cell, SAME_SITE)
    for i, j, distance in pairs:
        earlier, later = sorted(filled.origins[[i, j]].tolist())
        first, second = sites[earlier], sites[later]
        is_alike = frame.atoms[earlier].symbol == frame.atoms[later].symbol and first.group == second.group
        is_copy = distance < EXACT_COPY or min(first.occupancy, second.occupancy) > HALF
        if earlier != later and is_alike and is_copy and abs(first.occupancy - second.occupancy) < SAME_OCCUPANCY:
            repeated.add(later)
    return sorted(repeated)
