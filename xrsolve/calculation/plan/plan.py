"""The plan of a calculation: a deck with its basis sets and files loaded, before anything is computed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import yaml

from xrsolve.calculation.plan.bases import fitting_basis, named_basis
from xrsolve.calculation.plan.identity import basis_identity, deciding_keys
from xrsolve.calculation.plan.integral_file import read_integral_file
from xrsolve.calculation.plan.placing import expected_shares, molecule_sites, read_guesses, share_sites
from xrsolve.calculation.plan.settings import loosened_for_large_group, solver_settings
from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.shared_orbitals import SharedOrbitals
from xrsolve.deck.connectivity import close_atoms
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.methods import Method
from xrsolve.deck.resolved import Deck
from xrsolve.expansion import Group, groups_within_reach
from xrsolve.integrals.basis import cardinal_number, fitting_shells
from xrsolve.integrals.molden import MoldenFile
from xrsolve.integrals.molecule import CorePotential, Shell
from xrsolve.integrals.psi4_backend import psi4_executable
from xrsolve.integrals.pyscf_backend import FEW_FUNCTIONS
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Settings
from xrsolve.xr.orders import Order


@dataclass(frozen=True)
class Plan:
    """A deck with all that it names. It holds no open file, so it can be sent to a worker.

    The deck's fragments are separate molecules, the parts of one molecule (`whole`), or shares of a file's orbitals.
    `molecules` and `molecule_sites` have the atoms and basis in each case, and `sites` the fragments that XR solves.
    """

    deck: Deck
    shells: dict[str, tuple[Shell, ...]]  # by element
    potentials: dict[str, CorePotential]  # by element
    integrals: str  # the program that `auto` came to, or "fcidump"
    file: SharedOrbitals | None = None  # the deck's FCIDUMP file
    larger: tuple[Plan, ...] = ()  # the same fragments in the correction's bases, smallest first
    response: Plan | None = None  # the same molecules in the basis of their polarization, if the deck has one
    scan_start: Mapping[str, float] | None = None  # the variables at which a scan chooses its active spaces
    guesses: dict[str, MoldenFile] = field(default_factory=dict)  # the files that SCFs start from, by their names

    @classmethod
    def of(cls, deck: Deck) -> Plan:
        """Load the basis sets and the files that a deck names."""
        if deck.keys.fcidump:
            return cls(deck, {}, {}, "fcidump", read_integral_file(deck))
        program = _integral_program(deck.molecule or deck)
        molecules, shells, potentials = named_basis(deck.molecule or deck, ("basis",))
        plan = cls(deck, shells, potentials, program, guesses=read_guesses(molecules))
        return replace(plan.with_molecules(molecules), larger=_larger(molecules), response=_response(molecules))

    def at(self, variables: Mapping[str, float]) -> Plan:
        """The plan at another point of a scan."""
        larger, response = (
            tuple(plan.at(variables) for plan in self.larger),
            self.response and self.response.at(variables),
        )
        return replace(self, deck=self.deck.at(variables), larger=larger, response=response)

    def with_molecules(self, molecules: Deck) -> Plan:
        """The plan with other `molecules`, in the same basis. The parts of one molecule get their expected sizes."""
        if self.separable:
            return replace(self, deck=molecules)
        keys = self.deck.keys.model_copy(update={"cartesian": molecules.keys.cartesian})
        notes = tuple(dict.fromkeys(self.deck.notes + molecules.notes))
        plan = replace(self, deck=replace(self.deck, keys=keys, molecule=molecules, notes=notes))
        return replace(plan, deck=replace(plan.deck, fragments=expected_shares(plan.deck, plan.molecule_sites[0])))

    @property
    def separable(self) -> bool:
        """Whether the fragments are molecules of their own, and so have an interaction energy."""
        return self.deck.keys.separable

    @property
    def has_atoms(self) -> bool:
        """Whether there are atoms and a basis, as there are for all decks but those of an integral file."""
        return self.file is None

    @property
    def knows_electrons(self) -> bool:
        """Whether the fragments' electrons are known yet. The parts of one molecule get theirs from its SCF."""
        return self.deck.molecule is None

    @property
    def molecules(self) -> Deck:
        """The deck whose fragments are entire molecules: this one, or that of the one molecule that is cut."""
        return self.deck.molecule or self.deck

    @cached_property
    def molecule_sites(self) -> list[Site]:
        """The `molecules` at their places, with their basis. An active space has its expected number of orbitals."""
        return (
            molecule_sites(self.molecules, self.shells, self.potentials, self.fitting, self.guesses)
            if self.has_atoms
            else []
        )

    @cached_property
    def sites(self) -> list[Site]:
        """The fragments that XR solves, at their places."""
        return self._sites()

    def _sites(self) -> list[Site]:
        if self.separable:
            return self.molecule_sites
        return share_sites(self.deck, np.vstack([np.zeros((0, 3)), *(site.positions for site in self.molecule_sites)]))

    @property
    def basis_name(self) -> str:
        """The name of the basis, by element if need be, or that of the integral file."""
        basis = self.deck.keys.fcidump or self.deck.keys.basis
        return basis if isinstance(basis, str) else ", ".join(f"{key}: {name}" for key, name in basis.items())

    def cardinal(self) -> int:
        """The cardinal number X of the basis, as in cc-pVXZ, which is taken from the heaviest element."""
        element = max(self.shells, key=NUCLEAR_CHARGES.__getitem__)
        basis = self.deck.keys.basis
        name = basis if isinstance(basis, str) else basis.get(element) or basis["Default"]
        return cardinal_number(name, element, self.shells[element])

    @cached_property
    def fitting(self) -> dict[str, tuple[Shell, ...]]:
        """The auxiliary shells of density fitting by element, or none for exact integrals."""
        return fitting_basis(self.molecules, self.shells, self.potentials, self.bodies)

    @property
    def warnings(self) -> list[str]:
        """What is doubtful about the input."""
        of_larger_bases = [doubt for plan in self.larger for doubt in plan.deck.doubts]
        return list(dict.fromkeys([*self.deck.warnings(), *of_larger_bases]))

    @property
    def method(self) -> Method:
        """The many-body method."""
        return self.deck.keys.method

    @property
    def bodies(self) -> int:
        """The most fragments that are solved together."""
        return self.method.largest_group(len(self.deck.fragments) * self.copies, self.deck.keys.many_body.bodies)

    @property
    def copies(self) -> int:
        """How often one fragment can be in a group: twice in an infinite crystal, where it meets its own copies."""
        return 2 if self.deck.keys.lattice else 1

    @cached_property
    def neighbours(self) -> list[tuple[int, int]]:
        """The pairs (m < n) of fragments whose nearest atoms are within the cutoff, and that are worth solving."""
        cutoff, fragments = self.deck.keys.many_body.cutoff, self.deck.fragments
        pairs: Iterable[tuple[int, int]] = combinations(range(len(fragments)), 2)
        if cutoff is not None:
            reach = max(cutoff * self.deck.bohr_per_unit, 1e-3) + 1e-9  # a pair exactly at the cutoff is within it
            pairs = sorted({(m, n) for (m, _), (n, _), _ in close_atoms(self.deck.positions(), reach) if m != n})
        if self.skips_solvent_pairs:
            return [(m, n) for m, n in pairs if not (fragments[m].is_empty and fragments[n].is_empty)]
        return list(pairs)

    @property
    def skips_solvent_pairs(self) -> bool:
        """Whether pairs of empty fragments go unsolved: in an exciton model with a cutoff, no excitation needs them."""
        many_body = self.deck.keys.many_body
        has_solvent_pairs = self.copies == 1 and 0 < len(self.deck.chromophores) < len(self.deck.fragments) - 1
        return self.method.model_space and many_body.cutoff is not None and self.bodies == 2 and has_solvent_pairs

    @cached_property
    def distant_pairs(self) -> Array:
        """All pairs that are not among the `neighbours`, as [pair, 2] with the lower number first."""
        is_distant = np.triu(np.ones((len(self.deck.fragments),) * 2, bool), 1)
        is_distant[tuple(np.array(self.neighbours, int).reshape(-1, 2).T)] = False
        return np.argwhere(is_distant)

    @cached_property
    def groups(self) -> list[Group]:
        """The groups of fragments that are solved, smallest first."""
        count = len(self.deck.fragments)
        if self.method.solves_whole:
            return [tuple(range(count))]
        return groups_within_reach(count, self.neighbours, self.bodies)

    @property
    def orders(self) -> tuple[Order, ...]:
        """All XR orders to report; the last gives the result's energy. A single number brings the lower ones along."""
        listed = self.deck.keys.xr.order
        electrons = sum(sum(fragment.sector) for fragment in self.deck.fragments)
        lower = range(min(listed[0], electrons + 1)) if len(listed) == 1 and listed[0] != "exact" else (0,)
        return (*(order for order in lower if order not in listed), *listed)

    def settings(self, memory: float) -> Settings:
        """The solver's settings, with `memory` bytes to use."""
        return solver_settings(self.deck.keys, memory)

    def group_settings(self, sites: Sequence[Site], memory: float) -> Settings:
        """The solver's settings for the group of these sites."""
        is_part_of_aggregate = self.method.model_space and len(sites) < len(self.sites)
        settings = self.settings(memory)
        return loosened_for_large_group(settings, sites) if is_part_of_aggregate else settings

    def resolved(self) -> dict[str, Any]:
        """The deck as plain data, with every default and every `auto` that the plan has settled written out."""
        data = self.deck.resolved()
        if self.has_atoms:
            data |= {"integrals": self.integrals, "density_fitting": bool(self.fitting)}
        for entry, site in zip(data["fragments"], self.sites):
            if "active_orbitals" in entry:
                entry["active_orbitals"] = site.orbitals
        return data

    def resolved_text(self) -> str:
        """The resolved deck as YAML, which is itself a valid deck."""
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)

    def identity(self) -> dict[str, Any]:
        """All that decides the numbers, which must be the same for a file to be resumed or merged with another."""
        data = deciding_keys(self.resolved())
        data["basis"] = basis_identity(self.shells, self.potentials)
        if trajectory := self.deck.trajectory:
            data["frames"] = {"variables": trajectory.variables, "files": trajectory.digest}
        if self.guesses:
            data["guesses"] = {name: file.digest for name, file in self.guesses.items()}
        if self.response:
            data["many_body"]["polarization"] = basis_identity(self.response.shells, self.response.potentials)
        if self.larger:
            data["correction"]["basis"] = [basis_identity(plan.shells, plan.potentials) for plan in self.larger]
        return data | {"fcidump": self.file.digest} if self.file else data


