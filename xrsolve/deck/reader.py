"""Read a deck from a file or from data, and refuse what cannot be meant, naming the key and its line."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from xrsolve.deck.combinations import check_combinations
from xrsolve.deck.connectivity import MOST_ATOMS
from xrsolve.deck.fragment import Fragment, fragment_of, high_spin
from xrsolve.deck.fragment_list import FragmentList
from xrsolve.deck.geometry import LineError
from xrsolve.deck.partition import fragments_of_whole, listed_fragments
from xrsolve.deck.placement import Body
from xrsolve.deck.psi4_block import parse_psi4_block
from xrsolve.deck.resolved import Deck
from xrsolve.deck.schema import SECTIONS, DeckKeys, FragmentKeys, ManyBodyKeys
from xrsolve.deck.source import DeckSource, KeyPath, parse_yaml
from xrsolve.deck.text import read_text, suggestion
from xrsolve.deck.trajectory import Trajectory
from xrsolve.errors import InputError

# Keys that users of other programs may try, each with where its job is done here.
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
    """A validated deck from YAML text, which messages call `name` and whose relative paths start from `folder`.

    `overrides` and `variables` are as for `read_deck`.
    """
    source = parse_yaml(text, name)
    if not isinstance(source.data, dict):
        raise source.error((), "a deck is a mapping with at least the keys basis and fragments")
    for assignment in overrides:
        source.override(assignment)
    given = _validated_keys(source, variables or {})
    has_frames = any(isinstance(entry.frame, str) for entry in given.fragments or ())
    trajectory = Trajectory(deepcopy(source), given, folder) if has_frames else None
    system = _read_system(source, given, folder)
    fragments = tuple(system.fragments)
    if not fragments:
        key = "fragments" if system.keys.molecule is None else "molecule"
        raise source.error((key,), "give at least one fragment")
    keys = system.keys.with_defaults(len(fragments), high_spin(fragments))
    notes = (*system.notes, UNDRESSED) if _is_undressed(keys, fragments) else tuple(system.notes)
    doubts = tuple(system.doubts)
    origin = text, tuple(overrides), folder, source
    molecule = None
    if system.whole is not None:
        changes = {"fragments": tuple(system.whole.given), "many_body": ManyBodyKeys(), "whole": None}
        molecule_keys = system.keys.model_copy(update=changes)
        molecule = Deck(molecule_keys, tuple(system.whole.fragments), *origin, doubts=doubts, is_whole=True)
    deck = Deck(keys, fragments, *origin, notes, doubts, molecule, trajectory=trajectory)
    check_combinations(deck)
    deck.check_geometry()
    return deck


@dataclass(frozen=True)
class _System:
    """A deck's fragments, and what reading them has brought to light."""

    keys: DeckKeys  # with what structure files or a Psi4 block add to them
    fragments: list[Fragment]
    notes: list[str] = field(default_factory=list)  # what was taken from files
    doubts: list[str] = field(default_factory=list)  # warnings about those files
    whole: FragmentList | None = None  # the one molecule of which the fragments are parts, if there is one


def _validated_keys(source: DeckSource, variables: Mapping[str, float]) -> DeckKeys:
    """The deck's keys, each valid by itself, with `variables` for those that the deck does not define."""
    try:
        keys = DeckKeys.model_validate(source.data)
    except ValidationError as error:
        raise _explained(source, error) from None
    if not keys.fcidump and "basis" not in keys.model_fields_set:
        raise source.error(("basis",), "this key is required")
    if (keys.fragments is None) == (keys.molecule is None):
        raise source.error(("fragments",), "give either fragments or molecule")
    return keys.model_copy(update={"variables": dict(variables) | keys.variables})


def _read_system(source: DeckSource, keys: DeckKeys, folder: Path) -> _System:
    """The fragments, in whichever of the four ways the deck gives them."""
    if keys.fcidump:
        return _System(keys, listed_fragments(source, keys))
    if keys.whole:
        whole = FragmentList(source, keys, folder)
        return _System(keys, fragments_of_whole(source, keys, whole.fragments), whole.notes, whole.doubts, whole)
    if keys.molecule is not None:
        return _from_psi4_block(source, keys, keys.molecule)
    entries = FragmentList(source, keys, folder)
    keys = keys.model_copy(update={"fragments": tuple(entries.given), "lattice": entries.lattice})
    return _System(keys, entries.fragments, entries.notes, entries.doubts)


def _is_undressed(keys: DeckKeys, fragments: Sequence[Fragment]) -> bool:
    """Whether a deck asks for excited states of active spaces, and says nothing about `dynamic_correlation`."""
    excited = keys.xr.roots > 1 or len(keys.xr.multiplicity) > 1
    has_active_space = keys.whole is not None or any(fragment.active_space for fragment in fragments)
    return excited and has_active_space and "dynamic_correlation" not in keys.model_fields_set


def _plain_data(value: Any) -> Any:
    """Python data in a form that YAML can write: paths, NumPy numbers and other objects become text."""
    if isinstance(value, Mapping):
        return {_plain_data(key): _plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_data(item) for item in value]
    return value if value is None or type(value) in (bool, int, float, str) else str(value)


def _explained(source: DeckSource, error: ValidationError) -> InputError:
    """One of pydantic's faults in plain words: an unknown key if there is any, since that explains a missing one."""
    faults = error.errors()
    fault = next((candidate for candidate in faults if candidate["type"] == "extra_forbidden"), faults[0])
    path: KeyPath = tuple(fault["loc"])
    if fault["type"] == "extra_forbidden":
        return source.error(path, f"unknown key{_hint_for_unknown_key(path, fault['input'])}")
    messages = {
        "missing": "this key is required",
        "model_type": "expected a mapping of keys",
        "dict_type": "expected a mapping",
        "tuple_type": "expected a list",
    }
    return source.error(path, messages.get(fault["type"], fault["msg"].removeprefix("Value error, ")))


def _hint_for_unknown_key(path: KeyPath, value: Any) -> str:
    """The end of the message about an unknown key: what the user may have meant, or else the keys that exist."""
    key = str(path[-1])
    if key.lower() in OTHER_PROGRAMS_KEYS:
        return f"; {OTHER_PROGRAMS_KEYS[key.lower()]}"
    if key[:1].isdigit() and value is None:
        return "; is it the rest of a number with a decimal comma?"
    for name, section in SECTIONS.items():
        if key in section.model_fields:
            return f"; it belongs under {name}"
    parents = [part for part in path[:-1] if isinstance(part, str)]
    valid_keys = (SECTIONS[parents[-1]] if parents else DeckKeys).model_fields
    return suggestion(key, valid_keys) or f"; the keys here are {', '.join(valid_keys)}"


def _from_psi4_block(source: DeckSource, keys: DeckKeys, text: str) -> _System:
    """The fragments of the key `molecule`, whose units, variables and total spin go into the deck's keys."""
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
    changes = {"units": block.units or keys.units, "variables": block.variables, "xr": xr}
    return _System(keys.model_copy(update=changes), fragments)
