"""The classical terms of an infinite crystal: its Coulomb sums beyond the solved pairs, and its polarization.

They are those of `excitons/coulomb.py` and `induction.py`, at each wave vector k. Let C(k) be the lattice sums between
the molecules' charge densities (d) and their modes of polarization (m), which have unit stiffness (see `__init__.py`).
The energy that two densities have through the polarization of all molecules is then

    W(k) = -C_dm(k) (1 + C_mm(k))^-1 C_md(k).

The energy between two sites is the Fourier transform of that over a mesh of k. A mesh stands for a supercell, whose
periodic images a charge would feel. Their potential is known from the dielectric tensor, and is taken out.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from xrsolve.errors import LimitError
from xrsolve.excitons.basis import ANION, CATION, TRIPLET
from xrsolve.excitons.coulomb import SCREENING, TRANSITION
from xrsolve.excitons.ewald import CoulombSums, potential_of_images
from xrsolve.excitons.lattice import SPAN, cell_indices, cell_numbers, cells_around, site_centres
from xrsolve.numerics.arrays import Array
from xrsolve.polarization.induction import DivergenceError, Polarizable, field_matrices, held_by, softest_molecules

# The least thickness of the supercell, in bohr. What its images leave falls as the cube of that.
SUPERCELL = 100.0
PAIRED = (TRANSITION, CATION, ANION, TRIPLET)  # the densities whose W is needed between two sites, and not only on one


class CrystalTerms:
    """The `ClassicalTerms` of a crystal, whose cell has these `molecules` at centres[molecule, axis].

    `solved` and `excitable` are pairs of sites (see `excitons/lattice.py`), the first of each in cell 0: those that are
    solved as groups, and those that may hold two excitations. A molecule without modes is not polarized.
    `excitons/classical.py` says what `field`, `transfer` and `between` return.
    """

    def __init__(
        self,
        molecules: Sequence[Polarizable],
        centres: Array,
        vectors: Array,
        solved: Sequence[tuple[int, ...]],
        excitable: Sequence[tuple[int, ...]],
    ) -> None:
        self._molecules, self._centres, self._vectors = molecules, centres, vectors
        # The rows of all matrices are each molecule's densities, and then its screening densities on their own.
        self._rows = [np.vstack([molecule.rows, _screening_rows(molecule)]) for molecule in molecules]
        self._starts = np.cumsum([0, *map(len, self._rows)])
        self._places = [molecule.places(start) for molecule, start in zip(molecules, self._starts)]
        self._transitions = np.concatenate([places[TRANSITION].ravel() for places in self._places])
        self._screenings = np.concatenate(
            [
                np.arange(start + len(one.rows), end)
                for one, start, end in zip(molecules, self._starts, self._starts[1:])
            ]
        )
        points = [molecule.cloud.points + centre for molecule, centre in zip(molecules, centres)]
        charges = [np.vstack([rows, molecule.modes]) for rows, molecule in zip(self._rows, molecules)]
        self._is_mode = np.concatenate([np.arange(len(own)) >= len(rows) for own, rows in zip(charges, self._rows)])
        self._sums = CoulombSums(vectors, points, charges)

        # The potential of Ewald's sum averages to zero also within the molecules. That gives it an offset of
        # 2 pi / 3 V times their sum of q r^2, which a sphere cut from the crystal lacks, and which is taken out here.
        spreads = np.concatenate([own @ np.sum(one.cloud.points**2, axis=1) for own, one in zip(charges, molecules)])
        within = 2 * np.pi / (3 * self._sums.volume) * np.outer(self._sums.totals, spreads)
        at_zero = self._sums.at(np.zeros(3)).real - within - within.T
        dipoles = np.vstack([own @ molecule.cloud.points for own, molecule in zip(charges, molecules)])
        self._respond_to_uniform_field(at_zero, dipoles)
        grounds = self._starts[:-1]
        bare, induced = self._bare_and_induced(at_zero)
        self._with_ground = (bare + induced)[:, grounds].sum(axis=1)
        self.electrostatics = float(bare[np.ix_(grounds, grounds)].sum()) / 2
        self.induction = float(induced[np.ix_(grounds, grounds)].sum()) / 2
        self._transform(excitable)
        self._self_energies = np.diag(self._on_site) / 2
        self._held: dict[tuple[int, int], Array] = {}  # by solved pair, its W between the two molecules
        self._couplings = self._summed_couplings.copy()
        for first, second in solved:
            self._take_out(first, second)

    @property
    def binding(self) -> float:
        return self.electrostatics + self.induction

    def self_energy(self, molecule: int, kind: str) -> float | None:
        """The whole energy that the lowest state of a kind gains by polarizing all other molecules, if it has any."""
        places = self._places[molecule].get(kind, np.zeros((0, 0), int))
        return float(self._self_energies[places[0, 0]]) if places.size else None

    def field(self, kind: str) -> Array:
        return field_matrices([places[kind] for places in self._places], self._with_ground, self._on_site)

    def transfer(self) -> tuple[Array, Array, Array]:
        count, singlets = len(self._molecules), [len(places[TRANSITION]) for places in self._places]
        couplings = np.zeros((len(self._cells), count, count, max(singlets), max(singlets)))
        for m, n in product(range(count), repeat=2):
            couplings[:, m, n, : singlets[m], : singlets[n]] = self._couplings[:, self._singlets(m), self._singlets(n)]
        cells, first, second = np.indices(couplings.shape[:3])
        second += count * cell_numbers(self._cells)[cells]
        ascending = first < second
        return first[ascending], second[ascending], couplings[ascending]

    def between(self, first: int, first_kind: str, second: int, second_kind: str) -> Array:
        cell, n = divmod(second, len(self._molecules))
        bras, kets = self._places[first][first_kind][:, :, None, None], self._places[n][second_kind]
        energies = self._induced[self._place_of(cell)][self._paired_place[bras], self._paired_place[kets]]
        totals = self._sums.totals[~self._is_mode]
        energies = energies - self._images[first, second] * totals[bras] * totals[kets]
        own = bras - self._starts[first], kets - self._starts[n]
        if (first, second) in self._held:
            return energies - self._held[first, second][own]
        return energies + self._bare(first, second)[own]

    def beyond_mesh(self, k: Array) -> Array:
        """What `transfer` lacks of the singlets' couplings [singlet, singlet] at a k between the points of the mesh."""
        exact = self._couplings_of(*self._bare_and_induced(self._sums.at(k)))
        return exact - np.tensordot(np.exp(2j * np.pi * self._cells @ k), self._summed_couplings, 1)

    def _respond_to_uniform_field(self, sums: Array, dipoles: Array) -> None:
        """Find the `dielectric` tensor, and the singlets' `total_dipoles`, which include all that they induce."""
        modes = self._is_mode
        answer = self._solved(sums, dipoles[modes])
        self.dielectric = np.eye(3) + 4 * np.pi / self._sums.volume * dipoles[modes].T @ answer
        self.total_dipoles = (dipoles[~modes] - sums[np.ix_(~modes, modes)] @ answer)[self._transitions]

    def _solved(self, sums: Array, driving: Array) -> Array:
        """The amplitudes (1 + C_mm)^-1 driving of the modes. Raises DivergenceError if they have no bound."""
        among_modes = sums[np.ix_(self._is_mode, self._is_mode)]
        try:
            return scipy.linalg.solve(np.eye(len(among_modes)) + among_modes, driving, assume_a="pos")
        except np.linalg.LinAlgError:
            starts = np.cumsum([0, *(len(molecule.modes) for molecule in self._molecules)])
            raise DivergenceError(softest_molecules(np.triu(among_modes.real, 1), starts)) from None

    def _bare_and_induced(self, sums: Array) -> tuple[Array, Array]:
        """C_dd(k) and W(k), from all sums at that k."""
        driving = sums[np.ix_(self._is_mode, ~self._is_mode)]
        return sums[np.ix_(~self._is_mode, ~self._is_mode)], -driving.conj().T @ self._solved(sums, driving)

    def _couplings_of(self, bare: Array, induced: Array) -> Array:
        """The singlets' couplings, between their transition densities with what the dressing adds to each.

        A dressed pair lacks the energy between those two additions, which is of higher order. So it is left out here.
        """
        transitions, screenings = (np.ix_(rows, rows) for rows in (self._transitions, self._screenings))
        return bare[transitions] + induced[transitions] - bare[screenings]

    def _transform(self, excitable: Sequence[tuple[int, ...]]) -> None:
        """Go over the mesh, and find W on each site and between sites, and the singlets' couplings, by cell."""
        count, sites = len(self._molecules), np.array(excitable, int).reshape(-1, 2)
        layers = SUPERCELL * np.linalg.norm(np.linalg.inv(self._vectors), axis=0)
        farthest = np.abs(cell_indices(sites[:, 1] // count)).max(axis=0, initial=1)
        self._reach = np.maximum(np.ceil((layers - 1) / 2).astype(int), 2 * farthest)
        if self._reach.max() > SPAN // 3:
            raise LimitError("the cell is too thin or too skewed; give its reduced cell, or a smaller `separation`")
        self._cells, mesh = cells_around(self._reach), 2 * self._reach + 1
        paired = np.concatenate([places[kind].ravel() for places in self._places for kind in PAIRED])
        self._paired_place = np.zeros(self._starts[-1], int)
        self._paired_place[paired] = np.arange(len(paired))

        on_site = np.zeros((self._starts[-1],) * 2)
        at_k = []
        half = self._cells[len(self._cells) // 2 :] / mesh  # begins with 0; the other half has the conjugates
        for k, weight in zip(half, np.where(half.any(axis=1), 2, 1) / len(self._cells)):
            bare, induced = self._bare_and_induced(self._sums.at(k))
            on_site += weight * induced.real
            at_k.append((weight * induced[np.ix_(paired, paired)], weight * self._couplings_of(bare, induced)))
        phases = np.exp(-2j * np.pi * self._cells @ half.T)
        self._induced, self._summed_couplings = (np.tensordot(phases, part, 1).real for part in zip(*at_k))

        # An image's potential is that in the medium, less that in a vacuum, since W is only what the medium adds.
        offsets = np.diff(site_centres(sites, self._centres, self._vectors), axis=1)[:, 0]
        offsets, supercell = np.vstack([np.zeros(3), offsets]), self._vectors * mesh[:, None]
        own, *others = np.subtract(*(potential_of_images(supercell, offsets, e) for e in (self.dielectric, np.eye(3))))
        self._images = dict(zip(map(tuple, sites.tolist()), others))
        totals = self._sums.totals[~self._is_mode]
        self._on_site = on_site - own * np.outer(totals, totals)

    def _take_out(self, first: int, second: int) -> None:
        """Subtract what a solved pair holds: its whole Coulomb energy, and its share of the polarization."""
        cell, n = divmod(second, len(self._molecules))
        members = self._molecules[first], self._molecules[n]
        sizes = [len(member.rows) for member in members]
        own, other = (slice(self._starts[m], self._starts[m] + size) for m, size in zip((first, n), sizes))
        held = held_by(members, site_centres(np.array([first, second]), self._centres, self._vectors))
        left, right, bare = slice(sizes[0]), slice(sizes[0], None), self._bare(first, second)
        self.electrostatics -= bare[0, 0]
        self.induction -= held.binding
        self._with_ground[own] -= bare[left, 0] + held.with_ground[left]
        self._with_ground[other] -= bare[0, : sizes[1]] + held.with_ground[right]
        self._on_site[own, own] -= held.among_densities[left, left]
        self._on_site[other, other] -= held.among_densities[right, right]
        self._held[first, second] = held.among_densities[left, right]

        transitions = np.ix_(*(member.places(0)[TRANSITION].ravel() for member in members))
        coupling = bare[transitions] - bare[sizes[0] :, sizes[1] :] + self._held[first, second][transitions]
        self._couplings[self._place_of(cell), self._singlets(first), self._singlets(n)] -= coupling

    def _bare(self, first: int, second: int) -> Array:
        """The Coulomb energies between the rows of a molecule of cell 0 and those of another site."""
        n = second % len(self._molecules)
        offset = site_centres(np.array(second), self._centres, self._vectors) - self._centres[first]
        distances = cdist(self._molecules[first].cloud.points, self._molecules[n].cloud.points + offset)
        return self._rows[first] @ (1 / distances) @ self._rows[n].T

    def _place_of(self, cell: int) -> int:
        """The place of the cell with this number among the mesh's cells."""
        return int(np.ravel_multi_index(tuple(cell_indices(cell) + self._reach), tuple(2 * self._reach + 1)))

    def _singlets(self, molecule: int) -> slice:
        """The places of a molecule's singlets among those of the cell."""
        ends = np.cumsum([0, *(len(places[TRANSITION]) for places in self._places)])
        return slice(*ends[molecule : molecule + 2])


def _screening_rows(molecule: Polarizable) -> Array:
    """The charges [singlet, point] of the screening densities, which are zero without a dressing."""
    charges = molecule.cloud.charges
    return charges.get(SCREENING, 0 * charges[TRANSITION])[:, 0]
