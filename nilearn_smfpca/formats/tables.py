"""Read a table of numbers as programs, spreadsheets and people save it."""

import codecs
import csv
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import PathLike

_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_COMMENT = r"\s*#(?!N/A|[A-Z/0]+[!?])"  # but not a spreadsheet's error, such as #DIV/0!
_GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+"
_TYPOGRAPHY = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2019: "'"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_table(path: PathLike) -> pd.DataFrame:
    """Read numbers below any title and header rows. Missing values become NaN."""
    try:
        return parse_numbers(Path(path).expanduser().read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as a table of numbers: {error}") from None


def parse_numbers(raw: bytes) -> pd.DataFrame:
    """Do the same for a file's contents."""
    text = decode(raw).translate(_TYPOGRAPHY)
    if re.fullmatch(r"[-+.\deE\s]+", text) and len(text.split()) == len(text.splitlines()):
        with suppress(ValueError):  # one plain column, as most maps are, is read at once
            return pd.DataFrame(np.array(text.split(), dtype=float))
    try:
        return _parse(text)
    except csv.Error as error:
        raise ValueError(str(error)) from None


def decode(raw: bytes) -> str:
    """Decode UTF-8, or UTF-16 or UTF-32 where the first bytes say so."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("it is not text. Save it as TSV or CSV.")
    return text.replace("\x1a", "")


def _parse(text: str) -> pd.DataFrame:
    lines = {
        number: line
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1)
        if line.strip(' \t,;"') and not re.match(_COMMENT, line)
    }
    delimiter = _delimiter(list(lines.values())[len(lines) // 2 :])
    rows = {number: _split(line, delimiter) for number, line in lines.items()}
    first = next((number for number, cells in rows.items() if _is_data(cells)), None)
    if first is None:
        raise ValueError("it has no row of numbers.")
    header = next((rows[number] for number in reversed(rows) if number < first), [])
    rows = {number: cells for number, cells in rows.items() if number >= first}
    if delimiter == "," and len(header) != 2 and _one_decimal_comma(list(rows.values()), header):
        rows = {number: [",".join(cells)] for number, cells in rows.items()}

    width = len(rows[first])
    for number, cells in rows.items():
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} values, and line {first} {width}.")
    decimal = _decimal_mark({cell for cells in rows.values() for cell in cells})
    values = np.array([[_number(c, decimal, number) for c in row] for number, row in rows.items()])
    numbers = [str(index) for index in range(width)]
    if not header and width > 1 and rows[first] in (numbers, ["", *numbers[:-1]]):
        header, values = rows[first], values[1:]  # pandas names columns by their numbers
    header = [""] * (len(header) == width - 1 > 0) + header  # R gives row names no heading
    return pd.DataFrame(values, columns=header if len(header) == width else None)


def numbers_in(cells: list[str]) -> list[float] | None:
    """Read a column of cells, or return None if it is not numbers. Codes such as 007 are not."""
    cells = [cell.translate(_TYPOGRAPHY) for cell in cells]
    filled = {cell.lower() for cell in cells} - _MISSING
    if not all(_NUMBER.fullmatch(cell) and not re.match(r"0\d", cell) for cell in filled):
        return None
    decimal = _decimal_mark(filled)
    try:
        return [_number(cell, decimal, 0) for cell in cells]
    except ValueError:
        return None


def _delimiter(lines: list[str]) -> str | None:
    """Find the delimiter of some data lines; None stands for runs of white space."""
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    for delimiter in "\t;|":
        if any(delimiter in line.strip() for line in lines):
            return delimiter
    spaced = any(re.search(r"[^\s,] +[^\s,]", line) for line in lines)
    return "," if not spaced and any("," in line for line in lines) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    reader = csv.reader(
        [line if delimiter else line.strip()], delimiter=delimiter or " ", skipinitialspace=True
    )
    return [cell.strip() for cell in next(reader)]


def _is_data(cells: list[str]) -> bool:
    """Tell values from a title or a header. A stray word among numbers is a fault to report."""
    filled = [cell.lower() for cell in cells if cell.lower() not in _MISSING]
    return not filled or 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > len(filled)


def _one_decimal_comma(rows: list[list[str]], header: list[str]) -> bool:
    """Tell a single column with decimal commas from two columns of whole numbers."""
    pairs = [",".join(cells) for cells in rows if len(cells) > 1]
    if not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", pair) for pair in pairs):
        return False
    if header or len(pairs) < len(rows) or any(re.search(r",0\d|^-0,", pair) for pair in pairs):
        return True
    raise ValueError(
        f"it is ambiguous whether {pairs[0]!r} is one number with a decimal comma or two columns. "
        "Add a header row, or use decimal points."
    )


def _own_decimal_mark(cell: str) -> str | None:
    """Return a number's last point or comma, unless that might group thousands."""
    last = max(".,", key=cell.rfind)
    return (
        last if last in cell and not re.fullmatch(_GROUPED.format(re.escape(last)), cell) else None
    )


def _decimal_mark(cells: set[str]) -> str:
    """Decide, for the whole file, between a decimal point and a decimal comma."""
    marked = sorted(cell for cell in cells if "," in cell or "." in cell)
    if not any("," in cell for cell in marked):
        return "."
    for cell in marked:
        if mark := _own_decimal_mark(cell):
            return mark
    raise ValueError(
        f"it is ambiguous whether the comma in numbers such as {marked[0]!r} marks decimals or "
        "thousands. Save it with decimal points and no thousands separator."
    )


def _number(cell: str, decimal: str, line: int) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    whole, mark, fraction = cell.partition(_own_decimal_mark(cell) or decimal)
    if re.fullmatch(_GROUPED.format("[.,' ]"), whole):
        whole = re.sub("[.,' ]", "", whole)
    try:
        return float(whole + "." * bool(mark) + fraction)
    except ValueError:
        raise ValueError(
            f"line {line} has {cell!r}, which is not a number. Correct it, or remove its column."
        ) from None
