"""The check that a job continues the calculation that its result file holds.

An identity is the JSON of all that must agree for two jobs to be one calculation: the resolved deck without the keys
that change no result, and the scan.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xrsolve.errors import InputError

Identity = dict[str, Any]  # JSON whose keys are the deck's, and differ between the file formats

MOST_DIFFERENCES = 6  # that a message names; another geometry can differ in hundreds of places
LONGEST_VALUE = 60  # characters of a value in that message


def check_same_calculation(path: Path, stored: Identity, format_version: int, identity: Identity) -> None:
    """Refuse to resume the file `path`, whose identity is `stored`, with a job that has another `identity`."""
    if format_version < 4:
        identity = _with_one_state_for_auto(identity)
    changes = list(_differences(stored, identity))
    if len(changes) > MOST_DIFFERENCES:
        changes[MOST_DIFFERENCES:] = ["..."]
    if changes:
        raise InputError(f"{path} is from a different calculation, so it cannot be resumed: {'; '.join(changes)}")


def _with_one_state_for_auto(identity: Identity) -> Identity:
    """A deck's identity as format 3 wrote it, when `many_body.states` took one state of each kind by default."""
    states = identity["many_body"].get("states")
    if not states:
        return identity
    counts = {kind: 1 for kind in ("singlets", "triplets", "ions") if states[kind] is None}
    return identity | {"many_body": identity["many_body"] | {"states": states | counts}}


def _differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    """A phrase for each place where two JSON values differ. `place` is their dotted key, as in fragments.0.charge."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif _is_list_of_sections(old) and isinstance(new, list) and len(old) == len(new):
        yield from _differences(dict(enumerate(old)), dict(enumerate(new)), place)
    elif old != new:
        yield f"{place} was {_shortened(old)} and is now {_shortened(new)}"


def _is_list_of_sections(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 0 and isinstance(value[0], dict)


def _shortened(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= LONGEST_VALUE else text[: LONGEST_VALUE - 3] + "..."
