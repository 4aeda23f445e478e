"""Text and numbers as people save and type them. Every input file is decoded here."""

import bz2
import codecs
import gzip
import lzma
import math
import re
import unicodedata
import zlib
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from xrsolve.errors import InputError

LARGEST_FILE = 2**20  # bytes of a deck, once unpacked; a larger file is not one, and would be slow to refuse
LONGEST_QUOTE = 60  # characters of a user's text in a message, so that it stays within about one line

_BYTE_ORDER_MARKS = (  # UTF-32's come first, since one of them starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSIONS = ((b"\x1f\x8b", gzip), (b"BZh9", bz2), (b"\xfd7zXZ", lzma))  # by a file's first bytes
_BINARY_FORMATS = (
    (b"PK\x03\x04", "a ZIP archive, so unpack it"),
    (b"\x28\xb5\x2f\xfd", "compressed with Zstandard, so unpack it or use gzip"),
    (b"\x89HDF", "an HDF5 file"),
)
_LOOKALIKES = str.maketrans(  # dashes become a minus, and characters of no width are dropped
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\uff0d", "-") | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
_BLANKS = str.maketrans(dict.fromkeys("\xa0\u2007\u2009\u202f", " "))  # no-break and thin spaces
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)


def read_text(path: Path, largest: int = LARGEST_FILE) -> str:
    """A file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252.

    The file may be compressed by gzip, bzip2 or xz, and may have at most `largest` bytes once unpacked.
    """
    data = _unpacked_bytes(path, largest)
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return plain_lines(text)
    kind = next((f": it is {name}" for mark, name in _BINARY_FORMATS if data.startswith(mark)), "")
    raise InputError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252{kind}")


def _unpacked_bytes(path: Path, largest: int) -> bytes:
    try:
        with path.open("rb") as stream:
            start = stream.peek(8)
            compression = next((module for mark, module in _COMPRESSIONS if start.startswith(mark)), None)
            data = (compression.open(stream) if compression else stream).read(largest + 1)
    except (EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"cannot read {path}: it is compressed, and truncated or damaged ({error})") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > largest:
        raise InputError(f"{path} is larger than the limit of {largest // 2**20} MiB")
    return data


def plain_lines(text: str) -> str:
    """The text with Unix line ends and ordinary spaces, and without byte-order or end-of-file marks."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").translate(_BLANKS)


def _encodings(data: bytes) -> list[str]:
    """The encodings that the bytes may be in, the likeliest first."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    if 4 * data.count(0) > len(data):  # UTF-16 without a mark: the zeros are the high bytes
        return ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


def plain(text: str) -> str:
    """A word or number without the look-alikes that pasting brings along."""
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).strip()


def is_number(text: str) -> bool:
    """Whether the text is written as a decimal number, perhaps with an exponent after E or Fortran's D."""
    return _NUMBER.fullmatch(plain(text)) is not None


def parse_number(text: str) -> float:
    """A finite number, also as 1e-6 or 1.0D-6. Raises ValueError with the cause."""
    text = plain(text)
    if re.fullmatch(r"[+-]?[0-9]*,[0-9]+([edED][+-]?[0-9]+)?", text):
        raise ValueError(f"{quoted(text)} has a decimal comma; write {text.replace(',', '.')}")
    value = float(text.lower().replace("d", "e")) if is_number(text) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"{quoted(text)} is not a finite number")
    return value


def printable(text: str) -> str:
    """A user's text without control characters, which a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def quoted(text: object) -> str:
    """A user's text for a message: in quotes, on one line and short."""
    shown = str(text)
    return repr(shown if len(shown) <= LONGEST_QUOTE else shown[: LONGEST_QUOTE - 3] + "...")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message, "; did you mean ...?", for the choice nearest to `word`; empty if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower()[:LONGEST_QUOTE], by_lower, n=1, cutoff=0.6)
    return f"; did you mean '{by_lower[near[0]]}'?" if near else ""
