"""The data blocks of a CIF, as columns of text. The syntax is left to gemmi, which is imported only for a CIF."""

import re
from collections import Counter
from typing import Any

from xrsolve.deck.text import is_number, parse_number, quoted


class CifBlock:
    """The items of a data block. Names are in lower case and without dots, so CIF 1, CIF 2 and mmCIF read alike."""

    def __init__(self, block: Any) -> None:
        self._block = block
        tags = []
        for item in block:
            if item.loop:
                tags += item.loop.tags
            elif item.pair:
                tags.append(item.pair[0])
        self._tags = {tag[1:].lower().replace(".", "_"): tag for tag in tags}
        self._repeated = {tag for tag, count in Counter(map(str.lower, tags)).items() if count > 1}

    def column(self, *names: str) -> list[str]:
        """The values under the first of these names that has any. Unknown values are empty."""
        import gemmi

        for name in filter(self._tags.__contains__, names):
            if self._tags[name].lower() in self._repeated:
                raise ValueError(f"as a CIF: one block has {self._tags[name]} twice")
            values = [gemmi.cif.as_string(x).strip() for x in self._block.find_values(self._tags[name])]
            if any(values):
                return ["" if value in ("?", ".") else value for value in values]
        return []

    def text(self, *names: str) -> str:
        """The first value under the first of these names that has any, on one line."""
        return " ".join("".join(self.column(*names)[:1]).split())

    def number(self, *names: str) -> float | None:
        """The first value under the first of these names that has any, as a number; None unless it is positive."""
        value = without_uncertainty(self.text(*names))
        return parse_number(value) if is_number(value) and parse_number(value) > 0 else None


def without_uncertainty(value: str) -> str:
    """The text of a number such as 0.123(4) without the uncertainty in brackets."""
    return re.sub(r"\([0-9.]*\)$", "", value)


def blocks_of(text: str) -> list[CifBlock]:
    """The file's blocks. Names may repeat, as in joined files, and slips of syntax with one meaning are forgiven."""
    import gemmi

    # Unquoted, the operation `x, y, z` would be three values.
    text = re.sub(r"(?im)^[-+./0-9xyz \t]+(,[-+./0-9xyz \t]+){2}$", lambda line: re.sub(r",\s+", ",", line[0]), text)
    try:
        try:
            document = gemmi.cif.read_string(text, check_level=0)
        except (RuntimeError, ValueError):
            document = gemmi.cif.read_string(_with_quotes(text), check_level=0)
    except (RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split())[:200]
        if match := re.match(r"(?:string|data):([0-9]+)\S*(.*)", cause):
            from_faulty_line = text.split("\n")[int(match[1]) - 1 :]
            line = from_faulty_line[0].strip() if from_faulty_line else ""
            cause = f"line {match[1]}, {quoted(line)}:{match[2]}"
        raise ValueError(f"as a CIF: {cause}") from None
    return [CifBlock(block) for block in document]


def _with_quotes(text: str) -> str:
    """The text with each value that follows its tag in quotes, and with one word as the name of each block."""
    text = re.sub(r"(?im)^([ \t]*data_).*", r"\1block", text)
    return re.sub(r"""(?m)^([ \t]*_\S+[ \t]+)([^\s'"#?.][^\n#"]*?)[ \t]*$""", r'\1"\2"', text)
