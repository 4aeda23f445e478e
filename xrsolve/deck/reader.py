"""Read a deck from a file or from data, and refuse what cannot be meant, naming the key and its line."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from xrsolve.deck.combinations import check_combinations
from xrsolve.deck.connectivity import MOST_ATOMS
from xrsolve.deck.fragment_list import FragmentList
from xrsolve.deck.geometry import LineError
from xrsolve.deck.partition import fragments_of_whole, listed_fragments
from xrsolve.deck.placement import Body
from xrsolve.deck.psi4_block import parse_psi4_block
from xrsolve.deck.resolved import Deck, Fragment, fragment_of, high_spin
from xrsolve.deck.schema import SECTIONS, DeckKeys, FragmentKeys, ManyBodyKeys
from xrsolve.deck.source import DeckSource, KeyPath, parse_yaml
from xrsolve.deck.text import read_text, suggestion
from xrsolve.errors import InputError

OTHER_PROGRAMS_KEYS = {"pseudo": "core potentials go under ecp", "ghost": "ghost atoms come from counterpoise: true"}
UNDRESSED = "without `dynamic_correlation: true`, an active space's excitation energies can be electronvolts too high"

DeckLike = Mapping[str, Any] | str | os.PathLike[str]


def read_deck(deck: DeckLike, overrides: Sequence[str] = (), variables: Mapping[str, float] | None = None) -> Deck:
    """A validated deck from a YAML file or a mapping, with `key.path=value` overrides applied.

    `variables` gives values to those that the deck uses without defining them.
    """
    if isinstance(deck, Mapping):
        return parse_deck(yaml.safe_dump(_plain_data(deck), sort_keys=False), "deck", Path.cwd(), overrides, variables)
    path = Path(deck)
    return parse_deck(read_text(path), str(path), path.absolute().parent, overrides, variables)


def parse_deck(
    text: str,
    name: str = "deck",
    folder: Path = Path(),
    overrides: Sequence[str] = (),
    variables: Mapping[str, float] | None = None,
) -> Deck:
    source = parse_yaml(text, name)
    if not isinstance(source.data, dict):
        raise source.error((), "a deck is a mapping with at least the keys basis and fragments")
    for assignment in overrides:
        source.override(assignment)
    try:
        keys = DeckKeys.model_validate(source.data)
    except ValidationError as error:
        raise _explained(source, error) from None
    keys = keys.model_copy(update={"variables": dict(variables or {}) | keys.variables})
    if not keys.fcidump and "basis" not in keys.model_fields_set:
        raise source.error(("basis",), "this key is required")
    if (keys.fragments is None) == (keys.molecule is None):
        raise source.error(("fragments",), "give either fragments or molecule")
    notes, doubts = list[str](), list[str]()
    molecule = None
    if keys.fcidump:
        fragments = listed_fragments(source, keys)
    elif keys.whole:
        listed = FragmentList(source, keys, folder)
        fragments, notes, doubts = fragments_of_whole(source, keys, listed.fragments), listed.notes, listed.doubts
        alone = keys.model_copy(update={"fragments": tuple(listed.given), "many_body": ManyBodyKeys(), "whole": None})
        molecule = Deck(alone, tuple(listed.fragments), text, tuple(overrides), folder, source, (), tuple(doubts))
        molecule = replace(molecule, is_whole=True)
    elif keys.molecule is not None:
        keys, fragments = _from_block(source, keys, keys.molecule)
    else:
        listed = FragmentList(source, keys, folder)
        fragments, notes, doubts = listed.fragments, listed.notes, listed.doubts
        keys = keys.model_copy(update={"fragments": tuple(listed.given)})
    if not fragments:
        raise source.error(("fragments",) if keys.molecule is None else ("molecule",), "give at least one fragment")
    keys = keys.with_defaults(len(fragments), high_spin(fragments))
    excited = keys.xr.roots > 1 or len(keys.xr.multiplicity) > 1
    has_space = keys.whole or any(fragment.active_space for fragment in fragments)
    if excited and has_space and "dynamic_correlation" not in keys.model_fields_set:
        notes.append(UNDRESSED)
    deck = Deck(keys, tuple(fragments), text, tuple(overrides), folder, source, tuple(notes), tuple(doubts), molecule)
    check_combinations(deck)
    deck.check_geometry()
    return deck


def _plain_data(value: Any) -> Any:
    """Python data as YAML can write it; paths and NumPy numbers become text."""
    if isinstance(value, Mapping):
        return {_plain_data(key): _plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_data(item) for item in value]
    return value if value is None or type(value) in (bool, int, float, str) else str(value)


def _explained(source: DeckSource, error: ValidationError) -> InputError:
    """The first fault; an unknown key comes first, being the likely cause of a missing one."""
    fault = min(error.errors(), key=lambda own: own["type"] != "extra_forbidden")
    path: KeyPath = tuple(fault["loc"])
    if fault["type"] == "extra_forbidden":
        key, parents = str(path[-1]), [own for own in path[:-1] if isinstance(own, str)]
        section = SECTIONS[parents[-1]] if parents else DeckKeys
        homes = [name for name, other in SECTIONS.items() if key in other.model_fields]
        if key.lower() in OTHER_PROGRAMS_KEYS:
            return source.error(path, f"unknown key; {OTHER_PROGRAMS_KEYS[key.lower()]}")
        if key[:1].isdigit() and fault["input"] is None:
            return source.error(path, "unknown key; is it the rest of a number with a decimal comma?")
        hint = f"; it belongs under {homes[0]}" if homes else suggestion(key, section.model_fields)
        return source.error(path, f"unknown key{hint or '; the keys here are ' + ', '.join(section.model_fields)}")
    messages = {
        "missing": "this key is required",
        "model_type": "expected a mapping of keys",
        "dict_type": "expected a mapping",
        "tuple_type": "expected a list",
    }
    return source.error(path, messages.get(fault["type"], fault["msg"].removeprefix("Value error, ")))


def _from_block(source: DeckSource, keys: DeckKeys, text: str) -> tuple[DeckKeys, list[Fragment]]:
    if text.count("\n") + text.count(";") > MOST_ATOMS:
        raise source.error(("molecule",), f"more than the limit of {MOST_ATOMS} lines")
    try:
        block = parse_psi4_block(text, keys.variables)
    except LineError as error:
        raise source.error(("molecule",), str(error), error.offset) from None
    if block.units not in (None, keys.units) and "units" in keys.model_fields_set:
        raise source.error(("units",), f"the deck says {keys.units}, but the molecule block says {block.units}")
    fragments = [
        fragment_of(source, ("molecule",), FragmentKeys(charge=charge, multiplicity=multiplicity), Body(tuple(atoms)))
        for atoms, charge, multiplicity in block.fragments
    ]
    xr = keys.xr
    if block.multiplicity not in (None, high_spin(fragments)) and not xr.multiplicity:
        xr = xr.model_copy(update={"multiplicity": (block.multiplicity,)})
    return keys.model_copy(
        update={"units": block.units or keys.units, "variables": block.variables, "xr": xr}
    ), fragments
