"""A group of molecules solved by XR, and reduced to its effective Hamiltonians over the model's products.

The group is solved once in each charge and spin that the model needs. The solver is given the products as targets, and
follows the roots that span them best, which need not be the lowest. `resonance.py` then reduces those roots.

The singlets are solved first. Their products have the molecules' ions and triplets in them, and so their states are the
start for every other charge and spin.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from xrsolve.excitons.basis import CATION, GROUND, MULTIPLICITIES, Basis, ExcitonProduct, Manifold
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.excitons.resonance import Reduction, reduced_to_products, with_resonant_roots
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.numerics.angular import clebsch_gordan
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem, Settings, Solution
from xrsolve.optimize.shared import SharedStates
from xrsolve.optimize.solve import solve
from xrsolve.optimize.targets import Target, target_term, target_vectors
from xrsolve.properties import character
from xrsolve.properties.dipole import Dipole
from xrsolve.properties.multiplets import Multiplet
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.terms import Hamiltonian

NEUTRAL_SINGLETS = (0, 1)  # the charge and multiplicity of the ground state


@dataclass(frozen=True)
class IntruderState:
    """A state outside the model that mixes with some combination of the model's products, led by this `product`.

    `spanned` is the weight, from 0 to 1, that the combination keeps in the roots chosen for the effective Hamiltonian.
    `mixes_with` has that state's leading products, each as one multiplet for each molecule. It is empty if they could
    not be named.
    """

    product: ExcitonProduct
    spanned: float
    mixes_with: Sequence[tuple[Multiplet, ...]]


@dataclass
class GroupHamiltonian:
    """The effective Hamiltonian of a group: for each manifold, a matrix over the products of its `group_basis`.

    The `matrices` count from the group's ground state, in hartree.

    An intruder is a state outside the model that mixes strongly with the products. Each manifold that has any has a
    matrix leaks[product, intruder] (see `Reduction`). A state with the amplitudes c[product] loses the weight
    (c @ leaks)[k]^2 to intruder k.
    """

    binding: float = 0.0  # the ground state's energy less those of the isolated molecules
    matrices: dict[Manifold, Array] = field(default_factory=dict)
    dipoles: Array = field(default_factory=lambda: np.zeros((0, 3)))  # from the ground state, [singlet product, axis]
    leaks: dict[Manifold, Array] = field(default_factory=dict)


@dataclass
class GroupSolver:
    """The solver of a few molecules, with their `hamiltonian` over orthonormal orbitals and their FCIs, `fragments`.

    `summed` says that the group is one of several whose Hamiltonians are added up. A state outside the model can shift
    a product's energy or lend it intensity, and the sum would count that once for each neighbour. So a summed group has
    its resonant roots joined (see `resonance.py`), and the borrowed intensity taken out of its transition dipoles. A
    group that is the whole aggregate keeps its true roots and intensities.

    `reduced` does the work. It leaves each solve in `solutions`, and a description of each leak in `intruders`.
    """

    hamiltonian: Hamiltonian
    fragments: Sequence[FragmentFCI]
    molecules: Sequence[MoleculeStates]
    settings: Settings
    dipole: Dipole | None
    summed: bool
    report: Callable[[str], None]
    solutions: list[Solution] = field(default_factory=list, init=False)
    intruders: dict[Manifold, list[IntruderState]] = field(default_factory=dict, init=False)
    _singlets_states: SharedStates = field(default_factory=SharedStates, init=False)

    def reduced(self, manifolds: Sequence[Manifold]) -> GroupHamiltonian:
        """Solve the group for its effective Hamiltonian. Manifolds of one charge and spin share one solve."""
        bases: dict[tuple[int, int], list[Basis]] = {NEUTRAL_SINGLETS: []}  # first, for the ground state's energy
        for manifold in manifolds:
            same_symmetry = bases.setdefault((manifold.charge, manifold.multiplicity), [])
            basis = group_basis(manifold, self.molecules)
            if basis.products:
                same_symmetry.append(basis)
        effective = GroupHamiltonian(matrices={manifold: np.zeros((0, 0)) for manifold in manifolds})
        ground_energy = 0.0
        for symmetry, same_symmetry in bases.items():
            products: list[ExcitonProduct] = [()] if symmetry == NEUTRAL_SINGLETS else []
            products += dict.fromkeys(excitations for basis in same_symmetry for excitations in basis.products)
            if not products:
                continue
            model, roots, overlaps = self._solved(*symmetry, products)
            if symmetry == NEUTRAL_SINGLETS:
                ground = int(np.argmax(np.abs(overlaps[0])))
                ground_energy = float(roots.energies[ground])
                ground_amplitude = float(overlaps[0, ground])
                overlaps[:, ground] = 0.0  # so that no excited product is reduced to the ground root
            for basis in same_symmetry:
                rows = overlaps[[products.index(excitations) for excitations in basis.products]]
                reduction = reduced_to_products(rows, roots.energies - ground_energy, self.summed)
                effective.matrices[basis.manifold] = reduction.matrix
                if reduction.leaks.size:
                    effective.leaks[basis.manifold] = reduction.leaks
                    self.intruders[basis.manifold] = self._named_intruders(model, roots, basis, reduction)
                if symmetry == NEUTRAL_SINGLETS and self.dipole:
                    root_dipoles = self._transition_dipoles(model, roots, ground, ground_amplitude)
                    effective.dipoles = reduction.states @ root_dipoles
        isolated = sum(molecule.ground_energy for molecule in self.molecules)
        effective.binding = self.hamiltonian.constant + ground_energy - isolated
        return effective

    def _solved(
        self, charge: int, multiplicity: int, products: Sequence[ExcitonProduct]
    ) -> tuple[AnyModel, Roots, Array]:
        """Solve for the roots that hold the products. Returns the model, those roots and overlaps[product, root]."""
        self.report(f"states of charge {charge} and multiplicity {multiplicity}")
        sectors = [molecule.sector(GROUND) for molecule in self.molecules]
        if charge:  # any molecule may start as the ion, since the solver moves electrons between them
            m, kind, _ = products[0][0]
            sectors[m] = self.molecules[m].sector(kind)
        targets = [_target(excitations, multiplicity, self.molecules) for excitations in products]
        fragments = [fragment.in_sector(sector) for fragment, sector in zip(self.fragments, sectors)]
        settings = replace(self.settings, roots=len(products), multiplicity=multiplicity)
        # A solve replaces the shared states by its own, so all but the first get a copy.
        shared = copy(self._singlets_states) if self.solutions else self._singlets_states
        # The solver would tighten its filter for a root near the energy of the separated molecules. With that energy
        # infinite, every root is solved to the same absolute accuracy.
        problem = Problem(
            replace(self.hamiltonian, sectors=tuple(sectors)), fragments, settings, np.inf, targets, shared
        )
        solution = solve(problem)
        self.solutions.append(solution)
        vectors = target_vectors(solution.model, targets)
        roots = with_resonant_roots(solution, vectors)
        return solution.model, roots, vectors @ roots.right.T

    def _transition_dipoles(self, model: AnyModel, roots: Roots, ground: int, ground_amplitude: float) -> Array:
        """The transition dipoles <root| mu |ground root> as [root, axis], less what a `summed` group has borrowed.

        `ground` is the number of the ground root, and `ground_amplitude` its overlap a with the product |0> of the
        molecules' ground states. The root's sign is chosen to make a positive. The borrowed part is

            |a| sum over molecules m of <root| Q_m mu_m |0>,

        where Q_m projects on the singlets of molecule m that the model omits.
        """
        assert self.dipole is not None
        dipoles = np.sign(ground_amplitude) * self.dipole.matrices(model, roots)[:, :, ground].T
        if not self.summed:
            return dipoles
        in_ground_states = [molecule.member(GROUND, 0, 0) for molecule in self.molecules]
        omitted: list[list] = [[], [], []]  # by axis: the part of mu |ground> in the molecules' omitted singlets
        for m, (molecule, span) in enumerate(zip(self.molecules, self.hamiltonian.spans)):
            for components, operator in zip(omitted, self.dipole.one_body[:, span, span]):
                members = list(in_ground_states)
                members[m] = molecule.sector(GROUND), molecule.omitted_part(operator)
                components.append(target_term(abs(ground_amplitude), members))
        return dipoles - roots.right @ target_vectors(model, omitted).T

    def _named_intruders(
        self, model: AnyModel, roots: Roots, basis: Basis, reduction: Reduction
    ) -> list[IntruderState]:
        """For each leak, the product that leads in it, and the heaviest products outside the model in its root."""
        neutral = [fci.in_sector(molecule.sector(GROUND)) for fci, molecule in zip(self.fragments, self.molecules)]
        in_model = {_labels(excitations, len(neutral)) for excitations in [(), *basis.products]}
        intruders = []
        for leak, root in zip(reduction.leaks.T, reduction.leaking_roots):
            outside = [
                candidate
                for candidate in character.named_products(model, roots.taken(slice(root, root + 1)), neutral)
                if tuple((part.charge, part.name) for part in candidate.multiplets) not in in_model
            ]
            outside.sort(key=lambda candidate: -candidate.weights[0])
            leading = [
                candidate.multiplets for candidate in outside[:2] if candidate.weights[0] > outside[0].weights[0] / 2
            ]
            intruders.append(IntruderState(basis.products[np.argmax(np.abs(leak))], float(1 - leak @ leak), leading))
        return intruders


def group_basis(manifold: Manifold, molecules: Sequence[MoleculeStates]) -> Basis:
    """The products of a manifold within a group, where any two molecules may hold a pair of excitations."""
    return Basis(manifold, [molecule.levels for molecule in molecules], list(combinations(range(len(molecules)), 2)))


def _labels(excitations: ExcitonProduct, count: int) -> tuple[tuple[int, str], ...]:
    """The charge and the name of the state that each of `count` molecules has in a product."""
    excited = {excitation.molecule: excitation.label for excitation in excitations}
    return tuple(excited.get(m, (0, "S0")) for m in range(count))


def _target(excitations: ExcitonProduct, multiplicity: int, molecules: Sequence[MoleculeStates]) -> Target:
    """A product, coupled to this multiplicity with M = S, as a sum of products of the molecules' spin components.

    The model creates a cation before its anion, and the solver goes by molecule; exchanging two ions changes the sign.
    """
    coupled = {(0, 0): 1.0}
    sign = 1
    if len(excitations) == 2:
        first, second = excitations
        coupled = _coupled(MULTIPLICITIES[first.kind] - 1, multiplicity - 1)
        if first.kind == CATION and first.molecule > second.molecule:
            sign = -1
    components = []
    for steps, coefficient in coupled.items():
        members = [molecule.member(GROUND, 0, 0) for molecule in molecules]
        for (m, kind, state), step in zip(excitations, steps):
            members[m] = molecules[m].member(kind, state, step)
        components.append(target_term(sign * coefficient, members))
    return components


def _coupled(spin: int, total: int) -> dict[tuple[int, int], float]:
    """The Clebsch-Gordan coefficients with which two equal spins make a `total` spin S with M = S.

    Both arguments are twice the spin. The keys are the steps that each of the two is down from its own M = S.
    """
    steps = spin - total // 2
    return {
        (k, steps - k): clebsch_gordan(spin, spin - 2 * k, spin, total - spin + 2 * k, total) for k in range(steps + 1)
    }
