"""The types that many keys share, such as counts and truth values, and their parsers.

YAML leaves every scalar as text (see `source.py`), so these parsers say what it means. Each raises ValueError with the
cause.
"""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BeforeValidator

from xrsolve.deck.text import parse_number, plain, quoted, suggestion


def scalar(value: Any) -> str:
    """The text of a single value, which must not be a list, a mapping or blank."""
    if isinstance(value, dict | list | tuple) or value is None:
        raise ValueError("expected a single value")
    return str(value)


def word(value: Any) -> str:
    """A single value in lower case and without look-alike characters, ready to be compared with a keyword."""
    return plain(scalar(value)).lower()


def number(value: Any) -> float:
    """A finite number."""
    return parse_number(scalar(value))


def whole(value: Any) -> int:
    """A whole number, which may be written as 3, 3.0 or 1e3."""
    parsed = number(value)
    if not parsed.is_integer() or abs(parsed) > 1e9:
        raise ValueError(f"{quoted(value)} is not a whole number below 1e9")
    return int(parsed)


def fraction(value: Any) -> float:
    """A number, or a ratio such as 1/8."""
    numerator, slash, denominator = scalar(value).partition("/")
    if not slash:
        return number(value)
    if not number(denominator):
        raise ValueError(f"{quoted(value)} divides by zero")
    return number(numerator) / number(denominator)


def truth(value: Any) -> bool:
    """A truth value: true, yes or on, or their opposites."""
    return choice("true", "false", yes="true", no="false", on="true", off="false")(value) == "true"


def choice(*options: str, **synonyms: str) -> Callable[[Any], str]:
    """A parser that accepts the `options` and their `synonyms`, in any letter case and with _ for -."""

    def parse(value: Any) -> str:
        typed = word(value).replace("_", "-")
        option = synonyms.get(typed, typed)
        if option not in options:
            raise ValueError(f"{quoted(value)} is not one of {', '.join(options)}{suggestion(option, options)}")
        return option

    return parse


def bounded(parse: Callable[[Any], float], accept: Callable[[float], bool], demand: str) -> BeforeValidator:
    """A validator that parses a number, and says that it "must be `demand`" unless `accept` holds for it."""

    def check(value: Any) -> float:
        parsed = parse(value)
        if not accept(parsed):
            raise ValueError(f"must be {demand}, not {quoted(value)}")
        return parsed

    return BeforeValidator(check)


def listed(value: Any) -> list[Any]:
    """The items of a list that is not empty. A single value is short for a list of one."""
    items = list(value) if isinstance(value, list | tuple) else [value]
    if not items:
        raise ValueError("the list is empty")
    return items


Text = Annotated[str, BeforeValidator(scalar)]
Truth = Annotated[bool, BeforeValidator(truth)]
Number = Annotated[float, BeforeValidator(number)]
Whole = Annotated[int, BeforeValidator(whole)]
Count = Annotated[int, bounded(whole, lambda n: n >= 0, "0 or more")]
PositiveCount = Annotated[int, bounded(whole, lambda n: n > 0, "1 or more")]
Positive = Annotated[float, bounded(number, lambda x: x > 0, "above 0")]
Weight = Annotated[float, bounded(number, lambda x: 0 < x < 1, "above 0 and below 1")]
Fraction = Annotated[float, bounded(fraction, lambda x: 0 <= x <= 1, "from 0 to 1")]
