"""A group of molecules solved by XR, and reduced to its effective Hamiltonians over the model's products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from xrsolve.excitons.basis import CATION, GROUND, MULTIPLICITIES, Basis, Manifold, Product
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.numerics.angular import clebsch_gordan
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem, Settings, Solution
from xrsolve.optimize.solve import solve
from xrsolve.optimize.targets import Target, component_of, target_vectors
from xrsolve.properties import character
from xrsolve.properties.couplings import WELL_SPANNED, Effective
from xrsolve.properties.dipole import Dipole
from xrsolve.properties.multiplets import Multiplet
from xrsolve.xr.terms import Hamiltonian


@dataclass(frozen=True)
class Intruder:
    """The `product` has only the weight `spanned` in the roots, and mixes most with these multiplets."""

    product: Product
    spanned: float
    mixes_with: tuple[Multiplet, ...]


@dataclass
class GroupHamiltonian:
    """What a group adds up to. Its `matrices` count from its ground state."""

    binding: float = 0.0  # the ground state's energy less those of the isolated molecules
    matrices: dict[Manifold, Array] = field(default_factory=dict)
    dipoles: Array = field(default_factory=lambda: np.zeros((0, 3)))  # from the ground state, [singlet product, axis]


@dataclass
class Group:
    """Its `hamiltonian` is over orthonormal orbitals, and each of its `fragments` has the states of its molecule."""

    hamiltonian: Hamiltonian
    fragments: Sequence[FragmentFCI]
    molecules: Sequence[MoleculeStates]
    settings: Settings
    dipole: Dipole | None
    report: Callable[[str], None]
    solutions: list[Solution] = field(default_factory=list, init=False)
    intruders: list[Intruder] = field(default_factory=list, init=False)

    def reduced(self, manifolds: Sequence[Manifold]) -> GroupHamiltonian:
        """Manifolds of one charge and spin share their roots, and each takes those with the most weight in it."""
        bases = [group_basis(manifold, self.molecules) for manifold in manifolds]
        found, ground = GroupHamiltonian(), 0.0
        for symmetry in dict.fromkeys([(0, 1), *((manifold.charge, manifold.multiplicity) for manifold in manifolds)]):
            alike = [basis for basis in bases if (basis.manifold.charge, basis.manifold.multiplicity) == symmetry]
            found.matrices |= {basis.manifold: np.zeros((0, 0)) for basis in alike}
            products = list(dict.fromkeys([*[()] * (symmetry == (0, 1)), *(p for b in alike for p in b.products)]))
            if not products:
                continue
            solution, overlaps = self._solved(*symmetry, products)
            energies = solution.roots.energies
            if symmetry == (0, 1):
                ground = float(energies[lowest := np.argmax(np.abs(overlaps[0]))])
                phase, overlaps[:, lowest] = np.sign(overlaps[0, lowest]), 0.0
            for basis in filter(len, alike):
                rows = overlaps[[products.index(excitations) for excitations in basis.products]]
                roots = np.sort(np.argsort(-np.sum(rows**2, axis=0), kind="stable")[: len(rows)])
                effective = Effective.of(rows[:, roots], energies[roots] - ground)
                found.matrices[basis.manifold] = effective.matrix
                if effective.spanned < WELL_SPANNED:
                    self._note_intruder(solution, basis, effective, roots)
                if symmetry == (0, 1) and self.dipole:
                    moments = self.dipole.matrices(solution.model, solution.roots)[:, roots, lowest]
                    found.dipoles = phase * effective.vectors @ moments.T
        found.binding = self.hamiltonian.constant + ground - sum(molecule.ground_energy for molecule in self.molecules)
        return found

    def _solved(self, charge: int, multiplicity: int, products: Sequence[Product]) -> tuple[Solution, Array]:
        """The roots that are most like the products, and <product | root>."""
        self.report(f"{len(products)} states of charge {charge} and multiplicity {multiplicity}")
        sectors = [molecule.sector(GROUND) for molecule in self.molecules]
        if charge:
            m, kind, _ = products[0][0]
            sectors[m] = self.molecules[m].sector(kind)
        targets = [_target(excitations, multiplicity, self.molecules) for excitations in products]
        fragments = [fragment.in_sector(sector) for fragment, sector in zip(self.fragments, sectors)]
        settings = replace(self.settings, roots=len(products), multiplicity=multiplicity)
        # With no asymptote to resolve, every root is solved to the same absolute accuracy.
        solution = solve(
            Problem(replace(self.hamiltonian, sectors=tuple(sectors)), fragments, settings, np.inf, targets)
        )
        self.solutions.append(solution)
        return solution, target_vectors(solution.model, targets) @ solution.roots.right.T

    def _note_intruder(self, solution: Solution, basis: Basis, effective: Effective, roots: Array) -> None:
        root = roots[np.argmax(np.abs(effective.vectors[effective.weakest]))]
        closed = [fci.in_sector(molecule.sector(GROUND)) for fci, molecule in zip(self.fragments, self.molecules)]
        named = character.named_products(solution.model, solution.roots.taken(slice(root, root + 1)), closed)
        inside = {_names(excitations, len(closed)) for excitations in [(), *basis.products]}
        outside = [p for p in named if tuple((part.charge, part.name) for part in p.multiplets) not in inside]
        heaviest = max(outside, key=lambda candidate: candidate.weights[0], default=None)
        product = basis.products[effective.weakest]
        self.intruders.append(Intruder(product, effective.spanned, heaviest.multiplets if heaviest else ()))


def group_basis(manifold: Manifold, molecules: Sequence[MoleculeStates]) -> Basis:
    return Basis(manifold, [molecule.counts for molecule in molecules], list(combinations(range(len(molecules)), 2)))


def _names(excitations: Product, count: int) -> tuple[tuple[int, str], ...]:
    excited = {one.molecule: one.label for one in excitations}
    return tuple(excited.get(m, (0, "S0")) for m in range(count))


def _target(excitations: Product, multiplicity: int, molecules: Sequence[MoleculeStates]) -> Target:
    paired = len(excitations) == 2
    coupled = _coupled(MULTIPLICITIES[excitations[0].kind] - 1, multiplicity - 1) if paired else {(0, 0): 1.0}
    anion_first = paired and excitations[0].kind == CATION and excitations[0].molecule > excitations[1].molecule
    components = []
    for steps, coefficient in coupled.items():
        members = [molecule.member(GROUND, 0, 0) for molecule in molecules]
        for (m, kind, state), step in zip(excitations, steps):
            members[m] = molecules[m].member(kind, state, step)
        components.append(component_of((-1) ** anion_first * coefficient, members))
    return components


def _coupled(each: int, total: int) -> dict[tuple[int, int], float]:
    """The coefficients with which two equal spins make M = S, by their steps down from M = S. Spins are doubled."""
    steps = each - total // 2
    return {
        (k, steps - k): clebsch_gordan(each, each - 2 * k, each, total - each + 2 * k, total) for k in range(steps + 1)
    }
