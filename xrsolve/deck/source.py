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

from xrsolve.deck.key_parsers import long_form
from xrsolve.deck.text import LARGEST_FILE, LONGEST_QUOTE, plain, quoted
from xrsolve.errors import InputError

# Aliases can make a small file expand without bound, and deep nesting overflows the parser's stack. These limits are
# far above what a real deck needs, and hold after aliases are expanded.
MOST_NODES = 100_000  # scalars, lists and mappings
MOST_CHARACTERS = 4 * LARGEST_FILE  # in all scalars
DEEPEST = 20  # levels of nesting

KeyPath = tuple[str | int, ...]  # the keys and list indices that lead to a value, as ("fragments", 0, "charge")

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # neither guesses types nor builds objects; C's is faster


@dataclass
class DeckSource:
    """The data of a deck, and where each part of it came from: a line, or the text of a --set."""

    name: str  # what messages call the deck
    data: Any = None  # nested dicts and lists of strings, with None for a blank
    places: dict[KeyPath, int | str] = field(default_factory=dict)  # a line from 1, or the --set
    literal_lines: dict[KeyPath, int] = field(default_factory=dict)  # where the text of a `|` block starts

    def error(self, path: KeyPath, message: str, offset: int | None = None) -> InputError:
        """An error that names the key and its line; `offset` counts lines into the key's text."""
        ancestor = path  # a key that the deck lacks is reported at the nearest section that it has
        while ancestor and ancestor not in self.places:
            ancestor = ancestor[:-1]
        place = self.places.get(ancestor, 1)
        if offset is not None and path in self.literal_lines:
            place = self.literal_lines[path] + offset
        where = f"{self.name}, line {place}" if isinstance(place, int) else place
        parts = map(str, path)
        key = ".".join(part if part.isprintable() and len(part) < LONGEST_QUOTE else quoted(part) for part in parts)
        return InputError(f"{where}: {key}: {message}" if key else f"{where}: {message}")

    @contextmanager
    def at(self, path: KeyPath) -> Iterator[None]:
        """A context in which any InputError gets this key and its line."""
        try:
            yield
        except InputError as error:
            raise self.error(path, str(error)) from None

    def renumber(self, key: str, origins: list[int]) -> None:
        """Record that item k of the list under `key` comes from item origins[k] of the text, as after a `split`."""
        places_by_item: dict[str | int, list[tuple[KeyPath, int | str]]] = {}
        for path in [path for path in self.places if path[:1] == (key,) and len(path) > 1]:
            places_by_item.setdefault(path[1], []).append((path[2:], self.places.pop(path)))
        for k, origin in enumerate(origins):
            for inner_path, place in places_by_item.get(origin, ()):
                self.places[key, k, *inner_path] = place

    def override(self, assignment: str) -> None:
        """Apply `dotted.key=value`, creating mappings or spelling out short forms on the way. Numbers index lists."""
        origin = f"--set {quoted(assignment)}"
        dotted, equals, text = assignment.partition("=")
        keys = re.sub(r"\[(\d+)\]", r".\1", plain(dotted)).split(".")  # fragments[0] is fragments.0
        if not equals or not all(keys):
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
            else:
                value = container[key] if isinstance(key, int) else container.get(key)
                if not isinstance(value, dict | list):
                    container[key] = long_form(key, value)
            container = container[key]
        # The lines of the old value, and of all that was inside it, no longer apply.
        self.places = {placed: place for placed, place in self.places.items() if placed[: len(path)] != path}
        self.places[path] = origin
        self.literal_lines.pop(path, None)


def parse_yaml(text: str, name: str) -> DeckSource:
    """The data of a YAML text, with its lines. Messages call the text `name`."""
    if len(text) > LARGEST_FILE:
        raise InputError(f"{name} is larger than the limit of {LARGEST_FILE // 2**20} MiB")
    # PyYAML refuses a tab after a key or between words. One in the indentation is ambiguous and stays an error.
    text = "\n".join(_without_inner_tabs(line) for line in text.split("\n"))
    try:
        _check_nesting(text, name)
        node = yaml.compose(text, Loader=_LOADER)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, name) from None
    except (yaml.YAMLError, UnicodeError):
        bad = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, bad.start() if bad else 0) + 1
        raise InputError(f"{name}, line {line}: not valid YAML: it holds a control character") from None
    source = DeckSource(name)
    source.data = None if node is None else _Converter(source).convert(node, ())
    return source


