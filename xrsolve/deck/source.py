"""YAML to plain dicts, lists and strings that remember their lines.

Every scalar stays text, and the schema says what it means. YAML's own guesses would turn the fragment NO into false
and leave 1e-6 a string.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import yaml

from xrsolve.deck.text import LARGEST_FILE, plain, quoted
from xrsolve.errors import InputError

MOST_NODES = 100_000  # after aliases are expanded
MOST_CHARACTERS = 4 * LARGEST_FILE
DEEPEST = 20

KeyPath = tuple[str | int, ...]


@dataclass
class DeckSource:
    """The data of a deck, and where each part of it came from: a line, or the text of a --set."""

    name: str
    data: Any = None
    places: dict[KeyPath, int | str] = field(default_factory=dict)
    literal_lines: dict[KeyPath, int] = field(default_factory=dict)  # where the text of a `|` block starts

    def error(self, path: KeyPath, message: str, offset: int | None = None) -> InputError:
        """An error that names the key and its line; `offset` counts lines into the key's text."""
        known = next(path[:length] for length in range(len(path), -1, -1) if path[:length] in self.places or not length)
        place = self.places.get(known, 1)
        if offset is not None and path in self.literal_lines:
            place = self.literal_lines[path] + offset
        where = f"{self.name}, line {place}" if isinstance(place, int) else place
        key = ".".join(str(part) if str(part).isprintable() and len(str(part)) < 60 else quoted(part) for part in path)
        return InputError(f"{where}: {key}: {message}" if key else f"{where}: {message}")

    @contextmanager
    def at(self, path: KeyPath) -> Iterator[None]:
        """Give any InputError this key and its line."""
        try:
            yield
        except InputError as error:
            raise self.error(path, str(error)) from None

    def renumber(self, key: str, origins: list[int]) -> None:
        """Item k of the list under `key` now stands where item origins[k] stood."""
        items: dict[str | int, list[tuple[KeyPath, int | str]]] = {}
        for path in [path for path in self.places if path[:1] == (key,) and len(path) > 1]:
            items.setdefault(path[1], []).append((path[2:], self.places.pop(path)))
        self.places |= {(key, k, *rest): own for k, old in enumerate(origins) for rest, own in items.get(old, ())}

    def override(self, assignment: str) -> None:
        """Apply `dotted.key=value`, creating mappings on the way; numbers index lists from 0."""
        origin = f"--set {quoted(assignment)}"
        dotted, equals, text = assignment.partition("=")
        if not equals or not all(keys := re.sub(r"\[(\d+)\]", r".\1", plain(dotted)).split(".")):
            raise InputError(f"{origin}: expected key=value, as in xr.order=2")
        path: KeyPath = ()
        container = self.data
        for depth, word in enumerate(keys):
            key: str | int = word
            if isinstance(container, list):
                key = int(word) if re.fullmatch(r"[0-9]{1,9}", word) else len(container)
                if key >= len(container):
                    raise InputError(f"{origin}: {quoted(word)} is not an index from 0 to {len(container) - 1}")
            path += (key,)
            self.places.setdefault(path, origin)
            if depth == len(keys) - 1:
                container[key] = parse_yaml(text, origin).data
            elif not isinstance(container[key] if isinstance(key, int) else container.get(key), dict | list):
                container[key] = {}
            container = container[key]
        self.places = {known: place for known, place in self.places.items() if known[: len(path)] != path}
        self.places[path] = origin
        self.literal_lines.pop(path, None)


def parse_yaml(text: str, name: str) -> DeckSource:
    if len(text) > LARGEST_FILE:
        raise InputError(f"{name} is larger than the limit of {LARGEST_FILE // 2**20} MiB")
    # PyYAML refuses a tab after a key or between words. One in the indentation is ambiguous and stays an error.
    text = "\n".join(_without_inner_tabs(line) for line in text.split("\n"))
    try:
        _check_nesting(text, name)
        node = yaml.compose(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        number = min(mark.line if mark else 0, text.count("\n"))
        tabbed = text.split("\n")[number].lstrip(" ").startswith("\t")
        cause = "indent with spaces, not tabs" if tabbed else ", ".join(filter(None, (error.context, error.problem)))
        cause = "remove Markdown's ``` lines" if text.split("\n")[number].startswith("```") else cause
        raise InputError(f"{name}, line {number + 1}: not valid YAML: {cause}") from None
    except (yaml.YAMLError, UnicodeError):
        bad = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, bad.start() if bad else 0) + 1
        raise InputError(f"{name}, line {line}: not valid YAML: it holds a control character") from None
    source = DeckSource(name)
    source.data = None if node is None else _Converter(source).convert(node, ())
    return source


def _without_inner_tabs(line: str) -> str:
    words = line.lstrip()
    return line[: len(line) - len(words)] + words.replace("\t", " ") if words else ""


def _check_nesting(text: str, name: str) -> None:
    """Refuse deep nesting before the parser recurses into it."""
    depth = 0
    for event in yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > DEEPEST:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise InputError(f"{name}, line {line}: nested deeper than the limit of {DEEPEST}")


def _check_commas(source: DeckSource, node: yaml.Node) -> None:
    """Inside {} or [], a comma ends a word, even the one in 6-31G(d,p)."""
    items = [own for pair in node.value for own in pair] if isinstance(node, yaml.MappingNode) else node.value
    for one, other in pairwise(items if getattr(node, "flow_style", False) else ()):
        bare = all(isinstance(own, yaml.ScalarNode) and not own.style for own in (one, other))
        if bare and one.value.count("(") > one.value.count(")") and other.value.count(")") > other.value.count("("):
            word, line = quoted(f"{one.value},{other.value}"), one.start_mark.line + 1
            raise InputError(
                f"{source.name}, line {line}: inside brackets, a comma ends a word, so {word} needs quotes"
            )


class _Converter:
    def __init__(self, source: DeckSource) -> None:
        self.source, self.nodes, self.characters = source, 0, 0

    def convert(self, node: yaml.Node, path: KeyPath, merges: int = 0) -> Any:
        self.nodes += 1
        if self.nodes > MOST_NODES or self.characters > MOST_CHARACTERS or len(path) + merges > DEEPEST:
            raise self.source.error(path[:1], f"aliases expand past the limit ({MOST_NODES} values, {DEEPEST} levels)")
        if isinstance(node, yaml.ScalarNode):
            self.characters += len(node.value)
            if node.style == "|":
                self.source.literal_lines[path] = node.start_mark.line + 2
            return None if not node.style and node.value in ("", "~", "null") else node.value
        _check_commas(self.source, node)
        if isinstance(node, yaml.SequenceNode):
            self.source.places |= {(*path, k): item.start_mark.line + 1 for k, item in enumerate(node.value)}
            return [self.convert(item, (*path, k), merges) for k, item in enumerate(node.value)]
        return self._mapping(node.value, path, merges)

    def _mapping(self, pairs: Sequence[tuple[yaml.Node, yaml.Node]], path: KeyPath, merges: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in pairs:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{self.source.name}, line {line}: a key must be a plain word")
            if (key := plain(key_node.value)) == "<<":
                for parent in value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]:
                    if not isinstance(parent, yaml.MappingNode):
                        raise InputError(f"{self.source.name}, line {line}: only mappings can be merged with <<")
                    inherited = self.convert(parent, path, merges + 1) | inherited
                continue
            first, self.source.places[*path, key] = self.source.places.get((*path, key)), line
            if key in own:
                raise self.source.error((*path, key), f"this key is repeated; it first stands on line {first}")
            own[key] = self.convert(value_node, (*path, key), merges)
        return inherited | own
