"""The roots of an exciton Hamiltonian: what they are, where they sit, how bright they are, and what is stored."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from xrsolve.calculation.methods.excitons.doubts import omitted_states
from xrsolve.calculation.methods.excitons.molecules import Shape
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.description import couplings_of, described_root, state_labeller, with_transition_dipole
from xrsolve.excitons.aggregate import Aggregate, lowest_states
from xrsolve.excitons.basis import CATION, ExcitonProduct, Manifold
from xrsolve.excitons.lattice import cell_label
from xrsolve.numerics.arrays import Array
from xrsolve.results.codec import Tree
from xrsolve.results.sections import Couplings
from xrsolve.results.types import CHARACTERS, RootResult
from xrsolve.results.units import ELECTRONVOLTS

SPELLED_OUT = 4  # molecules, up to which a product's name lists those in the ground state too
MOST_LOST = 0.25  # of a root's weight, to intruders; a root that is one barely intruded product loses 0.3
MOST_COUPLINGS = 300  # products, up to which `xr.couplings` puts the whole matrix into the result


class _Root(NamedTuple):
    """An eigenvector of one block of the Hamiltonian. The ground state is a block of its own."""

    energy: float  # above the ground state, in hartree
    multiplicity: int
    start: int  # the number of the block's first product
    vector: Array  # over the block's products

    @property
    def span(self) -> slice:
        """The block's place among all products."""
        return slice(self.start, self.start + len(self.vector))


class _Moments(NamedTuple):
    """Transition moments from the ground state, each as [product, axis] in atomic units."""

    electric: Array  # mu
    magnetic: Array  # -i m, about the product's position R
    displaced: Array  # R x mu, with R from the aggregate's centre


