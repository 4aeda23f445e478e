"""The fragments of a deck that gives integrals in place of atoms."""

from xrsolve.deck.model import ATOMIC_KEYS, Fragment, letter
from xrsolve.deck.placement import Body
from xrsolve.deck.schema import DeckKeys
from xrsolve.deck.source import Source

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


def listed_fragments(source: Source, keys: DeckKeys) -> list[Fragment]:
    """Whether they cover the file is known only with the file."""
    if keys.dynamic_correlation:
        cause = "it comes from the inactive and virtual orbitals, which an FCIDUMP file does not have; give the atoms"
        raise source.error(("dynamic_correlation",), cause)
    for key in ATOMIC_KEYS:
        if getattr(keys, key) and getattr(keys, key) != "auto":
            raise source.error((key,), _NO_ATOMS)
    if not (keys.method.solves_whole or keys.method.model_space):
        cause = "an FCIDUMP file cannot give isolated groups; use direct or excitons"
        raise source.error(("many_body", "method"), cause)
    if keys.method.model_space and (keys.many_body.cutoff or keys.many_body.states.separation):
        raise source.error(("many_body",), "an FCIDUMP file has no distances; leave out `cutoff` and `separation`")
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
