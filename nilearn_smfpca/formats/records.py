"""Read a table with a header and cells of any kind, such as participants or regions."""

import re
import warnings
from collections import Counter

import pandas as pd

from nilearn_smfpca._checks import about, listed
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.cells import Rows, decode, plain, read_bytes, sheet_rows, text_rows
from nilearn_smfpca.formats.numerals import readings

ID_COLUMN = "participant_id"


def read_records(path: PathLike, known: str = ID_COLUMN) -> pd.DataFrame:
    """Return the cells as text, indexed by line. A ``known`` heading helps to find the header."""
    with about(f"{path} cannot be read as a table"):
        raw = read_bytes(path)
        if raw.startswith(b"PK\3\4"):
            return _table(_sheet(sheet_rows(raw), known, path), known, path)
        text, is_guessed = decode(raw)
        if is_guessed:
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If its letters come out "
                "wrong, save it as UTF-8.",
                stacklevel=3,
            )
        return _table(text_rows(text), known, path)


def read_lines(path: PathLike) -> list[str]:
    """Return the lines of a text file, without comments and empty ones."""
    with about(f"{path} cannot be read"):
        lines = map(str.strip, decode(read_bytes(path))[0].splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _sheet(sheets: dict[str, Rows], known: str, path: PathLike) -> Rows:
    """Take the longest sheet that has the known heading, or else that has a table at all."""
    tables = [
        name for name, rows in sheets.items() if sum(_filled(r) > 1 for r in rows.values()) > 1
    ]
    headed = [name for name in sheets if _line_with(known, sheets[name])]
    candidates = headed or tables or list(sheets)
    chosen = max(candidates, key=lambda name: len(sheets[name]))
    if others := [repr(name) for name in candidates if name != chosen]:
        warnings.warn(
            f"{path} has several tables. The sheet {chosen!r} was read, and not {listed(others)}. "
            "To use another, save it as a file of its own.",
            stacklevel=4,
        )
    return sheets[chosen]


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _line_with(heading: str, rows: Rows) -> int | None:
    """Find the line with a heading. A column that lists the headings, as in a codebook, is none."""
    lines = (
        n for n, cells in rows.items() if plain(heading) in (plain(c.lstrip("#")) for c in cells)
    )
    line = next(lines, None)
    above = [cells for number, cells in rows.items() if line and number < line]
    if line and any(_filled(cells) >= _filled(rows[line]) > 1 for cells in above[-1:]):
        return None
    return line


def _header_line(rows: Rows, known: str) -> int:
    if line := _line_with(known, rows):
        return line
    # A title fills fewer cells than the header, which fills about as many as any row.
    filled = {n: _filled(cells) for n, cells in rows.items() if not cells[0].startswith("# ")}
    most = max(filled.values(), default=0)
    line = next((n for n, count in filled.items() if count >= max(most - 1, min(most, 2))), None)
    headings = [cell for cell in rows[line] if cell] if line else []
    below = [cells for number, cells in rows.items() if line and number > line]
    if not line or (below and _kinds(headings) == _kinds(below[0]) and any(_kinds(headings))):
        raise ValueError("it seems to have no header. Add a first row that names every column.")
    return line


def _kinds(cells: list[str]) -> list[bool]:
    return [bool(readings(cell)) for cell in cells if cell]


def _table(rows: Rows, known: str, path: PathLike) -> pd.DataFrame:
    rows = {n: c for n, c in rows.items() if _filled(c) > 1 or not c[0].startswith("# ")}
    if len(rows) < 2:
        raise ValueError("it has no rows below a header.")
    first = _header_line(rows, known)
    header = [re.sub("^# ", "", cell) for cell in rows[first]]
    body = {number: cells for number, cells in rows.items() if number > first and cells != header}
    if not body:
        raise ValueError("it has no rows below a header.")
    if all(len(cells) == len(header) + 1 and cells[-1] for cells in body.values()):
        header = ["", *header]  # R gives row names no heading
    line, cells = next(iter(body.items()))
    if header[0] and not cells[0] and not re.search(r"\d", "".join(cells)) and len(body) > 1:
        warnings.warn(
            f"{path}: line {line} is taken for a row of units, and skipped.", stacklevel=4
        )
        del body[line]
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
