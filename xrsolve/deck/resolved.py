"""A validated deck, with every default filled in: what the rest of the program reads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from xrsolve.deck.connectivity import close_atoms
from xrsolve.deck.expressions import LARGEST_VALUE, variables_in
from xrsolve.deck.fragment import Fragment, fragment_of
from xrsolve.deck.geometry import BOHR
from xrsolve.deck.placement import Lattice, Position, placed
from xrsolve.deck.plausibility import geometry_doubts
from xrsolve.deck.schema import DeckKeys, FragmentKeys
from xrsolve.deck.source import DeckSource, KeyPath
from xrsolve.deck.text import quoted, suggestion
from xrsolve.errors import InputError

CLOSEST_ATOMS = 0.1  # ångström; closer atoms are refused as a slip, such as a line that is there twice
MOST_TOLD = 3  # fragments of one name that get geometry warnings; a crystal would repeat them for every copy
# The deck keys that need atoms, and so mean nothing beside an FCIDUMP file.
ATOMIC_KEYS = (
    "basis",
    "ecp",
    "cartesian",
    "molecule",
    "whole",
    "density_fitting",
    "counterpoise",
    "correction",
    "dynamic_correlation",
)


class Frames(Protocol):
    """The frames of a deck's structure files; see `trajectory.Trajectory`."""

    @property
    def variables(self) -> list[str]: ...

    @property
    def digest(self) -> str: ...

    def moved(
        self, fragments: Sequence[Fragment], variables: Mapping[str, float]
    ) -> tuple[tuple[Fragment, ...], tuple[str, ...]]: ...


