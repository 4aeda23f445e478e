"""What the text of a deck's values means: the field types of the schema."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BeforeValidator

from xrsolve.deck.text import parse_number, plain, quoted, suggestion


def scalar(value: Any) -> str:
    if isinstance(value, dict | list | tuple) or value is None:
        raise ValueError("expected a single value")
    return str(value)


def word(value: Any) -> str:
    return plain(scalar(value)).lower()


def number(value: Any) -> float:
    return parse_number(scalar(value))


def whole(value: Any) -> int:
    if not (parsed := number(value)).is_integer() or abs(parsed) > 1e9:
        raise ValueError(f"{quoted(value)} is not a whole number below 1e9")
    return int(parsed)


def fraction(value: Any) -> float:
    """A number, or a ratio such as 1/8."""
    top, slash, bottom = scalar(value).partition("/")
    if slash and not number(bottom):
        raise ValueError(f"{quoted(value)} divides by zero")
    return number(top) / number(bottom) if slash else number(value)


def truth(value: Any) -> bool:
    return choice("true", "false", yes="true", no="false", on="true", off="false")(value) == "true"


def choice(*options: str, **synonyms: str) -> Callable[[Any], str]:
    """One of the options, in any letter case and with _ for -."""

    def parse(value: Any) -> str:
        given = word(value).replace("_", "-")
        if (given := synonyms.get(given, given)) not in options:
            raise ValueError(f"{quoted(value)} is not one of {', '.join(options)}{suggestion(given, options)}")
        return given

    return parse


def bounded(parse: Callable[[Any], float], accept: Callable[[float], bool], demand: str) -> BeforeValidator:
    def check(value: Any) -> float:
        if not accept(parsed := parse(value)):
            raise ValueError(f"must be {demand}, not {quoted(value)}")
        return parsed

    return BeforeValidator(check)


def listed(value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise ValueError("the list is empty")
    return values


Text = Annotated[str, BeforeValidator(scalar)]
Truth = Annotated[bool, BeforeValidator(truth)]
Number = Annotated[float, BeforeValidator(number)]
Whole = Annotated[int, BeforeValidator(whole)]
Count = Annotated[int, bounded(whole, lambda n: n >= 0, "0 or more")]
PositiveCount = Annotated[int, bounded(whole, lambda n: n > 0, "1 or more")]
Positive = Annotated[float, bounded(number, lambda x: x > 0, "above 0")]
Weight = Annotated[float, bounded(number, lambda x: 0 < x < 1, "above 0 and below 1")]
Fraction = Annotated[float, bounded(fraction, lambda x: 0 <= x <= 1, "from 0 to 1")]
