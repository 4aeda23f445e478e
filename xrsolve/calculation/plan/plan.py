"""The plan of a calculation: basis data, sites, the source of its Hamiltonians, and the solver's settings."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import yaml

from xrsolve.calculation.plan.bases import named_basis
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.systems.dressed import DressedMolecules, other_flows_of
from xrsolve.calculation.systems.embedded import EmbeddedGroups
from xrsolve.calculation.systems.integral_file import IntegralFile
from xrsolve.calculation.systems.molecules import Molecules
from xrsolve.calculation.systems.source import HamiltonianSource
from xrsolve.deck.connectivity import close_atoms
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.methods import Method
from xrsolve.deck.resolved import Deck, Fragment
from xrsolve.deck.source import KeyPath
from xrsolve.expansion import Group, groups_within_reach
from xrsolve.fragment.determinants import sector_size
from xrsolve.integrals.basis import FITTING_BASIS, cardinal_number, fitting_shells
from xrsolve.integrals.molecule import CorePotential, Shell
from xrsolve.integrals.psi4_backend import psi4_executable
from xrsolve.optimize.problem import Settings, Thresholds
from xrsolve.optimize.residual.precision import PRECISION
from xrsolve.orbitals.active import ActiveOrbitals
from xrsolve.orbitals.targets import expected_orbitals
from xrsolve.xr.orders import Order

EXACT_UP_TO = 250  # basis functions, with an active space
LARGE_GROUP = 1e7  # determinants
TOLERANCE_PER_FILTER = 20.0  # hartree; a few percent of the filter's own error
GROUP_FILTER = 1e-6


@dataclass(frozen=True)
class Plan:
    deck: Deck
    shells: dict[str, tuple[Shell, ...]]  # by element
    potentials: dict[str, CorePotential]  # by element
    integrals: str  # the program that `auto` came to, or "fcidump"
    file: IntegralFile | None = None
    larger: tuple[Plan, ...] = ()  # the same fragments in the correction's bases
    baseline: Plan | None = None  # and in the deck's, if dynamic correlation makes the correction count from that
    scan_start: Mapping[str, float] | None = None  # the variables at which a scan chooses its active spaces
    active: tuple[ActiveOrbitals | None, ...] = ()  # each fragment's active orbitals, once they are known
    whole: Plan | None = None  # the molecule that the fragments are cut from, as one fragment
    shared_orbitals: Mapping[str, Any] | None = None  # its arrays for the result file, once `file` has its integrals

    @classmethod
    def of(cls, deck: Deck) -> Plan:
        integrals = deck.keys.integrals
        if deck.keys.fcidump:
            return cls(deck, {}, {}, "fcidump", IntegralFile.of(deck))
        if deck.molecule:
            whole = cls.of(deck.molecule)
            keys, notes = (
                deck.keys.model_copy(update={"cartesian": whole.deck.keys.cartesian}),
                deck.notes + whole.deck.notes,
            )
            deck = replace(
                deck, keys=keys, fragments=_expected_shares(deck, whole.sites[0]), molecule=whole.deck, notes=notes
            )
            return cls(deck, whole.shells, whole.potentials, whole.integrals, whole=whole)
        if integrals == "auto":  # the CASSCF is PySCF's, and so are the faster integrals of large molecules
            integrals = "psi4" if psi4_executable() and not any(f.active_space for f in deck.fragments) else "pyscf"
        elif integrals == "psi4" and not psi4_executable():
            raise deck.source.error(("integrals",), "there is no `psi4` on PATH; install it, or use `integrals: pyscf`")
        plan = cls._loaded(deck, ("basis",), integrals)
        if (correction := deck.keys.correction) is None:
            return plan
        decks = [plan.deck.with_basis(basis, correction.frozen_core) for basis in correction.basis or [deck.keys.basis]]
        larger = sorted((cls._loaded(deck, ("correction", "basis"), "pyscf") for deck in decks), key=Plan.cardinal)
        if len(larger) == 2 and larger[0].cardinal() == larger[1].cardinal():
            cause = f"both have the cardinal number {larger[0].cardinal()}, so there is nothing to extrapolate"
            raise deck.source.error(("correction", "basis"), f"{cause}; give one, or two like cc-pVTZ and cc-pVQZ")
        baseline = None
        if deck.keys.dynamic_correlation:
            baseline = cls._loaded(plan.deck.with_basis(deck.keys.basis, correction.frozen_core), ("basis",), "pyscf")
        return replace(plan, larger=tuple(larger), baseline=baseline)

    @classmethod
    def _loaded(cls, deck: Deck, path: KeyPath, integrals: str) -> Plan:
        return cls(*named_basis(deck, path), integrals)

    def at(self, variables: Mapping[str, float]) -> Plan:
        larger, baseline = tuple(plan.at(variables) for plan in self.larger), self.baseline
        baseline, whole = (plan and plan.at(variables) for plan in (baseline, self.whole))
        return replace(self, deck=self.deck.at(variables), larger=larger, baseline=baseline, whole=whole)

    def with_orbitals(self, active: Sequence[ActiveOrbitals | None]) -> Plan:
        fragments = (
            replace(fragment, frozen_core=orbitals.cores, active_orbitals=len(orbitals.occupations))
            if orbitals
            else fragment
            for fragment, orbitals in zip(self.deck.fragments, active)
        )
        return replace(self, deck=replace(self.deck, fragments=tuple(fragments)), active=tuple(active))

    @property
    def source(self) -> HamiltonianSource:
        dressing = self.deck.keys.dynamic_correlation
        if self.file and not self.method.solves_whole:
            return EmbeddedGroups(self.file, self.sites)
        return self.file or (DressedMolecules(dressing, other_flows_of(self.deck)) if dressing else Molecules())

    @property
    def method(self) -> Method:
        return self.deck.keys.method

    @property
    def basis_name(self) -> str:
        basis = self.deck.keys.fcidump or self.deck.keys.basis
        return basis if isinstance(basis, str) else ", ".join(f"{key}: {name}" for key, name in basis.items())

    @property
    def warnings(self) -> list[str]:
        """What is doubtful about the input."""
        return list(
            dict.fromkeys([*self.deck.warnings(), *(doubt for plan in self.larger for doubt in plan.deck.doubts)])
        )

    def cardinal(self) -> int:
        """X of the basis, which is that of the heaviest element's."""
        element, basis = max(self.shells, key=NUCLEAR_CHARGES.__getitem__), self.deck.keys.basis
        name = basis if isinstance(basis, str) else basis.get(element) or basis["Default"]
        return cardinal_number(name, element, self.shells[element])

    @cached_property
    def fitting(self) -> dict[str, tuple[Shell, ...]]:
        """The auxiliary shells by element, or none for exact integrals."""
        if self.whole:
            return self.whole.fitting
        keys, fragments = self.deck.keys, self.deck.fragments
        if not keys.density_fitting or (keys.density_fitting == "auto" and not any(f.active_space for f in fragments)):
            return {}
        shells = {element: fitting_shells(element, self.potentials.get(element)) for element in self.shells}
        if keys.density_fitting == "auto":
            sizes = [
                sum(s.size(keys.cartesian) for a in fragment.atoms for s in self.shells[a.symbol])
                for fragment in fragments
            ]
            return shells if all(shells.values()) and sum(sorted(sizes)[-self.bodies :]) > EXACT_UP_TO else {}
        if lacking := [element for element, auxiliary in shells.items() if not auxiliary]:
            raise self.deck.source.error(("density_fitting",), f"{FITTING_BASIS} does not cover {lacking[0]} here")
        return shells

    @property
    def bodies(self) -> int:
        """The most fragments that are solved together."""
        return self.method.largest_group(len(self.deck.fragments), self.deck.keys.many_body.bodies)

    @cached_property
    def sites(self) -> list[Site]:
        """Until its orbitals are known, an active space has an expected number of them."""
        if not self.deck.keys.separable:
            places = self.whole.sites[0].positions if self.whole else np.zeros((0, 3))
            return [
                Site(fragment, places[[k - 1 for k in fragment.members]], {}, False, len(fragment.listed), {})
                for fragment in self.deck.fragments
            ]
        sites, cartesian, error = [], self.deck.keys.cartesian, self.deck.source.error
        expected: dict[tuple, int] = {}  # by shape
        for index, (fragment, positions) in enumerate(zip(self.deck.fragments, self.deck.positions())):
            shells = {atom.symbol: self.shells[atom.symbol] for atom in fragment.atoms}
            functions = sum(shell.size(cartesian) for atom in fragment.atoms for shell in shells[atom.symbol])
            valence, path = functions - fragment.frozen_core, self.deck.path_of(index)
            if fragment.electrons[0] > functions or not valence:
                raise error(path, f"the basis has only {functions} functions here, too few for the electrons and core")
            if (fragment.active_orbitals or 0) > valence:
                raise error((*path, "active_orbitals"), f"the basis has only {valence} orbitals beyond the core")
            if (orbitals := fragment.active_orbitals or valence) < (needed := fragment.sector[0]):
                raise error((*path, "active_orbitals"), f"the valence electrons need at least {needed} orbitals")
            potentials = {symbol: potential for symbol, potential in self.potentials.items() if symbol in shells}
            site = Site(fragment, np.array(positions), shells, cartesian, orbitals, potentials, fitting=self.fitting)
            if self.active:
                site = replace(site, active=self.active[index])
            elif fragment.active_space:
                with self.deck.source.at((*path, "active_space")):
                    if site.shape not in expected:
                        unpaired = fragment.multiplicity - 1
                        expected[site.shape] = expected_orbitals(molecule_of([site]), fragment.active_space, unpaired)
                site = replace(site, orbitals=expected[site.shape])
            sites.append(site)
        return sites

    @cached_property
    def neighbours(self) -> list[tuple[int, int]]:
        """The ascending pairs of fragments whose nearest atoms are within the cutoff."""
        cutoff, count = self.deck.keys.many_body.cutoff, len(self.deck.fragments)
        if cutoff is None:
            return [(m, n) for m in range(count) for n in range(m + 1, count)]
        close = close_atoms(self.deck.positions(), max(cutoff * self.deck.bohr_per_unit, 1e-3) + 1e-9)
        return sorted({(m, n) for (m, _), (n, _), _ in close if m != n})

    @cached_property
    def groups(self) -> list[Group]:
        """The groups of fragments that are solved, smallest first."""
        count = len(self.deck.fragments)
        return (
            [tuple(range(count))]
            if self.method.solves_whole
            else groups_within_reach(count, self.neighbours, self.bodies)
        )

    @property
    def orders(self) -> tuple[Order, ...]:
        """All orders to report, the one that counts last. A single number brings the lower ones along."""
        listed = self.deck.keys.xr.order
        electrons = sum(sum(fragment.sector) for fragment in self.deck.fragments)
        lower = range(min(listed[0], electrons + 1)) if len(listed) == 1 and listed[0] != "exact" else (0,)
        return (*(order for order in lower if order not in listed), *listed)

    def settings(self, memory: float) -> Settings:
        xr, solver, screening = self.deck.keys.xr, self.deck.keys.solver, self.deck.keys.screening
        follows_filter = (
            solver.method == "residual" and not solver.adaptive and "tolerance" not in solver.model_fields_set
        )
        return Settings(
            **solver.model_dump(exclude={"filter_vectors", "adaptive", "tolerance"}),
            tolerance=max(solver.tolerance, TOLERANCE_PER_FILTER * solver.filter * follows_filter),
            precision=PRECISION if solver.adaptive else None,
            orthonormal=self.deck.keys.orthonormal,
            symmetry=self.deck.keys.symmetry,
            single_reference=bool(self.larger),
            both_vectors=solver.filter_vectors == "both",
            roots=xr.roots,
            charges=None if xr.charges == "auto" else xr.charges,
            screening=Thresholds(**screening.model_dump()) if screening else None,
            memory=memory,
        )

    def group_settings(self, sites: Sequence[Site], memory: float) -> Settings:
        """A large group of an aggregate is solved only to about a meV, which is below what the expansion leaves out."""
        settings, orbitals = self.settings(memory), sum(site.orbitals for site in sites)
        alpha, beta = map(sum, zip(*(site.fragment.sector for site in sites)))
        large = len(sites) < len(self.sites) and sector_size(orbitals, (alpha, beta)) > LARGE_GROUP
        if not (self.method.model_space and large and settings.precision):
            return settings
        return replace(
            settings, precision=None, filter=GROUP_FILTER, tolerance=max(settings.tolerance, 10 * GROUP_FILTER)
        )

    def resolved(self) -> dict[str, Any]:
        data = self.deck.resolved()
        if not self.deck.keys.fcidump:
            data |= {"integrals": self.integrals, "density_fitting": bool(self.fitting)}
        for entry, site in zip(data["fragments"], self.sites):
            if "active_orbitals" in entry:
                entry["active_orbitals"] = site.orbitals
        return data

    def resolved_text(self) -> str:
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)

    def identity(self) -> dict[str, Any]:
        """What decides the numbers. Names, the host program and the solver's effort may change before a resume."""
        ignored = ("title", "integrals", "ecp", "symmetry", "fcidump_notation")
        data = {key: value for key, value in self.resolved().items() if key not in ignored}
        del data["solver"]["max_iterations"], data["solver"]["adaptive"]
        for entry in [*data["fragments"], *([data["whole"]] if self.whole else [])]:
            del entry["name"]
            if space := entry.get("active_space"):  # as in the files from before the default was `auto`
                space["average"] = space["average"] or 1
        data["basis"] = self._basis_identity()
        data |= self.source.identity()
        if self.larger:
            data["correction"]["basis"] = [plan._basis_identity() for plan in self.larger]
        # Keys that are not in use are left out, so that files from before them still match.
        data["xr"] = {
            key: value for key, value in data["xr"].items() if value or key not in ("multiplicity", "couplings")
        }
        optional = ("counterpoise", "correction", "density_fitting", "dynamic_correlation")
        return {key: value for key, value in data.items() if value or key not in optional}

    def _basis_identity(self) -> dict[str, str]:
        def digest(data: object) -> str:
            return hashlib.sha256(repr(data).replace("CorePotential", "Potential").encode()).hexdigest()[:12]

        names = {element: f"{len(shells)} shells, {digest(shells)}" for element, shells in self.shells.items()}
        return names | {
            key: f"{names[key]}, core potential {digest(potential)}" for key, potential in self.potentials.items()
        }


def _expected_shares(deck: Deck, molecule: Site) -> tuple[Fragment, ...]:
    """For the sizes before the SCF: half-filled orbitals, in proportion to each fragment's heavy atoms."""
    heavy = np.array([sum(molecule.symbols[k - 1] != "H" for k in f.members) or 1 for f in deck.fragments])
    counts = np.diff(np.round(np.cumsum([0, *heavy]) * molecule.orbitals / heavy.sum())).astype(int).clip(1).tolist()
    return tuple(
        replace(fragment, listed=tuple(range(count)), listed_electrons=count, multiplicity=1 + count % 2)
        for fragment, count in zip(deck.fragments, counts)
    )
