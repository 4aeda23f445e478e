"""One fragment of a deck: its electrons, spin, frozen core and name, checked against its keys."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.geometry import Atom
from xrsolve.deck.placement import Body, CrystalPlace
from xrsolve.deck.schema import ActiveSpaceKeys, FragmentKeys, SCFKeys
from xrsolve.deck.source import DeckSource, KeyPath

NOBLE_GAS_ELECTRONS = (0, 2, 10, 18, 36, 54, 86)


@dataclass(frozen=True)
class Fragment:
    """One fragment: its geometry, charge and spin, and which of its orbitals are frozen or active.

    With an `active_space`, `frozen_core` and `active_orbitals` are known only once the orbitals have been chosen.
    A fragment of an FCIDUMP file has no atoms, but `listed` orbitals. So has a fragment of a `whole` molecule, once
    that molecule's SCF is known.
    """

    name: str
    body: Body
    charge: int
    multiplicity: int
    frozen_core: int  # doubly occupied orbitals that are not correlated
    active_orbitals: int | None  # None: all that are not core
    in_potentials: int = 0  # the electrons that core potentials stand for
    active_space: ActiveSpaceKeys | None = None
    listed: tuple[int, ...] = ()  # its orbitals among those of the file or of the `whole` molecule
    listed_electrons: int = 0  # the electrons in those orbitals
    members: tuple[int, ...] = ()  # its atoms among those of the `whole` molecule, from 1
    scf: SCFKeys | None = None  # None if the deck sets nothing

    @property
    def atoms(self) -> tuple[Atom, ...]:
        """The real atoms, without dummy atoms."""
        return self.body.atoms

    @property
    def is_empty(self) -> bool:
        """Whether the fragment has no active orbitals, and so only one state."""
        return self.active_space is not None and self.active_space.select == "empty"

    @property
    def place(self) -> CrystalPlace | None:
        """The fragment's lattice, its number in the cell and its cell, if it was cut out of a crystal."""
        return self.body.place

    @property
    def electrons(self) -> tuple[int, int]:
        """The numbers of alpha and beta electrons, frozen core included."""
        if self.listed:
            total = self.listed_electrons
        else:
            total = sum(NUCLEAR_CHARGES[atom.symbol] for atom in self.atoms) - self.in_potentials - self.charge
        return (total + self.multiplicity - 1) // 2, (total - self.multiplicity + 1) // 2

    @property
    def sector(self) -> tuple[int, int]:
        """The numbers of alpha and beta electrons outside the frozen core."""
        return self.electrons[0] - self.frozen_core, self.electrons[1] - self.frozen_core

    @property
    def carrier(self) -> int:
        """The mobile charge that the fragment brings: 1 for a doublet cation, -1 for a doublet anion, and else 0."""
        if self.multiplicity != 2 or not self.charge:
            return 0
        return 1 if self.charge > 0 else -1

    @property
    def closed_pairs(self) -> int:
        """The pairs of valence electrons in the closed shell that is left when the `carrier` has moved away."""
        return (sum(self.sector) + self.carrier) // 2

    @property
    def kind(self) -> tuple:
        """The settings that two fragments must share, besides their atoms, to have the same states."""
        settings: tuple[int, ...] = self.charge, self.multiplicity, self.frozen_core, self.active_orbitals or 0
        if self.scf:
            settings += (zlib.crc32(self.scf.model_dump_json().encode()),)
        if not self.active_space:
            return settings
        # The kind names checkpoints. Result files spell the default `average` as 1, so a stated 1 is marked by a space.
        text = self.active_space.model_dump_json().replace('"average":null', '"average":1')
        if self.active_space.average == 1:
            text += " "
        return *settings, zlib.crc32(text.encode())


def high_spin(fragments: Sequence[Fragment]) -> int:
    """The multiplicity with all fragments' spins aligned."""
    return 1 + sum(fragment.multiplicity - 1 for fragment in fragments)


def letter(number: int) -> str:
    """The label of a fragment in the names of states: A to Z for the numbers 0 to 25, and then F26, F27 and so on."""
    return chr(ord("A") + number) if number < 26 else f"F{number}"


def formula(atoms: Sequence[Atom]) -> str:
    """The chemical formula, in Hill's order if there is carbon, and with hydrides as usual: LiH, NH3, H2O, HF."""
    counts = Counter(atom.symbol for atom in atoms)
    after_hydrogen = set(counts) if "C" in counts else {"O", "S", "Se", "Te", "F", "Cl", "Br", "I"}
    order = sorted(counts, key=lambda symbol: (symbol != "C", symbol in after_hydrogen - {"H"}, symbol == "H", symbol))
    return "".join(symbol + (str(counts[symbol]) if counts[symbol] > 1 else "") for symbol in order)


def default_core(atoms: Sequence[Atom], alpha: int, beta: int, replaced: Mapping[str, int]) -> int:
    """The number of orbitals that are frozen by default in a fragment with these `alpha` and `beta` electrons.

    Each atom gives its largest noble-gas core, less the electrons that a core potential has `replaced`. If that would
    freeze an open shell or leave no valence electron, as in Li+, every atom falls back to its next smaller core.
    """
    cores_by_atom = [_noble_cores(NUCLEAR_CHARGES[atom.symbol], replaced.get(atom.symbol, 0)) for atom in atoms]
    for back in range(1, len(NOBLE_GAS_ELECTRONS)):
        core = sum(cores[max(len(cores) - back, 0)] for cores in cores_by_atom)
        if core <= beta and core < alpha:
            return core
    return 0


