"""Fragments that share out one set of orbitals: an FCIDUMP file's by their numbers, or one molecule's by its atoms."""

from xrsolve.deck.placement import Body
from xrsolve.deck.resolved import ATOMIC_KEYS, Fragment, formula, letter
from xrsolve.deck.schema import DeckKeys
from xrsolve.deck.source import DeckSource

_OF_ATOMS = (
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
)
_NO_ATOMS = "an FCIDUMP file has only orbitals, and no atoms or basis; leave this key out"


def listed_fragments(source: DeckSource, keys: DeckKeys) -> list[Fragment]:
    """Whether they cover the file is known only with the file."""
    if keys.dynamic_correlation:
        cause = "it comes from the inactive and virtual orbitals, which an FCIDUMP file does not have; give the atoms"
        raise source.error(("dynamic_correlation",), cause)
    for key in ATOMIC_KEYS:
        if getattr(keys, key) and getattr(keys, key) != "auto":
            raise source.error((key,), _NO_ATOMS)
    _check_method(source, keys, "an FCIDUMP file")
    fragments, owners = [], dict[int, int]()
    for index, own in enumerate(keys.fragments or ()):
        path = "fragments", index
        for key in _OF_ATOMS:
            if key in own.model_fields_set:
                raise source.error((*path, key), _NO_ATOMS)
        if own.orbitals is None or own.electrons is None:
            raise source.error(path, "with fcidump, each fragment needs `orbitals` and `electrons`")
        for number in own.orbitals:
            if owners.setdefault(number, index) != index:
                raise source.error((*path, "orbitals"), f"orbital {number} is in fragment {owners[number]} too")
        multiplicity, count = own.multiplicity or 1 + own.electrons % 2, len(own.orbitals)
        beta, odd = divmod(own.electrons - multiplicity + 1, 2)
        if odd or beta < 0 or own.electrons - beta > count:
            raise source.error(
                path, f"{own.electrons} electrons of multiplicity {multiplicity} cannot be in {count} orbitals"
            )
        name = letter(index) if own.name is None else own.name
        fragments.append(
            Fragment(name, Body(), own.charge, multiplicity, 0, count, 0, None, own.orbitals, own.electrons)
        )
    return fragments


def fragments_of_whole(source: DeckSource, keys: DeckKeys, molecules: list[Fragment]) -> list[Fragment]:
    """They get their orbitals, and the electrons and spins that the deck leaves open, only from the molecule's SCF."""
    if len(molecules) != 1 or not molecules[0].active_space:
        raise source.error(("whole",), "this is one molecule with an `active_space`, which is dealt to the fragments")
    for key in ("counterpoise", "correction", "molecule"):
        if getattr(keys, key):
            raise source.error((key,), "this needs separate molecules, and cannot go with `whole`")
    _check_method(source, keys, "one molecule")
    atoms, fragments, owners = molecules[0].atoms, [], dict[int, int]()
    for index, entry in enumerate(keys.fragments or ()):
        path = "fragments", index
        for key in sorted(entry.model_fields_set - {"atoms", "name", "electrons", "multiplicity", "charge"}):
            raise source.error(
                (*path, key), "with `whole`, a fragment has only atoms, electrons, multiplicity and name"
            )
        if not entry.atoms or max(entry.atoms) > len(atoms):
            raise source.error(path, f"each fragment needs some `atoms` of `whole`, from 1 to {len(atoms)}")
        for number in entry.atoms:
            if owners.setdefault(number, index) != index:
                raise source.error((*path, "atoms"), f"atom {number} is in fragment {owners[number]} too")
        name = formula([atoms[k - 1] for k in entry.atoms]) if entry.name is None else entry.name
        fragments.append(Fragment(name, Body(), entry.charge, entry.multiplicity or 1, 0, None, members=entry.atoms))
    return fragments


def _check_method(source: DeckSource, keys: DeckKeys, what: str) -> None:
    if not (keys.method.solves_whole or keys.method.model_space):
        raise source.error(("many_body", "method"), f"{what} cannot give isolated groups; use direct or excitons")
    if keys.method.model_space and (keys.many_body.cutoff or keys.many_body.states.separation):
        raise source.error(("many_body",), f"all pairs of {what} are solved; leave out `cutoff` and `separation`")
