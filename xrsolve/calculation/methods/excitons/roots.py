"""The roots of an exciton Hamiltonian: what they are, where they sit, how bright they are, and what is stored."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from xrsolve.calculation.methods.excitons.doubts import omitted_states
from xrsolve.calculation.methods.excitons.molecules import Shape
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.description import couplings_of, described_root, state_labeller, with_transition_dipole
from xrsolve.excitons.aggregate import Aggregate, lowest_states
from xrsolve.excitons.basis import CATION, ExcitonProduct, Manifold
from xrsolve.numerics.arrays import Array
from xrsolve.results.codec import Tree
from xrsolve.results.sections import Couplings
from xrsolve.results.types import CHARACTERS, RootResult
from xrsolve.results.units import ELECTRONVOLTS

SPELLED_OUT = 4  # molecules, up to which a product's name lists those in the ground state too
MOST_LOST = 0.25  # of a root's weight, to intruders; a root that is one barely intruded product loses 0.3
MOST_COUPLINGS = 300  # products, up to which `xr.couplings` puts the whole matrix into the result


class ExcitonRoots:
    """Over the products of all wanted manifolds in turn. Among the singlets, the ground state is a product too."""

    def __init__(
        self,
        plan: Plan,
        aggregate: Aggregate,
        manifolds: Sequence[Manifold],
        molecules: Sequence[Shape],
        centres: Array,
        report: Callable[[str], None],
    ) -> None:
        self._plan, self._aggregate, self._molecules, self._centres = plan, aggregate, molecules, centres
        self._label, self._manifolds, xr = state_labeller(plan.deck), manifolds, plan.deck.keys.xr
        self._products: list[ExcitonProduct] = []
        self._spins: list[int] = []
        self._blocks: list[csr_array] = []
        self.warnings: list[str] = []
        self.intruders: list[str] = []  # all of them, also those that touch no root
        found = []
        for manifold in manifolds:
            basis, matrix = aggregate.block(manifold)
            report(f"roots of multiplicity {manifold.multiplicity} among {len(basis)} products")
            if ground := int(manifold.multiplicity == 1):
                found.append((0.0, len(self._products), np.ones(1)))
                self._add([()], 1, csr_array((1, 1)))
            values, vectors = lowest_states(matrix, xr.roots - ground)
            found += [(float(value), len(self._products), vector) for value, vector in zip(values, vectors.T)]
            self._add(basis.products, manifold.multiplicity, matrix)
            if xr.multiplicity and ground + len(basis) < xr.roots:
                self._fewer(ground + len(basis), f" of multiplicity {manifold.multiplicity}")
        if not xr.multiplicity and len(found) < xr.roots:
            self._fewer(len(found), "")
        # Each root is its energy above the ground state, the number of its block's first product, and its vector.
        self._roots = sorted(found, key=lambda root: root[0])[: None if xr.multiplicity else xr.roots]
        if not self._roots:
            raise plan.deck.multiplicity_error("the molecules' active spaces are too small for any such state")
        self.energies = [aggregate.ground_energy + energy for energy, *_ in self._roots]
        self.warnings += self._omissions() + self._intrusions() + self._falls()
        if xr.couplings and len(self._products) > MOST_COUPLINGS:
            self.warnings.append(
                f"couplings: {len(self._products)} products are too many to list; export --hamiltonian"
            )

    @cached_property
    def described(self) -> list[RootResult]:
        """The roots with their character, their spread over the molecules, and their intensities."""
        kinds = np.array([self._character(excitations) for excitations in self._products])
        roots = []
        for (energy, start, vector), shares in zip(self._roots, self._populations):
            span, weights = slice(start, start + len(vector)), vector**2
            root = described_root(
                self._aggregate.ground_energy + energy,
                energy,
                self._spins[start],
                {kind: weights[kinds[span] == kind].sum() for kind in CHARACTERS},
                weights,
                partial(self._name_in_block, start),
            )
            root = replace(root, participation=float(1 / np.sum(shares**2)) if shares.any() else None)
            if self._is_bright and self._products[start]:
                dipole, magnetic, moment = (vector @ table[span] for table in self._moments)
                rotatory_strength = float(dipole @ (magnetic + energy / 2 * moment))
                root = replace(with_transition_dipole(root, dipole), rotatory_strength=rotatory_strength)
            roots.append(root)
        return roots

    @property
    def couplings(self) -> Couplings | None:
        """The whole Hamiltonian matrix, if the deck asks for it and it is small enough to list."""
        if not self._plan.deck.keys.xr.couplings or len(self._products) > MOST_COUPLINGS:
            return None
        matrix = self._matrix.toarray() + self._aggregate.ground_energy * np.eye(len(self._products))
        return couplings_of([self._name(excitations) for excitations in self._products], self._spins, [matrix])

    @property
    def arrays(self) -> Tree:
        """As docs/reference/files.md lists them."""
        upper = scipy.sparse.triu(self._matrix, format="coo")
        tree = {
            "ground_energy": self._aggregate.ground_energy,
            "rows": upper.row.astype(np.int32),
            "columns": upper.col.astype(np.int32),
            "values": upper.data,
            "labels": "\n".join(map(self._name, self._products)),
            "multiplicities": np.array(self._spins),
            "molecules": self._places,
            "populations": self._populations,
        }
        if self._plan.has_atoms:
            tree |= {"centres": self._centres, "positions": self._positions}
        if self._is_bright:
            tree |= {"transition_dipoles": self._moments[0], "magnetic_dipoles": self._moments[1]}
        return tree

    def _add(self, products: Sequence[ExcitonProduct], multiplicity: int, matrix: csr_array) -> None:
        self._products += products
        self._spins += [multiplicity] * len(products)
        self._blocks += [matrix] if products else []

    def _fewer(self, count: int, which: str) -> None:
        self.warnings.append(f"xr.roots asks for more than the {count} states{which} that many_body.states makes")

    @cached_property
    def _matrix(self) -> csr_array:
        return scipy.sparse.block_diag(self._blocks, format="csr")

    @cached_property
    def _places(self) -> Array:
        """[product, its first or second excitation]: the molecule. A lone one comes twice; the ground state has -1."""
        return np.array([(p[0].molecule, p[-1].molecule) if p else (-1, -1) for p in self._products])

    @cached_property
    def _positions(self) -> Array:
        return np.where(self._places[:, :1] < 0, self._centres.mean(axis=0), self._centres[self._places].mean(axis=1))

    @cached_property
    def _populations(self) -> Array:
        """[root, molecule]: its share of the excitation. Each half of a pair counts a half."""
        shares = np.zeros((len(self._roots), len(self._molecules) + 1))
        for row, (_, start, vector) in zip(shares, self._roots):
            np.add.at(row, self._places[start : start + len(vector)], vector[:, None] ** 2 / 2)
        return shares[:, :-1]

    @property
    def _is_bright(self) -> bool:
        """Whether the ground state is among the products, and has dipoles to the others."""
        return self._plan.has_atoms and self._manifolds[0].multiplicity == 1

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """[product, axis]: the transition dipole mu, the magnetic one about the product's position R, and R x mu."""
        dipoles, magnetic = np.zeros((2, len(self._products), 3))
        singlets = self._aggregate.dipoles(self._manifolds[0])
        dipoles[1 : 1 + len(singlets)] = singlets
        lone = np.vstack([molecule.magnetic for molecule in self._molecules])
        magnetic[1 : 1 + len(lone)] = lone
        excited = slice(1, 1 + len(singlets))
        magnetic[excited] = self._aggregate.split_states(self._manifolds[0]).T @ magnetic[excited]
        return dipoles, magnetic, np.cross(self._positions - self._centres.mean(axis=0), dipoles)

    def _character(self, excitations: ExcitonProduct) -> str:
        if len(excitations) == 2:
            return "charge_transfer" if excitations[0].kind == CATION else "double"
        if excitations and self._plan.deck.carrier:  # against the deck's charges, as `direct` has it
            (m, kind, _), fragments = excitations[0], self._plan.deck.fragments
            at_home = fragments[m].carrier or self._plan.deck.keys.many_body.charge
            lowest = excitations[0] in self._aggregate.lowest_level(m, kind)
            return ("ground" if lowest else "local") if at_home else "charge_transfer"
        return "local" if excitations else "ground"

    def _name_in_block(self, start: int, number: int) -> str:
        return self._name(self._products[start + number])

    def _name(self, excitations: ExcitonProduct) -> str:
        fragments, states = self._plan.deck.fragments, {one.molecule: one.label for one in excitations}
        if len(fragments) <= SPELLED_OUT:
            states = dict.fromkeys(range(len(fragments)), (0, "S0")) | states
        labels = (self._label(m, charge - fragments[m].carrier, name) for m, (charge, name) in sorted(states.items()))
        return " ".join(labels) or "ground"

    def _omissions(self) -> list[str]:
        """A warning for each spin whose highest root lies above a state that the model leaves out."""
        warnings, states = [], [shape.states for shape in self._molecules]
        for manifold in self._manifolds:
            highest = max(
                (energy for energy, start, _ in self._roots if self._spins[start] == manifold.multiplicity), default=0
            )
            highest = highest if self._plan.deck.keys.xr.multiplicity else self._roots[-1][0]
            warnings += [
                f"excitons: from about {energy * ELECTRONVOLTS:.2f} eV up, there are states of multiplicity "
                f"{manifold.multiplicity} that the roots leave out; {advice}, or ask for fewer roots"
                for advice, energy in omitted_states(manifold, states, self._centres).items()
                if energy < highest
            ]
        return warnings

    def _intrusions(self) -> list[str]:
        """A warning for each intruder that leads in taking much of some root's weight."""
        spoiled: dict[str, list[int]] = {}
        for manifold in self._manifolds:
            numbers = [
                k
                for k, (_, start, _) in enumerate(self._roots)
                if self._products[start] and self._spins[start] == manifold.multiplicity
            ]
            size = len(self._aggregate.block(manifold)[0])
            vectors = np.reshape([self._roots[k][2] for k in numbers], (len(numbers), size)).T
            lost = self._aggregate.lost_weights(manifold, vectors)
            self.intruders += lost
            for number, shares in zip(numbers, np.transpose(list(lost.values()))):
                if shares.sum() > MOST_LOST:
                    spoiled.setdefault(list(lost)[np.argmax(shares)], []).append(number)
        return [
            f"an intruder: {intruder}. It makes these roots doubtful: {', '.join(map(str, roots))}"
            for intruder, roots in spoiled.items()
        ]

    def _falls(self) -> list[str]:
        """A warning if an excited singlet has fallen below the ground state, which the model keeps apart from it."""
        if not any(energy < 0 and self._spins[start] == 1 for energy, start, _ in self._roots):
            return []
        return [
            "excitons: an excited singlet lies below the product of the molecules' ground states, so the model, which "
            "allows only one excitation or pair, does not describe this aggregate; use many_body.method direct"
        ]
