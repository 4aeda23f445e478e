"""Arithmetic in coordinates: + - * / ^, brackets, and a few functions, with angles in degrees."""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache

from xrsolve.deck.text import is_number, parse_number, plain, quoted, suggestion

Value = float | str  # a number, or an expression with variables
SyntaxTree = float | str | tuple  # a number, a variable, or a function and its arguments

LONGEST = 200  # characters, which bounds the depth too
FARTHEST = 1e6  # the largest value

FUNCTIONS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "sin": lambda x: math.sin(math.radians(x)),
    "cos": lambda x: math.cos(math.radians(x)),
    "tan": lambda x: math.tan(math.radians(x)),
    "asin": lambda x: math.degrees(math.asin(x)),
    "acos": lambda x: math.degrees(math.acos(x)),
    "atan": lambda x: math.degrees(math.atan(x)),
}
_LEVELS = ({"+": operator.add, "-": operator.sub}, {"*": operator.mul, "/": operator.truediv})
_TOKEN = re.compile(r"(?:[0-9.]+(?:[ed][+-]?[0-9]+)?)|[a-z_][a-z0-9_]*|\*\*|\S", re.IGNORECASE | re.ASCII)


def parse_value(text: str) -> Value:
    """What has no variables is worked out at once. Like all here, this raises ValueError with the cause."""
    text = plain(text)
    if is_number(text) or "," in text or text.lstrip("+-").lower() in ("nan", "inf"):
        return _in_range(parse_number(text), text)
    return "".join(text.split()).removeprefix("+") if variables_in(text) else evaluated(text, {})


def variables_in(value: Value, angles: bool = True) -> set[str]:
    """With or without those inside sin, cos and tan."""

    def names(tree: SyntaxTree) -> set[str]:
        if isinstance(tree, tuple) and (angles or tree[0] not in map(FUNCTIONS.get, ("sin", "cos", "tan"))):
            return {name for own in tree[1:] for name in names(own)}
        return {tree} if isinstance(tree, str) else set()

    return names(_parsed(value)) if isinstance(value, str) else set()


def check_defined(value: Value, variables: Collection[str]) -> None:
    for name in sorted(variables_in(value)):
        if name not in variables:
            hint = suggestion(name, variables) or "; define it under variables"
            raise ValueError(f"unknown variable {quoted(name)}{hint}")


def evaluated(value: Value, variables: Mapping[str, float]) -> float:
    def of(tree: SyntaxTree) -> float:
        if isinstance(tree, tuple):
            return tree[0](*map(of, tree[1:]))
        return variables[tree] if isinstance(tree, str) else tree

    if not isinstance(value, str):
        return value
    tree = _parsed(value)
    try:
        result = of(tree)
    except (ArithmeticError, ValueError) as error:
        place = ", ".join(f"{name} = {variables[name]:g}" for name in sorted(variables_in(value)))
        raise ValueError(f"{quoted(value)} has no value{' at ' * bool(place)}{place} ({error})") from None
    return _in_range(result, value)


def _in_range(number: float, text: str) -> float:
    if not abs(number) <= FARTHEST:
        raise ValueError(f"{quoted(text)} is beyond the limit of {FARTHEST:g}")
    return number


@lru_cache(maxsize=4096)
def _parsed(text: str) -> SyntaxTree:
    if len(text) > LONGEST:
        raise ValueError(f"{quoted(text)} is longer than the limit of {LONGEST} characters")
    tokens = ["", *reversed(_TOKEN.findall(text))]  # the next one is last

    def unexpected(token: str) -> ValueError:
        cause = f"{quoted(token)} is out of place" if token else "it ends too soon"
        return ValueError(f"{quoted(text)} is not a number or an expression: {cause}")

    def chain(level: int) -> SyntaxTree:
        if level == len(_LEVELS):
            return factor()
        tree = chain(level + 1)
        while tokens[-1] in _LEVELS[level]:
            tree = _LEVELS[level][tokens.pop()], tree, chain(level + 1)
        return tree

    def factor() -> SyntaxTree:
        if (token := tokens.pop()) in ("+", "-"):
            return (operator.neg if token == "-" else operator.pos), factor()
        tree: SyntaxTree = token
        if token == "(":
            tree = bracketed()
        elif is_number(token):
            tree = parse_number(token)
        elif not (token.isascii() and token.isidentifier()):
            raise unexpected(token)
        elif tokens[-1] == "(":
            if token.lower() not in FUNCTIONS:
                raise ValueError(f"unknown function {quoted(token)}; there are {', '.join(FUNCTIONS)}")
            tokens.pop()
            tree = FUNCTIONS[token.lower()], bracketed()
        if tokens[-1] not in ("^", "**"):
            return tree
        tokens.pop()
        return math.pow, tree, factor()

    def bracketed() -> SyntaxTree:
        tree = chain(0)
        if (token := tokens.pop()) != ")":
            raise unexpected(token)
        return tree

    if text.count("(") > LONGEST // 4:
        raise unexpected("(")
    tree = chain(0)
    if tokens[-1]:
        raise unexpected(tokens[-1])
    return tree
