"""Read a deck from a file or from data, and refuse what cannot be meant, naming the key and its line."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from xrsolve.deck.fragment_list import MOST_ATOMS, FragmentList
from xrsolve.deck.geometry import LineError
from xrsolve.deck.model import Deck, Fragment, fragment_of, high_spin
from xrsolve.deck.partition import listed_fragments
from xrsolve.deck.placement import Body
from xrsolve.deck.psi4_block import parse_psi4_block
from xrsolve.deck.schema import SECTIONS, DeckKeys, FragmentKeys
from xrsolve.deck.source import KeyPath, Source, parse_yaml
from xrsolve.deck.text import read_text, suggestion
from xrsolve.errors import InputError

OTHER_PROGRAMS_KEYS = {"pseudo": "core potentials go under ecp", "ghost": "ghost atoms come from counterpoise: true"}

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
    if keys.fcidump:
        fragments = listed_fragments(source, keys)
    elif keys.molecule is not None:
        keys, fragments = _from_block(source, keys, keys.molecule)
    else:
        listed = FragmentList(source, keys, folder)
        fragments, notes, doubts = listed.fragments, listed.notes, listed.doubts
        keys = keys.model_copy(update={"fragments": tuple(listed.given)})
    if len(fragments) < 2:
        path = ("fragments",) if keys.molecule is None else ("molecule",)
        raise source.error(path, f"XR needs at least two fragments, not {len(fragments)}")
    keys = keys.with_defaults(len(fragments))
    deck = Deck(keys, tuple(fragments), text, tuple(overrides), folder, source, tuple(notes), tuple(doubts))
    _check_methods(deck)
    _check_multiplicities(deck)
    deck.check_geometry()
    return deck


def _plain_data(value: Any) -> Any:
    """Python data as YAML can write it; paths and NumPy numbers become text."""
    if isinstance(value, Mapping):
        return {_plain_data(key): _plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_data(item) for item in value]
    return value if value is None or type(value) in (bool, int, float, str) else str(value)


def _explained(source: Source, error: ValidationError) -> InputError:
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


def _from_block(source: Source, keys: DeckKeys, text: str) -> tuple[DeckKeys, list[Fragment]]:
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


def _check_methods(deck: Deck) -> None:
    keys, error = deck.keys, deck.source.error
    method, largest = keys.method.name, keys.method.largest_group(len(deck.fragments), keys.many_body.bodies)
    advice = "for more fragments use many_body.method xr2-ccsd, or increments with bodies: 2"
    if largest > 2 and keys.solver.method != "residual":
        raise error(("solver", "method"), f"{keys.solver.method} works on pairs only; {advice}")
    if largest > 2 and keys.xr.order != (0,):
        raise error(("xr", "order"), f"orders above 0 work on pairs only; {advice}")
    if keys.xr.roots > 1 and not keys.method.excited_states:
        raise error(("xr", "roots"), f"{method} gives the ground state only; use many_body.method direct")
    if keys.xr.couplings and not keys.method.excited_states:
        raise error(("xr", "couplings"), f"{method} gives the ground state only; use many_body.method direct")
    for key in ("counterpoise", "correction"):
        if getattr(keys, key) and not keys.method.exact_groups:
            cause = "has only the isolated pairs' interactions, so no one basis or Hamiltonian holds for the whole"
            raise error((key,), f"{method} {cause}; use many_body.method direct or increments")
    if keys.correction and keys.xr.roots > 1:
        cause = f"{keys.correction.method} describes the lowest state only, and xr.roots asks for {keys.xr.roots}"
        raise error(("correction",), cause)
    if keys.solver.method not in ("residual", "optimal") and not keys.solver.initial_states.get(0):
        raise error(("solver", "initial_states"), "needs at least one state of charge 0")
    if not any(sum(fragment.sector) for fragment in deck.fragments):
        raise error(("fragments",), "there are no valence electrons to correlate")


def _check_multiplicities(deck: Deck) -> None:
    """Which of them the electrons can make is known only with the basis."""
    keys, own, method = deck.keys, high_spin(deck.fragments), deck.keys.many_body.method
    if not (wanted := keys.xr.multiplicity):
        return
    if keys.solver.method != "residual":
        cause = f"solver.method {keys.solver.method} cannot select a total spin; use the default solver"
    elif keys.method.spins == "none":
        cause = f"{method} cannot select a total spin; use many_body.method direct"
    elif keys.method.spins == "aligned" and wanted != (own,):
        cause = f"{method} aligns the fragments' spins, which makes {own}; use many_body.method direct"
    elif keys.correction and wanted != (own,):
        cause = (
            f"the correction's one determinant has the fragments' spins aligned, which makes {own}; drop the correction"
        )
    else:
        return
    raise deck.multiplicity_error(cause)