def _syntax_error(error: yaml.MarkedYAMLError, text: str, name: str) -> InputError:
    """PyYAML's error with its line, and in plainer words for two common faults."""
    mark = error.problem_mark or error.context_mark
    offset = min(mark.line if mark else 0, text.count("\n"))
    line = text.split("\n")[offset]
    if line.startswith("```"):
        cause = "remove Markdown's ``` lines"
    elif line.lstrip(" ").startswith("\t"):
        cause = "indent with spaces, not tabs"
    else:
        cause = ", ".join(filter(None, (error.context, error.problem)))
    return InputError(f"{name}, line {offset + 1}: not valid YAML: {cause}")


def _without_inner_tabs(line: str) -> str:
    """The line with spaces for the tabs after its indentation. A line of blanks becomes empty."""
    words = line.lstrip()
    indentation = line[: len(line) - len(words)]
    return indentation + words.replace("\t", " ") if words else ""


def _check_nesting(text: str, name: str) -> None:
    """Refuse deep nesting before the parser recurses into it."""
    depth = 0
    for event in yaml.parse(text, Loader=_LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > DEEPEST:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise InputError(f"{name}, line {line}: nested deeper than the limit of {DEEPEST}")


def _check_commas(source: DeckSource, node: yaml.Node) -> None:
    """Refuse a name such as 6-31G(d,p) without quotes inside {} or [], where YAML splits it at its comma."""
    if not getattr(node, "flow_style", False):
        return
    items = [item for pair in node.value for item in pair] if isinstance(node, yaml.MappingNode) else node.value
    for left, right in pairwise(items):
        if not all(isinstance(item, yaml.ScalarNode) and not item.style for item in (left, right)):
            continue
        if left.value.count("(") > left.value.count(")") and right.value.count(")") > right.value.count("("):
            word = quoted(f"{left.value},{right.value}")
            line = left.start_mark.line + 1
            raise InputError(
                f"{source.name}, line {line}: inside brackets, a comma ends a word, so {word} needs quotes"
            )


class _Converter:
    """The walk from PyYAML's nodes to plain data, which enters their lines in a `source` and enforces the limits."""

    def __init__(self, source: DeckSource) -> None:
        self.source = source
        self.nodes = 0
        self.characters = 0

    def convert(self, node: yaml.Node, path: KeyPath, merges: int = 0) -> Any:
        """The data of the node at `path`, which was reached through so many `merges` by `<<`."""
        self.nodes += 1
        if self.nodes > MOST_NODES or self.characters > MOST_CHARACTERS or len(path) + merges > DEEPEST:
            raise self.source.error(path[:1], f"aliases expand past the limit ({MOST_NODES} values, {DEEPEST} levels)")
        if isinstance(node, yaml.ScalarNode):
            self.characters += len(node.value)
            if node.style == "|":
                self.source.literal_lines[path] = node.start_mark.line + 2
            is_blank = not node.style and node.value in ("", "~", "null")
            return None if is_blank else node.value
        _check_commas(self.source, node)
        if isinstance(node, yaml.SequenceNode):
            self.source.places |= {(*path, k): item.start_mark.line + 1 for k, item in enumerate(node.value)}
            return [self.convert(item, (*path, k), merges) for k, item in enumerate(node.value)]
        return self._mapping(node.value, path, merges)

    def _mapping(self, pairs: Sequence[tuple[yaml.Node, yaml.Node]], path: KeyPath, merges: int) -> dict[str, Any]:
        """A mapping's data. The keys that it states itself take precedence over those that `<<` merges into it."""
        inherited: dict[str, Any] = {}
        stated: dict[str, Any] = {}
        for key_node, value_node in pairs:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{self.source.name}, line {line}: a key must be a plain word")
            key = plain(key_node.value)
            if key == "<<":
                parents = value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]
                for parent in parents:
                    if not isinstance(parent, yaml.MappingNode):
                        raise InputError(f"{self.source.name}, line {line}: only mappings can be merged with <<")
                    inherited = self.convert(parent, path, merges + 1) | inherited
                continue
            first_line = self.source.places.get((*path, key))
            self.source.places[*path, key] = line
            if key in stated:
                raise self.source.error((*path, key), f"this key is repeated; it first stands on line {first_line}")
            stated[key] = self.convert(value_node, (*path, key), merges)
        return inherited | stated