def _integral_program(molecules: Deck) -> str:
    """The program that supplies the integrals, "psi4" or "pyscf"."""
    asked = molecules.keys.integrals
    if asked == "psi4" and not psi4_executable():
        cause = "there is no `psi4` on PATH; install it, or use `integrals: pyscf`"
        raise molecules.source.error(("integrals",), cause)
    if asked != "auto":
        return asked
    # The CASSCF is PySCF's, and so are the faster integrals of large molecules.
    has_active_space = any(fragment.active_space for fragment in molecules.fragments)
    return "psi4" if psi4_executable() and not has_active_space else "pyscf"


def _response(molecules: Deck) -> Plan | None:
    """The plan of the same molecules in the basis of their polarization."""
    keys = molecules.keys.many_body.polarization
    if keys is None:
        return None
    deck, shells, potentials = named_basis(molecules.with_basis(keys.basis, True), ("many_body", "polarization"))
    largest = max(
        sum(shell.size(False) for atom in one.atoms for shell in shells[atom.symbol]) for one in deck.fragments
    )
    can_fit = all(fitting_shells(element, potentials.get(element)) for element in shells)
    changes = {"density_fitting": can_fit and largest > FEW_FUNCTIONS, "cartesian": False}
    return Plan(replace(deck, keys=deck.keys.model_copy(update=changes)), shells, potentials, "pyscf")


def _larger(molecules: Deck) -> tuple[Plan, ...]:
    """The plans of the same molecules in each of the correction's bases, smallest first."""
    correction, path = molecules.keys.correction, ("correction", "basis")
    if correction is None:
        return ()
    decks = [
        molecules.with_basis(basis, correction.frozen_core) for basis in correction.basis or [molecules.keys.basis]
    ]
    plans = sorted((Plan(*named_basis(deck, path), "pyscf") for deck in decks), key=Plan.cardinal)
    if len(plans) == 2 and plans[0].cardinal() == plans[1].cardinal():
        cause = f"both have the cardinal number {plans[0].cardinal()}, so there is nothing to extrapolate"
        raise molecules.source.error(path, f"{cause}; give one, or two like cc-pVTZ and cc-pVQZ")
    return tuple(plans)
