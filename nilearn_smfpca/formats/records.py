"""Read a table with a header and text cells, as programs, spreadsheets and people save it."""

import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.tables import decode, numbers_in

_Rows = dict[int, list[str]]  # by line number
_MISSING_TEXT = ("", "n/a", "na", "nan", "#n/a", "null")


def read_records(path: PathLike) -> pd.DataFrame:
    """Return the cells as text, indexed by line. Titles, empty rows and columns are left out."""
    raw = Path(path).expanduser().read_bytes()
    try:
        return _table(_sheet_rows(raw) if raw.startswith(b"PK\3\4") else _text_rows(raw, path))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from None


def typed(cells: pd.DataFrame, path: object) -> pd.DataFrame:
    """Turn columns of text into numbers where they are such, and mark what is missing."""
    columns = {}
    for name, column in cells.items():
        with about(f"{path}, column {name!r}"):
            numbers = numbers_in(list(column))
        if numbers is None:
            columns[name] = column.mask(column.str.lower().isin(_MISSING_TEXT))
        else:
            is_whole = all(each.is_integer() and abs(each) < 2**53 for each in numbers)
            is_plain = is_whole and not column.str.contains(r"[.,]\d{1,2}$").any()
            columns[name] = pd.Series(numbers, cells.index).astype(int if is_plain else float)
    return pd.DataFrame(columns, cells.index)


def read_lines(path: PathLike) -> list[str]:
    """Return the lines of a text file, without comments and empty ones."""
    lines = map(str.strip, decode(Path(path).expanduser().read_bytes()).splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _sheet_rows(raw: bytes) -> _Rows:
    try:
        import openpyxl
    except ImportError:
        raise ValueError("it is a spreadsheet. Install openpyxl, or save it as TSV.") from None
    try:
        sheet = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets[
            0
        ]
        return {number: list(map(_shown, row)) for number, row in enumerate(sheet.rows, start=1)}
    except Exception as error:  # a damaged archive raises many unrelated types
        raise ValueError(f"it is not a whole .xlsx file ({error!r}). Save it as TSV.") from None


def _shown(cell: object) -> str:
    """Write a cell as the spreadsheet shows it, with the leading zeros of its format."""
    value, style = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if isinstance(value, int) and re.fullmatch("0+", style):
        return str(value).zfill(len(style))
    return "" if value is None else str(value)


def _text_rows(raw: bytes, path: PathLike) -> _Rows:
    text = decode(raw)
    if "\N{REPLACEMENT CHARACTER}" in text:
        text = raw.decode("cp1252", errors="replace")
        warnings.warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If its accented letters come out "
            "wrong, save it as UTF-8.",
            stacklevel=4,
        )
    text = re.sub(r"\Asep=.\s", "\n", re.sub(r"\r\n?", "\n", text))  # Excel's hint
    return max((_split(text, delimiter) for delimiter in "\t;,|"), key=_regularity)


def _split(text: str, delimiter: str) -> _Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: _Rows = {}
    for cells in reader:
        rows[reader.line_num] = cells
    lines = text.splitlines()
    if all(len(cells) < 2 for cells in rows.values()) and delimiter == "\t":
        spaced = {number: line.split() for number, line in enumerate(lines, start=1)}
        if len({len(cells) for cells in spaced.values() if cells}) == 1:
            return spaced
    return rows


def _regularity(rows: _Rows) -> tuple[bool, int, int]:
    """Prefer the delimiter under which most rows have one width, of several columns."""
    widths = Counter(len(cells) for cells in rows.values() if any(cells))
    width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
    return width > 1, count, width


def _table(rows: _Rows) -> pd.DataFrame:
    rows = {number: [cell.strip() for cell in cells] for number, cells in rows.items()}
    rows = {n: cells for n, cells in rows.items() if any(cells) and not cells[0].startswith("# ")}
    filled = {number: sum(map(bool, cells)) for number, cells in rows.items()}
    if len(rows) < 2:
        raise ValueError("it has no rows below a header.")
    # A title fills fewer cells than the header, which fills about as many as any row.
    least = max(max(filled.values()) - 1, min(max(filled.values()), 2))
    first = next(number for number, count in filled.items() if count >= least)
    header = rows[first]
    body = {number: cells for number, cells in rows.items() if number > first and cells != header}
    if body and all(len(cells) == len(header) + 1 and cells[-1] for cells in body.values()):
        header = ["", *header]  # R gives row names no heading
    for number, cells in body.items():
        if any(cells[len(header) :]):
            raise ValueError(
                f"line {number} has {len(cells)} cells, but the header has {len(header)}. Put "
                "quotes around text or numbers that hold the delimiter."
            )
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise ValueError(f"it has several columns named {twice[0]!r}. Rename them.")
    padded = [(cells + [""] * len(header))[: len(header)] for cells in body.values()]
    table = pd.DataFrame(padded, index=list(body), columns=header, dtype=object)
    return table.loc[:, (table.columns != "") | (table != "").any().to_numpy()]