@dataclass(frozen=True)
class Deck:
    """A validated input deck, at one set of values of its variables."""

    keys: DeckKeys  # all options
    fragments: tuple[Fragment, ...]
    text: str  # the deck as it was given
    overrides: tuple[str, ...]  # the key.path=value assignments that were applied to that text
    folder: Path  # where relative paths start
    source: DeckSource  # makes errors that name a key and its line
    notes: tuple[str, ...] = ()  # for the user, such as what was taken from the files that the deck names
    doubts: tuple[str, ...] = ()  # warnings about those files
    molecule: Deck | None = None  # the `whole` molecule, as a deck with that one fragment
    is_whole: bool = False  # whether this deck is the `molecule` of another
    trajectory: Frames | None = None  # what reads the fragments again, if a variable chooses their frame
    frame_fault: str | None = None  # why that failed. `check_geometry` raises it, so that it fails only this point

    @property
    def bohr_per_unit(self) -> float:
        """The factor that turns the deck's lengths into bohr."""
        return 1.0 if self.keys.units == "bohr" else 1 / BOHR

    @property
    def lattices(self) -> list[Lattice]:
        """The lattice of each entry that is cut out of a crystal. Each of its fragments has a `place` in it."""
        return list(dict.fromkeys(fragment.place.lattice for fragment in self.fragments if fragment.place))

    @property
    def cell_vectors(self) -> list[list[float]]:
        """The vectors a, b and c in bohr, if the fragments are one cell of an infinite crystal; else nothing."""
        return [[x * self.bohr_per_unit for x in vector] for vector in self.keys.lattice]

    @property
    def has_neighbours(self) -> bool:
        """Whether any fragment meets another, or its own copies in a crystal."""
        return len(self.fragments) > 1 or bool(self.keys.lattice)

    @cached_property
    def chromophores(self) -> list[int]:
        """The numbers of the fragments that have states of their own, which are all but the empty ones."""
        return [m for m, fragment in enumerate(self.fragments) if not fragment.is_empty]

    @property
    def carrier(self) -> int:
        """The charge that moves through an aggregate: 1 for a hole, -1 for an electron, and 0 if there is none."""
        return self.keys.many_body.charge + sum(fragment.carrier for fragment in self.fragments)

    def at(self, variables: Mapping[str, float]) -> Deck:
        """The deck with other values of some of its variables."""
        keys = self.keys.model_copy(update={"variables": self.keys.variables | dict(variables)})
        if self.trajectory:
            try:
                fragments, doubts = self.trajectory.moved(self.fragments, keys.variables)
            except InputError as error:
                return replace(self, keys=keys, frame_fault=str(error))
            return replace(self, keys=keys, fragments=fragments, doubts=doubts, frame_fault=None)
        return replace(self, keys=keys, molecule=self.molecule and self.molecule.at(variables))

    def with_potentials(self, replaced: Mapping[str, int]) -> Deck:
        """The deck once it is known how many electrons of each element the core potentials stand for."""
        entries = self.keys.fragments or [
            FragmentKeys(charge=fragment.charge, multiplicity=fragment.multiplicity) for fragment in self.fragments
        ]
        fragments = (
            fragment_of(self.source, self.path_of(m), entry, fragment.body, replaced)
            for m, (entry, fragment) in enumerate(zip(entries, self.fragments))
        )
        return replace(self, fragments=tuple(fragments))

    def with_basis(self, basis: str | dict[str, str], frozen_core: bool) -> Deck:
        """The deck in another basis, with all orbitals active except, if `frozen_core`, the default cores."""
        core = None if frozen_core else 0
        entries = tuple(
            FragmentKeys(
                name=fragment.name, charge=fragment.charge, multiplicity=fragment.multiplicity, frozen_core=core
            )
            for fragment in self.fragments
        )
        changes = {
            "basis": basis,
            "fragments": entries,
            "correction": None,
            "dynamic_correlation": None,
            "density_fitting": False,
            "cartesian": self.keys.cartesian,  # marks the key as set, so that a basis file cannot change it
        }
        return replace(self, keys=self.keys.model_copy(update=changes)).with_potentials({})

    def check_used(self, variable: str) -> None:
        """Raise InputError unless some coordinate, rotation or translation uses this variable."""
        bodies = (fragment.body for fragment in (self.molecule or self).fragments)
        used = {name for body in bodies for value in body.values for name in variables_in(value)}
        used.update(self.trajectory.variables if self.trajectory else ())
        if variable not in used:
            raise InputError(f"unknown variable {quoted(variable)}: no coordinate uses it{suggestion(variable, used)}")

    def multiplicity_error(self, cause: str) -> InputError:
        """An error at the place that set `xr.multiplicity`."""
        if self.keys.molecule is None or "multiplicity" in (self.source.data.get("xr") or {}):
            return self.source.error(("xr", "multiplicity"), cause)
        return self.source.error(("molecule",), f"overall multiplicity {self.keys.xr.multiplicity[0]}: {cause}")

    def positions(self) -> list[list[Position]]:
        """The positions of each fragment's atoms, in bohr."""
        positions: list[list[Position]] = []
        try:
            for atoms in placed((fragment.body for fragment in self.fragments), self.keys.variables):
                positions.append([tuple(x * self.bohr_per_unit for x in position) for position in atoms])
        except ValueError as error:
            raise self.source.error(self.path_of(len(positions)), str(error)) from None
        return positions

    def warnings(self) -> list[str]:
        """The `doubts` about the deck's files, and a warning for each implausible geometry of a fragment."""
        if self.molecule:
            return self.molecule.warnings()
        warnings = list(self.doubts)
        warned = Counter[str]()  # the number of fragments of each name
        for m, (fragment, positions) in enumerate(zip(self.fragments, self.positions())):
            if warned[fragment.name] < MOST_TOLD:
                in_angstrom = [tuple(x * BOHR for x in position) for position in positions]
                doubts = geometry_doubts([atom.symbol for atom in fragment.atoms], in_angstrom)
                warnings += [f"fragment {m} ({fragment.name}) {doubt}" for doubt in doubts]
                warned[fragment.name] += bool(doubts)
        return warnings

    def check_geometry(self) -> None:
        """Raise InputError if the frame is faulty, a variable is absurdly large, or two atoms coincide."""
        if self.frame_fault:
            raise InputError(self.frame_fault)
        if self.molecule:
            self.molecule.check_geometry()
        for name, value in self.keys.variables.items():
            if abs(value) > LARGEST_VALUE:
                raise self.source.error(("variables", name), f"{value:g} is beyond the limit of {LARGEST_VALUE:g}")
        for (m, i), (n, j), distance in close_atoms(self.positions(), CLOSEST_ATOMS / BOHR):
            first, second = (
                f"{self.fragments[f].atoms[a].symbol} (fragment {f}, atom {a})" for f, a in ((m, i), (n, j))
            )
            raise self.source.error(
                self.path_of(n), f"{first} and {second} are on top of each other, {distance * BOHR:.3g} Å apart"
            )

    def resolved(self) -> dict[str, Any]:
        """Plain data that is itself a valid deck, with every default written out."""
        data = self.keys.model_dump(mode="json", exclude={"molecule", "whole"})
        data["fragments"] = [_resolved_fragment(fragment) for fragment in self.fragments]
        if self.molecule:
            data["whole"] = _resolved_fragment(self.molecule.fragments[0])
            data["fragments"] = [
                {"name": fragment.name}
                | entry.model_dump(mode="json", include={"atoms", "electrons", "multiplicity", "charge"})
                for fragment, entry in zip(self.fragments, self.keys.fragments or ())
            ]
        unused_keys = ATOMIC_KEYS if self.keys.fcidump else ("fcidump", "fcidump_notation")
        for key in unused_keys:
            data.pop(key, None)
        if not self.keys.method.model_space:
            del data["many_body"]["states"], data["many_body"]["charge"], data["many_body"]["levels"]
        data["many_body"]["polarization"] = data["many_body"]["polarization"] or False  # a blank would be the default
        for key in ("vibrations", "lattice"):
            if not data[key]:
                del data[key]
        data["solver"]["initial_states"] = dict(self.keys.solver.initial_states)
        return data | {"screening": data["screening"] or "none"}

    def path_of(self, fragment: int) -> KeyPath:
        """The deck key at which an error of the fragment with this number is reported."""
        if self.is_whole:
            return ("whole",)
        return ("fragments", fragment) if self.keys.molecule is None else ("molecule",)


def _resolved_fragment(fragment: Fragment) -> dict[str, Any]:
    """The entry under `fragments` that gives this fragment, with every default written out."""
    name = {"name": fragment.name}
    state = {"charge": fragment.charge, "multiplicity": fragment.multiplicity}
    if fragment.listed:
        return name | {"orbitals": list(fragment.listed), "electrons": fragment.listed_electrons} | state
    sizes: dict[str, Any] = {"frozen_core": fragment.frozen_core, "active_orbitals": fragment.active_orbitals}
    if fragment.active_space:
        sizes = {"active_space": fragment.active_space.model_dump(mode="json")}
    scf = {"scf": fragment.scf.model_dump(mode="json", exclude_none=True)} if fragment.scf else {}
    return name | fragment.body.resolved() | state | sizes | scf
