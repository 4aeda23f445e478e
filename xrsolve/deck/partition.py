"""Fragments that share out one set of orbitals: an FCIDUMP file's by their numbers, or one molecule's by its atoms."""

from xrsolve.deck.fragment import Fragment, formula, letter
from xrsolve.deck.placement import Body
from xrsolve.deck.resolved import ATOMIC_KEYS
from xrsolve.deck.schema import DeckKeys, FragmentKeys
from xrsolve.deck.source import DeckSource

_KEYS_OF_ATOMS = (  # the keys of a fragment that mean nothing without atoms
    "atoms",
    "split",
    "rotate",
    "translate",
    "geometry",
    "xyz",
    "structure",
    "frame",
    "cells",
    "radius",
    "standard_hydrogens",
    "frozen_core",
    "active_orbitals",
    "active_space",
    "scf",
)
_KEYS_OF_A_PART = {"atoms", "name", "electrons", "multiplicity", "charge"}  # all that a fragment of `whole` may have
_NO_ATOMS = "an FCIDUMP file has only orbitals, and no atoms or basis; leave this key out"


def listed_fragments(source: DeckSource, keys: DeckKeys) -> list[Fragment]:
    """The fragments of a deck with `fcidump`, each a list of the file's orbitals with some electrons.

    The file is not read here, so whether they cover all its orbitals is checked later.
    """
    if keys.dynamic_correlation:
        cause = "it comes from the inactive and virtual orbitals, which an FCIDUMP file does not have; give the atoms"
        raise source.error(("dynamic_correlation",), cause)
    for key in ATOMIC_KEYS:
        if getattr(keys, key) and getattr(keys, key) != "auto":
            raise source.error((key,), _NO_ATOMS)
    _check_method(source, keys, "an FCIDUMP file")
    fragments = []
    owners: dict[int, int] = {}  # the fragment of each orbital
    for index, entry in enumerate(keys.fragments or ()):
        fragments.append(_listed_fragment(source, index, entry, owners))
    return fragments


def _listed_fragment(source: DeckSource, index: int, entry: FragmentKeys, owners: dict[int, int]) -> Fragment:
    """Fragment `index` of an FCIDUMP file. Its orbitals are entered in `owners`, and must not be there already."""
    path = "fragments", index
    for key in _KEYS_OF_ATOMS:
        if key in entry.model_fields_set:
            raise source.error((*path, key), _NO_ATOMS)
    if entry.orbitals is None or entry.electrons is None:
        raise source.error(path, "with fcidump, each fragment needs `orbitals` and `electrons`")
    for number in entry.orbitals:
        if owners.setdefault(number, index) != index:
            raise source.error((*path, "orbitals"), f"orbital {number} is in fragment {owners[number]} too")
    count = len(entry.orbitals)
    multiplicity = entry.multiplicity or 1 + entry.electrons % 2
    beta, odd = divmod(entry.electrons - multiplicity + 1, 2)
    if odd or beta < 0 or entry.electrons - beta > count:
        raise source.error(
            path, f"{entry.electrons} electrons of multiplicity {multiplicity} cannot be in {count} orbitals"
        )
    return Fragment(
        name=letter(index) if entry.name is None else entry.name,
        body=Body(),
        charge=entry.charge,
        multiplicity=multiplicity,
        frozen_core=0,
        active_orbitals=count,
        listed=entry.orbitals,
        listed_electrons=entry.electrons,
    )


def fragments_of_whole(source: DeckSource, keys: DeckKeys, molecules: list[Fragment]) -> list[Fragment]:
    """The fragments of a deck with `whole`, each a set of that molecule's atoms. `molecules` is what `whole` names.

    They get their orbitals, and the electrons and spins that the deck leaves open, only from the molecule's SCF.
    """
    if len(molecules) != 1 or not molecules[0].active_space:
        raise source.error(("whole",), "this is one molecule with an `active_space`, which is dealt to the fragments")
    for key in ("counterpoise", "correction", "molecule"):
        if getattr(keys, key):
            raise source.error((key,), "this needs separate molecules, and cannot go with `whole`")
    _check_method(source, keys, "one molecule")
    atoms = molecules[0].atoms
    fragments = []
    owners: dict[int, int] = {}  # the fragment of each atom
    for index, entry in enumerate(keys.fragments or ()):
        path = "fragments", index
        surplus_keys = entry.model_fields_set - _KEYS_OF_A_PART
        if surplus_keys:
            cause = "with `whole`, a fragment has only atoms, electrons, multiplicity and name"
            raise source.error((*path, min(surplus_keys)), cause)
        if not entry.atoms or max(entry.atoms) > len(atoms):
            raise source.error(path, f"each fragment needs some `atoms` of `whole`, from 1 to {len(atoms)}")
        for number in entry.atoms:
            if owners.setdefault(number, index) != index:
                raise source.error((*path, "atoms"), f"atom {number} is in fragment {owners[number]} too")
        fragment = Fragment(
            name=formula([atoms[k - 1] for k in entry.atoms]) if entry.name is None else entry.name,
            body=Body(),
            charge=entry.charge,
            multiplicity=entry.multiplicity or 1,
            frozen_core=0,
            active_orbitals=None,
            members=entry.atoms,
        )
        fragments.append(fragment)
    return fragments


def _check_method(source: DeckSource, keys: DeckKeys, what: str) -> None:
    """Refuse methods and keys that need the fragments apart, which those of `what` cannot be."""
    if not (keys.method.solves_whole or keys.method.model_space):
        raise source.error(("many_body", "method"), f"{what} cannot give isolated groups; use direct or excitons")
    if keys.method.model_space and (keys.many_body.cutoff or keys.many_body.states.separation):
        raise source.error(("many_body",), f"all pairs of {what} are solved; leave out `cutoff` and `separation`")