def _noble_cores(charge: int, replaced: int) -> list[int]:
    """The orbitals of each noble-gas core of an atom, ascending, that a potential for `replaced` electrons leaves.

    A potential for 60 or more electrons holds the 14 of the 4f shell, which are no part of xenon's core.
    """
    return [
        max(count - replaced + (14 if count == 54 and replaced >= 60 else 0), 0) // 2
        for count in NOBLE_GAS_ELECTRONS
        if count < charge
    ]


def fragment_of(
    source: DeckSource, path: KeyPath, keys: FragmentKeys, body: Body, replaced: Mapping[str, int] | None = None
) -> Fragment:
    """The fragment with these keys and this geometry. Raises InputError at `path` if its electrons do not fit.

    `replaced` counts, by element, the electrons that core potentials stand for.
    """
    atoms = body.atoms
    if not atoms:
        raise source.error(path, "a fragment has only dummy atoms")
    replaced = replaced or {}
    in_potentials = sum(replaced.get(atom.symbol, 0) for atom in atoms)
    electrons = sum(NUCLEAR_CHARGES[atom.symbol] for atom in atoms) - in_potentials - keys.charge
    outside = " outside the core potentials" if in_potentials else ""
    if electrons < 0:
        raise source.error((*path, "charge"), f"a charge of {keys.charge} leaves {electrons} electrons{outside}")
    multiplicity = keys.multiplicity or 1 + electrons % 2
    beta, odd = divmod(electrons - multiplicity + 1, 2)
    if beta < 0 or odd:
        cause = f"multiplicity {multiplicity} is impossible with {electrons} electrons{outside} (charge {keys.charge})"
        raise source.error((*path, "multiplicity"), cause)
    core = default_core(atoms, electrons - beta, beta, replaced) if keys.frozen_core is None else keys.frozen_core
    if core > beta:
        raise source.error((*path, "frozen_core"), f"{core} is more than the {beta} doubly occupied orbitals{outside}")
    name = formula(atoms) if keys.name is None else keys.name
    if keys.active_space:
        _check_active_space(source, path, keys, electrons, multiplicity)
    scf = None if keys.scf == SCFKeys() else keys.scf
    return Fragment(
        name, body, keys.charge, multiplicity, core, keys.active_orbitals, in_potentials, keys.active_space, scf=scf
    )


def _check_active_space(source: DeckSource, path: KeyPath, keys: FragmentKeys, total: int, multiplicity: int) -> None:
    """Refuse an active space that a fragment with `total` electrons and this multiplicity cannot have."""
    space = keys.active_space
    assert space is not None
    for key in ("frozen_core", "active_orbitals"):
        if getattr(keys, key) is not None:
            raise source.error((*path, key), "active_space takes its place; give only one of them")
    electrons = space.electrons
    orbitals = space.orbitals or len(space.numbers)
    unpaired = multiplicity - 1
    if space.select != "states" and (space.singlets, space.triplets) != (None, None):
        cause = "`singlets` and `triplets` are for `select: states`; with other orbitals, `average` counts the states"
    elif space.select == "natural" and not (electrons and orbitals):
        cause = "give `electrons` and `orbitals`, or `select` states, pi, open, AO labels or orbital numbers"
    elif space.select == "empty" and unpaired:
        cause = f"`empty` is for closed shells, and the multiplicity is {multiplicity}; a radical needs at least `open`"
    elif space.select == "empty" and (electrons or orbitals or (space.average or 1) > 1):
        cause = "`empty` has no electrons and no orbitals, and only one state"
    elif space.select == "empty":
        return
    elif space.select == "states" and unpaired:
        cause = (
            f"`auto` chooses for the singlets and triplets of a closed shell, and the multiplicity is {multiplicity}; "
            "`select` pi or open, or give `electrons` and `orbitals`"
        )
    elif space.select == "states" and electrons:
        cause = "`select: states` finds the electrons itself; limit its size by `singlets`, `triplets` or `orbitals`"
    elif space.select == "open" and (not unpaired or {electrons or unpaired, orbitals or unpaired} != {unpaired}):
        cause = f"`open` takes just the singly occupied orbitals, and multiplicity {multiplicity} has {unpaired}"
    elif space.numbers and orbitals != len(space.numbers):
        cause = f"`select` names {len(space.numbers)} orbitals, and `orbitals` says {orbitals}"
    elif (electrons or 1) > total:
        cause = f"the fragment has only {total} electrons"
    elif electrons and (electrons < unpaired or (electrons - unpaired) % 2):
        cause = f"{electrons} active electrons cannot have the fragment's multiplicity {multiplicity}"
    elif 0 < 2 * orbitals < (electrons or unpaired) + unpaired:
        cause = f"{electrons or unpaired} electrons of multiplicity {multiplicity} do not fit in {orbitals} orbitals"
    else:
        return
    raise source.error((*path, "active_space"), cause)
