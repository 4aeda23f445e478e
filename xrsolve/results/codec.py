"""The one way in which dataclasses become JSON or HDF5 trees, and come back. Their type annotations drive it.

`as_plain` gives lists, dicts, numbers and text, ready for JSON. `as_tree` gives a `Tree` for an HDF5 file:

    a dataclass                           a group with one member for each field that is not None
    an array, a number or text            a dataset
    a list or dict that holds arrays      a group; list items are named 0, 1, ..., and sectors like 2a1b
    any other list or dict                a dataset of JSON text

`restored` undoes both. A field that the data lacks gets its default, or else None, so that older files open.
"""

import json
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import yaml

Tree = dict[str, Any]  # nested by name, with arrays, numbers and text as leaves; stored as HDF5 groups

_SCALARS = (bool, int, float, str)


class JsonObject(dict[str, Any]):
    """The base of a dataclass that is also the dict of its JSON fields, so `pair.count` is `pair["count"]`.

    Users' scripts read these parts of a result as dicts. A field whose default is None is left out while it is None.
    Subclasses are declared with `eq=False, repr=False`, and so compare and print as dicts too.
    """

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                self[field.name] = value


for _dumper in (yaml.SafeDumper, yaml.Dumper):  # PyYAML takes only dict itself for a mapping
    _dumper.add_multi_representer(JsonObject, _dumper.represent_dict)


def as_plain(value: Any) -> Any:
    """A copy of the value in which dataclasses are dicts, tuples are lists, and NumPy's values are Python's."""
    if isinstance(value, Mapping):
        return {key: as_plain(item) for key, item in value.items()}
    if is_dataclass(value):
        return {field.name: as_plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    return value.tolist() if _is_numpy_value(value) else value


def as_json_text(value: Any) -> str:
    """The value as one line of JSON."""
    return json.dumps(as_plain(value))


def as_tree(value: Any) -> Tree:
    """The fields of a dataclass as the members of an HDF5 group."""
    kinds = _field_types(value.__class__)
    return {name: _member(kinds[name], getattr(value, name)) for name in kinds if getattr(value, name) is not None}


def restored(kind: Any, data: Any) -> Any:
    """The value of the type `kind` that `as_plain` or `as_tree` turned into `data`."""
    if data is None or kind is Any:
        return data
    kind = _alternative(kind, data)
    container, item_kinds = get_origin(kind) or kind, get_args(kind)
    if kind in _SCALARS or container is Literal or _is_array(container):
        return data
    if isinstance(data, str):
        data = json.loads(data)
    if is_dataclass(kind):
        return _restored_dataclass(kind, data)
    if issubclass(container, Mapping):
        key_kind, value_kind = item_kinds
        return {_key(key_kind, name): restored(value_kind, item) for name, item in data.items()}
    items = in_order(data) if isinstance(data, Mapping) else data
    return (tuple if container is tuple else list)(restored(item_kinds[0], item) for item in items)


def numbered(items: list[Any]) -> Tree:
    """A list as a group whose members are named 0, 1, ..."""
    return {str(number): item for number, item in enumerate(items)}


def in_order(group: Mapping[str, Any]) -> list[Any]:
    """The list that `numbered` made into this group."""
    return [group[str(number)] for number in range(len(group))]


def _is_array(kind: Any) -> bool:
    """Whether a type is NumPy's array. NumPy is not imported here, so that `xrsolve --help` starts at once."""
    return getattr(kind, "__name__", None) == "ndarray"


def _is_numpy_value(value: Any) -> bool:
    return hasattr(value, "dtype")


@cache
def _field_types(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


@cache
def _holds_arrays(kind: Any) -> bool:
    """Whether a value of this type may have an array in it. A `Tree` may, and a `JsonObject` never has."""
    if kind is Any or _is_array(get_origin(kind) or kind):
        return True
    if isinstance(kind, type) and is_dataclass(kind):
        return not issubclass(kind, JsonObject) and any(map(_holds_arrays, _field_types(kind).values()))
    return any(map(_holds_arrays, get_args(kind)))


def _member(kind: Any, value: Any) -> Any:
    """The group or dataset that stands for one value of the type `kind`."""
    if kind is Any or isinstance(value, _SCALARS) or _is_numpy_value(value):
        return value
    if not _holds_arrays(kind):
        return as_json_text(value)
    if is_dataclass(value):
        return as_tree(value)
    item_kinds = get_args(_alternative(kind, value))
    if isinstance(value, Mapping):
        return {_name(key): _member(item_kinds[1], item) for key, item in value.items()}
    return numbered([_member(item_kinds[0], item) for item in value])


def _alternative(kind: Any, data: Any) -> Any:
    """The member of a union that the data is of: among dataclasses, the one with most of the data's fields."""
    if get_origin(kind) not in (Union, UnionType):
        return kind
    options = [option for option in get_args(kind) if option is not NoneType]
    if len(options) == 1 or not is_dataclass(options[0]):
        return options[0]
    names = (json.loads(data) if isinstance(data, str) else data).keys()
    return max(options, key=lambda option: len(names & _field_types(option).keys()))


def _restored_dataclass(kind: Any, members: Mapping[str, Any]) -> Any:
    if "summary" in members:  # up to format 3, a checkpoint had all but its arrays in this one JSON text
        members = {**json.loads(members["summary"]), **members}
    values = {}
    for field in fields(kind):
        if field.name in members:
            values[field.name] = restored(_field_types(kind)[field.name], members[field.name])
        elif field.default is MISSING and field.default_factory is MISSING:
            values[field.name] = None
    return kind(**values)


def _name(key: Any) -> str:
    """A dict's key as the name of a member. The sector of 2 alpha electrons and 1 beta electron is 2a1b."""
    return "{}a{}b".format(*key) if isinstance(key, tuple) else str(key)


def _key(kind: Any, name: str) -> Any:
    """The dict's key of the type `kind` that `_name`, or JSON, made into this name."""
    if get_origin(kind) is tuple:
        alpha, beta = name.removesuffix("b").split("a")
        return int(alpha), int(beta)
    if kind in _SCALARS:
        return kind(name)
    return int(name) if name.isdecimal() else name  # an XR order, which may be "exact"
