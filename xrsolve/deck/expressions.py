"""Arithmetic in coordinates: + - * / ^, brackets, and a few functions, with angles in degrees.

A deck is data, so its expressions are parsed here and never reach Python's `eval`. Faults raise ValueError.

    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = ("+" | "-") factor  |  operand [("^" | "**") factor]
    operand = number  |  variable  |  function "(" sum ")"  |  "(" sum ")"
"""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache

from xrsolve.deck.text import is_number, parse_number, plain, quoted, suggestion

Value = float | str  # a number, or an expression with variables
SyntaxTree = float | str | tuple  # a number, a variable, or a function and its arguments

LONGEST = 200  # characters; with at most a quarter of them opening brackets, the parser cannot exhaust Python's stack
LARGEST_VALUE = 1e6  # in the deck's units; a larger coordinate is a mistake, and leaves few digits for the bond lengths

FUNCTIONS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "sin": lambda x: math.sin(math.radians(x)),
    "cos": lambda x: math.cos(math.radians(x)),
    "tan": lambda x: math.tan(math.radians(x)),
    "asin": lambda x: math.degrees(math.asin(x)),
    "acos": lambda x: math.degrees(math.acos(x)),
    "atan": lambda x: math.degrees(math.atan(x)),
}
_ADDITIONS = {"+": operator.add, "-": operator.sub}
_MULTIPLICATIONS = {"*": operator.mul, "/": operator.truediv}
_OF_ANGLES = tuple(FUNCTIONS[name] for name in ("sin", "cos", "tan"))
_TOKEN = re.compile(r"(?:[0-9.]+(?:[ed][+-]?[0-9]+)?)|[a-z_][a-z0-9_]*|\*\*|\S", re.IGNORECASE | re.ASCII)


def parse_value(text: str) -> Value:
    """A number if the text has no variables, and otherwise the checked expression without its spaces."""
    text = plain(text)
    # Decimal commas, nan and inf go to `parse_number` too, which has the better message for them.
    if is_number(text) or "," in text or text.lstrip("+-").lower() in ("nan", "inf"):
        return _in_range(parse_number(text), text)
    return "".join(text.split()).removeprefix("+") if variables_in(text) else evaluated(text, {})


def variables_in(value: Value, angles: bool = True) -> set[str]:
    """The names of the variables in a value. Without `angles`, those inside sin, cos and tan do not count."""

    def names(tree: SyntaxTree) -> set[str]:
        if isinstance(tree, tuple) and (angles or tree[0] not in _OF_ANGLES):
            return {name for argument in tree[1:] for name in names(argument)}
        return {tree} if isinstance(tree, str) else set()

    return names(_parsed(value)) if isinstance(value, str) else set()


def check_defined(value: Value, variables: Collection[str]) -> None:
    """Raise ValueError if the value uses a name that is not among the `variables`."""
    for name in sorted(variables_in(value)):
        if name not in variables:
            hint = suggestion(name, variables) or "; define it under variables"
            raise ValueError(f"unknown variable {quoted(name)}{hint}")


def evaluated(value: Value, variables: Mapping[str, float]) -> float:
    """The number that a value has at these `variables`, which must include all that it uses."""

    def value_of(tree: SyntaxTree) -> float:
        if isinstance(tree, tuple):
            function, *arguments = tree
            return function(*map(value_of, arguments))
        return variables[tree] if isinstance(tree, str) else tree

    if not isinstance(value, str):
        return value
    tree = _parsed(value)
    try:
        result = value_of(tree)
    except (ArithmeticError, ValueError) as error:
        point = ", ".join(f"{name} = {variables[name]:g}" for name in sorted(variables_in(value)))
        where = f" at {point}" if point else ""
        raise ValueError(f"{quoted(value)} has no value{where} ({error})") from None
    return _in_range(result, value)


def _in_range(number: float, text: str) -> float:
    if not abs(number) <= LARGEST_VALUE:  # also true of nan
        raise ValueError(f"{quoted(text)} is beyond the limit of {LARGEST_VALUE:g}")
    return number


@lru_cache(maxsize=4096)
def _parsed(text: str) -> SyntaxTree:
    if len(text) > LONGEST:
        raise ValueError(f"{quoted(text)} is longer than the limit of {LONGEST} characters")
    return _Parser(text).parse()


class _Parser:
    """A recursive-descent parser of one expression, with a method for each rule of the module's grammar."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = ["", *reversed(_TOKEN.findall(text))]  # a stack: the next token is last, and "" ends the text

    def parse(self) -> SyntaxTree:
        """The syntax tree of the whole text."""
        if self._text.count("(") > LONGEST // 4:
            raise self._unexpected("(")
        return self._sum_up_to("")

    def _sum_up_to(self, closing: str) -> SyntaxTree:
        """A sum, and the `closing` token that must follow it."""
        tree = self._product()
        while self._tokens[-1] in _ADDITIONS:
            tree = _ADDITIONS[self._tokens.pop()], tree, self._product()
        token = self._tokens.pop()
        if token != closing:
            raise self._unexpected(token)
        return tree

    def _product(self) -> SyntaxTree:
        tree = self._factor()
        while self._tokens[-1] in _MULTIPLICATIONS:
            tree = _MULTIPLICATIONS[self._tokens.pop()], tree, self._factor()
        return tree

    def _factor(self) -> SyntaxTree:
        if self._tokens[-1] in ("+", "-"):
            sign = operator.neg if self._tokens.pop() == "-" else operator.pos
            return sign, self._factor()
        base = self._operand()
        if self._tokens[-1] not in ("^", "**"):
            return base
        self._tokens.pop()
        return math.pow, base, self._factor()

    def _operand(self) -> SyntaxTree:
        token = self._tokens.pop()
        if token == "(":
            return self._sum_up_to(")")
        if is_number(token):
            return parse_number(token)
        if not (token.isascii() and token.isidentifier()):
            raise self._unexpected(token)
        if self._tokens[-1] != "(":
            return token
        if token.lower() not in FUNCTIONS:
            raise ValueError(f"unknown function {quoted(token)}; there are {', '.join(FUNCTIONS)}")
        self._tokens.pop()
        return FUNCTIONS[token.lower()], self._sum_up_to(")")

    def _unexpected(self, token: str) -> ValueError:
        cause = f"{quoted(token)} is out of place" if token else "it ends too soon"
        return ValueError(f"{quoted(self._text)} is not a number or an expression: {cause}")
