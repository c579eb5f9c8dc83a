"""Read numbers with either decimal mark, and with thousands separators."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}  # in lower case
_TYPOGRAPHY = {0x2212: "-", 0x2019: "'"}
_OTHER_MARK = {".": ",", ",": "."}
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+|(?=.\d))([{decimal}]\d*)?(e[+-]?\d+)?"
        "|[+-]?inf(inity)?"
    )
    for decimal, other in _OTHER_MARK.items()
}


def readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark that makes it a number."""
    text = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).lower()
    return {
        decimal: float(re.sub(f"[{other}' ]", "", text).replace(decimal, "."))
        for decimal, other in _OTHER_MARK.items()
        if _NUMBERS[decimal].fullmatch(text) and not re.search("[\u00b2\u00b3\u00b9]", cell)
    }


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark of most cells that allow only one, or None if there is no such cell."""
    votes = Counter(mark for each in map(readings, cells) if len(each) == 1 for mark in each)
    return max(".,", key=votes.__getitem__) if votes else None


def ambiguous(cell: str) -> str:
    """Say that a cell such as 1,234 can be read in two ways."""
    mark = "comma" if "," in cell else "point"
    return (
        f"it is ambiguous whether the {mark} in numbers such as {cell!r} marks decimals or "
        "thousands. Save it with decimal points and no thousands separator."
    )
