"""A deck turned into what the solvers take: basis data, sites and settings."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import yaml

from xrsolve.calculation.system import Site
from xrsolve.deck.geometry import NUCLEAR_CHARGES
from xrsolve.deck.model import Deck, close_atoms
from xrsolve.deck.text import quoted
from xrsolve.errors import InputError
from xrsolve.integrals.basis import load_shells
from xrsolve.integrals.molecule import Shell
from xrsolve.integrals.psi4_backend import psi4_executable
from xrsolve.optimize.problem import Settings, Thresholds
from xrsolve.xr.orders import Order


@dataclass(frozen=True)
class Plan:
    """`integrals` is the program that `auto` came to."""

    deck: Deck
    shells: dict[str, tuple[Shell, ...]]
    integrals: str

    @classmethod
    def of(cls, deck: Deck) -> Plan:
        integrals = deck.keys.integrals
        if integrals == "auto":
            integrals = "psi4" if psi4_executable() else "pyscf"
        elif integrals == "psi4" and not psi4_executable():
            raise deck.source.error(("integrals",), "there is no `psi4` on PATH; install it, or use `integrals: pyscf`")
        return cls(deck, _load_basis(deck), integrals)

    def at(self, variables: dict[str, float]) -> Plan:
        return replace(self, deck=self.deck.at(variables))

    @property
    def method(self) -> str:
        return str(self.deck.keys.many_body.method)

    @cached_property
    def sites(self) -> list[Site]:
        sites, cartesian, error = [], self.deck.keys.cartesian, self.deck.source.error
        for index, (fragment, positions) in enumerate(zip(self.deck.fragments, self.deck.positions())):
            shells = {atom.symbol: self.shells[atom.symbol] for atom in fragment.atoms}
            functions = sum(shell.size(cartesian) for atom in fragment.atoms for shell in shells[atom.symbol])
            valence, path = functions - fragment.frozen_core, ("fragments", index)
            if fragment.electrons[0] > functions or not valence:
                raise error(path, f"the basis has only {functions} functions here, too few for the electrons and core")
            if (fragment.active_orbitals or 0) > valence:
                raise error((*path, "active_orbitals"), f"the basis has only {valence} orbitals beyond the core")
            sites.append(Site(fragment, np.array(positions), shells, cartesian, fragment.active_orbitals or valence))
        return sites

    @cached_property
    def neighbours(self) -> list[tuple[int, int]]:
        """The ascending pairs of fragments whose nearest atoms are within the cutoff."""
        cutoff, count = self.deck.keys.many_body.cutoff, len(self.deck.fragments)
        if cutoff is None:
            return [(m, n) for m in range(count) for n in range(m + 1, count)]
        close = close_atoms(self.deck.positions(), max(cutoff * self.deck.bohr_per_unit, 1e-3) + 1e-9)
        return sorted({(m, n) for (m, _), (n, _), _ in close if m != n})

    @property
    def orders(self) -> tuple[Order, ...]:
        """All orders to report, the one that counts last. A single number brings the lower ones along."""
        listed = self.deck.keys.xr.order
        electrons = sum(sum(fragment.sector) for fragment in self.deck.fragments)
        lower = range(min(listed[0], electrons + 1)) if len(listed) == 1 and listed[0] != "exact" else (0,)
        return (*(order for order in lower if order not in listed), *listed)

    def settings(self, memory: float) -> Settings:
        xr, solver, screening = self.deck.keys.xr, self.deck.keys.solver, self.deck.keys.screening
        return Settings(
            **solver.model_dump(exclude={"filter_vectors"}),
            both_vectors=solver.filter_vectors == "both",
            roots=xr.roots,
            charges=None if xr.charges == "auto" else xr.charges,
            screening=Thresholds(**screening.model_dump()) if screening else None,
            memory=memory,
        )

    def resolved(self) -> dict[str, Any]:
        data = self.deck.resolved()
        data["integrals"] = self.integrals
        for entry, site in zip(data["fragments"], self.sites):
            entry["active_orbitals"] = site.orbitals
        return data

    def resolved_text(self) -> str:
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)

    def identity(self) -> dict[str, Any]:
        """What decides the numbers. Names, the host program and the iteration limit may change before a resume."""
        data = {key: value for key, value in self.resolved().items() if key not in ("title", "integrals")}
        del data["solver"]["max_iterations"]
        for entry in data["fragments"]:
            del entry["name"]
        data["basis"] = {
            element: f"{len(shells)} shells, {hashlib.sha256(repr(shells).encode()).hexdigest()[:12]}"
            for element, shells in self.shells.items()
        }
        return data


def _load_basis(deck: Deck) -> dict[str, tuple[Shell, ...]]:
    given, shells = deck.keys.basis, {}
    for key in given if isinstance(given, dict) else ():
        if key not in NUCLEAR_CHARGES and key != "Default":
            raise deck.source.error(("basis", key), f"unknown element {quoted(key)}")
    for element in sorted({atom.symbol for fragment in deck.fragments for atom in fragment.atoms}):
        name = given if isinstance(given, str) else given.get(element, given.get("Default"))
        try:
            if name is None:
                raise InputError(f"no basis is named for {element}")
            shells[element] = load_shells(name, element, deck.folder)
        except InputError as error:
            raise deck.source.error(("basis",) if isinstance(given, str) else ("basis", element), str(error)) from None
    return shells
