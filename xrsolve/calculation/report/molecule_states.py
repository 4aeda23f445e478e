"""What is said of each molecule's own excited states: their kinds, and whether its active space lacks a low one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from xrsolve.calculation.plan import PreparedPlan
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.systems.system import Isolated
from xrsolve.excitons.basis import ANION, CATION, SINGLET, TRIPLET
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.orbitals.kinds import OrbitalKinds
from xrsolve.orbitals.outside_states import TOO_CLOSE
from xrsolve.results.sections import ActiveSpace, MoleculeState
from xrsolve.results.types import RootResult
from xrsolve.results.units import ELECTRONVOLTS

# The weight of single excitations in a state, below which it counts as doubly excited. The dark ππ* states of the
# polyenes, which are partly so, have more.
SINGLY_EXCITED = 0.1
SPIN_NAMES = {1: "singlet", 3: "triplet"}


def with_molecule_states(plan: PreparedPlan, isolated: Sequence[Isolated], roots: Sequence[RootResult]) -> PreparedPlan:
    """The plan whose report on each active space of `select: states` lists that molecule's own states.

    They are those that the orbitals were chosen for, and any further ones that the `roots` need.
    """
    supplied = _states_for_each_molecule(plan, roots)
    spaces: dict[int, ActiveSpace] = dict(plan.active_spaces)
    by_shape: dict[tuple, list[MoleculeState]] = {}
    for m, (site, alone) in enumerate(zip(plan.sites, isolated)):
        if site.active and site.fragment.active_space and site.fragment.active_space.select == "states":
            if site.shape not in by_shape:
                by_shape[site.shape] = _states_of(site, alone, supplied)
            spaces[m] = replace(spaces[m], states=by_shape[site.shape])
    return replace(plan, active_spaces=spaces)


def outside_state_warnings(plan: PreparedPlan, roots: Sequence[RootResult], ground_energy: float | None) -> list[str]:
    """A warning for each molecule that may have a state below the highest root, and outside its active space.

    Two things must hold. The state's estimated energy is below that root's, and the state is among the lowest that the
    molecule must supply. Either alone would mislead: plain roots lie too high, and a solvent supplies no root at all.
    `ground_energy` is that of the isolated fragments, if there is one.
    """
    if plan.deck.carrier:
        return []
    multiplicities = plan.deck.keys.xr.multiplicity or (1, 3)
    if 1 in multiplicities:
        ground_energy = roots[0].energy
    highest = np.inf if ground_energy is None else roots[-1].energy - ground_energy
    supplied = _states_for_each_molecule(plan, roots)
    molecules = plan.molecules.fragments
    warnings = []
    for m, states in plan.outside_states.items():
        lower = [
            f"a {SPIN_NAMES[state.multiplicity]} ({state.kind}) near {state.energy * ELECTRONVOLTS:.0f} eV"
            for state in states
            if state.multiplicity in multiplicities
            and state.energy < highest + TOO_CLOSE
            and state.held_below < max(supplied[state.multiplicity], 1)
        ]
        if lower:
            space = molecules[m].active_space
            assert space is not None
            advice = "raise its `singlets` and `triplets`" if space.select == "states" else "try `active_space: auto`"
            warnings.append(
                f"fragment {molecules[m].name}: a lower state may lie outside the active space, and so be missing from "
                f"the roots: {' and '.join(lower)}; {advice}"
            )
    return list(dict.fromkeys(warnings))


def _states_for_each_molecule(plan: PreparedPlan, roots: Sequence[RootResult]) -> dict[int, int]:
    """By multiplicity, the excited singlets and the triplets among the roots, shared evenly among the molecules."""
    excited = Counter(root.multiplicity for root in roots) - Counter([1])
    return {multiplicity: ceil(excited[multiplicity] / len(plan.molecules.fragments)) for multiplicity in SPIN_NAMES}


def _states_of(site: Site, alone: Isolated, supplied: dict[int, int]) -> list[MoleculeState]:
    """A molecule's wanted singlets and triplets, and at least those `supplied`, in its own Hamiltonian."""
    assert site.fragment.active_space is not None
    singlets, triplets = site.fragment.active_space.wanted_states
    counts = {SINGLET: max(singlets, supplied[1]), TRIPLET: max(triplets, supplied[3]), CATION: 0, ANION: 0}
    states = MoleculeStates.of(alone.fci, site.fragment.closed_pairs, counts)
    molecule = molecule_of([site])
    mole = bare_mole(molecule)
    kinds = OrbitalKinds.of(molecule, mole)
    assert kinds is not None
    active = alone.orbitals.coefficients[:, site.fragment.frozen_core :] / norms_of(mole)[:, None]

    listed = []
    for letter, spin in (("S", SINGLET), ("T", TRIPLET)):
        for number, (energy, amplitudes) in enumerate(zip(states.energies[spin], states.single_excitations(spin)), 1):
            is_single = np.sum(amplitudes**2) > SINGLY_EXCITED
            kind = kinds.of_excitation(active, amplitudes, active) if is_single else "double"
            listed.append(MoleculeState(name=f"{letter}{number}", energy=float(energy), kind=kind))
    return listed