class ExcitonRoots:
    """The lowest roots of an aggregate. Products are numbered through all wanted manifolds in turn.

    Among the singlets, the ground state is a product too, with no excitation in it.
    """

    def __init__(
        self,
        plan: Plan,
        aggregate: Aggregate,
        manifolds: Sequence[Manifold],
        molecules: Sequence[Shape],
        centres: Array,
        report: Callable[[str], None],
    ) -> None:
        self._plan = plan
        self._aggregate = aggregate
        self._manifolds = manifolds
        self._molecules = molecules
        self._centres = centres
        self._label = state_labeller(plan.deck)
        self._products: list[ExcitonProduct] = []
        self._multiplicities: list[int] = []  # of each product
        self._blocks: list[csr_array] = []
        self.warnings: list[str] = []
        self.intruders: list[str] = []  # all of them, also those that touch no root

        self._roots = self._lowest_roots(report)
        self.energies = [aggregate.ground_energy + root.energy for root in self._roots]
        self.warnings += self._omission_warnings() + self._intruder_warnings() + self._collapse_warnings()
        if plan.deck.keys.xr.couplings and len(self._products) > MOST_COUPLINGS:
            self.warnings.append(
                f"couplings: {len(self._products)} products are too many to list; export --hamiltonian"
            )

    @cached_property
    def described(self) -> list[RootResult]:
        """The roots with their character, their spread over the molecules, and their intensities."""
        characters = np.array([self._character(product) for product in self._products])
        described = []
        for root, populations in zip(self._roots, self._populations):
            weights = root.vector**2
            result = described_root(
                self._aggregate.ground_energy + root.energy,
                root.energy,
                root.multiplicity,
                {kind: weights[characters[root.span] == kind].sum() for kind in CHARACTERS},
                weights,
                partial(self._name_in_block, root.start),
            )
            if populations.any() and not self._plan.deck.keys.lattice:
                result = replace(result, participation=float(1 / np.sum(populations**2)))
            if self._has_intensities and self._is_excited(root):
                electric, magnetic, displaced = (root.vector @ moments[root.span] for moments in self._moments)
                result = with_transition_dipole(result, electric)
                if not self._plan.deck.keys.lattice:  # a root of an infinite crystal has no position
                    rotatory_strength = float(electric @ (magnetic + root.energy / 2 * displaced))
                    result = replace(result, rotatory_strength=rotatory_strength)
            described.append(result)
        return described

    @property
    def couplings(self) -> Couplings | None:
        """The whole Hamiltonian matrix, if the deck asks for it and it is small enough to list."""
        if not self._plan.deck.keys.xr.couplings or len(self._products) > MOST_COUPLINGS:
            return None
        matrix = self._matrix.toarray() + self._aggregate.ground_energy * np.eye(len(self._products))
        return couplings_of([self._name(product) for product in self._products], self._multiplicities, [matrix])

    @property
    def arrays(self) -> Tree:
        """The Hamiltonian and the roots' populations for the result file, as docs/reference/files.md lists them."""
        upper = scipy.sparse.triu(self._matrix, format="coo")
        tree = {
            "ground_energy": self._aggregate.ground_energy,
            "rows": upper.row.astype(np.int32),
            "columns": upper.col.astype(np.int32),
            "values": upper.data,
            "labels": "\n".join(map(self._name, self._products)),
            "multiplicities": np.array(self._multiplicities),
            "molecules": self._excited_molecules,
            "populations": self._populations,
        }
        if self._plan.has_atoms:
            tree |= {"centres": self._centres, "positions": self._positions}
        if self._has_intensities:
            tree |= {"transition_dipoles": self._moments.electric, "magnetic_dipoles": self._moments.magnetic}
        return tree

    def _lowest_roots(self, report: Callable[[str], None]) -> list[_Root]:
        """The deck's number of roots: of each multiplicity that it names, or else of all together."""
        xr = self._plan.deck.keys.xr
        roots = []
        for manifold in self._manifolds:
            multiplicity = manifold.multiplicity
            basis, matrix = self._aggregate.block(manifold)
            report(f"roots of multiplicity {multiplicity}")
            ground_states = int(multiplicity == 1)
            if ground_states:
                roots.append(_Root(0.0, 1, self._add_block([()], 1, csr_array((1, 1))), np.ones(1)))
            energies, vectors = lowest_states(matrix, xr.roots - ground_states)
            start = self._add_block(basis.products, multiplicity, matrix)
            roots += [_Root(float(energy), multiplicity, start, vector) for energy, vector in zip(energies, vectors.T)]
            if xr.multiplicity and ground_states + len(basis) < xr.roots:
                self._warn_of_fewer(f"{ground_states + len(basis)} states of multiplicity {multiplicity}")
        if not roots:
            raise self._plan.deck.multiplicity_error("the molecules' active spaces are too small for any such state")
        roots.sort(key=lambda root: root.energy)
        if xr.multiplicity:
            return roots
        if len(roots) < xr.roots:
            self._warn_of_fewer(f"{len(roots)} states")
        return roots[: xr.roots]

    def _add_block(self, products: Sequence[ExcitonProduct], multiplicity: int, matrix: csr_array) -> int:
        """Append a block's products and matrix, and return the number of its first product."""
        start = len(self._products)
        self._products += products
        self._multiplicities += [multiplicity] * len(products)
        if products:
            self._blocks.append(matrix)
        return start

    def _warn_of_fewer(self, available: str) -> None:
        self.warnings.append(f"xr.roots asks for more than the {available} that many_body.states makes")

    def _is_excited(self, root: _Root) -> bool:
        """Whether the root is any but the product of the molecules' ground states."""
        return bool(self._products[root.start])

    @cached_property
    def _matrix(self) -> csr_array:
        """The Hamiltonian over all products, counted from the ground state's energy."""
        return scipy.sparse.block_diag(self._blocks, format="csr")

    @cached_property
    def _excited_molecules(self) -> Array:
        """The two molecules that each product excites, as [product, 2]. A lone one comes twice, and none is -1."""
        count = len(self._molecules)
        return np.array(
            [
                (product[0].molecule % count, product[-1].molecule % count) if product else (-1, -1)
                for product in self._products
            ]
        )

    @cached_property
    def _positions(self) -> Array:
        """Where each product sits, as [product, axis] in bohr: between its molecules, or at the aggregate's centre."""
        is_ground = self._excited_molecules[:, :1] < 0
        return np.where(is_ground, self._centres.mean(axis=0), self._centres[self._excited_molecules].mean(axis=1))

    @cached_property
    def _populations(self) -> Array:
        """Each molecule's share of each root's excitation, as [root, molecule]. Each half of a pair counts a half."""
        shares = np.zeros((len(self._roots), len(self._molecules) + 1))  # the ground state's -1 adds to the last column
        for row, root in zip(shares, self._roots):
            np.add.at(row, self._excited_molecules[root.span], root.vector[:, None] ** 2 / 2)
        return shares[:, :-1]

    @property
    def _has_intensities(self) -> bool:
        """Whether the ground state is among the products, and has dipoles to the others."""
        return self._plan.has_atoms and self._manifolds[0].multiplicity == 1

    @cached_property
    def _moments(self) -> _Moments:
        """The products' transition moments. The singlets follow the ground state, and the lone ones come first."""
        singlets = self._manifolds[0]
        electric, magnetic = np.zeros((2, len(self._products), 3))
        of_singlets = self._aggregate.dipoles(singlets)
        excited = slice(1, 1 + len(of_singlets))
        electric[excited] = of_singlets
        of_molecules = np.vstack([molecule.magnetic for molecule in self._molecules])
        magnetic[1 : 1 + len(of_molecules)] = of_molecules
        magnetic[excited] = self._aggregate.split_states(singlets).T @ magnetic[excited]
        return _Moments(electric, magnetic, np.cross(self._positions - self._centres.mean(axis=0), electric))

    def _character(self, product: ExcitonProduct) -> str:
        """Which of the CHARACTERS a product has. A hole or an electron is judged against the deck's charges."""
        deck = self._plan.deck
        if len(product) == 2:
            return "charge_transfer" if product[0].kind == CATION else "double"
        if not product:
            return "ground"
        if not deck.carrier:
            return "local"
        (ion,) = product
        if not (deck.fragments[ion.molecule].carrier or deck.keys.many_body.charge):
            return "charge_transfer"
        return "ground" if ion in self._aggregate.lowest_level(ion.molecule, ion.kind) else "local"

    def _name(self, product: ExcitonProduct) -> str:
        """A product's name, such as A(S1) B(S0). Among many molecules, it leaves out those in their ground states."""
        fragments = self._plan.deck.fragments
        states = {excitation.molecule: excitation.label for excitation in product}
        if len(fragments) <= SPELLED_OUT and not self._plan.deck.keys.lattice:
            states = dict.fromkeys(range(len(fragments)), (0, "S0")) | states
        labels = []
        for site, (charge, name) in sorted(states.items()):
            cell, m = divmod(site, len(fragments))
            labels.append(self._label(m, charge - fragments[m].carrier, name) + cell_label(cell))
        return " ".join(labels) or "ground"

    def _name_in_block(self, start: int, number: int) -> str:
        return self._name(self._products[start + number])

    def _omission_warnings(self) -> list[str]:
        """A warning for each spin whose highest root lies above a state that the model leaves out."""
        states = [shape.states for shape in self._molecules]
        centres = self._centres
        if vectors := self._plan.deck.cell_vectors:
            centres = np.vstack([centres, *(centres + vector for vector in vectors)])
        warnings = []
        for manifold in self._manifolds:
            roots = self._roots
            if self._plan.deck.keys.xr.multiplicity:
                roots = [root for root in roots if root.multiplicity == manifold.multiplicity]
            highest = max((root.energy for root in roots), default=0.0)
            warnings += [
                f"excitons: from about {energy * ELECTRONVOLTS:.2f} eV up, there are states of multiplicity "
                f"{manifold.multiplicity} that the roots leave out; {advice}, or ask for fewer roots"
                for advice, energy in omitted_states(manifold, states, centres).items()
                if energy < highest
            ]
        return warnings

    def _intruder_warnings(self) -> list[str]:
        """Name the main intruder of each root that loses much of its weight to such states, and list all intruders."""
        spoiled_roots: dict[str, list[int]] = {}
        for manifold in self._manifolds:
            vectors = {
                number: root.vector
                for number, root in enumerate(self._roots)
                if self._is_excited(root) and root.multiplicity == manifold.multiplicity
            }
            size = len(self._aggregate.block(manifold)[0])
            lost = self._aggregate.lost_weights(manifold, np.reshape(list(vectors.values()), (len(vectors), size)).T)
            self.intruders += lost
            for number, lost_to_each in zip(vectors, np.transpose(list(lost.values()))):
                if lost_to_each.sum() > MOST_LOST:
                    spoiled_roots.setdefault(list(lost)[np.argmax(lost_to_each)], []).append(number)
        return [
            f"an intruder: {intruder}. It makes these roots doubtful: {', '.join(map(str, numbers))}"
            for intruder, numbers in spoiled_roots.items()
        ]

    def _collapse_warnings(self) -> list[str]:
        """A warning if an excited singlet has fallen below the ground state, which the model keeps apart from it."""
        if not any(root.energy < 0 and root.multiplicity == 1 for root in self._roots):
            return []
        return [
            "excitons: an excited singlet lies below the product of the molecules' ground states, so the model, which "
            "allows only one excitation or pair, does not describe this aggregate; use many_body.method direct"
        ]
